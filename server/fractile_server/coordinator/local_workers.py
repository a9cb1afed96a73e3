"""The worker processes that the coordinator starts on its own host."""

import json
import logging
import os
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any

from fractile_server.support.descriptors import with_reserve

log = logging.getLogger("fractile.coordinator")

_RESTART_GAP = 1.0  # seconds, so that a worker that cannot start does not spin


class LocalWorkers:
    def __init__(self, options: list[dict[str, Any]]) -> None:
        self._options = options
        self._processes: list[subprocess.Popen[bytes] | None] = [self._start(each) for each in options]
        self._started = [0.0] * len(options)

    def pid(self, slot: int) -> int | None:
        process = self._processes[slot] if slot < len(self._processes) else None
        return process.pid if process else None

    def ended(self) -> Iterator[tuple[int, int]]:
        """The slot and exit code of each worker that has ended since the last call."""
        for slot, process in enumerate(self._processes):
            if process and process.poll() is not None:
                self._processes[slot] = None
                _close_lifeline(process)
                yield slot, process.returncode

    def restart(self, now: float) -> None:
        for slot, process in enumerate(self._processes):
            if process is None and now - self._started[slot] > _RESTART_GAP:
                self._started[slot] = now
                try:
                    self._processes[slot] = with_reserve(partial(self._start, self._options[slot]), 0)
                except OSError as error:
                    log.error("cannot start worker %d: %s", slot, error)

    def stop(self) -> None:
        """Workers keep nothing on disk, so there is nothing to wait for."""
        for process in filter(None, self._processes):
            process.kill()
            process.wait()
            _close_lifeline(process)

    @staticmethod
    def _start(options: dict[str, Any]) -> subprocess.Popen[bytes]:
        # Keys go through the pipe: anyone on the host can read a command line. -P keeps the working
        # directory, which may hold a folder named like one of our packages, off the import path.
        command = [sys.executable, "-P", "-m", "fractile_server.worker"]
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}  # or it starts an idle thread for each core
        # The worker inherits the mask, so a scheduler's warning cannot end it before it ignores that signal.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1])
        try:
            process = subprocess.Popen(
                command, stdin=subprocess.PIPE, bufsize=0, process_group=0, env=environment
            )
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        assert process.stdin
        with suppress(BrokenPipeError):
            process.stdin.write(json.dumps(options).encode() + b"\n")
        return process


def _close_lifeline(process: subprocess.Popen[bytes]) -> None:
    """A worker ends when its standard input does, so that it never outlives the coordinator."""
    assert process.stdin
    process.stdin.close()
