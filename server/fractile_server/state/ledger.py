"""Which cells of which members are counted, for one field at one step on one worker.

Members go by their *number*, the order in which they first registered, so that a set of them is a compact
bitmap whatever their ids. Cells count from the worker's first.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from functools import reduce
from operator import and_, or_
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fractile_protocol.slices import Ids
from fractile_server.state.plan import Span

Mask = NDArray[np.bool_]
Record = list[Any]  # a ledger over a range of cells, as a checkpoint holds it


class Coverage:
    """The cells that a member has delivered so far: ranges, or a bitmap once it has sent scattered ids."""

    __slots__ = ("_bits", "_edges", "_size", "channels", "count")

    def __init__(self, size: int, channels: int) -> None:
        self.channels = channels
        self.count = 0
        self._size = size
        self._edges: list[int] = []  # start, stop, start, stop, ...: increasing, so ranges never touch
        self._bits: NDArray[np.uint8] | None = None

    def add_range(self, start: int, stop: int) -> Mask | None:
        """Which of these cells are new; None if all are."""
        if self._bits is not None:
            return self.add_ids(np.arange(start, stop, dtype=np.uint32), 0)
        edges, fresh = self._edges, None
        left, right = bisect_left(edges, start), bisect_right(edges, stop)
        # Cells came before only if the start is inside a range, or an edge lies between start and stop.
        after = bisect_right(edges, start, left)
        if after % 2 or (after < right and edges[after] < stop):
            fresh = np.ones(stop - start, np.bool_)
            for low, high in self._ranges(start, stop):
                fresh[low - start : high - start] = False
                self.count -= high - low
        self.count += stop - start
        edges[left:right] = [start] * (left % 2 == 0) + [stop] * (right % 2 == 0)
        return fresh

    def add_ids(self, ids: Ids, shift: int) -> Mask | None:
        """Likewise for the distinct cells `ids + shift`."""
        from fractile_server.state.kernels import set_bits, set_clear_bits

        if self._bits is None:
            held = np.zeros(self._size + -self._size % 64, np.bool_)
            for low, high in self._ranges(0, self._size):
                held[low:high] = True
            self._bits, self._edges = np.packbits(held, bitorder="little"), []
        if not set_clear_bits(self._bits.view("<u8"), ids, shift):
            self.count += len(ids)
            return None
        fresh = np.empty(len(ids), np.bool_)
        self.count += set_bits(self._bits, ids, shift, fresh)
        return fresh

    def within(self, start: int, stop: int) -> list[int] | bytes:
        """Its cells between `start` and `stop`, counted from `start`: edges of ranges, or a bitmap."""
        if self._bits is None:
            return [edge - start for pair in self._ranges(start, stop) for edge in pair]
        held = np.unpackbits(self._bits[start // 8 : (stop + 7) // 8], bitorder="little")[start % 8 :]
        return np.packbits(held[: stop - start], bitorder="little").tobytes()

    def _ranges(self, start: int, stop: int) -> Iterator[Span]:
        edges = self._edges
        for i in range(bisect_right(edges, start) // 2 * 2, bisect_left(edges, stop), 2):
            yield max(edges[i], start), min(edges[i + 1], stop)


class Ledger:
    """Invariant: a member is in at most one of the bitmaps of `whole`, or else in `partial`, or nowhere."""

    __slots__ = ("partial", "size", "whole")

    def __init__(self, size: int) -> None:
        self.size = size
        self.whole: dict[int, int] = {}  # by channels: the members that have delivered every cell
        self.partial: dict[int, Coverage] = {}  # by member: never complete

    def channels(self, member: int) -> int:
        """The channels that `member` has used here, or 0."""
        for channels, members in self.whole.items():
            if members >> member & 1:
                return channels
        coverage = self.partial.get(member)
        return coverage.channels if coverage else 0

    def claim(
        self, member: int, channels: int, start: int, count: int, ids: Ids | None = None
    ) -> Mask | None:
        """Record `count` cells from `start`, or the cells `ids + start`. Says which are new; None if all."""
        coverage = self.partial.get(member)
        if coverage is None:
            bit = 1 << member
            for members in self.whole.values():
                if members & bit:
                    return np.zeros(count, np.bool_)
            if count == self.size:
                self.whole[channels] = self.whole.get(channels, 0) | bit
                return None
            coverage = self.partial[member] = Coverage(self.size, channels)
        fresh = coverage.add_range(start, start + count) if ids is None else coverage.add_ids(ids, start)
        if coverage.count == self.size:
            del self.partial[member]
            self.whole[coverage.channels] = self.whole.get(coverage.channels, 0) | 1 << member
        return fresh

    def whole_members(self) -> int:
        """How many members have delivered every cell of the field itself."""
        return sum(members.bit_count() for channels, members in self.whole.items() if channels & 1)

    def delivered(self) -> int:
        """How many values of the field itself were delivered, skipped ones included."""
        partial = sum(part.count for part in self.partial.values() if part.channels & 1)
        return self.whole_members() * self.size + partial

    def record(self, start: int, stop: int) -> Record:
        whole = [[channels, to_bytes(members)] for channels, members in self.whole.items()]
        parts = ([member, part.channels, part.within(start, stop)] for member, part in self.partial.items())
        return [whole, [part for part in parts if part[2]]]

    @classmethod
    def from_records(cls, size: int, records: dict[Span, Record]) -> "Ledger":
        """Join records of disjoint ranges of cells. They may stick out of 0:size, and differ in age."""
        ledger = cls(size)
        clipped = {span: (max(span[0], 0), min(span[1], size)) for span in records}
        wholes = {span: {c: from_bytes(bits) for c, bits in record[0]} for span, record in records.items()}
        if sum(stop - start for start, stop in clipped.values()) == size:
            for channels in next(iter(wholes.values())):
                ledger.whole[channels] = reduce(and_, (whole.get(channels, 0) for whole in wholes.values()))
        everywhere = reduce(or_, ledger.whole.values(), 0)
        for span, (start, stop) in clipped.items():
            for channels, members in wholes[span].items():
                for member in numbers(members & ~everywhere):
                    ledger.claim(member, channels, start, stop - start)
            for member, channels, cells in records[span][1]:
                ledger._claim_saved(member, channels, cells, span[0])
        return ledger

    def _claim_saved(self, member: int, channels: int, cells: list[int] | bytes, origin: int) -> None:
        if isinstance(cells, bytes):
            ids = np.flatnonzero(np.unpackbits(np.frombuffer(cells, np.uint8), bitorder="little")) + origin
            ids = ids[(ids >= 0) & (ids < self.size)]
            if len(ids):
                self.claim(member, channels, 0, len(ids), ids.astype(np.uint32))
            return
        for low, high in zip(cells[::2], cells[1::2], strict=True):
            start, stop = max(low + origin, 0), min(high + origin, self.size)
            if start < stop:
                self.claim(member, channels, start, stop - start)


def to_bytes(members: int) -> bytes:
    return members.to_bytes((members.bit_length() + 7) // 8, "little")


def from_bytes(bitmap: bytes) -> int:
    return int.from_bytes(bitmap, "little")


def numbers(members: int) -> list[int]:
    """The members in a bitmap."""
    bits = np.unpackbits(np.frombuffer(to_bytes(members), np.uint8), bitorder="little")
    found: list[int] = np.flatnonzero(bits).tolist()
    return found
