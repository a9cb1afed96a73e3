"""The launcher's loop: start members, ask the server what it has, and start again those that it lacks."""

import queue
import time
from collections.abc import Callable, Collection
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

from fractile_protocol.errors import StateError, UnavailableError
from fractile_server.launcher.display import Display
from fractile_server.launcher.executors.attempt import Attempt, Outcome, log_path
from fractile_server.launcher.executors.local import Executor
from fractile_server.launcher.precision import Precision
from fractile_server.launcher.schedule import Schedule
from fractile_server.launcher.supervisor import ServerSupervisor

HOPELESS = 20  # members that fail for good before any is done

_TICK = 0.5  # seconds between audits, at the least
_AUDIT_SHARE = 0.1  # of the time, at the most: an audit lists every member
_RESTARTS = 5  # of the server, with no progress in between


@dataclass
class Campaign:
    schedule: Schedule
    solving: Collection[int]  # the members that owe the solver's own values, and not just controls
    service: ServerSupervisor
    engine: Executor
    display: Display
    attempt: Callable[[int], Attempt]
    precision: Precision | None
    patience: float
    keep_going: bool

    def __post_init__(self) -> None:
        self._ended: queue.SimpleQueue[tuple[int, Future[Outcome]]] = queue.SimpleQueue()
        self._slots = 0  # none while the server cannot take pushes
        self._audited = self._audit_due = 0.0
        self._down_since: float | None = None
        self._workers: list[Any] = []
        self._most_done = self._restarts = 0

    @property
    def is_hopeless(self) -> bool:
        return not (self.keep_going or self._most_done) and len(self.schedule.failed) >= HOPELESS

    def run(self, conclude: Callable[[], None]) -> None:
        """Returns once every member is done or has failed for good, and `conclude` has been called."""
        while True:
            try:
                if self._look() and self._is_over():
                    # A worker may die at any time, so only an audit that follows the checkpoint is final.
                    self.service.study.checkpoint()
                    self._audit(final=True)
                    if self._is_over():
                        self.display.close()
                        return conclude()
            except UnavailableError as error:
                self._outage(str(error))
            if self.service.is_dead:
                self._restart()
                continue
            if self._down_since is None:
                self._slots = self.engine.slots(len(self.schedule.order) - len(self.schedule.done))
                self.display.waiting(self.engine.trouble())
            self._work(until=time.monotonic() + _TICK)

    def _is_over(self) -> bool:
        return self.schedule.settled or self.is_hopeless

    def _work(self, until: float) -> None:
        schedule = self.schedule
        while True:
            while len(schedule.running) < self._slots and (member := schedule.start()) is not None:
                self._submit(member)
            self.display.progress(schedule)
            if (left := until - time.monotonic()) <= 0 or (
                self._slots and schedule.ended and not schedule.running
            ):
                return
            try:
                member, future = self._ended.get(timeout=left)
            except queue.Empty:
                return
            failure, output = future.result()
            schedule.end(member, failure)
            if output:
                self._keep_log(member, output)

    def _submit(self, member: int) -> None:
        future = self.engine.submit(self.attempt(member))
        future.add_done_callback(lambda future: self._ended.put((member, future)))

    def _keep_log(self, member: int, output: bytes) -> None:
        path = log_path(self.service.state, member)
        try:
            with path.open("ab") as log:
                log.write(output)
        except OSError as error:
            raise StateError(f"cannot write {path}: {error.strerror}") from None

    def _look(self) -> bool:
        """Audit, if it is time to. Says whether it did."""
        urgent = self._down_since is not None or not (self.schedule.running and self.schedule.has_next)
        if time.monotonic() < self._audit_due and not (
            urgent and (self.schedule.ended or not self.schedule.running)
        ):
            return False
        self._audit()
        return True

    def _audit(self, final: bool = False) -> None:
        started, schedule, study = time.monotonic(), self.schedule, self.service.study
        states = {
            item["member"]: "incomplete"
            if item["controls_only"] and item["member"] in self.solving
            else item["state"]
            for item in study.members()
        }
        workers = [(each["host"], each["pid"], each["restarts"]) for each in study.info()["workers"]]
        if workers != self._workers:  # one came and went between two audits
            self._workers = workers
            schedule.incident()
        done = [member for member, state in states.items() if state == "done"]
        seen = [member for member, state in states.items() if state != "absent"]
        self.display.setbacks(schedule.audit(done, seen), schedule)
        if len(schedule.done) > self._most_done:
            self._most_done, self._restarts = len(schedule.done), 0
        if self.precision and schedule.done and (final or self.precision.is_due(len(schedule.done))):
            schedule.enough = self.precision.look(study, len(schedule.done))
        self._down_since = None
        self._audit_due = started + (time.monotonic() - started) / _AUDIT_SHARE

    def _outage(self, cause: str) -> None:
        self._slots = self._audit_due = 0
        self.schedule.incident()
        if self.service.is_dead:
            return
        self.display.waiting(cause)
        self._down_since = self._down_since or time.monotonic()
        if time.monotonic() - self._down_since > self.patience:
            raise UnavailableError(f"gave up after {self.patience:g} s (see --patience): {cause}")

    def _restart(self) -> None:
        self._outage("")
        self._restarts += 1
        if self._restarts > _RESTARTS:
            raise UnavailableError(f"the server keeps dying: see {self.service.log}")
        self.display.warn(
            f"the server has ended (see {self.service.log}); starting it from its last checkpoint"
        )
        self.service.restart()
        self._down_since = None
