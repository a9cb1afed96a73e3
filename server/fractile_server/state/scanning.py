"""A compiled pass over values that must be known before their fold. Importing this module loads it."""

from typing import Any

import numpy as np
from numba import types

from fractile_protocol.slices import Values
from fractile_server.support.jit import compiled

_MAGNITUDE = 2**63 - 1  # all the bits of a float but its sign
_INFINITY = 0x7FF << 52


@compiled(
    *(
        types.Tuple((*[types.float64] * 3, types.int64))(types.Array(item, 1, "C", readonly=True))
        for item in (types.float64, types.float32)
    ),
    reorder_sums=True,
)
def scan_values(values: Values) -> tuple[float, float, float, int]:
    """The least, greatest and sum of the finite values, and the number of the others.

    Floats are compared as integers that have the same order. The compiler makes vectors of that loop, which
    it may not do for floats that can be NaN.
    """
    low, high, total, missing = _INFINITY, ~_INFINITY, 0.0, 0
    for i in range(len(values)):
        value = np.float64(values[i])
        bits: Any = value.view(np.int64)
        finite = bits & _MAGNITUDE < _INFINITY
        ordered = bits ^ (bits >> 63) & _MAGNITUDE
        low = min(low, ordered if finite else _INFINITY)
        high = max(high, ordered if finite else ~_INFINITY)
        total += value if finite else 0.0
        missing += not finite
    least = np.int64(low ^ (low >> 63) & _MAGNITUDE).view(np.float64)
    greatest = np.int64(high ^ (high >> 63) & _MAGNITUDE).view(np.float64)
    return least, greatest, total, missing
