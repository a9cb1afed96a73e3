"""VTK time series: for each field, FIELD.pvd lists one XML file a step in the folder FIELD.

The files are written here and not by meshio, which has no rectilinear grids and wants all arrays at once.
"""

import json
import re
import struct
from collections.abc import Iterable, Sequence
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple
from xml.sax.saxutils import quoteattr

import numpy as np
from numpy.typing import NDArray

from fractile._results.dataset import Names
from fractile._results.reader import FieldResults, Results
from fractile._shared.geometry import Geometry
from fractile_protocol.errors import UsageError

_TYPES = {"float64": "Float64", "int64": "Int64", "uint8": "UInt8"}
_HEAD = '<VTKFile type="{}" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'

Array = NDArray[Any]


class _Frame(NamedTuple):
    """What all the steps of a field have in common."""

    kind: str
    suffix: str
    extent: str  # attributes of the grid
    piece: str  # and of its one piece
    data: str  # the element that holds the maps
    parts: dict[str, dict[str, Array]]  # the elements that place them, with their arrays
    order: tuple[int, ...] = (0,)  # the field's axes, from VTK's slowest to its fastest
    falling: tuple[int, ...] = ()  # axes to turn round: VTK wants rising coordinates

    def arrange(self, values: Array) -> Array:
        return np.flip(values, self.falling).transpose(self.order)


def write_vtk(results: Results, path: Path) -> str:
    """Returns the warnings that it wrote."""
    frames = [_frame(field) for field in results.fields]
    path.mkdir()
    known = results.warnings()
    stems: set[str] = set()
    for field, frame in zip(results.fields, frames, strict=True):
        stem = re.sub(r"[^\w-]", "_", field.name)[:60]
        while stem.casefold() in stems:  # some file systems ignore case
            stem += "_"
        stems.add(stem.casefold())
        _write_series(field, frame, path / stem, known)
    provenance = results.provenance()
    maps = {
        f"{field.name}_{variable.label}": variable.attrs
        for field in results.fields
        for _, variable in field.columns()
    }
    (path / "provenance.json").write_text(json.dumps(provenance | {"maps": maps}, indent=2))
    return str(provenance["warnings"])


def _write_series(field: FieldResults, frame: _Frame, folder: Path, known: list[str]) -> None:
    folder.mkdir()
    spec, times, names = field.spec, field.geometry.times, Names()
    maps = [(names.claim(f"{field.name}_{label}"), np.dtype(v.dtype)) for label, v in field.columns()]
    texts = {"units": spec.units, "warnings": "\n".join(known)}
    entries = []
    for batch in field.batches(spec.cells):
        columns: Iterable[Array] = field.read_columns(batch)
        columns = list(columns) if len(batch) > 1 else columns
        for row, step in enumerate(batch):
            time = float(step if times is None else times[spec.step_index[step]])
            file = folder / f"{step:06d}{frame.suffix}"
            arrays = (frame.arrange(column[row].reshape(spec.shape)) for column in columns)
            _write_step(file, frame, time, texts, maps, spec.cells, arrays)
            entries.append(f'<DataSet timestep="{time!r}" file={quoteattr(f"{folder.name}/{file.name}")}/>')
    text = "\n".join([_HEAD.format("Collection") + "<Collection>", *entries, "</Collection>\n</VTKFile>\n"])
    folder.with_suffix(".pvd").write_text(text, encoding="utf-8")


def _frame(field: FieldResults) -> _Frame:
    if mesh := field.geometry.mesh:
        nodes = np.pad(mesh.nodes, [(0, 0), (0, 3 - mesh.nodes.shape[1])])
        cells: dict[str, Array] = {
            "connectivity": mesh.connectivity,
            "offsets": mesh.offsets,
            "types": mesh.types,
        }
        sizes = f'NumberOfPoints="{len(nodes)}" NumberOfCells="{len(mesh.types)}"'
        data = "PointData" if mesh.on_nodes else "CellData"
        return _Frame(
            "UnstructuredGrid", ".vtu", "", sizes, data, {"Points": {"points": nodes}, "Cells": cells}
        )
    if len(field.spec.shape) > 3:
        raise UsageError(
            f"{field.name!r} has {len(field.spec.shape)} axes and VTK has at most 3: "
            "choose the other fields with --field, or export to NetCDF"
        )
    return _grid(field.geometry)


def _grid(geometry: Geometry) -> _Frame:
    """The last axis is VTK's x, which varies fastest; but dims named x, y and z go by their names."""
    along = [geometry.coordinates[dim] for dim in geometry.dims]
    falling = tuple(axis for axis, values in enumerate(along) if values[0] > values[-1])
    named = [dim.lower() for dim in geometry.dims]
    by_name = set(named) <= set("xyz") and len(set(named)) == len(named)
    directions = ["xyz".index(dim) for dim in named] if by_name else list(reversed(range(len(named))))
    order = tuple(sorted(range(len(named)), key=lambda axis: -directions[axis]))
    axes = [np.sort(along[directions.index(way)]) if way in directions else np.zeros(1) for way in range(3)]
    extent = " ".join(f"0 {len(values) - 1}" for values in axes)
    parts = {"Coordinates": dict(zip("xyz", axes, strict=True))}
    whole, piece = f' WholeExtent="{extent}"', f'Extent="{extent}"'
    return _Frame("RectilinearGrid", ".vtr", whole, piece, "PointData", parts, order, falling)


def _write_step(
    path: Path,
    frame: _Frame,
    time: float,
    texts: dict[str, str],
    maps: Sequence[tuple[str, np.dtype[Any]]],
    cells: int,
    arrays: Iterable[Array],
) -> None:
    """The sizes are known beforehand, so the arrays can follow the XML one by one."""
    offset = 0

    def declare(name: str, dtype: np.dtype[Any], size: int, components: int = 1) -> str:
        nonlocal offset
        place = f'NumberOfComponents="{components}" format="appended" offset="{offset}"'
        offset += 8 + size * dtype.itemsize
        return f'<DataArray type="{_TYPES[dtype.name]}" Name={quoteattr(name)} {place}/>'

    lines = [f"{_HEAD.format(frame.kind)}<{frame.kind}{frame.extent}>", "<FieldData>"]
    single = 'NumberOfTuples="1" format="ascii"'
    lines.append(f'<DataArray type="Float64" Name="TimeValue" {single}>{time!r}</DataArray>')
    for name, text in texts.items():
        if text:  # VTK spells out a string's bytes, and ends it with 0
            codes = " ".join(map(str, np.frombuffer(text.replace("\0", "").encode() + b"\0", np.int8)))
            lines.append(f'<Array type="String" Name="{name}" {single}>{codes}</Array>')
    lines += ["</FieldData>", f"<Piece {frame.piece}>"]
    for element, held in frame.parts.items():
        declared = [declare(name, each.dtype, each.size, *each.shape[1:]) for name, each in held.items()]
        lines += [f"<{element}>", *declared, f"</{element}>"]
    lines += [f"<{frame.data}>", *(declare(name, dtype, cells) for name, dtype in maps), f"</{frame.data}>"]
    lines += ["</Piece>", f"</{frame.kind}>", '<AppendedData encoding="raw">', "_"]
    with path.open("wb") as file:
        file.write("\n".join(lines).encode())
        for array in chain((each for held in frame.parts.values() for each in held.values()), arrays):
            file.write(struct.pack("<Q", array.nbytes))
            file.write(np.ascontiguousarray(array, array.dtype.newbyteorder("<")).data)
        file.write(b"\n</AppendedData>\n</VTKFile>\n")
