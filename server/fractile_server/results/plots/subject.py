"""What a picture is of: the part of a field that was asked for, its numbers and its words."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fractile._results.meaning import TITLES, map_units
from fractile._results.reader import Results
from fractile._shared.geometry import Floats
from fractile.study import Study
from fractile_protocol.errors import UsageError, choices
from fractile_protocol.inputs import Scope
from fractile_protocol.study import parse_study
from fractile_server.results.places import Location, locate, parse_place, positions

_POWERS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


@dataclass(frozen=True)
class PlotOptions:
    """The options of `fractile plot`."""

    field: str | None = None
    step: int | None = None
    statistic: str = "quantiles"
    orders: Sequence[float] = ()
    view: str | None = None
    at: str | None = None
    pli: bool = False
    log: bool = False
    limits: tuple[float, float] | None = None
    confidence: float = 0.95


class Layers(NamedTuple):
    """The maps of one statistic, each with its name."""

    names: list[str]
    values: Floats  # (names, ...)


class Subject:
    def __init__(self, study: Study, request: PlotOptions) -> None:
        self.study, self.request = study, request
        definition = parse_study(study.info()["definition"])
        group = "robustness" if request.pli or "/" in (request.view or "") else request.view
        self._warned_as = group if group == "robustness" else f"conditional.{group}"
        scope = definition.scopes.get(group or "", Scope())
        self.name = request.field or (scope.fields or list(definition.fields))[0]
        self.results = Results(study, self.name, request.confidence)
        self.geometry = self.results.fields[0].geometry
        self.spec = self.geometry.spec
        self.steps = scope.steps or self.spec.steps
        self.step = self.steps[-1] if request.step is None else request.step
        self.doubts: list[str] = []
        self.counts: Floats | None = None
        self.cut: dict[str, float] = {}  # a solid mesh is drawn up to these positions
        self._check()
        self.selection = self._select()

    def _check(self) -> None:
        request, maps = self.request, self.results.info["fields"][self.name]["maps"]
        if request.statistic not in maps:
            raise UsageError(
                f"{self.name!r} does not keep {request.statistic!r}. {choices(request.statistic, maps)}"
            )
        if self.step not in self.spec.step_index:
            raise UsageError(f"{self.name!r} has no step {self.step}. {choices(self.step, self.spec.steps)}")
        if request.orders and request.statistic not in ("quantiles", "interval", "superquantile"):
            raise UsageError(
                f"--order goes with quantiles, interval and superquantile, not {request.statistic}"
            )
        if request.view == "robustness":
            raise UsageError("the robustness views are many: draw their extremes with --pli, or name one")
        if request.pli and (
            request.view or request.log or request.statistic not in ("quantiles", "superquantile")
        ):
            raise UsageError("--pli is of quantiles or of the superquantile, and takes no --view or --log")
        if request.limits:
            low, high = request.limits
            if not (0 if request.log else -np.inf) < low < high < np.inf:
                raise UsageError("--limits takes a low and then a high value, both above 0 with --log")

    def _select(self) -> Location:
        geometry = self.geometry
        place = {} if self.request.at is None else parse_place(self.request.at)
        solid = geometry.points is not None and geometry.points.shape[1] == 3
        if (
            solid
            and isinstance(place, dict)
            and len(place) < 3
            and set(place) <= set(positions(geometry, []))
        ):
            self.cut, place = place, {}
        selection = locate(self.name, geometry, place)
        fixed = selection.fixed | {axis: 0 for axis, size in enumerate(self.spec.shape) if size == 1}
        free = [axis for axis in selection.free if axis not in fixed]
        if len(free) > 2 and not self.request.pli:  # through the middle; across z, if there is one
            free.sort(key=lambda axis: geometry.dims[axis].lower() != "z")
            fixed |= {axis: self.spec.shape[axis] // 2 for axis in free[:-2]}
        return Location(geometry, fixed)

    def select_cell(self, cell: int) -> None:
        self.selection = locate(self.name, self.geometry, cell)

    def orders(self, most: int) -> list[float]:
        """Those asked for; or the tracked ones, thinned evenly from the last."""
        tracked = self.spec.quantiles
        places = np.linspace(len(tracked) - 1, 0, min(most, len(tracked))).round().astype(int)
        return sorted(set(self.request.orders or (tracked[place] for place in places)))

    def tracked(self, orders: Sequence[float], what: str) -> list[int]:
        """The places of `orders` among the tracked ones, for what cannot be interpolated."""
        for order in orders:
            if order not in self.spec.quantiles:
                raise UsageError(
                    f"{what} are kept at tracked orders only. {choices(order, self.spec.quantiles)}"
                )
        return [self.spec.quantiles.index(order) for order in orders]

    def read(self, name: str, orders: Sequence[float] = (), series: bool = False) -> Layers:
        """The selection at the step; or with `series`, its one cell at every step."""
        ids, request = self.selection.cells(), self.request
        asked = list(orders) if name in ("quantiles", "interval") else None
        view, confidence = request.view, request.confidence
        if series:
            over_steps = self.study.series(
                self.name, int(ids), name, orders=asked, view=view, confidence=confidence
            )
            values = over_steps.reshape(len(over_steps), -1).T
        else:
            first = int(ids.min())
            stride = int(np.gcd.reduce(ids.ravel() - first)) or 1
            cells = slice(first, int(ids.max()) + 1, stride)  # a list of ids would not fit in a request
            found = self.study.maps(
                self.name, name, self.step, orders=asked, view=view, cells=cells, confidence=confidence
            )
            values = found.reshape(-1, found.shape[-1])[:, (ids - first) // stride]
        if name == "superquantile":
            values = values[self.tracked(orders, "superquantiles")]
        if name == "count":
            self.counts = values
        return Layers(self._names(name, orders), values)

    def _names(self, name: str, orders: Sequence[float]) -> list[str]:
        title = TITLES.get(name, name)
        if name == "exceedance":
            return [f"above {measured(threshold, self.spec.units)}" for threshold in self.spec.thresholds]
        if name == "interval":
            level = percent(self.request.confidence)
            return [
                f"{percent(o)} quantile, {end} {level} bound" for end in ("lower", "upper") for o in orders
            ]
        if name not in ("quantiles", "superquantile"):
            return [title]
        return [f"{percent(o)} {title}{' (interpolated)' * (o not in self.spec.quantiles)}" for o in orders]

    def quantity(self) -> str:
        """The label of the axis or colour bar that carries the values."""
        name = self.request.statistic
        units = map_units(name, self.spec.units)
        own = name in ("quantiles", "interval", "superquantile", "mean", "min", "max")
        return labelled(self.name if own else TITLES.get(name, name), units)

    def heading(self, series: bool = False) -> str:
        parts = [self.name, self.selection.describe()]
        parts += [f"{dim} up to {at:g} {self.geometry.point_units}".rstrip() for dim, at in self.cut.items()]
        if not series and self.geometry.times is not None:
            time = self.geometry.times[self.spec.step_index[self.step]]
            parts.append(f"time {time:.6g} {self.geometry.time_units}".rstrip())
        elif not series and self.spec.steps != (0,):
            parts.append(f"step {self.step}")
        if given := self.results.definition.conditional.get(self.request.view or ""):
            parts.append("given " + ", ".join(f"{key} = {value:g}" for key, value in given.at.items()))
        elif self.request.view:
            parts.append(f"view {self.request.view}")
        return "  ·  ".join(filter(None, parts))

    def origin(self) -> str:
        counted = self.counts[self.counts > 0] if self.counts is not None else np.zeros(0)
        if not counted.size:
            return f"Study “{self.results.definition.name}”"
        low, high = int(counted.min()), int(counted.max())
        members = f"{high:,}" if low == high else f"{low:,} to {high:,}"
        return f"Study “{self.results.definition.name}”, {members} member{'s' * (high > 1)}"

    def warnings(self) -> list[str]:
        """Those about views that the picture does not show are left out."""
        groups = (f"conditional.{name}" for name in self.results.definition.conditional)
        others = tuple(f"{key}:" for key in ("robustness", *groups) if key != self._warned_as)
        lines = dict.fromkeys([*self.results.warnings(), *self.doubts])
        return [line for line in lines if not line.startswith(others)]


def percent(share: float) -> str:
    return f"{100 * share:.10g}%"


def labelled(name: str, units: str) -> str:
    return f"{name} ({_raised(units)})" if units else name


def measured(value: float, units: str) -> str:
    return f"{value:g} {_raised(units)}".rstrip()


def _raised(units: str) -> str:
    """Powers as they are printed: "m s-1" and "(K)^2" have them, "kg CO2" has none."""
    units = re.sub(r"^\((\w+)\)(?=\^)", r"\1", units)
    return re.sub(
        r"(?:\^|(?<=[A-Za-z])(?<![\d.][eE])(?=-))(-?\d)(?![\w.])",
        lambda found: found[1].translate(_POWERS),
        units,
    )
