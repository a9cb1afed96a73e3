"""The messages between the coordinator and its workers. Both are the same release, so these may change."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib.metadata import version
from typing import Any

import msgpack

from fractile_protocol import limits
from fractile_protocol.messages import Message, encode
from fractile_server.support.types import Buffer

RELEASE = version("fractile")
HEARTBEAT = 0.5  # seconds between a worker's pulses
SILENCE = 8.0  # without one, a worker counts as down


@dataclass(frozen=True)
class Heartbeat(Message):
    """A worker says that it is there. The first one from a new epoch asks for a slot."""

    release: str
    epoch: str
    fresh: bool  # it has not been set up
    study: str
    slot: int  # the one that it was started for, or -1
    address: str
    key: str
    host: str
    pid: int
    tallies: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class CheckpointRequest(Message):
    """A worker got a signal, and wants a checkpoint that holds `mark`. `Farewell` says that there is one."""

    epoch: str
    mark: int


@dataclass(frozen=True)
class Leave(Message):
    """A worker gives up its slot."""

    epoch: str


@dataclass(frozen=True)
class Call(Message):
    """Asks a worker for something. Calls may be repeated after a broken connection, so all are idempotent."""

    epoch: str
    verb: str
    frames: list[int]  # how many frames each part of the payload takes


@dataclass(frozen=True)
class Result(Message):
    frames: list[int]
    error: str = ""


def split(value: Any, buffers: Sequence[Buffer]) -> tuple[list[int], list[Buffer]]:
    """Frames for a msgpack value and some buffers, each cut to what a socket takes, and how many each has."""
    most = limits.FRAME_BYTES
    parts = [memoryview(part) for part in (msgpack.packb(value), *buffers)]
    cut = [[part[at : at + most] for at in range(0, len(part), most)] for part in parts]
    return [len(frames) for frames in cut], [frame for frames in cut for frame in frames]


def join(counts: list[int], frames: Sequence[Buffer]) -> tuple[Any, list[Buffer]]:
    """The reverse of `split`."""
    parts: list[Buffer] = []
    at = 0
    for count in counts:
        parts.append(frames[at] if count == 1 else b"".join(frames[at : at + count]))
        at += count
    return msgpack.unpackb(parts[0]), parts[1:]


def result_frames(seq: int, value: Any, buffers: Sequence[Buffer]) -> list[Buffer]:
    counts, frames = split(value, buffers)
    return [encode(Result(seq, counts)), *frames]
