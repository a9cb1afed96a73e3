"""Existing solver output, in `.npy` or NetCDF files, seen as members and steps of a field."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fractile_protocol.errors import UsageError, choices
from fractile_protocol.study import FieldSpec
from fractile_server.readers.labels import Labels, mismatch

_MEMBER_DIMS = ("member", "members", "realization", "ensemble", "ens", "number", "run", "sample")
_TIME_DIMS = ("t", "time", "times", "step", "steps")


@dataclass(frozen=True)
class Reading:
    """How to find a field in a file."""

    field: str
    spec: FieldSpec
    variable: str | None = None
    member_dim: str | None = None  # a name, or the number of an axis
    step: int | None = None  # the only one that the files hold
    fill_value: float | None = None
    labels: Labels | None = None  # None: they are not checked


class StoredFile:
    def __init__(self, path: Path, reading: Reading) -> None:
        self.path, self._reading = path, reading
        array, spec = self._array(), reading.spec
        shape = tuple(array.shape)
        self._dims: list[str] = list(getattr(array, "dimensions", None) or map(str, range(len(shape))))
        if np.dtype(array.dtype).kind not in "fiub":
            raise UsageError(f"{path} holds {array.dtype}, not real numbers")
        self._member_axis = self._named_member_axis()
        others = [axis for axis in range(len(shape)) if axis != self._member_axis]
        if spec.dims and set(spec.dims) <= set(self._dims):
            self._cell_axes = [self._dims.index(dim) for dim in spec.dims]
        else:
            self._cell_axes = others[max(len(others) - len(spec.shape), 0) :]
        spare = [axis for axis in others if axis not in self._cell_axes]
        self.steps = spec.steps if reading.step is None else (reading.step,)
        wanted = (self._member_axis is None) + (len(self.steps) > 1)
        while len(spare) > wanted and (lone := [axis for axis in spare if shape[axis] == 1]):
            spare.remove(lone[-1])  # such as a time axis of length 1
        self._step_axis = spare.pop() if spare and len(self.steps) > 1 else None
        if spare and self._member_axis is None:
            self._member_axis = spare.pop()
        steps = 1 if self._step_axis is None else shape[self._step_axis]
        if spare or steps != len(self.steps) or tuple(shape[axis] for axis in self._cell_axes) != spec.shape:
            member = (len(self.steps),) * (len(self.steps) > 1) + spec.shape
            raise UsageError(
                f"{path} has shape {shape}, but a member of {reading.field!r} has {member}, after an "
                "optional axis of members. Give --member-dim if that axis is not first, or --step if the "
                "file holds one step."
            )
        self.members = 1 if self._member_axis is None else shape[self._member_axis]
        self._variable: str | None = getattr(array, "name", None)
        if reading.labels and self._variable:
            self._check(reading.labels, array)

    def _check(self, labels: Labels, variable: Any) -> None:
        where, dims = str(self.path), self._dims
        members = "" if self._member_axis is None else dims[self._member_axis]
        if members.lower() in _TIME_DIMS and self._reading.member_dim is None:
            raise mismatch(f"each {members} of {where} would be taken for a member, and not for a step")
        labels.check_units(where, variable)
        for axis, own in enumerate(self._cell_axes):
            labels.check_cells(where, variable, dims[own], axis)
        if self._step_axis is not None:
            labels.check_steps(where, variable, dims[self._step_axis])

    def describe(self) -> str:
        roles = {"members": self._member_axis, "steps": self._step_axis}
        found = [f"{role} along axis {self._dims[axis]}" for role, axis in roles.items() if axis is not None]
        if self._variable:
            cells = ", ".join(self._dims[axis] for axis in self._cell_axes)
            found.insert(0, f"variable {self._variable} with cells along ({cells})")
        return ", ".join(["one member a file"] * (self._member_axis is None) + found)

    def read(self, member: int) -> Iterator[tuple[int, NDArray[Any]]]:
        """Each step of one of its members, one in memory at a time. Fill values are masked."""
        array, fill = self._array(), self._reading.fill_value
        for position, step in enumerate(self.steps):
            at = {self._member_axis: member, self._step_axis: position}
            index = [
                slice(None) if axis in self._cell_axes else at.get(axis, 0) for axis in range(len(self._dims))
            ]
            values = np.asanyarray(array[tuple(index)]).transpose(np.argsort(np.argsort(self._cell_axes)))
            yield step, values if fill is None else np.ma.masked_where(values == fill, values)

    def _array(self) -> Any:
        return _open(self.path, self._reading.variable, self._reading.field)

    def _named_member_axis(self) -> int | None:
        given, own = self._reading.member_dim, self._reading.spec.dims or ()
        if given is None:
            return next(
                (i for i, dim in enumerate(self._dims) if dim.lower() in _MEMBER_DIMS and dim not in own),
                None,
            )
        if given in self._dims:
            return self._dims.index(given)
        if given in map(str, range(len(self._dims))):
            return int(given)
        raise UsageError(f"{self.path} has no axis {given!r}. {choices(given, self._dims)}")


@lru_cache(maxsize=32)  # a thousand files must not all stay open
def _open(path: Path, variable: str | None, field: str) -> Any:
    try:
        with path.open("rb") as file:
            is_npy = file.read(6) == b"\x93NUMPY"
        if is_npy:
            return np.load(path, mmap_mode="r", allow_pickle=False)
        import netCDF4  # it masks the default fill value and `valid_range` too, which xarray does not

        dataset = netCDF4.Dataset(path.resolve())  # absolute, so that the library never takes it for a URL
    except (OSError, ValueError) as error:
        raise UsageError(
            f"cannot read {path} as .npy or NetCDF: {getattr(error, 'strerror', error)}"
        ) from None
    data = [name for name in dataset.variables if name not in dataset.dimensions]
    name = variable or (data[0] if len(data) == 1 else field)
    if name not in dataset.variables:
        raise UsageError(
            f"{path} has no variable {name!r}: choose one with --variable. {choices(name, data)}"
        )
    return dataset.variables[name]
