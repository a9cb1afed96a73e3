"""Finds a field's variable among those of a file, and reads the labels that go with it."""

import posixpath
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fractile._shared.axis_roles import LATITUDE, LONGITUDE, MEMBER, TEMPORAL, role_of
from fractile._shared.labels import Coordinate
from fractile_protocol.errors import choices
from fractile_protocol.unit_spellings import same_units
from fractile_server.readers.output.findings import Findings
from fractile_server.readers.output.packing import Unpacker
from fractile_server.readers.variables import (
    SINCE_1970,
    TIME_NAMES,
    FileError,
    Variable,
    is_named,
    seconds_since_1970,
)

Variables = Mapping[str, Variable]

_REFERENCES = ("coordinates", "bounds", "climatology", "grid_mapping", "mesh")  # attributes that name others


@dataclass(frozen=True, eq=False)
class LabelledArray:
    """The shape and labels of a variable, or of several that are stacked along a last axis."""

    names: tuple[str, ...]
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    units: str
    coordinates: list[Coordinate]  # on the axes of the file

    def role(self, axis: int) -> str:
        """What an axis stands for: by its own coordinate, by its name, or by another coordinate along it."""
        along = [each for each in self.coordinates if each.axes == (axis,)]
        own = next((each.role for each in along if each.primary), role_of(self.dims[axis]))
        return own or next((each.role for each in along if each.role in (MEMBER, *TEMPORAL)), "")

    def axis_name(self, axis: int) -> str:
        return self.dims[axis] if is_named(self.dims[axis]) else str(axis)

    def describe_shape(self) -> str:
        if not any(map(is_named, self.dims)):
            return str(self.shape)
        return f"({', '.join(f'{self.axis_name(axis)}: {size}' for axis, size in enumerate(self.shape))})"


def data_names(variables: Variables) -> list[str]:
    """The variables that hold numbers of their own, and do not just describe others."""
    described = {
        word for each in variables.values() for key in _REFERENCES for word in _words(each.attrs.get(key))
    }
    described.update(dim for each in variables.values() for dim in each.dims if each.coordinates is None)
    return [
        name
        for name, each in variables.items()
        if posixpath.basename(name) not in described
        and (each.dims or posixpath.basename(name) not in TIME_NAMES)
        and np.dtype(each.data.dtype).kind in "fiub"
        and "cf_role" not in each.attrs
    ]


def candidates(variables: Variables, given: Sequence[str], field: str, option: str) -> list[tuple[str, ...]]:
    """The full names that the user may mean. There are several choices if groups share a name."""
    if set(variables) == {""} and len(given) < 2:  # a single array with no name
        return [("",)]
    data = data_names(variables)
    wanted = [name.lstrip("/") for name in given] or [field]
    found = [[name] if name in variables else _in_groups(variables, name) for name in wanted]
    if len(wanted) == 1 and not found[0] and (parts := _components(variables, wanted[0])):
        return [parts]
    if not given and not found[0] and len({posixpath.basename(name) for name in data}) == 1:
        found = [data]
    for name, matches in zip(wanted, found, strict=True):
        if not matches:
            groups = " Name one in a group as group/name." if any("/" in each for each in data) else ""
            raise FileError(
                f"has no variable {name!r}: choose one with {option}.{groups} {choices(name, data)}"
            )
    if len({len(matches) for matches in found}) > 1:
        several = next(matches for matches in found if len(matches) > 1)
        raise FileError(f"has {' and '.join(several)}: choose one with {option}")
    return list(zip(*found, strict=True))


def _components(variables: Variables, name: str) -> tuple[str, ...]:
    """The variables that are the parts of `name`, such as U:0, U:1 and U:2, or Ux and Uy; or none."""
    pattern = re.compile(rf"{re.escape(name)}[:_ ]?(\d+|[xyzXYZ])")
    parts = [found for each in variables if (found := pattern.fullmatch(each))]
    by_place = {
        int(part[1]) if part[1].isdigit() else "xyz".index(part[1].lower()): part[0] for part in parts
    }
    first = min(by_place, default=0)
    if len(parts) < 2 or first > 1 or sorted(by_place) != list(range(first, first + len(parts))):
        return ()
    return tuple(by_place[place] for place in sorted(by_place))


