"""The launcher's executor for Python functions. It also keeps their errors and run times."""

import pickle
from collections.abc import Mapping
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, Protocol

from fractile._errors import ModelError
from fractile_server.interactive.member import Failure, Report, Task
from fractile_server.launcher.executors.base import Outcome

_TIMED_MEMBERS = 200
_KEPT_FAILURES = 100


class Pool(Protocol):
    """Where members run: local processes, or a Dask cluster."""

    jobs: int  # how many run at once

    def slots(self) -> int:
        """How many tasks may be submitted and not yet ended."""

    def trouble(self) -> str:
        """Why nothing can run for now, or ""."""

    def submit(self, task: Task) -> Future[Report]: ...

    def halt(self) -> None:
        """Start no further task, and finish those that are running."""

    def cancel(self) -> None:
        """Begin to end the tasks that are running."""

    def close(self) -> None: ...


class FunctionExecutor:
    """
    Attributes:
        failures: The first ones, in the order in which they happened, each with its task.
        seconds: For the first members, what each of their functions took.
        differing: The variables of the user's modules that had other values in a process than in the caller.
    """

    def __init__(self, pool: Pool, keep_going: bool) -> None:
        self._pool, self._keep_going = pool, keep_going
        self.failures: list[tuple[Task, Failure]] = []
        self.seconds: list[Mapping[str, float]] = []
        self.differing: set[str] = set()

    def slots(self, unfinished: int) -> int:
        return self._pool.slots()

    def trouble(self) -> str:
        return self._pool.trouble()

    def submit(self, task: Task) -> Future[Outcome]:
        outcome: Future[Outcome] = Future()

        def finish(future: Future[Report]) -> None:
            try:
                outcome.set_result(self._outcome(task, future.result()))
            except Exception as error:
                outcome.set_exception(error)

        self._pool.submit(task).add_done_callback(finish)
        return outcome

    def cancel(self) -> None:
        self._pool.cancel()

    def close(self) -> None:
        self._pool.close()

    def run_alone(self, task: Task) -> Report:
        """Run a task outside any campaign, and wait for it."""
        report = self._pool.submit(task).result()
        self._note(report)
        return report

    def _note(self, report: Report) -> None:
        self.differing.update(report.differing)
        if report.seconds and len(self.seconds) < _TIMED_MEMBERS:
            self.seconds.append(report.seconds)

    def _outcome(self, task: Task, report: Report) -> Outcome:
        self._note(report)
        if not (failure := report.failure):
            return Outcome()
        if failure.blameless:
            return Outcome(failure.summary, blameless=True)
        if len(self.failures) < _KEPT_FAILURES:
            self.failures.append((task, failure))
        if not self._keep_going:
            self._pool.halt()
        log = f"{model_error(task, failure)}\n".encode(errors="replace")
        return Outcome(failure.summary, log, fatal=not self._keep_going)


def model_error(task: Task, failure: Failure) -> ModelError:
    """The error for the caller. Its cause is the model's own exception, if that survives pickling."""
    summary, cause = map(_unpickle, failure.pickles)
    trace = "".join(summary.format()) if summary else failure.traceback
    inputs = ", ".join(f"{name}={value!r}" for name, value in task.inputs.items())
    message = f"member {task.member} {failure.summary}\nIts inputs: {inputs or 'none'}\n\n{trace}"
    error = ModelError(message.rstrip(), task.member, dict(task.inputs))
    error.__cause__ = cause
    return error


def _unpickle(pickled: bytes) -> Any:
    with suppress(Exception):  # an exception class with arguments of its own often cannot be rebuilt
        return pickle.loads(pickled)
    return None
