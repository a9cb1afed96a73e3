"""What the page can show of a field: each statistic's name, its units, and how it is read."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fractile_protocol import limits
from fractile_server.query.backend import Backend
from fractile_server.query.maps import MapRequest, read_map
from fractile_server.state.plan import CONTROLS, PLAIN, BankPlan
from fractile_server.support.types import Floats
from fractile_server.web.dashboard.layout import FieldAxes

if TYPE_CHECKING:
    from fractile.multifidelity import Multifidelity

_READ_STEPS = 5000  # a longer series is read a step at a time, and only at the steps that are drawn


class MapInfo(NamedTuple):
    title: str
    power: int = 1  # of the field's units
    takes: str | None = None  # "order" or "threshold"


_KNOWN = {
    "quantiles": MapInfo("Quantile", 1, "order"),
    "interval": MapInfo("Width of the 95% interval", 1, "order"),
    "superquantile": MapInfo("Superquantile", 1, "order"),
    "exceedance": MapInfo("Probability of exceeding", 0, "threshold"),
    "mean": MapInfo("Mean"),
    "variance": MapInfo("Variance", 2),
    "min": MapInfo("Minimum"),
    "max": MapInfo("Maximum"),
    "skewness": MapInfo("Skewness", 0),
    "kurtosis": MapInfo("Excess kurtosis", 0),
    "count": MapInfo("Count", 0),
    "effective_count": MapInfo("Effective count", 0),
}
MULTIFIDELITY = {
    "multifidelity_mean": MapInfo("Multifidelity mean"),
    "multifidelity_quantile": MapInfo("Multifidelity quantile", 1, "order"),
    "gain_mean": MapInfo("Multifidelity gain of the mean", 0),
    "gain_quantile": MapInfo("Multifidelity gain of the quantile", 0, "order"),
}


def offered(layout: FieldAxes, bank: BankPlan) -> dict[str, MapInfo]:
    kept = set(getattr(bank.accumulator(1), "maps", ()))
    if bank.name == PLAIN:
        kept.discard("effective_count")  # the count again
    found = {name: statistic for name, statistic in _KNOWN.items() if name in kept}
    return found | (MULTIFIDELITY if bank.name == PLAIN and CONTROLS in layout.banks else {})


def describe(layout: FieldAxes, name: str, statistic: MapInfo) -> dict[str, Any]:
    units = layout.units
    raised = ("", units, units and f"({units})²")[statistic.power]
    return {"name": name, "title": statistic.title, "units": raised, "takes": statistic.takes}


@dataclass(frozen=True)
class MapReader:
    """Some cells at one step, or one cell at several. Either way they are the last axis of what is read."""

    backend: Backend
    layout: FieldAxes
    view: str | None
    cells: str
    steps: list[int]

    def read(self, name: str, orders: list[float] | None = None) -> Floats:
        """An array (the map's own axes..., cells or steps)."""
        request = MapRequest(self.layout.name, name, orders=orders, cells=self.cells, view=self.view)
        spec = self.layout.spec
        if len(self.steps) > 1 and len(spec.steps) <= _READ_STEPS:
            series = self._values(request._replace(series=True))
            return np.moveaxis(series[[spec.step_index[step] for step in self.steps]], 0, -1)
        return np.concatenate([self._values(request._replace(step=step)) for step in self.steps], axis=-1)

    def multifidelity(self) -> "Multifidelity":
        from fractile.multifidelity import Multifidelity

        spec = self.layout.spec
        return Multifidelity(self.read("multifidelity"), spec.controls, spec.quantiles)

    def statistic(self, name: str, row: int) -> Floats:
        """One value for each cell or step. `row` is the place of its order or threshold, if it takes one."""
        if name in MULTIFIDELITY:
            summary = self.multifidelity()
            estimate = summary.mean() if name.endswith("mean") else summary.quantiles()
            gain = np.where(np.isnan(estimate.value), np.nan, estimate.gain)
            values = gain if name.startswith("gain") else estimate.value
        elif name == "quantiles":
            return self.read(name, [self.layout.spec.quantiles[row]]).ravel()
        elif name == "interval":
            lower, upper = self.read(name, [self.layout.spec.quantiles[row]])
            return np.ravel(upper - lower)
        else:
            values = self.read(name)
        return values if values.ndim == 1 else np.ravel(values[row])

    def _values(self, request: MapRequest) -> Floats:
        return read_map(self.backend, request, limits.BINARY_VALUES, "zoom in", counts=False).values
