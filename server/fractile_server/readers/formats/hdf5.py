"""HDF5 files with groups, through h5py. Axes are named by their labels or their dimension scales."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from fractile_server.readers.netcdf_file import HDF5_SIGNATURE
from fractile_server.readers.variables import TIME_NAMES, Request, Variable, name_dims

NAME = "HDF5"
_BOOKKEEPING = ("DIMENSION_LIST", "REFERENCE_LIST", "DIMENSION_LABELS")


def recognises(path: Path, head: bytes) -> bool:
    """NetCDF-4 files are HDF5 too. They are left to NetCDF's library, which knows their conventions."""
    signed = HDF5_SIGNATURE in (head[:8], head[512:520])  # a user's block may come first, as in MATLAB's
    if not signed or path.suffix in (".nc", ".nc4") or not find_spec("h5py"):
        return False
    import h5py

    try:
        with h5py.File(path, "r") as file:
            return "_NCProperties" not in file.attrs
    except OSError:
        return True  # opening it again will name the cause


@contextmanager
def open_file(path: Path, request: Request) -> Iterator[dict[str, Variable]]:
    import h5py

    variables = {}

    def add(name: str, item: Any) -> None:
        if isinstance(item, h5py.Group):  # one that holds a step often has its time as an attribute
            for key in set(TIME_NAMES) & set(item.attrs) - set(item):
                variables[f"{name}/{key}"] = Variable(np.array(np.ravel(item.attrs[key])[0]), ())
        if not isinstance(item, h5py.Dataset) or item.shape is None:
            return
        attrs = {key: _plain(item.attrs[key]) for key in item.attrs if key not in _BOOKKEEPING}
        if item.dtype.kind in "fiu" and item.fillvalue != 0:  # zero is what HDF5 has when none was chosen
            attrs.setdefault("_FillValue", item.fillvalue)
        own = [name.rpartition("/")[2]] if item.is_scale and item.ndim == 1 else None
        dims = name_dims(own or [_dim_name(dim) for dim in item.dims])
        variables[name] = Variable(item, dims, attrs)
        for column in item.dtype.names or ():  # a table, whose columns are read like the variables of a group
            if not item.dtype[column].shape:
                variables[f"{name}/{column}"] = Variable(_Column(item, column), dims)

    with h5py.File(path, "r") as file:
        file.visititems(add)
        for name in request.names:  # a walk passes links by
            if name and name not in variables:
                add(name, file.get(name))
        yield variables


class _Column:
    def __init__(self, table: Any, name: str) -> None:
        self._view, self.shape, self.dtype = table.fields(name), table.shape, table.dtype[name]

    def __getitem__(self, index: Any) -> Any:
        return self._view[index]


def _dim_name(dim: Any) -> str:
    return str(dim[0].name.rpartition("/")[2] if len(dim) else dim.label)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.flat[0]
    return value.decode(errors="replace") if isinstance(value, bytes) else value
