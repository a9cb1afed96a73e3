"""The least and the greatest value."""

import math

from fractile_server.estimators.core.statistic import Array, Columns, ReadOptions, Statistic, UpdateContext


class Extrema(Statistic):
    rows = maps = ("min", "max")

    def update(self, fold: UpdateContext) -> None:
        first = fold.count.equals(1)
        # Picking the value itself would compile to a masked store, which is very slow on some CPUs.
        fold["min"] = fold.value.min(first.where(math.inf, fold["min"]))
        fold["max"] = fold.value.max(first.where(-math.inf, fold["max"]))

    def read(self, columns: Columns, request: ReadOptions) -> Array:
        return columns[request.name]
