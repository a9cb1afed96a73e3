"""Opening a NetCDF file, for output and for meshes.

The library reads zeros beyond the end of a classic file and says nothing. So its header is read here, as
the NetCDF User's Guide specifies it, to find how long the file should be.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from fractile_server.readers.variables import FileError

HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


@contextmanager
def open_netcdf(path: Path) -> Iterator[Any]:
    """A netCDF4 Dataset that gives values as they are stored."""
    import netCDF4

    with path.open("rb") as file:
        signature, size = file.read(4), path.stat().st_size
        if signature in (b"CDF\1", b"CDF\2", b"CDF\5"):
            needed = _Header(file, version=signature[3]).file_size()
            if size < needed:
                raise FileError(f"is cut short: it has {size:,} bytes, and its header promises {needed:,}")
    with netCDF4.Dataset(path.resolve()) as dataset:  # absolute, so that the library never takes it for a URL
        dataset.set_auto_maskandscale(False)
        dataset.set_auto_chartostring(False)
        yield dataset


class _Header:
    def __init__(self, file: BinaryIO, version: int) -> None:
        self._file = file
        self._count_bytes = 8 if version == 5 else 4
        self._offset_bytes = 4 if version == 1 else 8

    def file_size(self) -> int:
        """Where the last value ends."""
        records = self._count()
        if records == 256**self._count_bytes - 1:  # the writer streamed it, and left the count open
            records = 0
        lengths = [self._count() for _ in self._named_items()]
        self._skip_attributes()
        fixed, growing = [0], []
        for _ in self._named_items():
            shape = [lengths[self._count()] for _ in range(self._count())]
            self._skip_attributes()
            size = _TYPE_BYTES[self._integer(4)] * math.prod(filter(None, shape))
            self._count()  # the size again, but it overflows for large variables
            start = self._integer(self._offset_bytes)
            if shape[:1] == [0]:
                growing.append((start, size))
            else:
                fixed.append(start + size)
        record = growing[0][1] if len(growing) == 1 else sum(_padded(size) for _, size in growing)
        return max(fixed + [start + (records - 1) * record + size for start, size in growing if records])

    def _named_items(self) -> Iterator[None]:
        """Stops after the name of each item of a list, for the caller to read the rest."""
        self._integer(4)  # what the list is of
        for _ in range(self._count()):
            self._file.seek(_padded(self._count()), 1)
            yield

    def _skip_attributes(self) -> None:
        for _ in self._named_items():
            self._file.seek(_padded(_TYPE_BYTES[self._integer(4)] * self._count()), 1)

    def _count(self) -> int:
        return self._integer(self._count_bytes)

    def _integer(self, size: int) -> int:
        data = self._file.read(size)
        if len(data) < size:
            raise FileError("is cut short within its header")
        return int.from_bytes(data, "big")


def _padded(size: int) -> int:
    return -(-size // 4) * 4
