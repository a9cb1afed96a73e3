"""Mean, variance, skewness and kurtosis, from central sums (Welford's update, extended by Pébay)."""

import numpy as np

from fractile_protocol.maps import stored
from fractile_server.estimators.core.config import EstimatorConfig
from fractile_server.estimators.core.counts import total_weight
from fractile_server.estimators.core.statistic import Array, Columns, ReadOptions, Statistic, UpdateContext
from fractile_server.estimators.quantiles.base import Quantiles
from fractile_server.estimators.quantiles.sketch import Sketch

MOMENTS = ("mean", "variance", "skewness", "kurtosis")


class Moments(Statistic):
    """The mean and the sums `mk = Σ w (y − mean)^k`, up to the highest that `statistics` needs.

    The variance has ddof=1 (with weights, the divisor is `Σw − Σw²/Σw`). Skewness and excess kurtosis are
    the biased ones, as SciPy gives by default, and NaN in a constant cell. A moment whose sums have
    overflowed reads as infinite, so that NaN always means that there is too little data.
    """

    def __init__(self, statistics: tuple[str, ...]) -> None:
        self.maps = tuple(name for name in MOMENTS if name in statistics)
        self.rows = ("mean", "m2", "m3", "m4")[: MOMENTS.index(self.maps[-1]) + 1]

    def update(self, fold: UpdateContext) -> None:
        share = fold.share
        gap = fold.value - fold["mean"]
        shift = gap * share
        fold["mean"] = fold["mean"] + shift
        square = fold.before * shift * gap  # in this order, a first value whose square overflows gives 0
        if "m2" in self.rows:
            fold["m2"] = fold["m2"] + square
        if "m3" in self.rows:
            fold["m3"] = fold["m3"] + square * (gap - 2 * shift) - 3 * shift * fold["m2"]
        if "m4" in self.rows:
            own = square * gap * gap * (1 - 3 * share * (1 - share))
            fold["m4"] = fold["m4"] + own + shift * (6 * shift * fold["m2"] - 4 * fold["m3"])

    def read(self, columns: Columns, request: ReadOptions) -> Array:
        sums = columns[self.rows[MOMENTS.index(request.name)]]
        moment = self._moment(columns, request.name)
        overflowed = ~np.isfinite(sums)
        if request.name in ("skewness", "kurtosis"):
            overflowed |= ~np.isfinite(columns["m2"])
        if not overflowed.any():
            return moment
        # An overflowed sum may be NaN or have the wrong sign. An odd moment follows the larger extreme.
        odd = request.name in ("mean", "skewness")
        sign = columns["min"] + columns["max"] if odd else 1.0
        return np.where(overflowed, np.copysign(np.inf, sign), moment)

    @staticmethod
    def _moment(columns: Columns, name: str) -> Array:
        if name == "mean":
            return columns["mean"]
        total = total_weight(columns)
        if name == "variance":
            free = total * (1 - columns["concentration"]) if "concentration" in columns else total - 1
            return np.where(free > 0, columns["m2"] / free, np.nan)
        spread = columns["m2"] / total
        if name == "skewness":
            return columns["m3"] / total / spread / np.sqrt(spread)
        return columns["m4"] / total / spread / spread - 3


def create(config: EstimatorConfig, quantiles: Quantiles | Sketch) -> Statistic | None:
    wanted = stored(config.statistics)
    return Moments(wanted) if set(MOMENTS) & set(wanted) else None
