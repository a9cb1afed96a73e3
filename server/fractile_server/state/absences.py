"""Which members each cell has skipped, because their values there were NaN or infinite.

Sets of members are bitmaps by the members' numbers, as in the ledger.
"""

import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fractile_server.state.ledger import from_bytes, to_bytes

Cells = NDArray[np.int64]
Labels = NDArray[np.int32]

MOST_SETS = 10_000
MOST_BYTES = 8 << 20
"""The limits on the distinct sets of absent members that a worker keeps for one step of one field."""

_NOBODY, _FORGOTTEN = 0, 1  # the labels of cells that miss no member, and of those past the limits


class Absences:
    """The members that each of a range of cells has skipped, at one step.

    Cells that miss the same members share one set and hold its label, so a mask that never changes takes
    one set. Invariant: no two labels in use have equal sets, and `_cells` counts the cells of each label.
    """

    def __init__(self, size: int) -> None:
        self._labels: Labels = np.zeros(size, np.int32)
        self._sets = [0, 0]  # by label
        self._cells = [size, 0]  # by label
        self._label_of = {0: _NOBODY}
        self._free: list[int] = []
        self._bytes = 0

    def add(self, member: int, cells: Cells) -> None:
        """Note that these distinct cells have skipped a member."""
        before = self._labels[cells]
        counts = np.bincount(before)
        after = np.arange(len(counts), dtype=np.int32)
        touched = np.flatnonzero(counts)
        for label in touched[np.argsort(-counts[touched])].tolist():  # common sets get the room first
            if label != _FORGOTTEN:
                members, count = self._sets[label] | 1 << member, int(counts[label])
                self._release(label, count)
                room = len(self._label_of) <= MOST_SETS and self._bytes + member // 8 < MOST_BYTES
                after[label] = self._take(members, count) if room or members in self._label_of else _FORGOTTEN
        self._labels[cells] = after[before]

    def of(self, cells: Cells) -> tuple[NDArray[np.intp], list[int | None]]:
        """The group of each of these cells, and each group's absent members. None is past the limits."""
        labels, groups = np.unique(self._labels[cells], return_inverse=True)
        return groups, [None if label == _FORGOTTEN else self._sets[label] for label in labels.tolist()]

    def record(self, start: int, stop: int) -> list[Any]:
        """A range of its cells, as a checkpoint holds it."""
        groups, sets = self.of(np.arange(start, stop))
        return [zlib.compress(groups.astype("<i4").tobytes(), 1), encode_sets(sets)]

    def load(self, origin: int, record: list[Any]) -> None:
        """Take in a record whose first cell is `origin`. It may stick out of this range, at either end.

        Nothing is forgotten here, so a study may resume on fewer workers. Each cell is loaded once.
        """
        groups = np.frombuffer(zlib.decompress(record[0]), "<i4")
        groups = groups[max(-origin, 0) : max(len(self._labels) - origin, 0)]
        counts = np.bincount(groups, minlength=len(record[1])).tolist()
        labels = [
            _FORGOTTEN if members is None or not count else self._take(members, count)
            for members, count in zip(decode_sets(record[1]), counts, strict=True)
        ]
        self._labels[max(origin, 0) :][: len(groups)] = np.array(labels, np.int32)[groups]

    def _take(self, members: int, cells: int) -> int:
        """The label of a set, which so many more cells now hold."""
        label = self._label_of.get(members)
        if label is None:
            if not self._free:
                self._free.append(len(self._sets))
                self._sets.append(0)
                self._cells.append(0)
            label = self._label_of[members] = self._free.pop()
            self._sets[label] = members
            self._bytes += members.bit_length() // 8
        self._cells[label] += cells
        return label

    def _release(self, label: int, cells: int) -> None:
        self._cells[label] -= cells
        if label != _NOBODY and not self._cells[label]:
            members, self._sets[label] = self._sets[label], 0
            del self._label_of[members]
            self._bytes -= members.bit_length() // 8
            self._free.append(label)


def encode_sets(sets: list[int | None]) -> list[bytes | None]:
    return [None if members is None else to_bytes(members) for members in sets]


def decode_sets(sets: list[bytes | None]) -> list[int | None]:
    return [None if members is None else from_bytes(members) for members in sets]
