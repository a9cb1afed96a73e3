"""The Robbins-Monro estimators "rm" and "rmm", tuned as in Iooss (2020), hal-02511787."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from fractile_server.estimators.core.config import EstimatorConfig
from fractile_server.estimators.core.statistic import Array, Columns, UpdateContext
from fractile_server.estimators.quantiles.base import Quantiles, in_order

if TYPE_CHECKING:
    from fractile_server.estimators.simd.vectors import Reals

_SPAN = (0.05, 0.95)  # the adaptive C is the distance between the estimates at these orders


class RobbinsMonro(Quantiles):
    """`q(n+1) = q(n) − C(n) / n^γ · (1[Y(n+1) ≤ q(n)] − α)`, from `q(1) = Y(1)`.

    "rmm" answers with the running mean of q, which never feeds back into the recursion.
    """

    def __init__(self, config: EstimatorConfig) -> None:
        self._config = config
        self._averaged = config.estimator == "rmm"
        self._gamma = config.gamma if config.gamma is not None else 0.6 if self._averaged else "linear"
        if self._gamma == "linear" and not config.planned:
            raise ValueError("a linear gamma needs the planned number of members")
        self.orders = self.knots = config.orders
        self.widening = 1.5
        self._tracked = sorted({*self.orders, *(_SPAN if config.gain is None else ())})
        self.rows = tuple(f"q:{order!r}" for order in self._tracked)
        if self._averaged:
            self.rows += tuple(map(self.row, self.orders))

    def row(self, order: float) -> str:
        return f"average:{order!r}" if self._averaged else f"q:{order!r}"

    def update(self, fold: UpdateContext) -> None:
        first = fold.count.equals(1)
        n = (fold.count - 1).max(1)
        step = self._gain(fold) / n.power(self._exponent(n))
        if self._config.uneven:
            step *= fold.share * fold.count  # the weight over the mean weight
        for order in self._tracked:
            q = fold[f"q:{order!r}"]
            q = first.where(fold.value, q - step * (fold.value <= q).where(1 - order, -order))
            fold[f"q:{order!r}"] = q
            if self._averaged and order in self.orders:
                average = fold[self.row(order)]
                fold[self.row(order)] = average + (q - average) * fold.share

    def estimates(self, columns: Columns) -> Array:
        rows = in_order(np.array([columns[self.row(order)] for order in self.orders]))
        return np.clip(rows, columns["min"], columns["max"], out=rows)

    def _gain(self, fold: UpdateContext) -> Reals:
        if self._config.gain is not None:
            return fold.value.constant(self._config.gain)
        span = abs(fold[f"q:{_SPAN[1]!r}"] - fold[f"q:{_SPAN[0]!r}"])
        # The range is the paper's C(1) = |Y2 − Y1|. It also thaws a cell whose first values were equal.
        return (span > 0).where(span, fold.new["max"] - fold.new["min"])

    def _exponent(self, n: Reals) -> Reals:
        if not isinstance(self._gamma, str):
            return n.constant(self._gamma)
        return (0.5 + 0.5 * (n - 1) / max((self._config.planned or 0) - 1, 1)).min(1)
