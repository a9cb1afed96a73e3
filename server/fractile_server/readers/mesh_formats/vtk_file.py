"""Every kind of VTK dataset, in one piece or many. Of a series, the first time is taken."""

from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from fractile._shared.geometry import POLYHEDRON
from fractile_server.readers.element_types import Ids
from fractile_server.readers.raw_mesh import Elements, RawMesh
from fractile_server.readers.vtk_dataset import (
    SERIES,
    SUFFIXES,
    list_series,
    read_dataset,
    to_numpy,
    unstructured,
)

NAME = "VTK"


def recognises(path: Path, head: bytes) -> bool:
    suffix = path.suffix.lower()
    if suffix in (".vtu", ".vtk") and not find_spec("vtkmodules"):
        return path.read_bytes().count(b"<Piece") > 1  # meshio reads a single piece as well as VTK does
    return suffix in SUFFIXES


def read(path: Path) -> RawMesh:
    parts = list_series(path)[0][1] if path.suffix.lower() in SERIES else [path]
    grid = unstructured([read_dataset(parts)])
    nodes = to_numpy(grid.GetPoints().GetData()).astype(np.float64)
    if not grid.GetNumberOfCells():
        return RawMesh(nodes, Elements.join([]))
    types = np.fromiter(map(grid.GetCellType, range(grid.GetNumberOfCells())), np.uint8)
    starts, connectivity = _lists(grid.GetCells())
    faces = _face_stream(grid, np.flatnonzero(types == POLYHEDRON)) if POLYHEDRON in types else None
    return RawMesh(nodes, Elements(types, np.diff(starts), connectivity), faces=faces)


def _lists(cells: Any) -> tuple[Ids, Ids]:
    """A vtkCellArray as where each list starts, and all the lists."""
    starts, items = to_numpy(cells.GetOffsetsArray()), to_numpy(cells.GetConnectivityArray())
    return starts.astype(np.int64), items.astype(np.int64)


def _face_stream(grid: Any, polyhedra: Ids) -> Ids:
    face_starts, nodes = (each.tolist() for each in _lists(grid.GetPolyhedronFaces()))
    starts, faces = (each.tolist() for each in _lists(grid.GetPolyhedronFaceLocations()))
    stream = []
    for element in polyhedra.tolist():
        own = faces[starts[element] : starts[element + 1]]
        stream.append(len(own))
        for face in own:
            ring = nodes[face_starts[face] : face_starts[face + 1]]
            stream += [len(ring), *ring]
    return np.array(stream, np.int64)
