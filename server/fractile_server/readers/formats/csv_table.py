"""Tables in text files. Each column is a variable, and a table with no header is one array.

Columns that say whose, when and where a row is become axes. So a long table, with a row for each time
and place, reads as the same array as a file with axes.
"""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fractile._shared.axis_roles import LATITUDE, LEAD, LONGITUDE, MEMBER, TIME, role_of
from fractile_server.readers.text_table import Column, read_columns
from fractile_server.readers.variables import FileError, Request, Variable

NAME = "CSV"
_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xy", ".out", ".tab")
_PLACES = re.compile(
    r"[xyz]|id|name|(node|cell|element|point|station|probe|site)([ _]?(id|name))?", re.IGNORECASE
)
# These would name axes, but as columns they are results: a temperature, counts, "cpu_time", "time_step".
_RESULTS = re.compile(r"T|number|sample|(?!valid_).+_time|time_?step|time_.{4,}")

Rows = NDArray[np.intp]


def recognises(path: Path, head: bytes) -> bool:
    is_text = bool(re.fullmatch(rb"[^\0-\x08]+", head)) and not head.lstrip().startswith(
        (b"<", b"{", b"GRIB")
    )
    return is_text or (bool(head) and path.suffix.lower() in _SUFFIXES)


@contextmanager
def open_file(path: Path, request: Request) -> Iterator[dict[str, Variable]]:
    columns = read_columns(path, request.names)
    if not any(column.name for column in columns):
        table = np.column_stack([column.numbers() for column in columns if any(column.cells)])
        yield {"": Variable(table, ("dim_0", "dim_1"))}
        return
    columns = [column for column in columns if column.name]  # one with no name numbers the rows
    names = [column.name for column in columns]
    if twice := [name for name in request.names if names.count(name) > 1]:
        raise FileError(f"has two columns named {twice[0]!r}")
    keys = [c for c in columns if _is_key(c, request) or (c is columns[0] and c.is_text)]
    keys = keys[:-1] if len(keys) == len(columns) else keys
    rows, dims, coordinates = _arrange(keys, len(columns[0].cells), request.flat)
    values = [column for column in columns if column not in keys]
    values = [column for column in values if column.name in request.names or not column.is_text]
    yield {
        column.name: Variable(column.numbers()[rows], dims, {"units": column.units}, coordinates)
        for column in [column for column in values if column.name in request.names] or values
    }


def _role(column: Column) -> str:
    return "" if _RESULTS.fullmatch(column.name) else role_of(column.name)


def _is_key(column: Column, request: Request) -> bool:
    """Whether a column tells the member, the time or the place of a row."""
    if column.name in request.names:
        return False
    is_place = column.name in request.dims or _PLACES.fullmatch(column.name)
    return bool(is_place) or _role(column) in (MEMBER, TIME, LEAD, LATITUDE, LONGITUDE)


def _arrange(keys: list[Column], count: int, flat: bool) -> tuple[Rows, tuple[str, ...], dict[str, Variable]]:
    """The numbers of the rows as an array with an axis for each key, its dims, and its coordinates."""
    labels = {key.name: key.labels() for key in keys}
    member = [key.name for key in keys if _role(key) == MEMBER][:1]
    time = [key.name for role in (TIME, LEAD) for key in keys if _role(key) == role][:1]
    places = [key.name for key in keys if _role(key) not in (MEMBER, TIME, LEAD)]
    for key in keys:
        values = labels[key.name][0]
        if values.dtype.kind == "f" and not np.isfinite(values).all():
            raise FileError(f"has no {key.name} on line {key.lines[np.argmin(np.isfinite(values))]}")
    codes = {name: _codes(values) for name, (values, _) in labels.items()}
    sizes = {name: int(code.max()) + 1 for name, code in codes.items()}
    outer = member + time
    shape = [sizes[name] for name in outer]
    group = np.ravel_multi_index([codes[name] for name in outer], shape) if outer else np.zeros(count, int)
    per_group = np.bincount(group, minlength=math.prod(shape))
    if per_group.min() != per_group.max():
        raise FileError(
            f"has {per_group.max()} rows for one {' and '.join(outer)} and {per_group.min()} for another: "
            "it is cut short, or rows are missing"
        )
    cells = int(per_group[0])
    spot = _codes(np.column_stack([codes[name] for name in places])) if places else np.zeros(count, int)
    if spot.max() + 1 > cells:  # the places move or differ, so they are results rather than labels
        places, spot = [], np.zeros(count, int)
    is_grid = not flat and len(places) > 1 and math.prod(sizes[name] for name in places) == cells
    if is_grid and spot.max() + 1 == cells:
        inner = sorted(places, key=lambda name: np.count_nonzero(np.diff(codes[name])))  # slowest first
        spot = np.ravel_multi_index([codes[name] for name in inner], [sizes[name] for name in inner])
        shape += [sizes[name] for name in inner]
    else:
        inner = places if len(places) == 1 and sizes[places[0]] == cells else [f"dim_{len(outer)}"]
        shape.append(cells)
    rows, dims = np.lexsort([spot, group]).reshape(shape), (*outer, *inner)
    coordinates = {}
    for name in outer + places:
        dim = name if name in dims else dims[-1]
        values, units = labels[name]
        along = values[rows[tuple(slice(None) if each == dim else 0 for each in dims)]]
        coordinates[name] = Variable(along, (dim,), {"units": units})
    return rows, dims, coordinates


def _codes(values: NDArray[Any]) -> Rows:
    """For each row, the number of its value, counting distinct values in the order of their first rows."""
    _, first, code = np.unique(values, return_index=True, return_inverse=True, axis=0)
    return np.argsort(np.argsort(first))[code.ravel()]
