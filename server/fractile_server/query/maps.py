"""Checks a request for a map, and gathers the map from whoever holds its cells."""

import math
from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fractile_protocol.cells import cell_ids, parse_cells
from fractile_protocol.errors import UsageError, choices
from fractile_protocol.study import FieldSpec
from fractile_server.estimators.controls.accumulator import ControlsAccumulator
from fractile_server.query.backend import Backend
from fractile_server.state.plan import CONTROLS, PLAIN, BankPlan, Span, view_bank
from fractile_server.state.query import Query
from fractile_server.support.iteration import prefetch, round_robin
from fractile_server.support.types import Floats

_PIECE_WORDS = 1 << 19  # of result or of gathered state, in one query


class NotFoundError(UsageError):
    """The study has no such field, step, view or statistic."""


class TooLargeError(UsageError):
    """The answer would be past a limit."""


class MapRequest(NamedTuple):
    field: str
    name: str
    step: int | None = None
    series: bool = False  # every step
    orders: list[float] | None = None
    cells: str | None = None
    view: str | None = None
    confidence: float = 0.95


@dataclass
class MapResult:
    values: Floats  # `axes`, then `shape`
    axes: list[str]
    shape: tuple[int, ...]
    steps: tuple[int, ...]
    labels: dict[str, Any]  # what the entries along `axes` are
    counts: Span | None


class _Cells(NamedTuple):
    """Positions in a bank, and where each goes in the result."""

    positions: range | NDArray[np.int64]
    places: range | NDArray[np.int64]


def read_map(backend: Backend, request: MapRequest, most: int, advice: str, counts: bool) -> MapResult:
    """A whole map, or an error: never part of one. It may have at most `most` values."""
    study = backend.folder.study
    field = study.fields.get(request.field)
    if field is None:
        raise NotFoundError(
            f"the study has no field {request.field!r}. {choices(request.field, study.fields)}"
        )
    number = list(study.fields).index(request.field)
    bank, views, stacked = _bank(backend, number, request)
    rows, labels, options = _rows(bank, request)
    steps = _steps(field, bank, request)
    ranges = [range(field.cells)] if request.cells is None else parse_cells(request.cells, field.cells)
    cells = sum(map(len, ranges))
    dims = len(steps), len(views), math.prod(rows.values()), cells
    if math.prod(dims) > most:
        raise TooLargeError(f"this map has {math.prod(dims):,} values, over the limit of {most:,}: {advice}")

    chosen = _positions(bank, ranges)
    step_span = bank.step_span((steps.start, steps.stop))
    complete = len(chosen.positions) == cells and step_span[1] - step_span[0] == len(steps)
    values = np.empty(dims) if complete else np.full(dims, 0.0 if request.name == "count" else np.nan)
    template = Query(
        number, bank.name, step_span, (views.start, views.stop), (0, 0), request.name, options, counts
    )
    words = len(views) * max(dims[2], len(bank.rows) if len(steps) * len(views) > 1 else 1)
    owners = backend.owners(number)
    queries = round_robin(
        _queries(template, words, chosen, bank.cell_span(span), i) for i, span in enumerate(owners)
    )
    asked = ((query, places, backend.ask(owner, query)) for owner, query, places in queries)
    found: list[int] = [] if complete else [0]
    for query, places, answer in prefetch(asked, 2):
        part = answer()
        for position, block in zip(range(*query.steps), part.values, strict=True):
            values[bank.steps[position] - steps.start][..., places] = block
        found += part.counts or ()

    axes = ({"step": len(steps)} if request.series else {}) | ({"view": len(views)} if stacked else {}) | rows
    shape = () if request.series else field.array_shape if request.cells is None else (cells,)
    if stacked:
        labels["views"] = [
            view["name"] for view in backend.folder.record.views if view["group"] == request.view
        ]
    span = (min(found), max(found)) if counts else None
    chosen_steps = field.steps[steps.start : steps.stop]
    return MapResult(values.reshape((*axes.values(), *shape)), list(axes), shape, chosen_steps, labels, span)


def _bank(backend: Backend, number: int, request: MapRequest) -> tuple[BankPlan, range, bool]:
    """The bank, the positions of the views that are asked for, and whether that is a group of them."""
    banks, views = backend.folder.plan[number], backend.folder.record.views
    if request.name == "multifidelity":
        if CONTROLS not in banks or request.view is not None:
            raise NotFoundError(
                f"{request.field!r} has no controls" + (" in views" if CONTROLS in banks else "")
            )
        return banks[CONTROLS], range(1), False
    if request.view is None:
        return banks[PLAIN], range(1), False
    kept = {
        view["name"]: (i, view["group"]) for i, view in enumerate(views) if view_bank(view["group"]) in banks
    }
    if request.view in kept:
        index, group = kept[request.view]
        bank = banks[view_bank(group)]
        return bank, range(index - bank.views.start, index - bank.views.start + 1), False
    if group_bank := banks.get(view_bank(request.view)):
        return group_bank, range(len(group_bank.views)), True
    raise NotFoundError(f"{request.field!r} has no view {request.view!r}. {choices(request.view, kept)}")


