"""How a field lies in space and time, which decides how it is drawn."""

import re
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fractile_server.storage.folder import StateFolder
from fractile_server.storage.meshes import Geometry
from fractile_server.support.types import Floats

Ids = NDArray[np.int64]

_HANDED = {"x": 0, "lon": 0, "longitude": 0, "y": 1, "lat": 1, "latitude": 1, "z": 2}
# Only these symbols: the digits of "ppm CO2" or "Bq H-3" are no powers.
_POWER = re.compile(r"(?<!\S)([kcm]?m|k?g|s|h|K|L|mol)(-?[1-9])(?!\S)")
_RAISED = str.maketrans("-123456789", "⁻¹²³⁴⁵⁶⁷⁸⁹")


def typeset(units: str) -> str:
    """CF's "mg m-3" as "mg m⁻³"."""
    return _POWER.sub(lambda found: found[1] + found[2].translate(_RAISED), units)


class Axis(NamedTuple):
    """A dimension of a grid, time, or a direction of a mesh, which is cut into `size` slabs."""

    name: str
    units: str
    size: int
    given: Floats | None = None  # None: the indices serve as coordinates

    def at(self, indices: Ids | int) -> Floats:
        return np.asarray(indices if self.given is None else self.given[indices], np.float64)

    def describe(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "units": typeset(self.units),
            "size": self.size,
            "indexed": self.given is None,
        }


class FieldAxes:
    """`kind` is "scalar", "line", "grid" or "mesh". `planes` are the pairs of axes (across, up) of a map."""

    def __init__(self, folder: StateFolder, field: str) -> None:
        self.name, self.spec = field, folder.study.fields[field]
        self.banks = folder.plan[list(folder.study.fields).index(field)]
        self.units = typeset(self.spec.units)
        geometry = Geometry.of(folder, field)
        self.dims, self.points = geometry.dims, geometry.points
        times = np.asarray(self.spec.steps if geometry.times is None else geometry.times, np.float64)
        self.time = Axis("step" if geometry.times is None else "time", geometry.time_units, len(times), times)
        if self.points is None or self.spec.cells == 1:
            self.axes = [
                _grid_axis(geometry, dim, size) for dim, size in zip(self.dims, self.spec.shape, strict=True)
            ]
            self.long = _by_hand(self.axes)
            self.kind = ("scalar", "line", "grid")[min(len(self.long), 2)]
        else:
            self.kind = "mesh"
            self.axes, self.long = self._mesh_axes(geometry)
        self.planes = list(combinations(self.long, 2))

    @cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        """The corners of the box around a mesh."""
        assert self.points is not None
        return np.nanmin(self.points, axis=0), np.nanmax(self.points, axis=0)

    def slab(self, axis: int, coordinates: Floats) -> Ids:
        """The slab of a mesh that each coordinate is in."""
        low, high = (corner[axis] for corner in self.bounds)
        size = self.axes[axis].size
        return np.asarray(np.clip((coordinates - low) / ((high - low) or 1) * size, 0, size - 1), np.int64)

    def locate(self, cell: int) -> dict[str, Any]:
        """A cell's indices in the field's shape, and where it is along each axis."""
        index = [int(i) for i in np.unravel_index(cell, self.spec.shape)]
        if self.points is not None and self.kind == "mesh":
            position = self.points[cell]
            slices = [int(self.slab(axis, value)) for axis, value in enumerate(position)]
            return {"index": index, "slices": slices, "position": position.tolist()}
        along = [float(axis.at(i)) for axis, i in zip(self.axes, index, strict=True)]
        return {"index": index, "slices": index, "position": along}

    def _mesh_axes(self, geometry: Geometry) -> tuple[list[Axis], list[int]]:
        low, high = self.bounds
        extent = high - low
        long = list(range(len(extent)))
        if len(long) == 3 and extent.min() <= 1e-9 * extent.max():  # a plane, stored with three coordinates
            long.remove(2 - int(extent[::-1].argmin()))
        # About one layer of cells in each slab, if they are evenly spread.
        spacing = 1.3 * (extent.prod() / self.spec.cells) ** (1 / 3)
        axes = []
        for axis, name in enumerate("xyz"[: len(extent)]):
            size = int(np.clip(extent[axis] / spacing, 1, 1000)) if len(long) == 3 else 1
            middles = low[axis] + (np.arange(size) + 0.5) * extent[axis] / size
            axes.append(Axis(name, geometry.point_units, size, middles))
        return axes, long


def _grid_axis(geometry: Geometry, dim: str, size: int) -> Axis:
    given = geometry.coordinates[dim] if dim in geometry.spec.coordinates else None
    return Axis(dim, geometry.coordinate_units[dim], size, given)


def _by_hand(axes: list[Axis]) -> list[int]:
    """The axes longer than one cell: x, y, z if their names say which is which, and else the last first."""
    long = [number for number, axis in enumerate(axes) if axis.size > 1][::-1]
    if all(axes[number].name.lower() in _HANDED for number in long):
        long.sort(key=lambda number: _HANDED[axes[number].name.lower()])
    return long
