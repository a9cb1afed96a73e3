"""The weights of a view's values in the tail of each order, which size its intervals."""

import numpy as np

from fractile_server.estimators.core.config import EstimatorConfig
from fractile_server.estimators.core.statistic import Array, Columns, ReadOptions, Statistic, UpdateContext
from fractile_server.estimators.core.tail_weights import effective_count_at, tail_row
from fractile_server.estimators.quantiles.base import Quantiles


class TailWeights(Statistic):
    """For each order, the weighted mean of the weights of the values beyond the running quantile.

    Those values hold a share `min(α, 1 − α)` of the total weight, so their own total needs no row.
    """

    maps = ("quantile_effective_count",)

    def __init__(self, quantiles: Quantiles) -> None:
        self._quantiles = quantiles
        self._orders = [order for order in quantiles.orders if order != 0.5]
        self.rows = tuple(map(tail_row, self._orders))

    def update(self, fold: UpdateContext) -> None:
        overall = fold.new["weight"] * fold.concentration
        for row, order in zip(self.rows, self._orders, strict=True):
            knot = fold[self._quantiles.row(order)]
            beyond = (fold.value > knot if order > 0.5 else fold.value < knot) & (fold.count > 1)
            mean = (fold[row] > 0).where(fold[row], overall)
            share = (fold.share * (1 / min(order, 1 - order))).min(1)
            fold[row] = beyond.where(mean * (1 - share) + fold.weight * share, fold[row])

    def read(self, columns: Columns, request: ReadOptions) -> Array:
        return np.array(
            [effective_count_at(columns, order, self._quantiles.orders) for order in request.orders]
        )


def create(config: EstimatorConfig, quantiles: Quantiles) -> Statistic | None:
    return TailWeights(quantiles) if config.uneven and config.estimator == "rm-density" else None
