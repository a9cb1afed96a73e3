"""`fractile serve` as a child process, for the commands that run a whole study."""

import signal
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from types import TracebackType
from typing import Self

from fractile._shared.settings import CONNECTION_FILE
from fractile_protocol.errors import StateError, UnavailableError

FRACTILE = (sys.executable, "-P", "-m", "fractile_server")


class ServerProcess:
    """Starts a server on free ports, with `arguments` added to its command. Its log is `server.log`.

    The server has its own process group, so Ctrl-C reaches its parent alone, which then stops it in order.
    """

    def __init__(self, study_file: Path, state: Path, arguments: Sequence[str] = ()) -> None:
        self.state = state
        self.connection = state / CONNECTION_FILE
        self.log = state / "server.log"
        self._command = [
            *FRACTILE,
            "serve",
            str(study_file),
            "--state",
            str(state),
            "--port",
            "0",
            *arguments,
        ]
        self.start()

    def start(self) -> None:
        """Returns once the server is ready. Call it again to resume after the process has ended."""
        try:
            self.state.mkdir(parents=True, exist_ok=True)
            log = self.log.open("ab")
        except OSError as error:
            raise StateError(f"cannot use {self.state} as a state folder: {error.strerror}") from None
        before = self._stamp()  # a server that was killed leaves its file behind
        with log:
            self._logged = log.tell()
            self.process = subprocess.Popen(
                self._command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, process_group=0
            )
        try:
            self._spawned()
            while self._stamp() in (None, before):
                if self.process.poll() is not None:
                    raise UnavailableError(f"the server did not start: {self._last_words()}")
                time.sleep(0.01)
        except KeyboardInterrupt:
            self.process.kill()
            raise

    def stop(self) -> None:
        """Returns once the last checkpoint is on disk."""
        if self.process.poll() is None:
            self.process.send_signal(signal.SIGTERM)
            if self.process.wait():
                raise StateError(f"the server did not stop cleanly: {self._last_words()}")

    def _spawned(self) -> None:
        """For subclasses: `process` exists, and is not ready yet."""

    def _stamp(self) -> int | None:
        try:
            return self.connection.stat().st_mtime_ns
        except FileNotFoundError:
            return None

    def _last_words(self) -> str:
        lines = self.log.read_bytes()[self._logged :].decode(errors="replace").splitlines()
        return "\n".join(lines[-12:]).removeprefix("error: ")

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self.stop()
