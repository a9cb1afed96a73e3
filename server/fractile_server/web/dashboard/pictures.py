"""The numbers behind the main picture: a heat map, points, or curves."""

import base64
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fractile_server.state.plan import CONTROLS
from fractile_server.web.dashboard import thinning
from fractile_server.web.dashboard.selection import Chosen
from fractile_server.web.dashboard.statistics import MULTIFIDELITY, MapReader, describe

Document = dict[str, Any]

_GRID_CELLS = 120_000  # 1.3 MB once packed
_MESH_POINTS = 8000  # what a browser draws briskly without WebGL
_MULTIFIDELITY_CELLS = 16_000  # each takes a regression
_READ_VALUES = 4_000_000  # for maps that come with all their rows
_STEPS = 500
_FAN_ORDERS = 9


def pack(values: ArrayLike) -> Document:
    """Exact, of known size, and with NaN and the infinities kept apart, none of which JSON's numbers are."""
    return {"float64": base64.b64encode(np.asarray(values, "<f8").tobytes()).decode()}


def picture(chosen: Chosen) -> Document:
    layout, given = chosen.layout, chosen.given
    draw = {"scalar": _scalar, "line": _line, "grid": _grid, "mesh": _mesh}[layout.kind]
    return {
        "statistic": describe(layout, given.statistic, chosen.statistic),
        **chosen.when(),
        **draw(chosen),
    }


def over_time(chosen: Chosen, cell: int) -> tuple[MapReader, Document]:
    """A cell at the steps that its view has, or at some of them if they are many."""
    layout, kept = chosen.layout, chosen.bank.steps
    places = np.unique(np.linspace(0, len(kept) - 1, min(len(kept), _STEPS)).round().astype(int))
    indices = np.array([kept[place] for place in places])
    steps = [layout.spec.steps[index] for index in indices]
    drawn = {"x": pack(layout.time.at(indices)), "ids": steps, "shown": len(steps), "among": len(kept)}
    return chosen.source(str(cell), steps), drawn


def fan(chosen: Chosen, source: MapReader) -> Document:
    """Quantiles from the lowest order to the highest, and the confidence interval of the chosen one."""
    tracked = chosen.layout.spec.quantiles
    spread = np.linspace(0, len(tracked) - 1, min(len(tracked), _FAN_ORDERS)).round().astype(int)
    orders = [tracked[place] for place in sorted({*spread, chosen.order})]
    lower, upper = source.read("interval", [tracked[chosen.order]])
    return {
        "orders": orders,
        "quantiles": [pack(row) for row in source.read("quantiles", orders)],
        "order": tracked[chosen.order],
        "lower": pack(lower),
        "upper": pack(upper),
    }


def tally(source: MapReader) -> Document:
    """How many values stand behind what is drawn."""
    counts = source.read("count")
    found = counts[counts > 0]
    span = [int(found.min()), int(found.max())] if len(found) else None
    return {"counts": span, "empty": len(counts) - len(found)}


def _values(chosen: Chosen, source: MapReader) -> Document:
    row = chosen.threshold if chosen.statistic.takes == "threshold" else chosen.order
    # Counted first: while members arrive, the values then hold at least as many as the page says.
    return tally(source) | {"values": pack(source.statistic(chosen.given.statistic, row))}


def _curves(chosen: Chosen, source: MapReader) -> Document:
    if chosen.given.statistic == "quantiles":
        return tally(source) | {"fan": fan(chosen, source)}
    return _values(chosen, source)


def _budget(chosen: Chosen, most: int) -> int:
    name, spec = chosen.given.statistic, chosen.layout.spec
    if name in MULTIFIDELITY:
        rows = len(chosen.layout.banks[CONTROLS].rows)
        most = min(most, _MULTIFIDELITY_CELLS)
    else:
        rows = {"superquantile": len(spec.quantiles), "exceedance": len(spec.thresholds)}.get(name, 1)
    return max(min(most, _READ_VALUES // rows), 4)


def _scalar(chosen: Chosen) -> Document:
    source, drawn = over_time(chosen, 0)
    return drawn | _curves(chosen, source)


def _line(chosen: Chosen) -> Document:
    layout = chosen.layout
    cells, choice = thinning.line_cells(layout, chosen.zoom[0], _budget(chosen, _GRID_CELLS))
    drawn = {"x": pack(layout.axes[layout.long[0]].at(np.array(cells))), "ids": list(cells)}
    return drawn | _share(choice) | _curves(chosen, chosen.source(choice.cells))


def _grid(chosen: Chosen) -> Document:
    layout = chosen.layout
    plane = layout.planes[chosen.given.plane]
    most = _budget(chosen, _GRID_CELLS)
    columns, rows, firsts, choice = thinning.grid_cells(layout, plane, chosen.at, chosen.zoom, most)
    across, up = (layout.axes[axis] for axis in plane)
    drawn = {
        "x": pack(across.at(np.array(columns))),
        "y": pack(up.at(np.array(rows))),
        # The cell in row i and column j is firsts[i] + j * gap.
        "firsts": firsts.tolist(),
        "gap": columns.step * int(np.prod(layout.spec.shape[plane[0] + 1 :])),
        "strides": [columns.step, rows.step],
        "cuts": _cuts(chosen, plane),
    }
    return drawn | _share(choice) | _values(chosen, chosen.source(choice.cells))


def _mesh(chosen: Chosen) -> Document:
    layout = chosen.layout
    assert layout.points is not None
    plane = layout.planes[chosen.given.plane]
    most = _budget(chosen, _MESH_POINTS)
    ids, choice = thinning.mesh_cells(layout, plane, tuple(chosen.at), chosen.zoom, most)
    drawn = {
        "x": pack(layout.points[ids, plane[0]]),
        "y": pack(layout.points[ids, plane[1]]),
        "ids": ids.tolist(),
        "box": [float(corner[axis]) for axis in plane for corner in layout.bounds],
        "cuts": _cuts(chosen, plane),
    }
    if not len(ids):
        return drawn | _share(choice) | {"counts": None, "empty": 0, "values": pack([])}
    return drawn | _share(choice) | _values(chosen, chosen.source(choice.cells))


def _cuts(chosen: Chosen, plane: tuple[int, int]) -> list[Document]:
    """Where the slice is, along each axis that is not drawn."""
    layout, at = chosen.layout, chosen.at
    return [
        {"axis": axis, "index": at[axis], "position": float(layout.axes[axis].at(at[axis]))}
        for axis in layout.long
        if axis not in plane
    ]


def _share(choice: thinning.Choice) -> Document:
    return {"shown": choice.shown, "among": choice.among}
