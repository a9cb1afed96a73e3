"""Chooses the cells of a picture and says where each is drawn, whatever values they then get."""

from typing import NamedTuple

import numpy as np

from fractile_server.web.dashboard import thinning
from fractile_server.web.dashboard.mesh_image import Camera, mesh_image
from fractile_server.web.dashboard.packing import Document, pack, pack_integers
from fractile_server.web.dashboard.selection import Chosen
from fractile_server.web.dashboard.statistics import MapReader

GRID_CELLS = 120_000  # 1.3 MB once packed
_MESH_CELLS = 90_000  # 1 MB, beside their image
_POINTS = 8000  # what a browser draws briskly without WebGL
_STEPS = 500


class Frame(NamedTuple):
    """The page's `drawField` takes `document` with `values`, one for each cell or step of `reader`."""

    document: Document
    reader: MapReader


def frame(chosen: Chosen, most: int = GRID_CELLS) -> Frame:
    """At most `most` cells of the chosen slice, zoom and component; for a scalar, its steps."""
    layout = chosen.layout
    if layout.kind == "scalar":
        return over_time(chosen, chosen.component)
    if layout.kind == "mesh":
        return _filled_cells(chosen, most) if layout.is_filled else _points(chosen, most)
    return _line(chosen, most) if layout.kind == "line" else _grid(chosen, most)


def over_time(chosen: Chosen, cell: int) -> Frame:
    """A cell at the steps that its view has, or at some of them if they are many."""
    layout, kept = chosen.layout, chosen.bank.steps
    places = np.unique(np.linspace(0, len(kept) - 1, min(len(kept), _STEPS)).round().astype(int))
    indices = np.array([kept[place] for place in places])
    steps = [layout.spec.steps[index] for index in indices]
    drawn = {"x": pack(layout.time.at(indices)), "ids": steps, "shown": len(steps), "among": len(kept)}
    return Frame(drawn, chosen.reader(cell, steps))


def _line(chosen: Chosen, most: int) -> Frame:
    layout = chosen.layout
    places, among = thinning.line_places(layout, chosen.zoom[0], most)
    cells = chosen.cells_at(places)
    drawn = {"x": pack(layout.axes[layout.long[0]].at(places)), "ids": cells.tolist()}
    return Frame(drawn | {"shown": len(cells), "among": among}, chosen.reader(cells))


def _grid(chosen: Chosen, most: int) -> Frame:
    layout = chosen.layout
    plane = layout.planes[chosen.given.plane]
    columns, rows, places, among = thinning.grid_places(layout, plane, chosen.at, chosen.zoom, most)
    cells = chosen.cells_at(places)
    across, up = (layout.axes[axis] for axis in plane)
    drawn = {
        "x": pack(across.at(columns)),
        "y": pack(up.at(rows)),
        # The cell in row i and column j is firsts[i] + j * gap.
        "firsts": cells[:, 0].tolist(),
        "gap": int(cells[0, :2][-1] - cells[0, 0]),
        "cuts": _cuts(chosen, plane),
    }
    return Frame(drawn | {"shown": cells.size, "among": among}, chosen.reader(cells.ravel()))


def _filled_cells(chosen: Chosen, most: int) -> Frame:
    layout, turn = chosen.layout, chosen.given.turn
    assert layout.mesh
    plane = layout.planes[chosen.given.plane]
    cuts = _cuts(chosen, plane) if layout.is_solid and not turn else []
    if turn:
        camera = Camera.turned(*turn)
    else:
        camera = Camera.facing(plane, (cuts[0]["axis"], cuts[0]["position"]) if cuts else None)
    image = mesh_image(layout.mesh, camera, chosen.zoom, min(most, _MESH_CELLS))
    cells = chosen.cells_at(image.places)
    drawn = {"image": image.document, "ids": pack_integers(cells), "cuts": cuts}
    return Frame(drawn | {"shown": image.shown, "among": image.among}, chosen.reader(cells))


def _points(chosen: Chosen, most: int) -> Frame:
    """For a mesh that has no faces to fill, such as a set of probes or a network of pipes."""
    layout = chosen.layout
    assert layout.points is not None
    plane = layout.planes[chosen.given.plane]
    places, among = thinning.point_places(layout, plane, tuple(chosen.at), chosen.zoom, min(most, _POINTS))
    cells = chosen.cells_at(places)
    drawn = {
        "x": pack(layout.points[places, plane[0]]),
        "y": pack(layout.points[places, plane[1]]),
        "ids": cells.tolist(),
        "box": [float(corner[axis]) for axis in plane for corner in layout.bounds],
        "cuts": _cuts(chosen, plane),
    }
    return Frame(drawn | {"shown": len(cells), "among": among}, chosen.reader(cells))


def _cuts(chosen: Chosen, plane: tuple[int, int]) -> list[Document]:
    """Where the slice is, along each axis that is not drawn."""
    layout, at = chosen.layout, chosen.at
    return [
        {"axis": axis, "index": at[axis], "position": float(layout.axes[axis].at(at[axis]))}
        for axis in layout.long
        if axis not in plane
    ]
