"""The conditional recursion of Labopin-Richard, Gamboa and Garivier (2015), as published."""

import numpy as np

from fractile_server.estimators.core.config import EstimatorConfig
from fractile_server.estimators.core.statistic import Array, Columns, UpdateContext
from fractile_server.estimators.quantiles.base import Quantiles, in_order


class FixedStep(Quantiles):
    """`q ← q − w (1[y ≤ q] − α)`, where the member's weight w is the step size, in the field's units."""

    def __init__(self, config: EstimatorConfig) -> None:
        self._start = config.start
        self.orders = self.knots = config.orders
        self.rows = tuple(map(self.row, self.orders))

    def update(self, fold: UpdateContext) -> None:
        first = fold.count.equals(1)
        for row, order in zip(self.rows, self.orders, strict=True):
            q = fold[row] if self._start is None else first.where(self._start, fold[row])
            q -= fold.weight * (fold.value <= q).where(1 - order, -order)
            fold[row] = first.where(fold.value, q) if self._start is None else q

    def estimates(self, columns: Columns) -> Array:
        return in_order(np.array([columns[row] for row in self.rows]))

    def interval(self, columns: Columns, orders: tuple[float, ...], confidence: float) -> Array:
        """Open at both ends: the error depends on the start and the step sizes, which no count reveals."""
        return np.repeat([-np.inf, np.inf], len(orders))[:, None]
