"""How many values each cell has taken, and how much they weigh."""

import numpy as np
from numpy.typing import NDArray

from fractile_server.estimators.core.packing import COUNT, PACKED_ROWS
from fractile_server.estimators.core.statistic import Array, Columns, ReadOptions, Statistic, UpdateContext

FULL = COUNT.mask
"""The greatest packed count. The other maps of a cell that reaches it read NaN, since they would be wrong."""


class Counts(Statistic):
    """The count and, for uneven weights, `Σw` and `Σw² / (Σw)²`, a ratio that cannot overflow."""

    maps = ("count", "effective_count")

    def __init__(self, uneven: bool, packed: bool) -> None:
        self._uneven = uneven
        self._packed = packed
        self.rows = (PACKED_ROWS if packed else ("count",)) + (("weight", "concentration") if uneven else ())

    def update(self, fold: UpdateContext) -> None:
        if stage := fold.stage:
            fold.taken = stage.taken
            COUNT.put(fold, stage.taken + 1)
            fold.before = stage.taken.number().steady()
            fold.count = (fold.before + 1).steady(stage.least + 1, stage.most + 1)
            fold.share = fold.concentration = (1 / fold.count).steady()
            return
        if self._packed:
            fold.taken = words = COUNT.get(fold)
            COUNT.put(fold, words + (words < FULL).where_words(1, 0))
            before = words.number()
            fold.count = before + 1
        else:
            before = fold["count"]
            fold["count"] = fold.count = before + 1
        if self._uneven:
            fold.before = fold["weight"]
            fold["weight"] = total = fold.before + fold.weight
            fold.share = fold.weight / total
            kept = fold.before / total
            fold.concentration = fold["concentration"] * kept * kept + fold.share * fold.share
            fold["concentration"] = fold.concentration
        else:
            fold.before = before
            fold.share = fold.concentration = 1 / fold.count

    def read(self, columns: Columns, request: ReadOptions) -> Array:
        return count(columns) if request.name == "count" else effective_count(columns)


def count(columns: Columns) -> Array:
    return columns["count"] if "count" in columns else columns.derived(COUNT.read)


def blank(columns: Columns) -> NDArray[np.intp]:
    """The positions of the cells that have no statistics."""
    counts = count(columns)
    return np.flatnonzero(counts == 0 if "count" in columns else (counts == 0) | (counts == FULL))


def total_weight(columns: Columns) -> Array:
    return columns["weight"] if "weight" in columns else count(columns)


def effective_count(columns: Columns) -> Array:
    """Kish's `(Σw)² / Σw²`."""
    if "concentration" not in columns:
        return count(columns)
    return np.where(count(columns) > 0, 1 / columns["concentration"], 0.0)
