"""Reading the mesh files that a study names, and checking them against its fields."""

import io
from collections.abc import Iterator, Mapping
from contextlib import redirect_stderr, redirect_stdout
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from fractile._shared.geometry import Mesh
from fractile_protocol.errors import StudyError
from fractile_protocol.study import FieldSpec

# meshio numbers a wedge's nodes as Gmsh does, which is inside out for VTK.
_VTK_ORDER = {"wedge": [0, 2, 1, 3, 5, 4]}


def read_meshes(fields: Mapping[str, FieldSpec]) -> Iterator[tuple[str, Mesh]]:
    """The mesh of each field that has one."""
    read = cache(_read)
    for name, field in fields.items():
        if field.mesh:
            try:
                mesh = _fit(read(Path(field.mesh.file)), field.cells, field.mesh.data)
            except StudyError as error:
                raise StudyError(f"fields.{name}.mesh: {field.mesh.file} {error}") from None
            yield name, mesh


def _read(path: Path) -> Any:
    try:
        import meshio
    except ImportError:
        raise StudyError("needs meshio to be read: pip install 'fractile[mesh]'") from None
    if not path.is_file():
        raise StudyError("is not a file. A relative path starts from the study file's folder.")
    said = io.StringIO()
    try:
        with redirect_stdout(said), redirect_stderr(said):
            return meshio.read(path)
    except ImportError as error:
        raise StudyError(f"is in a format that needs another package: pip install {error.name}") from None
    except (Exception, SystemExit) as error:  # meshio's readers raise anything, or print and exit
        cause = said.getvalue() if isinstance(error, SystemExit) else str(error) or type(error).__name__
        raise StudyError(f"cannot be read as a mesh: {' '.join(cause.split())}") from None


def _fit(mesh: Any, size: int, data: str | None) -> Mesh:
    """The mesh as it carries a field of `size` values."""
    from meshio._vtk_common import meshio_to_vtk_type

    nodes = np.asarray(mesh.points, dtype=np.float64)
    if nodes.ndim != 2 or not len(nodes) or not np.isfinite(nodes).all():
        raise StudyError("has no points, or some that are not finite")
    if nodes.shape[1] == 1:
        nodes = np.column_stack([nodes, np.zeros(len(nodes))])
    nodes = nodes[:, :3] if nodes[:, 2:3].any() else nodes[:, :2]
    every = [block for block in mesh.cells if len(block)]
    for block in every:
        # meshio sorts polyhedra by their size, so values would land on the wrong ones.
        if block.type not in meshio_to_vtk_type or block.type.startswith("polyhedron"):
            raise StudyError(
                f"has cells of type {block.type!r}, which are not supported: give its points alone"
            )
        if block.data.min() < 0 or block.data.max() >= len(nodes):
            raise StudyError("has cells that refer to points which it does not have")

    # Meshers add the faces and edges of the boundary, on which a solver has no values.
    top = max((block.dim for block in every), default=0)
    body = [block for block in every if block.dim == top]
    blocks = next((some for some in (body, every) if sum(map(len, some)) == size), None)
    on_nodes = data != "cell" and len(nodes) == size
    if on_nodes and blocks and top and data is None:
        raise StudyError(f'has {size:,} points and as many cells: say data = "point" or data = "cell"')
    if on_nodes:
        covered = np.zeros(size, dtype=bool)
        for block in body:
            covered[block.data] = True
        blocks = [block for block in every if block.dim == top or not covered[block.data].all()]
    elif data == "point" or blocks is None:
        inner, whole = (sum(map(len, some)) for some in (body, every))
        cells = f"{inner:,} cells" + f" ({whole:,} with those of lower dimension)" * (whole > inner)
        wanted = f" of {data} data" if data else ""
        raise StudyError(f"has {len(nodes):,} points and {cells}, but shape gives {size:,} values{wanted}")

    tables = [(block.type, block.data[:, _VTK_ORDER.get(block.type, slice(None))]) for block in blocks]
    tables = tables or [("vertex", np.arange(size)[:, None])]  # ParaView draws no point that is in no cell
    counts = [len(table) for _, table in tables]
    return Mesh(
        nodes=np.ascontiguousarray(nodes),
        connectivity=np.concatenate([table.ravel() for _, table in tables]).astype(np.int64),
        offsets=np.cumsum(np.repeat([table.shape[1] for _, table in tables], counts), dtype=np.int64),
        types=np.repeat([meshio_to_vtk_type[kind] for kind, _ in tables], counts).astype(np.uint8),
        on_nodes=on_nodes,
    )
