"""Where members run. This machine is one such place; `cluster` has the others."""

import threading
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Protocol

from fractile_server.launcher.executors.attempt import Attempt, Outcome, run_attempt


class Executor(Protocol):
    def slots(self, unfinished: int) -> int:
        """How many members may be under way at once. Asked every second or so."""
        ...

    def trouble(self) -> str:
        """Why nothing can run for now, if that is so."""
        ...

    def submit(self, attempt: Attempt) -> Future[Outcome]: ...

    def cancel(self) -> None:
        """Start to end the members that are running."""
        ...

    def close(self) -> None: ...


class LocalEngine:
    def __init__(self, jobs: int) -> None:
        self._jobs = jobs
        self._pool = ThreadPoolExecutor(jobs)
        self._cancelled = threading.Event()

    def slots(self, unfinished: int) -> int:
        return self._jobs

    def trouble(self) -> str:
        return ""

    def submit(self, attempt: Attempt) -> Future[Outcome]:
        return self._pool.submit(run_attempt, attempt, self._cancelled.is_set)

    def cancel(self) -> None:
        self._cancelled.set()

    def close(self) -> None:
        self.cancel()
        self._pool.shutdown(cancel_futures=True)
