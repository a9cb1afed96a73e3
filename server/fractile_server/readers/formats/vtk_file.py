"""VTK files, XML or legacy, and series of them. An array is named "point/NAME" or "cell/NAME"."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fractile._shared.geometry import element_centres
from fractile_server.readers.variables import FileError, Request, Variable, name_dims
from fractile_server.readers.vtk_dataset import (
    SERIES,
    SUFFIXES,
    VALID_MASK,
    list_series,
    read_dataset,
    to_numpy,
    unstructured,
)

NAME = "VTK"
_TIME_ARRAYS = ("TimeValue", "TIME", "TIME_VALUE")
_GHOSTS = "vtkGhostType"
_HIDDEN = {"point": 2, "cell": 32}  # bits of that array


def recognises(path: Path, head: bytes) -> bool:
    return head.startswith(b"# vtk DataFile") or (bool(head) and path.suffix.lower() in SUFFIXES)


@contextmanager
def open_file(path: Path, request: Request) -> Iterator[dict[str, Variable]]:
    if path.suffix.lower() not in SERIES:
        yield _variables([path], request)
        return
    times, files = zip(*list_series(path), strict=True)
    time = {"time": Variable(np.array(times), ("time",))}
    yield {
        name: Variable(
            _Series(files, name, first, request),
            ("time", *first.dims),
            first.attrs,
            {**(first.coordinates or {}), **time},
        )
        for name, first in _variables(files[0], request).items()
    }


class _Series:
    """One array over the files of a series. A file is read when its step is asked for."""

    def __init__(self, files: tuple[list[Path], ...], name: str, first: Variable, request: Request) -> None:
        self._files, self._name, self._request = files, name, request
        self.shape, self.dtype = (len(files), *first.data.shape), first.data.dtype

    def __getitem__(self, index: tuple[Any, ...]) -> Any:
        if isinstance(index[0], slice):
            return np.stack([self[(step, *index[1:])] for step in range(len(self._files))])
        parts = self._files[index[0]]
        found = _variables(parts, self._request, placed=False).get(self._name)
        if found is None or found.data.shape != self.shape[1:]:
            raise FileError(f"lists {parts[0].name}, which has no {self._name} of shape {self.shape[1:]}")
        return found.data[index[1:]]


def _variables(parts: list[Path], request: Request, placed: bool = True) -> dict[str, Variable]:
    dataset = read_dataset(parts)
    stamp = next(filter(None, map(dataset.GetFieldData().GetArray, _TIME_ARRAYS)), None)
    time = {} if stamp is None else {"time": Variable(np.array(stamp.GetTuple1(0)), ())}
    variables = {}
    for where, held in ("point", dataset.GetPointData()), ("cell", dataset.GetCellData()):
        arrays = [array for at in range(held.GetNumberOfArrays()) if (array := held.GetArray(at)) is not None]
        if not arrays:
            continue
        sizes = _axes(dataset, where, request.flat)
        coordinates = _coordinates(dataset, where, sizes) if placed else {}
        blank = _blank(held, where)
        for array in arrays:
            if array.GetName() in (VALID_MASK, _GHOSTS):
                continue
            values = to_numpy(array)
            if blank.any():
                values = values.astype(np.float64)
                values[blank] = np.nan
            variables[f"{where}/{array.GetName()}"] = Variable(
                values.reshape(*sizes.values(), *values.shape[1:]),
                (*sizes, "component")[: len(sizes) + values.ndim - 1],
                coordinates=coordinates | time,
            )
    held = dataset.GetFieldData()
    for array in filter(None, map(held.GetArray, range(held.GetNumberOfArrays()))):
        if array.GetName() not in _TIME_ARRAYS:
            values = to_numpy(array)
            variables[f"field/{array.GetName()}"] = Variable(
                values, name_dims([None] * values.ndim), {}, time
            )
    return variables


def _blank(held: Any, where: str) -> NDArray[np.bool_]:
    """The points or cells that are hidden, or that a probe found outside the mesh. VTK writes 0 for them."""
    blank = np.zeros(held.GetNumberOfTuples(), bool)
    if (valid := held.GetArray(VALID_MASK)) is not None:
        blank |= to_numpy(valid) == 0
    if (ghosts := held.GetArray(_GHOSTS)) is not None:
        blank |= (to_numpy(ghosts).astype(np.uint8) & _HIDDEN[where]) != 0
    return blank


def _axes(dataset: Any, where: str, flat: bool) -> dict[str, int]:
    """The size of each axis of the points or cells, slowest first."""
    if flat or not hasattr(dataset, "GetExtent"):
        return {where: dataset.GetNumberOfPoints() if where == "point" else dataset.GetNumberOfCells()}
    cells = np.diff(np.reshape(dataset.GetExtent(), (3, 2)))[::-1, 0]
    sizes = cells + 1 if where == "point" else np.maximum(cells, 1)
    return dict(zip("zyx" if _is_rectilinear(dataset) else "kji", sizes.tolist(), strict=True))


def _is_rectilinear(dataset: Any) -> bool:
    upright = dataset.IsA("vtkImageData") and dataset.GetDirectionMatrix().IsIdentity()
    return bool(upright or dataset.IsA("vtkRectilinearGrid"))


def _coordinates(dataset: Any, where: str, sizes: dict[str, int]) -> dict[str, Variable]:
    if "x" in sizes:
        found = {}
        for axis, dim in enumerate("xyz"):
            if dataset.IsA("vtkImageData"):
                first, last = dataset.GetExtent()[2 * axis : 2 * axis + 2]
                along = dataset.GetOrigin()[axis] + dataset.GetSpacing()[axis] * np.arange(first, last + 1)
            else:
                along = to_numpy(getattr(dataset, f"Get{dim.upper()}Coordinates")()).astype(np.float64)
            found[dim] = Variable(along if len(along) == sizes[dim] else (along[1:] + along[:-1]) / 2, (dim,))
        return found
    grid = unstructured([dataset])
    points = to_numpy(grid.GetPoints().GetData()).astype(np.float64)
    if where == "cell":
        cells = grid.GetCells()
        connectivity, starts = to_numpy(cells.GetConnectivityArray()), to_numpy(cells.GetOffsetsArray())
        points = element_centres(points, connectivity, starts[1:])
    return {
        dim: Variable(along.reshape(*sizes.values()), tuple(sizes))
        for dim, along in zip("xyz", points.T, strict=True)
    }
