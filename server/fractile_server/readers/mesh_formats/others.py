"""Any other format that meshio reads, such as MED, Nastran, Medit, SU2 and STL."""

import io
import re
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

from fractile_server.readers.raw_mesh import Elements, RawMesh
from fractile_server.readers.variables import FileError

NAME = "a mesh"


def recognises(path: Path, head: bytes) -> bool:
    return True


def read(path: Path) -> RawMesh:
    import meshio
    from meshio._mesh import topological_dimension

    topological_dimension.update(wedge15=3, pyramid13=3, triangle7=2)  # its readers know these, its table not
    said = io.StringIO()
    try:
        with redirect_stdout(said), redirect_stderr(said):
            mesh = meshio.read(path)
    except (SystemExit, meshio.ReadError) as error:  # it prints the cause, and exits
        cause = said.getvalue() if isinstance(error, SystemExit) else str(error)
        raise FileError(f"cannot be read as a mesh: {' '.join(cause.split())}") from None
    except KeyError as error:
        raise FileError(
            f"has something that meshio does not know ({error}), such as a type of element: save it as VTK"
        ) from None
    if np.any(mesh.point_data.get("nastran:ref", 0)):
        raise FileError("has nodes in local coordinate systems: write them in the basic one")
    numbers = getattr(mesh, "cells_id", [None] * len(mesh.cells))
    blocks = [_block(block, own) for block, own in zip(mesh.cells, numbers, strict=True) if len(block)]
    return RawMesh(
        np.asarray(mesh.points, np.float64), Elements.join(blocks), getattr(mesh, "points_id", None)
    )


def _block(block: Any, numbers: Any) -> Elements:
    shape = re.sub(r"\d+$", "", block.type)
    if shape == "polyhedron" or shape.startswith("VTK_"):  # meshio sorts polyhedra by their size
        raise FileError(
            f"has cells of type {block.type}, which are read only from VTK files: pip install vtk"
        )
    return Elements.of_shape(shape, np.asarray(block.data), numbers)
