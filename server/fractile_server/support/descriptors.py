"""A reserve of file descriptors, so that connections cannot take those that a checkpoint needs.

Every connected rank takes a descriptor, and ZeroMQ accepts connections without asking. So the soft limit is
set a little below the hard one, and is raised only for the moment in which the server opens a file.
"""

import errno
import os
import resource
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

T = TypeVar("T")

_RESERVE = 12  # descriptors between the soft limit and the hard one
_MARGIN = 8  # descriptors below the soft limit that are left for HTTP, and for refusing runs by name
_PATIENCE = 60.0  # seconds; clients hang up an idle connection after 30
_EXHAUSTED = (errno.EMFILE, errno.ENFILE)

_raising = threading.Lock()


def raise_limit() -> None:
    """Allow this process as many descriptors as the system does, less the reserve."""
    with suppress(ValueError, OSError):
        hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard - _RESERVE, hard))


def hard_limit() -> int:
    """What `ulimit -Hn` shows."""
    return resource.getrlimit(resource.RLIMIT_NOFILE)[1]


def are_scarce() -> bool:
    """Whether so few descriptors are left that no more connections should stay."""
    try:
        lowest_free = os.open(os.devnull, os.O_RDONLY)
    except OSError as error:
        return error.errno in _EXHAUSTED
    os.close(lowest_free)
    return 0 <= resource.getrlimit(resource.RLIMIT_NOFILE)[0] - _MARGIN <= lowest_free


def with_reserve(action: Callable[[], T], patience: float = _PATIENCE) -> T:
    """Call something that opens files. If none can be opened, use the reserve, and then wait for one."""
    try:
        return action()
    except OSError as error:
        if error.errno not in _EXHAUSTED:
            raise
    deadline = time.monotonic() + patience
    while True:
        try:
            return _at_hard_limit(action)
        except OSError as error:
            if error.errno not in _EXHAUSTED or time.monotonic() >= deadline:
                raise
        time.sleep(0.1)


def _at_hard_limit(action: Callable[[], T]) -> T:
    with _raising:
        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        with suppress(ValueError):  # macOS refuses an unlimited number
            resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
        try:
            return action()
        finally:
            resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))
