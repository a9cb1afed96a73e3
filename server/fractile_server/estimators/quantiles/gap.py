"""The widest empty stretch between a cell's values, and exactly how much of the sample lies below it.

Steps sized by the density are slow to cross a stretch that has none: between two modes, or between an
outlier and the rest. Counting tells on which side each quantile is, so that it can jump there.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from fractile_server.estimators.core.counts import total_weight
from fractile_server.estimators.core.packing import BELOW_GAP, HIGH_WIDTH, LOW_WIDTH, Bits
from fractile_server.estimators.core.statistic import Array, Columns, UpdateContext

if TYPE_CHECKING:
    from fractile_server.estimators.simd.vectors import Reals

# These are not round, so that evenly spaced data cannot tie and leave the choice to rounding.
_MIDDLE = 0.5003
_WIDER = 1.1003  # a new gap must be this much wider to replace the old one

# A width is kept as a fraction of the range, in bits 44 to 59 of its float64: 8 of exponent, 8 of mantissa.
_LEAST = 2.0**-255
_ABOVE_CODE = 0b0011 << 60
# Widths round up, except within 2**-20 of a code, so that a width that has not changed keeps its code.
_ROUND_UP = 2**44 - 2**32
_MARGIN = 2.0**-16  # Widths are enlarged by this share when used, which covers that exception.


@dataclass(frozen=True)
class Sides:
    """A part `below` of the weight is at most `low`, and the rest is at least `high`."""

    low: Reals
    high: Reals
    below: Reals

    def confine(self, order: float, knot: Reals) -> Reals:
        # When the order is exactly the part below, either side is right: take the inner one.
        above = self.below < order * (1 + 1e-9 if order < 0.5 else 1 - 1e-9)
        return above.where(knot.max(self.high), knot.min(self.low))


class Gap:
    """A value inside the gap cuts it, and the wider part stays. A new extreme may open a wider one.

    Its ends are kept as the widths of the two groups of values, from the min and from the max, so that they
    stay sharp next to an outlier of any size. Widths round up: what `Sides` says is then always true.
    """

    def __init__(self, uneven: bool) -> None:
        self.rows = ("weight:below-gap",) if uneven else ()

    def update(self, fold: UpdateContext) -> Sides:
        y, least, greatest = fold.value, fold["min"], fold["max"]
        extent = greatest - least
        low, high = (
            _get(fold, LOW_WIDTH).times_plus(extent, least),
            greatest - _get(fold, HIGH_WIDTH) * extent,
        )
        size = high - low
        under = y < size.times_plus(_MIDDLE, low)
        moved = (least - y).max(y - greatest) > abs(size) * _WIDER
        low = moved.where(y.min(greatest), under.where(low.max(y), low))
        high = moved.where(y.max(least), under.where(high, high.min(y)))

        if self.rows:
            row = self.rows[0]
            restarted = (y < least).where(fold.weight, fold.before)
            fold[row] = moved.where(restarted, fold[row] + under.where(fold.weight, 0))
            below = fold.new[row] / fold.new["weight"]
        else:
            kept = BELOW_GAP.get(fold) + under.where_words(1, 0)
            number = moved.where_words((y < least).where_words(1, fold.taken), kept)
            BELOW_GAP.put(fold, number)
            below = number.number() * fold.share

        low_width, high_width = low - fold.new["min"], fold.new["max"] - high
        scale = 1 / (fold.new["max"] - fold.new["min"])
        _put(fold, LOW_WIDTH, low_width * scale)
        _put(fold, HIGH_WIDTH, high_width * scale)
        fold.finish()
        return Sides(low_width.times_plus(_MARGIN, low), high_width.times_plus(-_MARGIN, high), below)

    def read(self, columns: Columns) -> Array:
        """Three rows: `low`, `high` and `below`, as in `Sides`."""
        extent = (columns["max"] - columns["min"]) * (1 + _MARGIN)
        low, high = (_read(columns, bits) * extent for bits in (LOW_WIDTH, HIGH_WIDTH))
        below = columns[self.rows[0]] if self.rows else BELOW_GAP.read(columns)
        return np.array([columns["min"] + low, columns["max"] - high, below / total_weight(columns)])


def _read(columns: Columns, bits: Bits) -> Array:
    return ((columns[bits.row].view(np.uint64) & bits.mask) >> 4 | _ABOVE_CODE).view(np.float64)


def _get(fold: UpdateContext, bits: Bits) -> Reals:
    return (bits.get(fold) >> 4 | _ABOVE_CODE).bits()


def _put(fold: UpdateContext, bits: Bits, fraction: Reals) -> None:
    bits.put(fold, (fraction.max(_LEAST).bits() + _ROUND_UP) << 4 & bits.mask)
