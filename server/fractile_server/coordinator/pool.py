"""The workers as the coordinator knows them: their slots, their state, and the calls that await a reply."""

import itertools
import logging
import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, TypeVar

from fractile_protocol.errors import RefusedError, UnavailableError
from fractile_protocol.messages import encode
from fractile_server.support.types import Buffer
from fractile_server.transport.codec import from_frames, to_frames
from fractile_server.transport.rpc import RELEASE, SILENCE, Call, Heartbeat, Request, Result

log = logging.getLogger("fractile.coordinator")

R = TypeVar("R")
State = Literal["absent", "starting", "up", "silent"]


class _PendingCall(NamedTuple):
    frames: list[Buffer]  # kept, to be sent again after a reconnection
    reply_type: type
    future: Future[Any]


@dataclass(eq=False)
class WorkerHandle:
    """One epoch of a worker. When it ends, so does all that it counted since the last checkpoint."""

    slot: int
    heartbeat: Heartbeat
    peer: bytes
    heard: float  # when its last heartbeat came
    ready: bool = False  # restored, and taking pushes
    silent: bool = False
    gone: bool = False
    rate: float = 0.0  # values a second, averaged over about 2 s
    calls: dict[int, _PendingCall] = field(default_factory=dict)

    @property
    def epoch(self) -> str:
        return self.heartbeat.epoch


class Pool:
    """Any thread may call a worker. Only the socket's thread reports events and takes from `outbox`."""

    def __init__(self, local: int, remote: int, wake_loop: Callable[[], None]) -> None:
        self.slots: list[WorkerHandle | None] = [None] * (local + remote)
        self.restarts = [0] * (local + remote)
        self.local = local
        self.outbox: deque[tuple[bytes, list[Buffer]]] = deque()
        self._wake_loop = wake_loop
        self._numbers = itertools.count(1)
        self._lock = threading.Lock()

    def state(self, slot: int) -> State:
        worker = self.slots[slot]
        if worker is None:
            return "absent"
        return "silent" if worker.silent else "up" if worker.ready else "starting"

    def outage(self, slot: int) -> str:
        """A sentence on why the worker in a slot is down."""
        cause = {
            "absent": "it is being restarted"
            if slot < self.local
            else "no `fractile worker` holds its place",
            "silent": f"it has not been heard from for {SILENCE:g} s",
        }
        return f"worker {slot} is down: {cause.get(self.state(slot), 'it is starting')}"

    def up(self, slot: int) -> WorkerHandle:
        """The worker in a slot, if it can be asked about its state."""
        worker = self.slots[slot]
        if worker is None or not worker.ready or worker.silent:
            raise UnavailableError(self.outage(slot))
        return worker

    def call(self, worker: WorkerHandle, request: Request[R]) -> Future[R]:
        """The future fails with `UnavailableError` if the worker dies or falls silent first."""
        frames = to_frames(request)
        future: Future[R] = Future()
        with self._lock:
            if worker.gone or worker.silent:
                future.set_exception(UnavailableError(self.outage(worker.slot)))
                return future
            seq = next(self._numbers)
            frames.insert(0, encode(Call(seq, worker.epoch, type(request).__name__)))
            worker.calls[seq] = _PendingCall(frames, request.reply_type, future)
            self.outbox.append((worker.peer, frames))
        self._wake_loop()
        return future

    # Events

    def on_heartbeat(self, peer: bytes, heartbeat: Heartbeat, now: float) -> bool:
        """Returns whether a worker now waits to be restored."""
        with self._lock:
            worker = self.find(heartbeat.epoch) or self._assign_slot(peer, heartbeat, now)
            if worker.peer != peer:  # it reconnected, and calls may have been lost
                worker.peer = peer
                self.outbox.extend((peer, call.frames) for call in worker.calls.values())
            if worker.silent:
                log.info("worker %d is back", worker.slot)
            if worker.ready and "counted" in worker.heartbeat.tallies and now > worker.heard:
                before, after = (
                    each.tallies.get("received_values", 0) for each in (worker.heartbeat, heartbeat)
                )
                elapsed = now - worker.heard
                worker.rate += ((after - before) / elapsed - worker.rate) * min(1.0, elapsed / 2)
            worker.heartbeat, worker.heard, worker.silent = heartbeat, now, False
            return not worker.ready

    def on_result(self, result: Result, frames: Sequence[Buffer]) -> None:
        with self._lock:
            for worker in filter(None, self.slots):
                if result.seq in worker.calls:
                    self._finish_call(worker, result, frames)

    def on_end(self, slot: int) -> None:
        with self._lock:
            self._vacate(slot)

    def tick(self, now: float) -> None:
        with self._lock:
            for worker in filter(None, self.slots):
                if not worker.silent and now - worker.heard > SILENCE:
                    worker.silent, worker.rate = True, 0.0
                    log.warning(self.outage(worker.slot))
                    self._fail_calls(worker, self.outage(worker.slot))

    def find(self, epoch: str) -> WorkerHandle | None:
        return next((worker for worker in self.slots if worker and worker.epoch == epoch), None)

    def _finish_call(self, worker: WorkerHandle, result: Result, frames: Sequence[Buffer]) -> None:
        try:
            if result.error:
                raise ValueError(result.error)
            reply: object = from_frames(worker.calls[result.seq].reply_type, frames)
        except ValueError as error:
            log.error("worker %d: %s", worker.slot, error)
            self._fail_calls(worker, str(error))
        else:
            worker.calls.pop(result.seq).future.set_result(reply)

    def _assign_slot(self, peer: bytes, heartbeat: Heartbeat, now: float) -> WorkerHandle:
        if heartbeat.release != RELEASE:
            raise RefusedError(
                f"it is Fractile {heartbeat.release[:40]} and the coordinator is {RELEASE}", "version"
            )
        if not heartbeat.fresh:
            raise RefusedError(heartbeat.epoch, "stale")
        candidates = range(self.local, len(self.slots)) if heartbeat.slot < 0 else [heartbeat.slot]
        if not candidates:
            raise RefusedError("this server expects none from outside: start it with --remote-workers N")
        free = [slot for state in ("absent", "silent") for slot in candidates if self.state(slot) == state]
        if not free:
            raise RefusedError("every place is taken: it stands by as a spare", "busy")
        self._vacate(free[0])
        worker = self.slots[free[0]] = WorkerHandle(free[0], heartbeat, peer, now)
        return worker

    def _vacate(self, slot: int) -> None:
        if worker := self.slots[slot]:
            self.slots[slot], worker.gone = None, True
            self.restarts[slot] += 1
            self._fail_calls(worker, self.outage(slot))

    @staticmethod
    def _fail_calls(worker: WorkerHandle, reason: str) -> None:
        while worker.calls:
            worker.calls.popitem()[1].future.set_exception(UnavailableError(reason))
