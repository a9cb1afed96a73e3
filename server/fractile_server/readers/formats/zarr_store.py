"""Zarr stores of format 2 or 3: a group, or a single array."""

import base64
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from fractile_server.readers.variables import Request, Variable, name_dims

NAME = "Zarr"


def recognises(path: Path, head: bytes) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


@contextmanager
def open_file(path: Path, request: Request) -> Iterator[dict[str, Variable]]:
    import zarr

    root = zarr.open(store=path.resolve(), mode="r")
    items = [("", root)] if isinstance(root, zarr.Array) else sorted(root.members(max_depth=None))
    yield {name: _variable(item) for name, item in items if isinstance(item, zarr.Array)}


def _variable(array: Any) -> Variable:
    attrs = dict(array.attrs)
    names = attrs.pop("_ARRAY_DIMENSIONS", None)
    if names is not None and array.metadata.zarr_format == 2 and array.fill_value is not None:
        attrs.setdefault("_FillValue", array.fill_value)  # where xarray keeps it in format 2
    if isinstance(fill := attrs.get("_FillValue"), str) and fill.endswith("="):
        (attrs["_FillValue"],) = struct.unpack("<d", base64.b64decode(fill))  # and how it does in format 3
    names = names or getattr(array.metadata, "dimension_names", None) or [None] * array.ndim
    # Writers leave out the chunks that hold only the fill value, so the default of zero is a real value.
    unwritten = array.fill_value if array.dtype.kind == "f" and array.fill_value else None
    return Variable(array, name_dims(names), attrs, unwritten=unwritten, check=partial(_absent_chunks, array))


def _absent_chunks(array: Any) -> str:
    absent = 0 if array.fill_value else array.nchunks - array.nchunks_initialized
    if not absent:
        return ""
    return (
        f"lacks {absent:,} of {array.nchunks:,} chunks, which read as zeros. Check that it is not cut short."
    )
