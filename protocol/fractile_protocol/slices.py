"""The payload of a push: slices of fields, one after another."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fractile_protocol import limits
from fractile_protocol.errors import RefusedError

Bytes = NDArray[np.uint8]
Ids = NDArray[np.uint32]
Values = NDArray[Any]  # float32 or float64

ID = np.dtype("<u4")
FLOATS: dict[int, np.dtype[Any]] = {4: np.dtype("<f4"), 8: np.dtype("<f8")}


class Slice(NamedTuple):
    """Some cells of one field at one step: the range from `start`, or else `ids`."""

    field: int
    step: int
    start: int
    ids: Ids | None
    channels: int
    values: Sequence[Values] | Values  # one row for each channel

    @property
    def cells(self) -> int:
        return len(self.values[0])

    @property
    def size(self) -> int:
        """Its bytes in a payload."""
        first = self.values[0]
        return _padded(first.nbytes * len(self.values)) + (0 if self.ids is None else _padded(4 * len(first)))

    def cell(self, place: int) -> int:
        """The id of the cell at a place in the slice."""
        return self.start + place if self.ids is None else int(self.ids[place])

    def place(self, cell: int) -> int | None:
        """Where a cell is in the slice, if it is there."""
        place = cell - self.start if self.ids is None else int(self.ids.searchsorted(ID.type(cell)))
        return place if 0 <= place < self.cells and self.cell(place) == cell else None

    def entry(self) -> list[int]:
        """Its item in the header's `slices`."""
        first = self.values[0]
        scattered = int(self.ids is not None)
        return [self.field, self.step, self.start, len(first), first.itemsize, self.channels, scattered]

    def write(self, payload: Bytes, offset: int) -> None:
        """Copy it into `payload`, where it takes `size` bytes."""
        for group in ([] if self.ids is None else [self.ids], self.values):
            for array in group:
                np.frombuffer(payload, array.dtype, len(array), offset)[:] = array
                offset += array.nbytes
            if offset % 8:
                payload[offset : offset + 4] = 0
                offset += 4


class Series(NamedTuple):
    """Slices that hold the same cells and channels of one field, at one step or at several.

    A rank's message is mostly a few series, and a worker checks and folds each of those in one go.
    """

    field: int
    start: int
    ids: Ids | None
    cells: int
    channels: int
    payload: Values  # flat
    steps: list[int]
    offsets: list[int]  # where each slice's values begin in `payload`

    @classmethod
    def of(cls, piece: Slice) -> "Series":
        field, step, start, ids, channels, values = piece
        return cls(field, start, ids, piece.cells, channels, np.ravel(values), [step], [0])

    def cell(self, place: int) -> int:
        """The id of the cell at a place in each slice."""
        return self.start + place if self.ids is None else int(self.ids[place])

    def values(self, which: int) -> Values:
        """The values of one of its slices, with a row for each channel."""
        offset, rows = self.offsets[which], self.channels.bit_count()
        return self.payload[offset : offset + rows * self.cells].reshape(rows, -1)

    def slice(self, which: int) -> Slice:
        return Slice(self.field, self.steps[which], self.start, self.ids, self.channels, self.values(which))


def read_series(entries: list[list[int]], frame: bytes | memoryview | Bytes) -> list[Series]:
    """The slices of a push, as views of `frame` where it is aligned. Each field's slices keep their order."""
    if len(frame) > limits.PIECE_BYTES or len(entries) > limits.SLICES:
        reason = f"a push is limited to {limits.PIECE_BYTES:,} bytes and {limits.SLICES:,} slices"
        raise RefusedError(f"{reason}: send the field in pieces", "limit")
    if len(frame) % 8:
        raise RefusedError(f"a payload of {len(frame)} bytes is not padded to a multiple of 8")
    payload = np.frombuffer(frame, FLOATS[8])
    if not payload.flags.aligned:  # ZeroMQ leaves small messages wherever they fell
        payload = payload.copy()
    found: list[Series] = []
    # By field: its latest series, the items that follow the step in its entries, and the bytes of a slice.
    latest: dict[int, tuple[Series, list[int], int]] = {}
    offset = 0
    for entry in entries:
        if len(entry) != 7:
            raise RefusedError(f"a slice has 7 items, not {len(entry)}")
        field, step, _, _, width, _, scattered = entry
        known = latest.get(field)
        if known and known[1] == entry[2:] and not scattered and step >= 0:
            series, _, size = known
            series.steps.append(step)
            series.offsets.append(offset // width)
        else:
            series, size = _start_series(entry, payload, offset)
            latest[field] = series, entry[2:], size
            found.append(series)
        offset += size
    if offset != len(frame):
        raise RefusedError(f"the payload has {len(frame)} bytes but its slices need {offset}")
    return found


def read_slices(entries: list[list[int]], frame: bytes | memoryview | Bytes) -> list[Slice]:
    """The same, slice by slice."""
    return [each.slice(which) for each in read_series(entries, frame) for which in range(len(each.steps))]


def _start_series(entry: list[int], payload: Values, offset: int) -> tuple[Series, int]:
    """The series of the one slice that is `offset` bytes into the payload, and the bytes of that slice."""
    field, step, start, count, width, channels, scattered = entry
    if min(entry) < 0 or count == 0 or channels == 0 or width not in FLOATS or scattered > 1:
        raise RefusedError(f"slice {entry} has an item out of range")
    middle = offset + _padded(4 * count) if scattered else offset
    end = middle + _padded(channels.bit_count() * count * width)
    if end > payload.nbytes:
        raise RefusedError(f"the payload has {payload.nbytes} bytes but its slices need at least {end}")
    ids = np.frombuffer(payload, ID, count, offset) if scattered else None
    if ids is not None and (start or (ids[1:] <= ids[:-1]).any()):
        raise RefusedError("a scattered slice has start 0 and strictly increasing cell ids")
    values = payload if width == 8 else payload.view(FLOATS[width])
    return Series(field, start, ids, count, channels, values, [step], [middle // width]), end - offset


def _padded(size: int) -> int:
    return (size + 7) & ~7
