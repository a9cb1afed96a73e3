"""Holds the labels of an xarray `DataArray` against those that the study declares.

What can be aligned exactly is aligned, and the rest is refused. Nothing here imports xarray.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fractile._push.fields import CellSelection, Field
from fractile_protocol.errors import UsageError
from fractile_protocol.unit_spellings import same_units, time_origin

Floats = NDArray[np.float64]

_TIME_NAMES = ("time", "t", "times", "valid_time")
_SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86400}


class Axis(NamedTuple):
    """Coordinates that the study declares."""

    values: Floats  # NaN where a long axis was thinned
    units: str
    tolerance: float

    @classmethod
    def of(cls, described: dict[str, Any], places: NDArray[Any]) -> "Axis":
        if "values" in described:
            values = np.full(len(places), np.nan)
            values[:: described["stride"]] = np.frombuffer(described["values"], "<f8")
        else:
            values = np.interp(places, places[[0, -1]], [described["start"], described["stop"]])
        known = values[:: described.get("stride", 1)]
        spacing = abs(np.diff(known)).min(initial=np.inf) / described.get("stride", 1)
        # Enough for single precision and for a few printed digits, and well short of a neighbouring cell.
        rounding = 1e-6 * abs(known).max()
        tolerance = rounding if len(known) == 1 else min(max(rounding, spacing / 100), spacing / 4)
        return cls(values, described["units"], tolerance)

    def agrees(self, given: NDArray[Any], places: Any) -> bool:
        expected = self.values[places]
        return given.shape == expected.shape and bool(
            ((abs(given - expected) <= self.tolerance) | np.isnan(expected)).all()
        )

    def order(self, given: NDArray[Any], places: range) -> NDArray[np.intp] | None:
        """The permutation that makes `given` agree with the coordinates at some places, if there is one."""
        rising = np.argsort(given, kind="stable")
        return next((order for order in (rising, rising[::-1]) if self.agrees(given[order], places)), None)


class Labels:
    """The labels of one field."""

    def __init__(self, field: Field) -> None:
        self._field = field
        described, sizes = field.described, dict(zip(field.dims, field.shape, strict=False))
        self._units: str = described.get("units", "")
        self._axes = {
            dim: Axis.of(axis, np.arange(sizes[dim]))
            for dim, axis in described.get("coordinates", {}).items()
        }
        self._steps = np.fromiter(field.steps, np.int64)
        self._times = Axis.of(described["times"], self._steps) if "times" in described else None

    def align(self, what: str, array: Any, step: int, selection: CellSelection) -> Any:
        """`array` with its axes, and the cells along them, in the study's order."""
        _check_units(what, array, self._units)
        self._check_time(what, array, step)
        field, box = self._field, selection.box
        spread = any(dim in array.coords and array[dim].ndim > 1 for dim in field.dims)
        if box is None or spread or array.ndim != len(selection.shape):
            if set(array.dims) == set(field.dims):
                array = array.transpose(*field.dims)
            array = self._align_components(what, array)
            self._check_cells(what, array, selection)
            return array
        if not field.dims:
            return self._align_components(what, array)
        places = dict(zip(field.dims, box, strict=True))
        kept = [dim for dim, part in places.items() if isinstance(part, range)]
        array = self._align_components(what, self._name_axes(what, array, kept, places))
        for dim, axis in self._axes.items():
            given, part = _numbers(array, dim), places[dim]
            if given is None or _is_index(array[dim], axis, part):
                continue
            _check_units(f"{what}: the coordinates {dim!r}", array[dim], axis.units)
            if not axis.agrees(given, part) and not (given.ndim == 0 and axis.agrees(given[None], part)):
                order = axis.order(given, part) if isinstance(part, range) and given.ndim else None
                if order is None:
                    raise _other_coordinates(what, dim, given, axis.values[part])
                array = array.isel({dim: order})
        return array

    def _name_axes(self, what: str, array: Any, dims: list[str], places: dict[str, Any]) -> Any:
        """Give the array the study's `dims`. An axis goes by its name, its coordinates or its place."""
        along = {array[dim].dims[0]: dim for dim in dims if dim in array.coords and array[dim].ndim == 1}
        array = array.swap_dims({own: dim for own, dim in along.items() if own not in dims})
        names = {dim: dim for dim in array.dims if dim in dims}
        for own in (dim for dim in array.dims if dim not in dims):
            given = _numbers(array, own)
            fitting = [
                dim
                for dim in dims
                if dim in self._axes
                and dim not in names.values()
                and given is not None
                and self._axes[dim].order(given, places[dim]) is not None
            ]
            usual = dims[array.dims.index(own)]
            if fitting:
                names[own] = usual if usual in fitting else fitting[0]
        others, free = [own for own in array.dims if own not in names], set(dims) - set(names.values())
        for own in others:
            usual = dims[array.dims.index(own)]
            if len(others) > 1 and usual not in free:
                raise UsageError(
                    f"{what} have the axes {array.dims}: rename them to the study's, {tuple(dims)}"
                )
            names[own] = usual if len(others) > 1 else free.pop()
        for own, dim in names.items():
            if own != dim:
                # Numbers under another name that match no axis of the study may be of another quantity.
                unrelated = own in others and own in array.coords and dim in self._axes
                array = array.drop_vars([dim, own] if unrelated else [dim], errors="ignore").rename(
                    {own: dim}
                )
        return array.transpose(*dims)

    def _align_components(self, what: str, array: Any) -> Any:
        names = self._field.components
        if not names:
            return array
        for dim in array.dims:
            given = array[dim].values.tolist() if array[dim].dtype.kind in "UO" else None
            if given and sorted(map(str, given)) == sorted(names):
                return array.isel({dim: [given.index(name) for name in names]}).transpose(..., dim)
            if given and dim == "component":
                raise UsageError(f"{what} have the components {given}, but the study has {names}")
        return array.transpose(..., "component") if "component" in array.dims else array

    def _check_cells(self, what: str, array: Any, selection: CellSelection) -> None:
        """Cell by cell, for an array whose axes are not those of the field."""
        field = self._field
        for dim, axis in self._axes.items():
            if _numbers(array, dim) is None:
                continue
            _check_units(f"{what}: the coordinates {dim!r}", array[dim], axis.units)
            spread = array[dim].variable.set_dims(dict(array.sizes)).values
            given = field.flatten(what, np.asarray(spread), selection)
            ids = np.arange(selection.size) + selection.start if selection.ids is None else selection.ids
            places = np.unravel_index(ids, field.shape)[field.dims.index(dim)]
            if not axis.agrees(given, places) and not _is_index(array[dim], axis, places):
                raise _other_coordinates(what, dim, given, axis.values[places])

    def _check_time(self, what: str, array: Any, step: int) -> None:
        times = self._times
        name = next((name for name in _TIME_NAMES if name in array.coords and not array[name].ndim), None)
        if times is None or name is None:
            return
        label, place = array[name], int(self._steps.searchsorted(step))
        if label.dtype.kind in "fiu":
            if _is_index(label, times, step):
                return
            _check_units(f"{what}: their {name!r}", label, times.units)
        number = _as_number(label.values[()], times.units)
        if number is not None and not times.agrees(np.asarray(number), place):
            raise UsageError(
                f"{what} have {name} = {label.values}, but step {step} of the study is at "
                f"{times.values[place]:g} {times.units}".rstrip()
            )


