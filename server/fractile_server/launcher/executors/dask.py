"""Members as tasks of a Dask cluster."""

import logging
import time
import uuid
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import replace
from typing import Any
from urllib.parse import urlsplit

import distributed
from distributed.core import Status

from fractile_protocol.errors import FractileError, UnavailableError, UsageError
from fractile_server.launcher.executors import slurm
from fractile_server.launcher.executors.attempt import Attempt, run_attempt
from fractile_server.launcher.executors.base import Outcome
from fractile_server.transport import network

_dask: Any = distributed  # Much of Dask has no type annotations.


def is_local(address: str) -> bool:
    """Whether the address of a Dask scheduler or worker is on loopback."""
    return network.is_loopback(network.resolve(network.split_address(address)[0]))


class DaskExecutor:
    """A member takes one thread of a Dask worker. Dask gives the members of a lost worker to another."""

    replaces_workers = False  # Whether a Dask worker that leaves will be replaced.

    def __init__(self, scheduler: Any, jobs: int | None, server_host: str) -> None:
        """`scheduler` is an address, or a cluster object."""
        for name in ("distributed", "distributed.client"):  # What matters comes back as an error.
            logging.getLogger(name).setLevel(logging.CRITICAL)
        self._address: str = getattr(scheduler, "scheduler_address", scheduler)
        try:
            self._client = _dask.Client(scheduler, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError, AssertionError) as error:
            cause = error.__cause__ or error
            raise UnavailableError(f"cannot use the Dask scheduler at {self._address}: {cause}") from None
        self._encrypted = urlsplit(self._client.scheduler.address).scheme == "tls"
        self._jobs, self._server_is_local = jobs, network.is_loopback(network.resolve(server_host))
        self._threads = 0
        self._tasks: set[Any] = set()

    def slots(self, unfinished: int) -> int:
        try:
            threads: dict[str, int] = self._client.nthreads()
        except (OSError, RuntimeError, AttributeError) as error:
            raise self._lost(error) from None
        if self._server_is_local and (far := next((w for w in threads if not is_local(w)), None)):
            raise UsageError(
                f"the Dask worker at {far} cannot reach a server that listens on loopback: give --host"
            )
        self._threads = sum(threads.values())
        return self._jobs or max(self._threads, 1)  # A waiting task makes an adaptive cluster grow.

    def trouble(self) -> str:
        return "" if self._threads else f"the Dask scheduler at {self._address} has no workers"

    def submit(self, attempt: Attempt, /) -> Future[Outcome]:
        if not self._encrypted and "FRACTILE_CLIENT_KEY" in (attempt.settings or {}):
            attempt = replace(attempt, settings=None)
        outcome: Future[Outcome] = Future()

        def finish(task: Any) -> None:
            self._tasks.discard(task)
            try:
                outcome.set_result(task.result())
            except _dask.KilledWorker:
                outcome.set_result(Outcome("lost its Dask worker again and again"))
            except FractileError as error:
                outcome.set_exception(error)
            except BaseException as error:  # Cancellation does not derive from Exception.
                outcome.set_exception(self._lost(error))
            finally:
                task.release()  # Otherwise Dask runs it again if the worker that holds its result is lost.

        try:
            key = f"member-{attempt.member}-{uuid.uuid4().hex}"
            task = self._client.submit(_Task(attempt, self.replaces_workers), key=key, pure=False)
        except Exception as error:  # A closed client raises nothing more specific.
            raise self._lost(error) from None
        self._tasks.add(task)
        task.add_done_callback(finish)
        return outcome

    def cancel(self) -> None:
        for task in list(self._tasks):
            task.release()

    def close(self) -> None:
        with suppress(OSError):
            self._client.close(timeout=10)

    def _lost(self, error: BaseException) -> UnavailableError:
        return UnavailableError(
            f"the Dask cluster at {self._address} cannot run members: {error!r}. Its scheduler must be up, "
            "and it and its workers need this release of Fractile."
        )


class _Task:
    """Dask looks into a task's arguments and prints them in its logs, so this takes none."""

    def __init__(self, attempt: Attempt, replaceable: bool) -> None:
        self._attempt, self._replaceable = attempt, replaceable

    def __call__(self) -> Outcome:
        worker = _dask.get_worker()
        key = worker.get_current_task()

        def cancelled() -> bool:
            # Dask cannot stop a thread. It only marks the task, also when the launcher has died.
            closing = worker.status in (Status.closing, Status.closed)
            return closing or getattr(worker.state.tasks.get(key), "state", "cancelled") == "cancelled"

        outcome = run_attempt(self._attempt, cancelled)
        if self._replaceable and slurm.allocation_is_spent(outcome):
            # This job can start no more steps. It ends, and Dask gives the member to another job.
            worker.loop.add_callback(worker.close, executor_wait=False, reason="fractile-allocation-spent")
            while not cancelled():
                time.sleep(0.05)
            raise _dask.Reschedule
        return outcome
