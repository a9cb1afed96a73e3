"""NetCDF in all its variants, with groups. It also reads most HDF5 files, where h5py is not installed."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from fractile_server.readers.netcdf_file import HDF5_SIGNATURE, open_netcdf
from fractile_server.readers.variables import TIME_NAMES, Request, Variable, name_dims

NAME = "NetCDF"


def recognises(path: Path, head: bytes) -> bool:
    return head.startswith((b"CDF\1", b"CDF\2", b"CDF\5", HDF5_SIGNATURE)) or path.suffix in (".nc", ".nc4")


@contextmanager
def open_file(path: Path, request: Request) -> Iterator[dict[str, Variable]]:
    with open_netcdf(path) as dataset:
        yield dict(_walk(dataset, ""))


def _walk(group: Any, prefix: str) -> Iterator[tuple[str, Variable]]:
    import netCDF4

    for name, stored in group.variables.items():
        attrs = {key: stored.getncattr(key) for key in stored.ncattrs()}
        dtype, dims = np.dtype(stored.dtype), name_dims(stored.dimensions)
        if dtype == "S1" and dims:  # text, with its characters along the last axis
            yield prefix + name, Variable(_Text(stored), dims[:-1], attrs)
            continue
        # Bytes have no value to spare for gaps, so the NetCDF guide says to take none of theirs for one.
        has_default = "_FillValue" not in attrs and dtype.itemsize > 1
        unwritten = netCDF4.default_fillvals.get(dtype.str[1:]) if has_default else None
        yield prefix + name, Variable(stored, dims, attrs, unwritten=unwritten)
    for name, inner in group.groups.items():
        # A group that holds a step often has its time as an attribute.
        for key in set(TIME_NAMES) & set(inner.ncattrs()) - set(inner.variables):
            yield f"{prefix}{name}/{key}", Variable(np.array(np.ravel(inner.getncattr(key))[0]), ())
        yield from _walk(inner, f"{prefix}{name}/")


class _Text:
    def __init__(self, characters: Any) -> None:
        self._characters = characters
        self.shape = tuple(characters.shape[:-1])
        self.dtype = np.dtype(f"S{max(characters.shape[-1], 1)}")

    def __getitem__(self, index: Any) -> Any:
        return np.ascontiguousarray(self._characters[...]).view(self.dtype)[..., 0][index]
