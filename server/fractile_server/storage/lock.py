"""The lock that gives a state folder one writer at a time.

It is `flock` on the file `lock`, which ends with its process. Some cluster file systems have no `flock`.
There the writer holds a lease: a file that names it, and that it touches every few seconds.
"""

import atexit
import errno
import fcntl
import json
import os
import socket
import threading
import time
from contextlib import suppress
from typing import NamedTuple

import psutil

from fractile_protocol.errors import StateError
from fractile_server.storage.files import Directory

_LOCK, _LEASE = "lock", "lease"
_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
_RENEWAL = 5.0  # seconds between touches of a lease
_EXPIRY = 60.0  # seconds without a touch, after which another host's lease counts as abandoned


class _Holder(NamedTuple):
    """The contents of a lease."""

    host: str
    pid: int
    started: float  # tells the process from a later one with the same pid
    folder: int  # the folder's inode, which tells the lease from its image in a copy of the folder


class FolderLock:
    def __init__(self, directory: Directory) -> None:
        self._directory = directory
        self._name, self._file = self._acquire()

    def is_held(self) -> bool:
        """False if the file was removed or replaced, so that another writer could come in."""
        return self._directory.has(self._name, self._file)

    def renew(self) -> None:
        """Take the lock again if its file was removed. Raises `StateError` if another writer has it."""
        if not self.is_held():
            lost = self._file
            self._name, self._file = self._acquire()
            os.close(lost)

    def release(self) -> None:
        """Give up the lock before the process ends."""
        if self._name == _LEASE:
            _end_lease(self._directory, self._file)
        else:
            fcntl.flock(self._file, fcntl.LOCK_UN)

    def _acquire(self) -> tuple[str, int]:
        directory = self._directory
        if holder := _lessee(directory):
            raise self._taken(holder)
        file = directory.open(_LOCK, os.O_RDWR | os.O_CREAT)
        try:
            deadline = time.monotonic() + 0.5  # `is_locked` holds it for an instant
            while not _try_flock(file, fcntl.LOCK_EX):
                if time.monotonic() > deadline:
                    raise self._taken(os.read(file, 300).decode(errors="replace"))
                time.sleep(0.02)
        except (OSError, StateError) as error:
            os.close(file)
            if isinstance(error, OSError) and error.errno in _NO_FLOCK:
                return _LEASE, self._lease()
            raise
        os.ftruncate(file, 0)
        os.write(file, f"pid {os.getpid()} on {socket.gethostname()}".encode())
        return _LOCK, file

    def _lease(self) -> int:
        directory = self._directory
        if directory.stat(_LEASE) and not _lessee(directory):
            directory.remove(_LEASE)
        try:
            file = directory.open(_LEASE, os.O_WRONLY | os.O_CREAT | os.O_EXCL)
        except FileExistsError:
            raise self._taken(_lessee(directory) or "one that is starting") from None
        holder = _Holder(socket.gethostname(), os.getpid(), psutil.Process().create_time(), directory.inode)
        os.write(file, json.dumps(holder).encode())
        os.fsync(file)
        touched = os.dup(file)  # `renew` may close `file` while the thread still runs
        threading.Thread(target=_keep_touching, args=(directory, touched), daemon=True).start()
        atexit.register(_end_lease, directory, touched)
        return file

    def _taken(self, holder: str) -> StateError:
        return StateError(
            f"another server ({holder}) is using {self._directory.path}: stop it, or choose another --state"
        )


def is_locked(directory: Directory) -> bool:
    """Whether some process holds the folder."""
    with suppress(OSError), os.fdopen(directory.open(_LOCK), "rb") as file:
        if not _try_flock(file.fileno(), fcntl.LOCK_SH):
            return True
    return _lessee(directory) is not None


def _try_flock(file: int, kind: int) -> bool:
    try:
        fcntl.flock(file, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _lessee(directory: Directory) -> str | None:
    """Words for the process that holds a valid lease, if one does."""
    status = directory.stat(_LEASE)
    if status is None:
        return None
    age = time.time() - status.st_mtime
    try:
        holder = _Holder(*json.loads(directory.read(_LEASE) or b""))
    except (ValueError, TypeError):
        return "one that is starting" if age < _RENEWAL else None
    if holder.folder != directory.inode:
        return None
    words = f"pid {holder.pid} on {holder.host}"
    if holder.host != socket.gethostname():
        return f"{words}; if it has died, its lease ends in {_EXPIRY - age:.0f} s" if age < _EXPIRY else None
    try:
        process = psutil.Process(holder.pid)
        # The start time is derived from the wall clock, so it moves a little when that is corrected.
        same = abs(process.create_time() - holder.started) < _RENEWAL
        return words if same and process.status() != psutil.STATUS_ZOMBIE else None
    except psutil.Error:
        return None


def _keep_touching(directory: Directory, file: int) -> None:
    while True:
        time.sleep(_RENEWAL)
        with suppress(OSError):
            if directory.has(_LEASE, file):
                os.utime(file)


def _end_lease(directory: Directory, file: int) -> None:
    with suppress(OSError):
        if directory.has(_LEASE, file):
            directory.remove(_LEASE)
