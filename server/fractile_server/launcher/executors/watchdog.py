"""Ends what a process started if that process dies without doing so, as it does on `kill -9`.

A small helper process reads process ids from a pipe. The pipe closes with its parent, however that ends.
"""

import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress
from typing import Literal

import psutil

GRACE = 5.0  # Seconds between SIGTERM and SIGKILL.

Kind = Literal["member", "server"]

_lock = threading.Lock()
_watched: dict[int, Kind] = {}
_helper: subprocess.Popen[bytes] | None = None


def watch(kind: Kind, pid: int) -> None:
    with _lock:
        _watched[pid] = kind
        _tell(f"{kind} {pid}\n")


def forget(pid: int) -> None:
    with _lock:
        if _watched.pop(pid, None):
            _tell(f"forget {pid}\n")


def release() -> None:
    """End the helper process if it has nothing to watch. The next `watch` starts another."""
    global _helper
    with _lock:
        if _helper and not _watched:
            _helper.kill()
            _helper.communicate()
            _helper = None


def _tell(line: str) -> None:
    global _helper
    with suppress(OSError):  # Members can run without this safety net.
        if _helper is None or _helper.poll() is not None:
            _helper = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                bufsize=0,
                start_new_session=True,
            )
            line = "".join(f"{kind} {pid}\n" for pid, kind in _watched.items())  # A new helper knows nothing.
        assert _helper.stdin
        _helper.stdin.write(line.encode())


def end_session(leader: int, grace: float = GRACE) -> None:
    """End a session and all that descends from it: SIGTERM first, then SIGKILL for what is left.

    A process group is not enough. Open MPI gives each rank a group of its own, and MPICH a session.
    """
    known: set[psutil.Process] = set()  # psutil will not signal a new process that reuses an id.
    warned: set[psutil.Process] = set()
    deadline = time.monotonic() + grace
    while known := _survivors(leader, known):
        late = time.monotonic() - deadline
        if late > grace:  # They are stuck in the kernel, or are not ours to signal.
            return
        # A script that outlived its child would run its next line.
        for process in _parents_first(known):
            with suppress(psutil.Error):
                if late > 0:
                    process.kill()
                elif process not in warned:
                    process.terminate()
        warned |= known
        time.sleep(0.02)


def _survivors(leader: int, known: set[psutil.Process]) -> set[psutil.Process]:
    found = set(known)
    for pid in psutil.pids():
        with suppress(OSError, psutil.Error):
            if pid > 1 and os.getsid(pid) == leader:
                found.add(psutil.Process(pid))
    descendants: set[psutil.Process] = set()
    for process in _parents_first(found):
        if process not in descendants:
            with suppress(psutil.Error):
                descendants.update(process.children(recursive=True))
    return set(filter(_is_alive, found | descendants))


def _is_alive(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


def _parents_first(processes: set[psutil.Process]) -> list[psutil.Process]:
    """In order of descent. The order of ids says nothing of that, because ids wrap around."""
    parents = {}
    for process in processes:
        with suppress(psutil.Error):
            parents[process.pid] = process.ppid()

    def depth(process: psutil.Process) -> int:
        pid, generations = process.pid, 0
        while pid in parents and generations <= len(parents):
            pid, generations = parents[pid], generations + 1
        return generations

    return sorted(processes, key=depth)


def _main() -> None:
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGUSR1):
        signal.signal(number, signal.SIG_IGN)  # A scheduler signals every process of a job.
    watched: dict[int, str] = {}
    for line in sys.stdin:
        kind, pid = line.split()
        if kind == "forget":
            watched.pop(int(pid), None)
        elif int(pid) > 1:
            watched[int(pid)] = kind
    for process, kind in watched.items():
        if kind == "member":
            threading.Thread(target=end_session, args=(process,)).start()
        else:  # A server gets as long as it needs for its last checkpoint.
            with suppress(OSError):
                os.kill(process, signal.SIGTERM)


if __name__ == "__main__":
    _main()
