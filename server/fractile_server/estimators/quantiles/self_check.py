"""Compares the quantiles of a recursion with a sketch of the same cells."""

from typing import NamedTuple

import numpy as np

from fractile_server.estimators.core.statistic import Array
from fractile_server.estimators.quantiles.rank_table import Flags, RankTable

# These were chosen so that members in random order seldom reach them, on the laws of tests/laws.py.
_STRANDED = 30.0  # An outer quantile this many sampling errors too far out is stranded.
_USUAL_GROWTH = 4.0  # Towards a light tail, the spacing of values seldom grows by more than this factor.
_CHANCE = 3.0  # Two different samples may differ by this many standard deviations of their difference.


class Comparison(NamedTuple):
    distances: Array
    """For each order and cell, in sampling errors. It is NaN in a cell whose values do not vary."""
    stranded: Flags
    """For each cell, whether an outer quantile lies far beyond all but a few of its values."""


def compare(table: RankTable, orders: Array, quantiles: Array, count: Array) -> Comparison:
    """`orders` is a column, and `quantiles` and `count` are the recursion's maps.

    A distance is measured both in rank and in value, and the lesser counts. Alone, the first would flag a
    quantile that is a hair's breadth from a repeated value, and the second one that is lost among values
    that span decades but are close in rank.
    """
    n = table.count
    with np.errstate(all="ignore"):
        rank, error = 1 + orders * (n - 1), np.sqrt(n * orders * (1 - orders))

        def value_at(ranks: Array) -> Array:
            return table.quantiles(np.clip((ranks - 1) / (n - 1), 0, 1))

        exact = value_at(rank)
        # The sampling error in value, on each side. Deep among ties there is none, so it has a floor.
        floor = (value_at(0.95 * n) - value_at(0.05 * n + 1)) / (4 * np.sqrt(n))
        above, below = (value_at(rank + 2 * error) - exact) / 2, (exact - value_at(rank - 2 * error)) / 2
        scale = np.where(quantiles > exact, above, below)
        in_value = np.abs(quantiles - exact) / np.where(scale > 0, scale, floor)
        # A value between two members stands for any rank between theirs.
        least, most = table.rank_of(quantiles, strictly=True), table.rank_of(quantiles) + 1
        in_rank = np.maximum(np.maximum(least - rank, rank - most), 0) / error

        # The two may have seen different members: members push while they are read, and a study that was
        # begun by an earlier release has no sketch of its first members. What chance explains is taken off.
        chance = _CHANCE * np.sqrt(1 - np.minimum(n, count) / np.maximum(n, count))
        distances = np.maximum(np.fmin(in_value, in_rank) - chance, 0)

        # A stranded quantile is close in rank, since few values lie between it and the rest. It is measured
        # from the next member outwards, in the sampling error on its inner side, which has no wild values.
        # Where the spacing grows quickly, as it does when values span decades, that error is extrapolated.
        outwards = np.sign(orders - 0.5)
        beyond = outwards * np.ceil(outwards * rank + chance * error)
        near, far = (value_at(rank - outwards * reach * error) for reach in (2, 4))
        inner = np.abs(exact - near)
        growth = np.where(near != far, np.maximum(inner / np.abs(near - far) / _USUAL_GROWTH, 1), np.inf)
        past = outwards * (quantiles - value_at(beyond)) / np.maximum(inner / 2 * growth, floor)
        outer = (np.abs(orders - 0.5) >= 0.4) & (beyond > 1) & (beyond < n)
        stranded = (outer & (past > _STRANDED)).any(axis=0)
    varies = table.values[-1] > table.values[0]
    return Comparison(np.where(varies, distances, np.nan), stranded & varies)
