"""The probability of exceeding fixed thresholds."""

import numpy as np

from fractile_server.estimators.core.config import EstimatorConfig
from fractile_server.estimators.core.counts import total_weight
from fractile_server.estimators.core.statistic import Array, Columns, ReadOptions, Statistic, UpdateContext
from fractile_server.estimators.quantiles.base import Quantiles


class Exceedance(Statistic):
    """`P(Y > t)` for each threshold t, from the weight of the values strictly above it."""

    maps = ("exceedance",)

    def __init__(self, thresholds: tuple[float, ...], uneven: bool) -> None:
        self._thresholds = thresholds
        self._uneven = uneven
        self.rows = tuple(f"above:{threshold!r}" for threshold in thresholds)

    def update(self, fold: UpdateContext) -> None:
        for row, threshold in zip(self.rows, self._thresholds, strict=True):
            fold[row] = fold[row] + (fold.value > threshold).where(fold.weight if self._uneven else 1, 0)

    def read(self, columns: Columns, request: ReadOptions) -> Array:
        return np.array([columns[f"above:{threshold!r}"] for threshold in request.thresholds]) / total_weight(
            columns
        )


def create(config: EstimatorConfig, quantiles: Quantiles) -> Statistic | None:
    return Exceedance(config.thresholds, config.uneven) if config.thresholds else None
