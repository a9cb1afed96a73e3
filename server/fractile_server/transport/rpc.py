"""The messages between the coordinator and its workers. Both are the same release, so these may change."""

from dataclasses import dataclass, field
from importlib.metadata import version
from types import NoneType
from typing import ClassVar, Generic, TypeVar, get_args

from fractile_protocol.messages import Message

RELEASE = version("fractile")
HEARTBEAT = 0.5  # seconds between a worker's heartbeats
SILENCE = 8.0  # seconds without a heartbeat, after which a worker counts as down

R = TypeVar("R")


@dataclass(frozen=True)
class Heartbeat(Message):
    """A worker says that it is alive. The first heartbeat of a new epoch asks for a slot."""

    release: str
    epoch: str
    fresh: bool  # True until the worker has been set up
    study: str
    slot: int  # the slot that a local worker was started for; -1 for a remote worker
    address: str
    key: str
    host: str
    pid: int
    tallies: dict[str, int] = field(default_factory=dict)


@dataclass(frozen=True)
class CheckpointRequest(Message):
    """A worker got a signal, and wants a checkpoint that holds `mark`. `Farewell` says that there is one."""

    epoch: str
    mark: int


@dataclass(frozen=True)
class Leave(Message):
    """A worker gives up its slot."""

    epoch: str


class Request(Generic[R]):
    """The base of what the coordinator asks of a worker, with a reply of type R. See `state/calls.py`."""

    reply_type: ClassVar[type] = NoneType

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        (cls.reply_type,) = get_args(vars(cls)["__orig_bases__"][0])


@dataclass(frozen=True)
class Call(Message):
    """The header of a `Request`, whose frames follow."""

    epoch: str
    request: str  # the name of its class


@dataclass(frozen=True)
class Result(Message):
    """The header of a reply, whose frames follow unless there is an error."""

    error: str = ""
