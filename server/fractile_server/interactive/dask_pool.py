"""Members as tasks on the caller's Dask client, which stays open afterwards."""

import threading
import uuid
from concurrent.futures import Future
from typing import Any
from urllib.parse import urlsplit

import distributed

from fractile_protocol.errors import UnavailableError, UsageError
from fractile_server.interactive.functions import Functions
from fractile_server.interactive.member import Failure, Report, Task, failure_of, run_task
from fractile_server.launcher.executors.dask import is_local
from fractile_server.transport import network

_dask: Any = distributed  # much of it has no annotations
_loaded = threading.local()  # on a Dask worker: the functions that this thread ran last, and their key


class DaskPool:
    """A member takes one thread of a Dask worker.

    Attributes:
        host: The interface of this machine on which the workers can reach a server.
        private: Whether the cluster's traffic is encrypted, so that it may carry credentials.
    """

    def __init__(self, packed: bytes, client: Any, jobs: int | None) -> None:
        if not isinstance(client, _dask.Client) or client.asynchronous or client.status != "running":
            raise UsageError(f"client should be an open, synchronous distributed.Client, not {client!r}")
        self._client, self._most, self._address = client, jobs, client.scheduler.address
        self.private = urlsplit(self._address).scheme == "tls"
        self.host = self._own_address()
        self.jobs = jobs or sum(self._threads().values()) or 1
        # The functions travel once. Unlike scattered data, the result of a task is made again if it is lost.
        self._key = f"fractile-model-{uuid.uuid4().hex}"
        self._packed = client.submit(bytes, packed, key=self._key)
        self._tasks: set[Any] = set()
        self._has_workers = True

    def slots(self) -> int:
        threads = self._threads()
        if network.is_loopback(self.host) and (far := next(filter(_is_remote, threads), None)):
            raise UsageError(
                f"the Dask worker at {far} cannot reach the server, which listens on loopback since the "
                "client reaches the scheduler there: connect the client by the scheduler's public address"
            )
        self._has_workers = bool(threads)
        return self._most or max(2 * sum(threads.values()), 1)  # waiting tasks make an adaptive cluster grow

    def trouble(self) -> str:
        return "" if self._has_workers else f"the Dask scheduler at {self._address} has no workers"

    def submit(self, task: Task) -> Future[Report]:
        report: Future[Report] = Future()

        def finish(done: Any) -> None:
            self._tasks.discard(done)
            try:
                report.set_result(done.result())
            except _dask.KilledWorker:
                report.set_result(Report(Failure("ended its Dask worker again and again")))
            except BaseException as error:  # being cancelled is not an Exception
                report.set_exception(self._lost(error))
            finally:
                done.release()  # or Dask would run it again if the worker that holds its result were lost

        try:
            key = f"member-{task.member}-{uuid.uuid4().hex}"
            running = self._client.submit(_Call(task, self._key), self._packed, key=key, pure=False)
        except Exception as error:  # a closed client raises nothing more specific
            raise self._lost(error) from None
        self._tasks.add(running)
        running.add_done_callback(finish)
        return report

    def halt(self) -> None:
        """The few tasks that Dask has already are left to run."""

    def cancel(self) -> None:
        for running in list(self._tasks):
            running.release()

    def close(self) -> None:
        self.cancel()
        self._packed.release()

    def _threads(self) -> dict[str, int]:
        try:
            return dict(self._client.nthreads())
        except (OSError, RuntimeError, AttributeError) as error:
            raise self._lost(error) from None

    def _own_address(self) -> str:
        peer = next(filter(_is_remote, [self._address, *self._threads()]), None)
        return network.address_towards(network.split_address(peer)[0]) if peer else "127.0.0.1"

    def _lost(self, error: BaseException) -> UnavailableError:
        return UnavailableError(
            f"the Dask cluster at {self._address} cannot run members: {error!r}. Its scheduler must be up, "
            "and it and its workers need this release of Fractile."
        )


def _is_remote(address: str) -> bool:
    return not (address.startswith("inproc://") or is_local(address))


class _Call:
    """Dask looks into a task's arguments and prints them in its logs, so this holds the task itself."""

    def __init__(self, task: Task, key: str) -> None:
        self._task, self._key = task, key

    def __call__(self, packed: bytes) -> Report:
        if getattr(_loaded, "key", None) != self._key:
            try:
                _loaded.functions, _loaded.key = Functions(packed, own_process=False), self._key
            except Exception as error:  # the model needs a module that this worker lacks
                return Report(failure_of(error))
        return run_task(_loaded.functions, self._task)