def _numbers(array: Any, name: str) -> Floats | None:
    found = name in array.coords and array[name].dtype.kind in "fiu"
    return np.asarray(array[name].values, np.float64) if found else None


def _is_index(label: Any, axis: Axis, places: Any) -> bool:
    """Whether a coordinate with no units merely counts the cells or the steps."""
    if label.dtype.kind not in "iu" or "units" in label.attrs or not np.array_equal(label.values, places):
        return False
    return not isinstance(places, range) or axis.order(label.values, places) is None


def _as_number(time: Any, units: str) -> float | None:
    """A time in the study's units, or None if the two cannot be compared."""
    origin = time_origin(units)
    if isinstance(time, np.timedelta64):
        unit = next((unit for unit in _SECONDS if units and same_units(unit, units)), None)
        return None if unit is None else float(time / np.timedelta64(_SECONDS[unit], "s"))
    if isinstance(time, np.number):
        return float(time)
    if origin is None or origin[0] not in _SECONDS:
        return None
    year, month, day, hour, minute, second = origin[1]
    if isinstance(time, np.datetime64):
        if (year, month, day) < (1582, 10, 15):  # the usual calendar is not NumPy's before that day
            return None
        start = np.datetime64(f"{year:04.0f}-{month:02.0f}-{day:02.0f}")
        seconds = (time.astype("datetime64[us]") - start) / np.timedelta64(1, "s")
    elif hasattr(time, "calendar"):  # a date of cftime, which counts in its own calendar
        start = time.replace(year=int(year), month=int(month), day=int(day), hour=0, minute=0, second=0)
        seconds = (time - start).total_seconds()
    else:
        return None
    return float(seconds - 3600 * hour - 60 * minute - second) / _SECONDS[origin[0]]


def _check_units(what: str, array: Any, declared: str) -> None:
    given = str(array.attrs.get("units", ""))
    if not same_units(given, declared):
        raise UsageError(
            f"{what} are in {given!r}, but the study declares {declared!r}. Convert them; or, if these are "
            "the same units, spell them alike."
        )


def _other_coordinates(what: str, dim: str, given: NDArray[Any], declared: NDArray[Any]) -> UsageError:
    one, other = (np.array2string(each, threshold=6, edgeitems=3) for each in (given, declared))
    return UsageError(f"{what} have {dim} = {one}, but the study declares {other} for those cells")
