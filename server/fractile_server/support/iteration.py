"""Iterators that keep several calls under way at once."""

import itertools
from collections import deque
from collections.abc import Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")


def prefetch(started: Iterable[T], count: int) -> Iterator[T]:
    """The items of a lazy iterable of calls, drawn `count` ahead: so many are under way and no more."""
    window: deque[T] = deque()
    for item in started:
        window.append(item)
        if len(window) > count:
            yield window.popleft()
    yield from window


def round_robin(lists: Iterable[Iterable[T]]) -> Iterator[T]:
    """One item of each, round and round: with a list for each worker, all of them are kept busy."""
    return (item for items in itertools.zip_longest(*lists) for item in items if item is not None)
