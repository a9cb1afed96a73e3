"""Looks at the values of each slice: it refuses those out of range, and notes each member's extremes."""

from functools import cache
from operator import itemgetter

import numpy as np

from fractile_protocol.errors import DivergedError
from fractile_protocol.slices import Slice
from fractile_protocol.study import StudySpec
from fractile_server.state.evidence import Channel, Evidence, Spot, Spread
from fractile_server.state.fingerprints import Scan
from fractile_server.state.scanning import scan_values

_Row = tuple[float, float, int, Slice, int]  # a channel's low and high; the step; its slice and its row there
_LOW, _HIGH, _STEP = map(itemgetter, range(3))


def scan(piece: Slice) -> list[Scan]:
    """One for each of its channels."""
    if piece.channels == 1:  # the usual case, and iterating over an array is slow
        return [Scan(*scan_values(piece.values[0]))]
    return [Scan(*scan_values(row)) for row in piece.values]


class Screening:
    def __init__(self, study: StudySpec, evidence: Evidence) -> None:
        self._names = list(study.fields)
        self._ranges = [field.valid_range for field in study.fields.values()]
        self._evidence = evidence

    def check(self, member: int, piece: Slice, scans: list[Scan]) -> None:
        """Raise if the field itself has a value outside its valid range. Controls may be biased past it."""
        valid = self._ranges[piece.field]
        if valid is None or not piece.channels & 1:
            return
        found = scans[0]
        if valid[0] <= found.low and found.high <= valid[1] and not found.infinite:
            return
        values = np.asarray(piece.values[0], np.float64)
        outside = np.flatnonzero((values < valid[0]) | (values > valid[1]))
        if len(outside):
            place = int(outside[0])
            spot = Spot(float(values[place]), piece.step, piece.cell(place))
            self._evidence.note_divergence(member, piece.field, spot)
            raise DivergedError(
                f"it has diverged: {self._names[piece.field]!r} is {spot.value!r} at step {spot.step}, cell "
                f"{spot.cell}, outside its valid_range [{valid[0]!r}, {valid[1]!r}]."
            )

    def note(self, member: int, counted: list[tuple[Slice, list[Scan]]]) -> None:
        """Widen the member's spreads by the slices of one message that were counted."""
        rows: dict[Channel, list[_Row]] = {}
        for piece, scans in counted:
            for place, channel in enumerate(_channels(piece.channels)):
                least, most = scans[place][:2]
                if least <= most:
                    rows.setdefault((piece.field, channel), []).append(
                        (least, most, piece.step, piece, place)
                    )
        for key, found in rows.items():
            lowest, highest, latest = min(found, key=_LOW), max(found, key=_HIGH), max(map(_STEP, found))
            known = self._evidence.spreads.get(key, {}).get(member)
            low = known.low if known and known.low.value <= lowest[0] else _spot(lowest, lowest[0])
            high = known.high if known and known.high.value >= highest[1] else _spot(highest, highest[1])
            self._evidence.note_spread(key, member, Spread(low, high, latest))


@cache
def _channels(bits: int) -> tuple[int, ...]:
    return tuple(bit for bit in range(bits.bit_length()) if bits >> bit & 1)


def _spot(row: _Row, value: float) -> Spot:
    *_, piece, place = row
    return Spot(value, piece.step, piece.cell(int((piece.values[place] == value).argmax())))
