"""What the page may choose of a field, and the check of what it chose."""

from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field

from fractile_protocol.errors import UsageError, choices
from fractile_server.query.backend import Backend
from fractile_server.query.maps import NotFoundError
from fractile_server.state.plan import CONTROLS, PLAIN, BankPlan, view_bank
from fractile_server.web.dashboard.layout import FieldAxes
from fractile_server.web.dashboard.statistics import MapReader, describe, offered
from fractile_server.web.dashboard.thinning import Range

_LISTED = 8  # of the cells to which a view is confined


class PageQuery(BaseModel):
    model_config = ConfigDict(extra="forbid")

    field: str
    step: int
    view: str | None = None
    statistic: str = "quantiles"
    order: float | None = None
    threshold: float | None = None
    cell: int = Field(0, ge=0)
    plane: int = Field(0, ge=0)
    at: list[int] = []  # for each axis, where the slice is; the two of the plane are passed over
    zoom: list[Annotated[float, Field(allow_inf_nan=False)]] = []  # two ends across, then two up


class Chosen:
    """A selection that the field can answer."""

    def __init__(self, backend: Backend, layout: FieldAxes, given: PageQuery) -> None:
        self.backend, self.layout, self.given = backend, layout, given
        spec = layout.spec
        groups = {view["name"]: view["group"] for view in _views(backend, layout)}
        if given.view is not None and given.view not in groups:
            raise NotFoundError(f"{layout.name!r} has no view {given.view!r}. {choices(given.view, groups)}")
        self.bank = layout.banks[PLAIN if given.view is None else view_bank(groups[given.view])]
        if given.step not in spec.step_index:
            raise NotFoundError(
                f"{layout.name!r} has no step {given.step}. {choices(given.step, spec.steps)}"
            )
        statistics = offered(layout, self.bank)
        if given.statistic not in statistics:
            valid = choices(given.statistic, statistics)
            raise NotFoundError(f"{layout.name!r} does not keep {given.statistic!r}. {valid}")
        self.statistic = statistics[given.statistic]
        self.order = _place("order", given.order, spec.quantiles)
        self.threshold = _place("threshold", given.threshold, spec.thresholds)
        if given.cell >= spec.cells:
            raise UsageError(f"cell {given.cell} is not among the field's {spec.cells:,}")
        if given.plane >= max(len(layout.planes), 1):
            raise UsageError(f"plane {given.plane} is not among the field's {len(layout.planes)}")
        sizes = [axis.size for axis in layout.axes]
        self.at = given.at or [size // 2 for size in sizes]
        if len(self.at) != len(sizes) or not all(0 <= i < n for i, n in zip(self.at, sizes, strict=True)):
            raise UsageError(f"at: give an index below each of {sizes}")
        if len(given.zoom) not in (0, 2, 4):
            raise UsageError("zoom: give two ends across, and for a map two ends up")
        across, up = ((part[0], part[1]) if part else None for part in (given.zoom[:2], given.zoom[2:]))
        self.zoom: tuple[Range, Range] = across, up

    def source(self, cells: str, steps: list[int] | None = None) -> MapReader:
        return MapReader(self.backend, self.layout, self.given.view, cells, steps or [self.given.step])

    def when(self) -> dict[str, Any]:
        index = self.layout.spec.step_index[self.given.step]
        return {"step": self.given.step, "time": float(self.layout.time.at(index))}


def catalogue(backend: Backend, layout: FieldAxes) -> dict[str, Any]:
    """All that the controls offer. The page asks for it once."""
    spec = layout.spec
    groups = {group: layout.banks.get(view_bank(group)) for group in backend.folder.study.scopes}
    return {
        "name": layout.name,
        "kind": layout.kind,
        "units": layout.units,
        "shape": spec.shape,
        "dims": layout.dims,
        "cells": spec.cells,
        "axes": [axis.describe() for axis in layout.axes],
        "long": layout.long,
        "planes": layout.planes,
        "steps": spec.steps,
        "time": layout.time.describe(),
        "orders": spec.quantiles,
        "thresholds": spec.thresholds,
        "controls": spec.controls if CONTROLS in layout.banks else (),
        "plain": _scope(layout, layout.banks[PLAIN]),
        "groups": [{"name": group} | _scope(layout, bank) for group, bank in groups.items() if bank],
        "views": [{"name": view["name"], "group": view["group"]} for view in _views(backend, layout)],
    }


def _scope(layout: FieldAxes, bank: BankPlan) -> dict[str, Any]:
    """The statistics of a bank, and the steps and cells to which it is confined, if it is."""
    steps = layout.spec.steps
    return {
        "statistics": [describe(layout, *item) for item in offered(layout, bank).items()],
        "steps": None if len(bank.steps) == len(steps) else [steps[index] for index in bank.steps],
        "cells": None if bank.ids is None else len(bank.ids),
        "first_cells": [] if bank.ids is None else bank.ids[:_LISTED].tolist(),
    }


def _views(backend: Backend, layout: FieldAxes) -> list[dict[str, Any]]:
    return [
        view
        for view in backend.folder.record.views
        if view_bank(view["group"]) in layout.banks and not view.get("left_family")
    ]


def _place(what: str, given: float | None, valid: tuple[float, ...]) -> int:
    if given is not None and given not in valid:
        raise UsageError(f"{what} {given} is not tracked. {choices(given, valid)}")
    return 0 if given is None else valid.index(given)
