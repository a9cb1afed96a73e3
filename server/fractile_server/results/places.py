"""Choosing cells by where they lie: the `--at` of `fractile export` and `fractile plot`."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fractile._shared.geometry import Floats, Geometry
from fractile_protocol.errors import UsageError, choices

Place = int | dict[str, float]  # a flat id, or positions by dim


class Location(NamedTuple):
    """Part of a field: an index along some of its axes, and the whole of the others."""

    geometry: Geometry
    fixed: dict[int, int]
    component: int | None = None  # of a vector field; None for all of them

    @property
    def free(self) -> list[int]:
        return [axis for axis in range(len(self.geometry.dims)) if axis not in self.fixed]

    def cells(self) -> NDArray[np.int64]:
        """Its flat ids, as an array over the free axes, and over a vector's components if none is chosen."""
        spec = self.geometry.spec
        fixed = self.fixed if self.component is None else self.fixed | {len(spec.shape): self.component}
        ids = np.zeros((), np.int64)
        for axis, size in enumerate(spec.array_shape):
            ids = np.add.outer(ids * size, fixed[axis] if axis in fixed else np.arange(size))
        return np.asarray(ids)

    def describe(self) -> str:
        """Where it really lies, which is near what was asked for."""
        if not self.fixed:
            return ""
        geometry = self.geometry
        found = positions(geometry, self.cells().ravel()[:1])
        dims = list(found) if geometry.mesh else [geometry.dims[axis] for axis in sorted(self.fixed)]
        units = dict.fromkeys(dims, geometry.point_units) if geometry.mesh else geometry.coordinate_units
        return ", ".join(f"{dim} = {found[dim][0]:.7g} {units[dim]}".rstrip() for dim in dims)


def parse_place(text: str) -> Place:
    if text.isascii() and text.isdigit() and len(text) < 19:
        return int(text)
    pairs = [part.rpartition("=") for part in text.split(",")]
    try:
        place = {dim.strip(): float(value) for dim, _, value in pairs}
    except ValueError:
        place = {}
    if len(place) < len(pairs) or "" in place or not all(map(math.isfinite, place.values())):
        raise UsageError(f"--at takes positions such as x=10,y=5, each dim once, or a cell id; not {text!r}")
    return place


def positions(geometry: Geometry, cells: Sequence[int] | NDArray[np.int64]) -> dict[str, Floats]:
    """Where cells lie: by dim on a grid, and by x, y and z on a mesh."""
    ids = np.asarray(cells, dtype=np.int64) // max(len(geometry.spec.components), 1)
    if geometry.points is not None:
        return dict(zip("xyz", geometry.points[ids].T, strict=False))
    indices = np.unravel_index(ids, geometry.spec.shape) if geometry.dims else ()
    return {dim: geometry.coordinates[dim][index] for dim, index in zip(geometry.dims, indices, strict=True)}


def locate(field: str, geometry: Geometry, place: Place) -> Location:
    """The nearest cells. A place outside the field is an error: it is usually one in other units."""
    spec = geometry.spec
    if isinstance(place, int):
        if place >= spec.cells:
            raise UsageError(f"--at {place}: the cell ids of {field!r} go from 0 to {spec.cells - 1}")
        index = [int(each) for each in np.unravel_index(place, spec.array_shape)]
        component = index.pop() if spec.components else None
        return Location(geometry, dict(enumerate(index)), component)
    known = list(positions(geometry, []))
    for dim, value in place.items():
        if dim not in known:
            raise UsageError(f"--at: {field!r} has no dim {dim!r}. {choices(dim, known)}")
        along = geometry.mesh.nodes[:, known.index(dim)] if geometry.mesh else geometry.coordinates[dim]
        low, high = along.min(), along.max()
        before = after = 1e-6 * (abs(low) + abs(high) if low == high else high - low)  # files round
        if not geometry.mesh and len(along) > 1:  # the cells at the ends reach beyond their centres
            before, after = np.diff(np.sort(along))[[0, -1]] / 2
        if not low - before <= value <= high + after:
            raise UsageError(f"--at: {dim} = {value:g} is outside {field!r}, which spans {low:g} to {high:g}")
    if geometry.points is not None and place:
        if len(place) < len(known):
            raise UsageError(f"--at: {field!r} is on a mesh, so give all of {', '.join(known)}")
        distances = np.linalg.norm(geometry.points - [place[dim] for dim in known], axis=1)
        return Location(geometry, {0: int(distances.argmin())})
    nearest = {
        known.index(dim): int(np.abs(geometry.coordinates[dim] - at).argmin()) for dim, at in place.items()
    }
    return Location(geometry, nearest)
