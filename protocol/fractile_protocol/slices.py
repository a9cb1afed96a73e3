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


def read_slices(entries: list[list[int]], frame: bytes | memoryview | Bytes) -> list[Slice]:
    """The slices of a push, as views of `frame` where it is aligned."""
    payload = np.frombuffer(frame, np.uint8)
    if len(payload) > limits.PIECE_BYTES or len(entries) > limits.SLICES:
        reason = f"a push is limited to {limits.PIECE_BYTES:,} bytes and {limits.SLICES:,} slices"
        raise RefusedError(f"{reason}: send the field in pieces", "limit")
    if len(payload) % 8:
        raise RefusedError(f"a payload of {len(payload)} bytes is not padded to a multiple of 8")
    if not payload.view(np.uint64).flags.aligned:  # ZeroMQ leaves small messages wherever they fell
        payload = payload.copy()
    slices, offset = [], 0
    for entry in entries:
        if len(entry) != 7:
            raise RefusedError(f"a slice has 7 items, not {len(entry)}")
        field, step, start, count, width, channels, scattered = entry
        if min(entry) < 0 or count == 0 or channels == 0 or width not in FLOATS or scattered > 1:
            raise RefusedError(f"slice {entry} has an item out of range")
        rows = channels.bit_count()
        middle = offset + _padded(4 * count) if scattered else offset
        end = middle + _padded(rows * count * width)
        if end > len(payload):
            raise RefusedError(f"the payload has {len(payload)} bytes but its slices need at least {end}")
        ids = np.frombuffer(payload, ID, count, offset) if scattered else None
        if ids is not None and (start or (ids[1:] <= ids[:-1]).any()):
            raise RefusedError("a scattered slice has start 0 and strictly increasing cell ids")
        values = np.ndarray((rows, count), FLOATS[width], payload, middle)
        slices.append(Slice(field, step, start, ids, channels, values))
        offset = end
    if offset != len(payload):
        raise RefusedError(f"the payload has {len(payload)} bytes but its slices need {offset}")
    return slices


def _padded(size: int) -> int:
    return (size + 7) & ~7
