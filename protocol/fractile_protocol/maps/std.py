"""The standard deviation. It needs no state of its own, so every field that keeps a variance has it."""

import numpy as np

from fractile_protocol.maps._spec import MapSpec

MAPS = (
    MapSpec(
        "std",
        "standard deviation",
        spread=True,
        convention="the square root of the unbiased variance",
        cell_method="standard_deviation",
        optional=True,
        overflows=True,
        needs=("variance",),
        formula=np.sqrt,
    ),
)
