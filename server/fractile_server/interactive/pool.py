"""Processes of this machine that each run one member after another.

The pools of `multiprocessing` do not serve: forking is unsafe in a notebook's threaded kernel, spawning runs
a script's top level again, and one crash breaks the whole pool with no word of which member caused it.
"""

import os
import pickle
import queue
import select
import signal
import socket
import subprocess
import sys
import threading
from concurrent.futures import Future
from contextlib import suppress
from multiprocessing.connection import Connection

import cloudpickle

from fractile_server.interactive.member import Failure, Report, Task
from fractile_server.launcher.executors import watchdog

_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMEXPR_NUM_THREADS")
_EXIT_SECONDS = 2.0  # that an idle process gets to exit by itself
_SKIPPED = Report(Failure("was not started", blameless=True))


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class ProcessPool:
    """Each process has a thread here that feeds it, and that replaces it if it dies."""

    def __init__(self, packed: bytes, jobs: int) -> None:
        self.jobs = jobs
        self._setup = sys.path.copy(), packed
        # With a thread for each core in every process, the numerical libraries would crowd each other out.
        self._environment = dict.fromkeys(_THREAD_LIMITS, str(max(usable_cores() // jobs, 1))) | os.environ
        self._waiting: queue.SimpleQueue[tuple[Task, Future[Report]] | None] = queue.SimpleQueue()
        self._halted, self._cancelled = threading.Event(), threading.Event()
        self._threads = [threading.Thread(target=self._feed, daemon=True) for _ in range(jobs)]
        for thread in self._threads:
            thread.start()

    def slots(self) -> int:
        return 2 * self.jobs + 2  # with tasks waiting, a process need not wait for the launcher

    def trouble(self) -> str:
        return ""

    def submit(self, task: Task) -> Future[Report]:
        future: Future[Report] = Future()
        self._waiting.put((task, future))
        return future

    def halt(self) -> None:
        self._halted.set()

    def cancel(self) -> None:
        self._halted.set()
        self._cancelled.set()

    def close(self) -> None:
        self.cancel()
        for _ in self._threads:
            self._waiting.put(None)
        for thread in self._threads:
            thread.join()

    def _feed(self) -> None:
        process = None
        with suppress(OSError):  # it starts early to hide its imports; a failure shows again with a task
            process = _Process(self._environment, self._setup)
        while item := self._waiting.get():
            task, future = item
            try:
                if self._halted.is_set():
                    future.set_result(_SKIPPED)
                    continue
                process = process or _Process(self._environment, self._setup)
                if (report := process.run(task, self._cancelled)) is None:
                    report, process = Report(Failure(process.end(wait=not self._cancelled.is_set()))), None
                future.set_result(report)
            except Exception as error:
                future.set_exception(error)
        if process:
            process.end(wait=True)


class _Process:
    """It has a session of its own, so that Ctrl-C reaches only the caller, which then ends it in order."""

    def __init__(self, environment: dict[str, str], setup: tuple[list[str], bytes]) -> None:
        ours, theirs = socket.socketpair()
        with ours, theirs:
            self._popen = subprocess.Popen(
                [sys.executable, "-P", "-m", f"{__package__}.pool_process", str(theirs.fileno())],
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                env=environment,
                start_new_session=True,
            )
            self._connection = Connection(ours.detach())
        watchdog.watch("member", self._popen.pid)
        self._poller = select.poll()
        self._poller.register(self._connection, select.POLLIN)
        with suppress(ConnectionError):  # `run` will find that it has died
            self._connection.send(setup)

    def run(self, task: Task, cancelled: threading.Event) -> Report | None:
        """None if the process has died, or if `cancelled` was set."""
        try:
            self._connection.send_bytes(cloudpickle.dumps(task) if task.recordings else pickle.dumps(task))
            while not self._poller.poll(100):
                # A child that the model has forked would keep the socket open after the process died.
                if cancelled.is_set() or self._popen.poll() is not None:
                    return None
            report: Report = self._connection.recv()
        except (EOFError, ConnectionError):
            return None
        return report

    def end(self, wait: bool) -> str:
        """End it and all that it has started. Returns how it ended, in words that follow "Member 7"."""
        self._connection.close()
        with suppress(subprocess.TimeoutExpired):
            self._popen.wait(_EXIT_SECONDS if wait else 0)
        watchdog.end_session(self._popen.pid)
        watchdog.forget(self._popen.pid)
        if (code := self._popen.wait()) < 0:
            return f"ended its process with signal {-code} ({signal.strsignal(-code)})"
        return f"ended its process with exit status {code}"
