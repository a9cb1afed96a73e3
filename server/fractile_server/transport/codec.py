"""Typed values as ZeroMQ frames: msgpack for their structure, and frames of their own for their arrays.

Pickle would do the same, but it would let whoever reaches a socket run code.
"""

import dataclasses
import struct
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, TypeVar

import msgpack
import numpy as np
from pydantic import BaseModel, ConfigDict, TypeAdapter

from fractile_protocol import limits
from fractile_server.support.types import Buffer

T = TypeVar("T")

_BUFFER, _ARRAY, _BIG_INTEGER = range(3)  # the codes of msgpack's extension types
_SMALL_BYTES = 1 << 12  # copying a buffer up to this size is cheaper than a frame for it


def to_frames(value: object) -> list[Buffer]:
    """The frames of a value. Arrays and memoryviews are not copied, so they must not change afterwards."""
    parts: list[memoryview] = []

    def attach(buffer: memoryview) -> int:
        parts.append(buffer)
        return len(parts)

    def plain(item: object) -> object:
        if dataclasses.is_dataclass(item):
            return {field.name: getattr(item, field.name) for field in dataclasses.fields(item)}
        match item:
            case BaseModel():
                return item.model_dump()
            case set() | frozenset():
                return list(item)
            case np.generic():
                return item.item()
            case np.ndarray():
                data = np.ascontiguousarray(item).reshape(-1).view(np.uint8).data
                return msgpack.ExtType(_ARRAY, msgpack.packb([attach(data), item.dtype.str, item.shape]))
            case int():  # a bitmap of members
                digits = item.to_bytes(item.bit_length() // 8 + 1, "little", signed=True)
                return msgpack.ExtType(_BIG_INTEGER, digits)
        raise TypeError(f"a {type(item).__name__} cannot be sent between coordinator and worker")

    structure = memoryview(msgpack.packb(_detached(value, attach), default=plain))
    most = limits.FRAME_BYTES
    cut = [[part[at : at + most] for at in range(0, len(part), most)] for part in (structure, *parts)]
    return [struct.pack(f"<{len(cut)}I", *map(len, cut)), *(frame for frames in cut for frame in frames)]


def _detached(item: object, attach: Callable[[memoryview], int]) -> object:
    """msgpack would copy a large buffer without asking, so this takes those out of tuples first.

    As a closure it would refer to itself, and keep the buffers until the garbage collector came.
    """
    if isinstance(item, bytes | memoryview) and len(item) > _SMALL_BYTES:
        return msgpack.ExtType(_BUFFER, msgpack.packb(attach(memoryview(item))))
    if isinstance(item, tuple) and hasattr(item, "_fields"):
        return [_detached(each, attach) for each in item]
    if dataclasses.is_dataclass(item):
        return {
            field.name: _detached(getattr(item, field.name), attach) for field in dataclasses.fields(item)
        }
    return item


def from_frames(kind: type[T], frames: Sequence[Buffer]) -> T:
    """The reverse of `to_frames`. Raises `ValueError` if the frames do not hold a `kind`."""
    parts: list[Buffer] = []

    def extension(code: int, data: bytes) -> object:
        if code == _BIG_INTEGER:
            return int.from_bytes(data, "little", signed=True)
        if code == _BUFFER:
            return parts[msgpack.unpackb(data)]
        part, dtype, shape = msgpack.unpackb(data)
        return np.frombuffer(parts[part], dtype).reshape(shape)

    try:
        at = 1
        for (count,) in struct.iter_unpack("<I", frames[0]):
            parts.append(frames[at] if count == 1 else b"".join(frames[at : at + count]))
            at += count
        structure = msgpack.unpackb(parts[0], ext_hook=extension, strict_map_key=False)
    except (LookupError, TypeError, struct.error, msgpack.UnpackException) as error:
        raise ValueError(f"the frames are malformed: {error}") from None
    key: Any = kind  # mypy does not know that a class is hashable
    value: T = _adapter(key).validate_python([structure])[0]
    return value


@cache
def _adapter(kind: Any) -> TypeAdapter[Any]:
    # A dataclass takes its configuration only from a type around it, hence the tuple.
    return TypeAdapter(tuple[kind], config=ConfigDict(arbitrary_types_allowed=True))
