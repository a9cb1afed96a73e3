"""How much of the sample sits exactly on the min and on the max: dry cells, saturated cells."""

from __future__ import annotations

from typing import TYPE_CHECKING

from fractile_server.estimators.core.packing import AT_MAX, AT_MIN
from fractile_server.estimators.core.statistic import Array, Columns, UpdateContext

if TYPE_CHECKING:
    from fractile_server.estimators.simd.vectors import Reals


class Ties:
    """The number and the weight of the values that equal one extreme, the first to reach it included."""

    def __init__(self, extreme: str, uneven: bool) -> None:
        self.extreme = extreme
        self._bits = AT_MIN if extreme == "min" else AT_MAX
        self.rows = (f"weight:{extreme}",) if uneven else ()

    def update(self, fold: UpdateContext) -> Reals | None:
        """Count this value. With uneven weights, return the mean weight of the values on the extreme."""
        # In an empty cell the old extreme is 0, and so are the tallies: keeping them does no harm.
        y, old, bits = fold.value, fold[self.extreme], self._bits
        beyond = y < old if self.extreme == "min" else y > old
        level = y.equals(fold.new[self.extreme])
        number = beyond.where_words(0, bits.get(fold)) + level.where_words(bits.one, 0)
        bits.put(fold, number)
        if not self.rows:
            return None
        fold[self.rows[0]] = weight = beyond.where(0, fold[self.rows[0]]) + level.where(fold.weight, 0)
        return weight / (number >> bits.shift).number()

    def weight_before(self, fold: UpdateContext) -> Reals:
        return fold[self.rows[0]] if self.rows else (self._bits.get(fold) >> self._bits.shift).number()

    def number(self, columns: Columns) -> Array:
        return columns.derived(self._bits.read)

    def weight(self, columns: Columns) -> Array:
        return columns[self.rows[0]] if self.rows else self.number(columns)