def label_array(variables: Variables, names: tuple[str, ...], where: str) -> LabelledArray:
    first = variables[names[0]]
    units = units_of(first)
    for name in names:
        other = variables[name]
        if np.dtype(other.data.dtype).kind not in "fiub":
            raise FileError(f"holds {np.dtype(other.data.dtype)}, not real numbers")
        if (other.dims, tuple(other.data.shape)) != (first.dims, tuple(first.data.shape)):
            raise FileError(f"has {names[0]} and {name} on different axes, so they cannot be stacked")
        if not same_units(units, other_units := units_of(other)):
            raise FileError(
                f"has {names[0]} in {units!r} and {name} in {other_units!r}: a field has one unit"
            )
    dims, shape = first.dims, tuple(first.data.shape)
    sizes = dict(zip(dims, shape, strict=True))
    coordinates = [
        read_coordinate(name, each, dims, where)
        for name, each in linked_coordinates(variables, names[0]).items()
        if np.dtype(each.data.dtype).kind in "fiuSUOTMm"
        and [sizes.get(dim) for dim in each.dims] == list(each.data.shape)
    ]
    if len(names) > 1:
        dims, shape = (*dims, "component"), (*shape, len(names))
    return LabelledArray(names, dims, shape, units, coordinates)


def read_coordinate(name: str, variable: Variable, dims: Sequence[str], where: str) -> Coordinate:
    """A variable as a coordinate of an array with `dims`."""
    axes = [dims.index(dim) for dim in variable.dims]
    values, units = _values(variable, where)
    if values.dtype.kind == "U" and role_of(name, variable.attrs) in TEMPORAL:
        values, units = _dates(values)
    role = role_of(name, {**variable.attrs, "units": units})
    return Coordinate(
        name=name,
        axes=tuple(sorted(axes)),
        values=values.transpose(np.argsort(axes)),
        units=re.sub(r" since (?![-+\s]*\d).*", "", units),  # "minutes since simulation start" is no date
        calendar=str(variable.attrs.get("calendar") or "").strip().lower(),
        role=role,
        primary=variable.dims == (name,),
        origin=where,
    )


def _values(variable: Variable, where: str) -> tuple[NDArray[Any], str]:
    stored = np.asarray(variable.data[(slice(None),) * len(variable.dims) or ...])
    if stored.dtype.kind == "M":
        return (stored - np.datetime64("1970-01-01")) / np.timedelta64(1, "s"), SINCE_1970
    if stored.dtype.kind == "m":
        return stored / np.timedelta64(1, "s"), "s"
    if stored.dtype.kind in "SUOT":
        texts = [
            each.decode(errors="replace") if isinstance(each, bytes) else str(each) for each in stored.flat
        ]
        return np.array([text.strip() for text in texts], dtype=str).reshape(stored.shape), ""
    # A valid range is often copied onto coordinates that it does not fit, such as longitudes up to 360.
    attrs = {key: value for key, value in variable.attrs.items() if not key.startswith("valid_")}
    plain = Variable(stored, variable.dims, attrs, unwritten=variable.unwritten)
    values = Unpacker(plain).unpack(stored, Findings(""), where)
    return values.astype(np.float64), units_of(variable)


def _dates(texts: NDArray[Any]) -> tuple[NDArray[Any], str]:
    """Texts as times with their units, if they are ISO dates; or else as they are."""
    try:
        seconds = [seconds_since_1970(text) for text in texts.ravel().tolist()]
    except ValueError:
        return texts, ""
    return np.reshape(seconds, texts.shape), SINCE_1970


def units_of(variable: Variable) -> str:
    """Outside NetCDF, the attribute that holds the units is spelt in several ways."""
    given = (variable.attrs.get(key) for key in ("units", "Units", "UNITS", "unit", "Unit"))
    return str(next(filter(None, given), "")).strip()


def linked_coordinates(variables: Variables, name: str) -> Variables:
    """A variable's coordinates: those of its dims, those that it lists, and any latitude or longitude."""
    own = variables[name]
    if own.coordinates is not None:
        return own.coordinates
    listed = [*filter(is_named, own.dims), *_words(own.attrs.get("coordinates"))]
    if "Time" in own.dims:
        listed.append("Times")  # where WRF keeps its dates
    for other, each in variables.items():
        short = posixpath.basename(other)
        if (
            each.dims
            and all(map(is_named, each.dims))
            and role_of(short, each.attrs) in (LATITUDE, LONGITUDE)
        ):
            listed.append(short)
    found = {posixpath.basename(each): _nearest(variables, posixpath.dirname(name), each) for each in listed}
    return {short: each for short, each in found.items() if each is not None and each is not own}


def _nearest(variables: Variables, group: str, name: str) -> Variable | None:
    """A name is looked up in the variable's group, then in those above it, and then in any other."""
    while True:
        if found := variables.get(posixpath.normpath(posixpath.join("/", group, name)).lstrip("/")):
            return found
        if not group:
            elsewhere = _in_groups(variables, name)
            return variables[elsewhere[0]] if len(elsewhere) == 1 else None
        group = posixpath.dirname(group)


def _in_groups(variables: Variables, name: str) -> list[str]:
    return [full for full in variables if full.endswith(f"/{name}")]


def _words(text: object) -> list[str]:
    return text.split() if isinstance(text, str) else []
