"""Superquantiles: the mean of the part of the law above each quantile, `q + E max(Y − q, 0) / (1 − α)`."""

import numpy as np

from fractile_server.estimators.core.config import EstimatorConfig
from fractile_server.estimators.core.counts import total_weight
from fractile_server.estimators.core.statistic import Array, Columns, ReadOptions, Statistic, UpdateContext
from fractile_server.estimators.quantiles.base import Quantiles
from fractile_server.estimators.quantiles.density import Density
from fractile_server.estimators.quantiles.sketch import Sketch

_RECENCY = 0.5  # member n weighs about n to this power, because the first quantile estimates are poor


class Excess(Statistic):
    """For "rm-density": the sum of `w · max(y − q, 0)` over all values so far, kept in step with q.

    When q moves, the sum changes by the move times the weight above q, which is about `(1 − α) Σw`. The knots
    follow the empirical quantiles closely, so this follows the empirical superquantile.
    """

    maps = ("superquantile",)

    def __init__(self, quantiles: Density) -> None:
        self._quantiles = quantiles
        self.rows = tuple(f"excess:{order!r}" for order in quantiles.orders)

    def update(self, fold: UpdateContext) -> None:
        fold.next_pass()
        least = self._quantiles.at_max.weight_before(fold)
        most = fold.before - self._quantiles.at_min.weight_before(fold)
        for row, order in zip(self.rows, self._quantiles.orders, strict=True):
            old, new = fold[self._quantiles.row(order)], fold.new[self._quantiles.row(order)]
            # Midpoint rule: count half of this value's effect on q, or the sum is biased.
            half_effect = fold.weight * (fold.value > old).where(-order / 2, (1 - order) / 2)
            above = (fold.before * (1 - order) + half_effect).clip(least, most)
            fold[row] = fold[row] - above * (new - old) + (fold.value - new).max(0) * fold.weight

    def read(self, columns: Columns, request: ReadOptions) -> Array:
        total, at_min = total_weight(columns), self._quantiles.at_min.weight(columns)
        means = []
        for row, order in zip(self.rows, self._quantiles.orders, strict=True):
            knot = columns[self._quantiles.row(order)]
            # In a small sample the upper part takes in some of the min, which is below the knot.
            shortfall = np.maximum(at_min - order * total, 0) * (knot - columns["min"])
            means.append(knot + (columns[row] - shortfall) / ((1 - order) * total))
        return _bounded(np.array(means), self._quantiles, columns)


class Averaged(Statistic):
    """For the other estimators: a running mean with q as it stood before y (Bardou, Frikha and Pagès)."""

    maps = ("superquantile",)

    def __init__(self, quantiles: Quantiles) -> None:
        self._quantiles = quantiles
        self.rows = tuple(f"superquantile:{order!r}" for order in quantiles.orders)

    def update(self, fold: UpdateContext) -> None:
        first = fold.count.equals(1)
        share = fold.share * (1 + _RECENCY) / (1 + fold.share * _RECENCY)
        for row, order in zip(self.rows, self._quantiles.orders, strict=True):
            quantile = first.where(fold.value, fold[self._quantiles.row(order)])
            term = quantile + (fold.value - quantile).max(0) * (1 / (1 - order))
            fold[row] = fold[row] + (term - fold[row]) * share

    def read(self, columns: Columns, request: ReadOptions) -> Array:
        return _bounded(np.array([columns[row] for row in self.rows]), self._quantiles, columns)


def create(config: EstimatorConfig, quantiles: Quantiles | Sketch) -> Statistic | None:
    if "superquantile" not in config.statistics or isinstance(quantiles, Sketch):  # a sketch has its own
        return None
    return Excess(quantiles) if isinstance(quantiles, Density) else Averaged(quantiles)


def _bounded(means: Array, quantiles: Quantiles, columns: Columns) -> Array:
    """A superquantile grows with the order, and lies between its quantile and the max."""
    bounded = np.minimum(np.maximum.accumulate(np.maximum(means, quantiles.at(columns))), columns["max"])
    return np.where(np.isfinite(means), bounded, np.inf)  # the sum has overflowed
