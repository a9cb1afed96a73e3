"""The two rows in which "rm-density" packs its four counters and its two short floats."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from fractile_server.estimators.core.statistic import Array, Columns, UpdateContext

if TYPE_CHECKING:
    from fractile_server.estimators.simd.vectors import Words


@dataclass(frozen=True)
class Bits:
    """Some bits of a row, taken as an unsigned 64-bit integer."""

    row: str
    shift: int
    size: int

    @property
    def one(self) -> int:
        return 1 << self.shift

    @property
    def mask(self) -> int:
        return ((1 << self.size) - 1) << self.shift

    def get(self, fold: UpdateContext) -> Words:
        """These bits before this member, left in their place."""
        return fold[self.row].bits() & self.mask

    def put(self, fold: UpdateContext, words: Words) -> None:
        """Write these bits. Those of the row that nobody writes become 0."""
        fold.merge(self.row, words)

    def read(self, columns: Columns) -> Array:
        return (columns[self.row].view(np.int64) >> self.shift & (1 << self.size) - 1).astype(np.float64)


PACKED_ROWS = ("packed:low", "packed:high")

COUNT = Bits("packed:low", 0, 24)
AT_MIN = Bits("packed:low", 24, 24)
LOW_WIDTH = Bits("packed:low", 48, 16)
BELOW_GAP = Bits("packed:high", 0, 24)
AT_MAX = Bits("packed:high", 24, 24)
HIGH_WIDTH = Bits("packed:high", 48, 16)
