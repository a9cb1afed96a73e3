"""Runs a member's command once, on whichever host this is."""

import os
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO

from fractile._shared.settings import CONNECTION_FILE, STUDY_FILE, read_settings
from fractile_protocol.errors import FractileError, StateError
from fractile_server.launcher.executors import watchdog
from fractile_server.launcher.executors.base import Outcome

# What a member may know of connection.env: it pushes and reads, so it has no use for the full token.
SETTINGS = (
    "FRACTILE_ADDRESS",
    "FRACTILE_URL",
    "FRACTILE_STUDY",
    "FRACTILE_SERVER_KEY",
    "FRACTILE_CLIENT_KEY",
    "FRACTILE_READ_TOKEN",
)

_RETURNED_BYTES = 1 << 20


@dataclass(frozen=True)
class Attempt:
    member: int
    arguments: list[str]
    environment: dict[str, str]
    settings: dict[str, str] | None = field(repr=False)  # None: read them from the state folder
    state: Path
    folder: Path  # to run in
    timeout: float | None

    @property
    def log(self) -> Path:
        return log_path(self.state, self.member)


def log_path(state: Path, member: int) -> Path:
    return state / "logs" / f"member-{member}.log"


def run_attempt(attempt: Attempt, cancelled: Callable[[], bool]) -> Outcome:
    """Returns once every process of the command has ended."""
    if (attempt.state / STUDY_FILE).exists():
        try:
            with attempt.log.open("ab", buffering=0) as log:
                return Outcome(_run(attempt, log, cancelled))
        except OSError as error:
            raise StateError(f"cannot write {attempt.log}: {error.strerror}") from None
    with tempfile.TemporaryFile("a+b", buffering=0) as spool:
        failure = _run(attempt, spool, cancelled)
        spool.seek(max(spool.tell() - _RETURNED_BYTES, 0))
        return Outcome(failure, spool.read())


def _run(attempt: Attempt, log: IO[bytes], cancelled: Callable[[], bool]) -> str:
    def note(text: str) -> None:
        log.write(f"[fractile {time.strftime('%Y-%m-%d %H:%M:%S')}] {text}\n".encode(errors="replace"))

    note(f"member {attempt.member} starts on {socket.gethostname()}")
    try:
        process = subprocess.Popen(
            attempt.arguments,
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            cwd=attempt.folder if attempt.folder.is_dir() else None,
            env=_environment(attempt),
            start_new_session=True,
        )
    except OSError as error:
        failure = f"could not start {attempt.arguments[0]!r}: {error.strerror}"
    except FractileError as error:
        failure = f"could not start on {socket.gethostname()}: {error}"
    else:
        watchdog.watch("member", process.pid)
        try:
            failure = _wait(process, attempt.timeout, cancelled)
        finally:
            watchdog.end_session(process.pid)
            watchdog.forget(process.pid)
            process.poll()
    note(failure or "exited with 0")
    return failure


def _environment(attempt: Attempt) -> dict[str, str]:
    settings = attempt.settings
    if settings is None:
        if not (attempt.state / STUDY_FILE).exists():
            raise StateError(
                f"it cannot see {attempt.state / CONNECTION_FILE}, and credentials are not sent through a "
                "Dask cluster without TLS. Put --state on a shared file system, or use a tls:// scheduler."
            )
        settings = dict(read_settings(attempt.state, "FRACTILE_ADDRESS", wait=60))
    # Whatever another study left in the environment would be taken for this one's.
    stale = (*SETTINGS, "FRACTILE_TOKEN", "FRACTILE_INPUT_")
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(stale)}
    # Each mpirun binds its ranks to the first cores, unaware that other members are there already.
    unbound = {"OMPI_MCA_hwloc_base_binding_policy": "none", "PRTE_MCA_hwloc_default_binding_policy": "none"}
    return (
        unbound
        | inherited
        | {name: settings[name] for name in SETTINGS if name in settings}
        | attempt.environment
    )


def _wait(process: subprocess.Popen[bytes], timeout: float | None, cancelled: Callable[[], bool]) -> str:
    started = time.monotonic()
    while (code := process.poll()) is None:
        elapsed = time.monotonic() - started
        if cancelled():
            return "was interrupted"
        if timeout is not None and elapsed > timeout:
            return f"timed out after {timeout:g} s"
        time.sleep(min(0.001 + elapsed / 50, 0.1))
    if code < 0:
        return f"was killed by signal {-code} ({signal.strsignal(-code)})"
    return f"exited with {code}" if code else ""
