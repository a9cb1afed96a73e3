"""The maps that only views have."""

from fractile_protocol.maps._spec import MapSpec

MAPS = (
    MapSpec(
        "quantile_effective_count",
        "effective number of values behind the quantile",
        power=0,
        axes=("order",),
        convention="the number of unweighted values that would give this quantile as precisely",
    ),
)
