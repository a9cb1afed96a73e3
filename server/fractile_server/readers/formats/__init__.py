"""The formats of solvers' output. Every module here is one format, and is found by being here.

A module has the attributes of `Format`. It imports its library only when it opens a file.
"""

import importlib
import pkgutil
from collections.abc import Mapping
from contextlib import AbstractContextManager
from functools import cache
from pathlib import Path
from typing import Protocol, cast

from fractile_server.readers.variables import FileError, Request, Variable


class Format(Protocol):
    NAME: str

    def recognises(self, path: Path, head: bytes) -> bool:
        """Whether the file is of this format. `head` is its first kilobyte, and is empty for a folder."""

    def open_file(self, path: Path, request: Request) -> AbstractContextManager[Mapping[str, Variable]]:
        """Its variables by name, with "/" after the name of a group. It raises FileError if it is damaged."""


@cache
def _formats() -> list[Format]:
    names = sorted(module.name for module in pkgutil.iter_modules(__path__))
    found = [cast(Format, importlib.import_module(f"{__name__}.{name}")) for name in names]
    return sorted(found, key=lambda each: each.NAME == "CSV")  # a table has no signature, so it is tried last


def format_of(path: Path) -> Format:
    if not path.exists():
        raise FileError("does not exist")
    head = b""
    if path.is_file():
        with path.open("rb") as file:
            head = file.read(1024)
        if not head:
            raise FileError("is empty")
    for each in _formats():
        if each.recognises(path, head):
            return each
    if head.startswith(b"GRIB"):
        raise FileError("is a GRIB file: convert it to NetCDF first, for example with cfgrib")
    raise FileError(f"is in none of the formats that can be read: {', '.join(f.NAME for f in _formats())}")
