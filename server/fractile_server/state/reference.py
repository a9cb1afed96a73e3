"""The reference that a recursion's quantiles are checked against: a large sketch of a few cells and steps."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fractile_server.estimators import Accumulator, EstimatorConfig
from fractile_server.estimators.core.statistic import Columns
from fractile_server.estimators.quantiles.rank_table import RankTable
from fractile_server.estimators.quantiles.sketch import Sketch
from fractile_server.support.types import Floats

CHECK = "check"
"""The name of the bank, and of the map that holds its tables."""

# Checkpoints hold this bank, so a change to any of these needs a new name for it.
_ENTRIES = 64  # This many keep the sketch's own error far below the sampling error.
_STEPS = 3
_WINDOWS, _CELLS_EACH = 16, 4
WINDOW = 8192
"""The sampled cells lie in a few windows of this many cells, so that a stopped study reads few chunks."""


def reference_config(orders: tuple[float, ...]) -> EstimatorConfig:
    return EstimatorConfig(orders, "sketch", (), sketch_size=_ENTRIES)


def sampled_steps(steps: int) -> list[int]:
    """The indices of the steps to check. They are evenly spread and include the last."""
    return sorted({(steps * (i + 1) - 1) // _STEPS for i in range(_STEPS)})


def sampled_cells(cells: int) -> NDArray[np.int64] | None:
    """The cells to check, or None for all.

    They are placed by multiples of the golden ratio, which cannot fall in step with the rows of a grid.
    """
    count = _WINDOWS * _CELLS_EACH
    if cells <= count:
        return None
    window = np.arange(count) // _CELLS_EACH
    share = np.arange(1, count + 1) * ((5**0.5 - 1) / 2) % 1
    width = min(cells / _WINDOWS, WINDOW)
    starts = (window + 0.5) * (cells / _WINDOWS) - width / 2
    within = (np.arange(count) % _CELLS_EACH + share) * (width / _CELLS_EACH)
    return np.unique((starts + within).astype(np.int64))


class ReferenceAccumulator(Accumulator):
    """A sketch that also gives its whole table as a map, so that the check takes one query."""

    def read(self, state: Floats, start: int, stop: int, name: str, *others: Any, **options: Any) -> Floats:
        if name != CHECK:
            return super().read(state, start, stop, name, *others, **options)
        table = Sketch(self.config).table(Columns(state, self._places, start, stop))
        return np.vstack([table.count, table.repeats, table.values, table.ranks, table.pure])


def rank_table(rows: Floats) -> RankTable:
    """The table in the map "check"."""
    values, ranks, pure = np.split(rows[2:], 3)
    return RankTable(values, ranks, pure > 0, count=rows[0], even=np.ones(1, np.bool_), repeats=rows[1])
