"""The workers as the coordinator knows them: who sits where, who is up, and the calls that await them."""

import itertools
import logging
import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any, Literal

from fractile_protocol.errors import RefusedError, UnavailableError
from fractile_protocol.messages import encode
from fractile_server.support.types import Buffer
from fractile_server.transport.rpc import RELEASE, SILENCE, Call, Heartbeat, Result, join, split

log = logging.getLogger("fractile.coordinator")

Reply = tuple[Any, list[Buffer]]
State = Literal["absent", "starting", "up", "silent"]


@dataclass(eq=False)
class WorkerHandle:
    """One epoch of a worker. When it ends, so does all that it counted since the last checkpoint."""

    slot: int
    pulse: Heartbeat
    peer: bytes
    heard: float
    ready: bool = False  # restored, and taking pushes
    silent: bool = False
    gone: bool = False
    rate: float = 0.0  # values a second
    calls: dict[int, tuple[list[Buffer], Future[Reply]]] = field(default_factory=dict)

    @property
    def epoch(self) -> str:
        return self.pulse.epoch


class Pool:
    """Any thread may call a worker. Only the socket's thread reports events and takes from `outbox`."""

    def __init__(self, local: int, remote: int, ring: Callable[[], None]) -> None:
        self.slots: list[WorkerHandle | None] = [None] * (local + remote)
        self.restarts = [0] * (local + remote)
        self.local = local
        self.outbox: deque[tuple[bytes, list[Buffer]]] = deque()
        self._ring = ring
        self._numbers = itertools.count(1)
        self._lock = threading.Lock()

    def state(self, slot: int) -> State:
        occupant = self.slots[slot]
        if occupant is None:
            return "absent"
        return "silent" if occupant.silent else "up" if occupant.ready else "starting"

    def trouble(self, slot: int) -> str:
        cause = {
            "absent": "it is being restarted"
            if slot < self.local
            else "no `fractile worker` holds its place",
            "silent": f"it has not been heard from for {SILENCE:g} s",
        }
        return f"worker {slot} is down: {cause.get(self.state(slot), 'it is starting')}"

    def up(self, slot: int) -> WorkerHandle:
        """The worker in a slot, if it can be asked about its state."""
        occupant = self.slots[slot]
        if occupant is None or not occupant.ready or occupant.silent:
            raise UnavailableError(self.trouble(slot))
        return occupant

    def call(
        self, worker: WorkerHandle, verb: str, value: Any = None, buffers: Sequence[Buffer] = ()
    ) -> Future[Reply]:
        """The future fails with `UnavailableError` if the worker dies or falls silent first."""
        counts, frames = split(value, buffers)
        future: Future[Reply] = Future()
        with self._lock:
            if worker.gone or worker.silent:
                future.set_exception(UnavailableError(self.trouble(worker.slot)))
                return future
            seq = next(self._numbers)
            frames.insert(0, encode(Call(seq, worker.epoch, verb, counts)))
            worker.calls[seq] = frames, future
            self.outbox.append((worker.peer, frames))
        self._ring()
        return future

    # Events

    def on_pulse(self, peer: bytes, pulse: Heartbeat, now: float) -> bool:
        """Returns whether a worker now waits to be restored."""
        with self._lock:
            worker = self.find(pulse.epoch) or self._seat(peer, pulse, now)
            if worker.peer != peer:  # it reconnected, and calls may have been lost
                worker.peer = peer
                self.outbox.extend((peer, frames) for frames, _ in worker.calls.values())
            if worker.silent:
                log.info("worker %d is back", worker.slot)
            if worker.ready and "counted" in worker.pulse.tallies and now > worker.heard:
                done = pulse.tallies.get("received_values", 0) - worker.pulse.tallies.get(
                    "received_values", 0
                )
                worker.rate += (done / (now - worker.heard) - worker.rate) * min(
                    1.0, (now - worker.heard) / 2
                )
            worker.pulse, worker.heard, worker.silent = pulse, now, False
            return not worker.ready

    def on_result(self, result: Result, frames: Sequence[Buffer]) -> None:
        with self._lock:
            for worker in filter(None, self.slots):
                if result.seq in worker.calls:
                    if result.error:
                        log.error("worker %d: %s", worker.slot, result.error)
                        self._fail_calls(worker, result.error)
                    else:
                        reply = join(result.frames, frames)
                        worker.calls.pop(result.seq)[1].set_result(reply)

    def on_end(self, slot: int) -> None:
        with self._lock:
            self._vacate(slot)

    def tick(self, now: float) -> None:
        with self._lock:
            for worker in filter(None, self.slots):
                if not worker.silent and now - worker.heard > SILENCE:
                    worker.silent, worker.rate = True, 0.0
                    log.warning(self.trouble(worker.slot))
                    self._fail_calls(worker, self.trouble(worker.slot))

    def find(self, epoch: str) -> WorkerHandle | None:
        return next((worker for worker in self.slots if worker and worker.epoch == epoch), None)

    def _seat(self, peer: bytes, pulse: Heartbeat, now: float) -> WorkerHandle:
        if pulse.release != RELEASE:
            raise RefusedError(
                f"it is Fractile {pulse.release[:40]} and the coordinator is {RELEASE}", "version"
            )
        if not pulse.fresh:
            raise RefusedError(pulse.epoch, "stale")
        candidates = range(self.local, len(self.slots)) if pulse.slot < 0 else [pulse.slot]
        if not candidates:
            raise RefusedError("this server expects none from outside: start it with --remote-workers N")
        free = [slot for state in ("absent", "silent") for slot in candidates if self.state(slot) == state]
        if not free:
            raise RefusedError("every place is taken: it stands by as a spare", "busy")
        self._vacate(free[0])
        worker = self.slots[free[0]] = WorkerHandle(free[0], pulse, peer, now)
        return worker

    def _vacate(self, slot: int) -> None:
        if worker := self.slots[slot]:
            self.slots[slot], worker.gone = None, True
            self.restarts[slot] += 1
            self._fail_calls(worker, self.trouble(slot))

    @staticmethod
    def _fail_calls(worker: WorkerHandle, reason: str) -> None:
        while worker.calls:
            worker.calls.popitem()[1][1].set_exception(UnavailableError(reason))