def _rows(bank: BankPlan, request: MapRequest) -> tuple[dict[str, int], dict[str, Any], dict[str, Any]]:
    """The map's own axes with their lengths, their labels, and the options for its read-out."""
    accumulator, config, name = bank.accumulator(1), bank.config, request.name
    if isinstance(accumulator, ControlsAccumulator):
        return {"row": len(accumulator.summary)}, {"rows": accumulator.summary}, {}
    if name not in accumulator.maps:
        raise NotFoundError(
            f"{request.field!r} does not keep {name!r}{' in this view' if request.view else ''}. "
            f"{choices(name, accumulator.maps)} See the study file's `statistics` and `thresholds`."
        )
    if name == "exceedance":
        return {"threshold": len(config.thresholds)}, {"thresholds": config.thresholds}, {}
    if name == "superquantile":
        if request.orders and tuple(request.orders) != config.orders:
            raise UsageError(
                f"superquantiles come for all the tracked orders, {list(config.orders)}: give no order"
            )
        return {"order": len(config.orders)}, {"orders": config.orders}, {}
    if name not in ("quantiles", "interval"):
        return {}, {}, {}
    orders = []
    for asked in request.orders or config.orders:
        order = next((tracked for tracked in config.orders if abs(tracked - asked) < 1e-12), asked)
        if not 0 < order < 1:
            raise UsageError(f"an order lies between 0 and 1, such as 0.95 for 95%; got {order}")
        if not config.orders[0] <= order <= config.orders[-1]:
            raise UsageError(
                f"order {order} is outside the tracked range of {request.field!r}, {config.orders[0]} to "
                f"{config.orders[-1]}. Only orders within the study file's `quantiles` can be estimated."
            )
        orders.append(order)
    labels: dict[str, Any] = {
        "orders": orders,
        "interpolated": [order not in config.orders for order in orders],
    }
    if name == "quantiles":
        return {"order": len(orders)}, labels, {"orders": orders}
    confidence = {"confidence": request.confidence}
    return {"bound": 2, "order": len(orders)}, labels | confidence, {"orders": orders} | confidence


def _steps(field: FieldSpec, bank: BankPlan, request: MapRequest) -> range:
    """The indices of the steps that are asked for."""
    if request.series:
        return range(len(field.steps))
    if request.step is None and len(bank.steps) == 1:
        return range(bank.steps[0], bank.steps[0] + 1)
    index = -1 if request.step is None else field.step_index.get(request.step, -1)
    first, last = bank.step_span((index, index + 1))
    if first < last:
        return range(index, index + 1)
    valid = choices(request.step, (field.steps[index] for index in bank.steps))
    if request.step is None:
        raise UsageError(f"{request.field!r} has several steps, so give one. {valid}")
    raise NotFoundError(
        f"{request.field!r} has no step {request.step}{' in this view' * bool(request.view)}. {valid}"
    )


def _positions(bank: BankPlan, ranges: list[range]) -> _Cells:
    if bank.ids is None and len(ranges) == 1 and ranges[0].step == 1:
        return _Cells(ranges[0], range(len(ranges[0])))
    ids = cell_ids(ranges)
    places = np.argsort(ids, kind="stable")
    positions = ids[places]
    if bank.ids is not None:
        kept = np.isin(positions, bank.ids)
        positions, places = bank.ids.searchsorted(positions[kept]), places[kept]
    return _Cells(positions, places)


def _queries(
    template: Query, words: int, chosen: _Cells, owned: Span, owner: int
) -> Iterator[tuple[int, Query, slice | NDArray[np.int64]]]:
    """One owner's share of a map, in pieces that take little memory and do not hold up its pushes."""
    start, stop = (bisect_left(chosen.positions, end) for end in owned)
    if not isinstance(chosen.positions, range):
        words *= 16  # scattered cells are gathered with all their rows
    steps = max(1, _PIECE_WORDS // words)
    for first in range(*template.steps, steps):
        last = min(first + steps, template.steps[1])
        size = max(1, _PIECE_WORDS // (words * (last - first)))
        for at in range(start, stop, size):
            positions, places = (each[at : min(at + size, stop)] for each in chosen)
            cells = (positions.start, positions.stop) if isinstance(positions, range) else positions
            query = template._replace(steps=(first, last), cells=cells)
            yield owner, query, slice(places.start, places.stop) if isinstance(places, range) else places
