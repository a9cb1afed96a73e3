"""Looks at the values of each slice: it refuses those out of range, and notes each member's extremes."""

from collections.abc import Iterable
from functools import cache
from operator import itemgetter

import numpy as np

from fractile_protocol.errors import DivergedError
from fractile_protocol.slices import Slice
from fractile_protocol.study import StudySpec
from fractile_server.state.evidence import Channel, Evidence, Spot, Spread
from fractile_server.state.fingerprints import Scan
from fractile_server.state.scanning import scan_values

_Row = tuple[float, float, int, Scan, Slice, int]  # low, high, step, the scan, its slice and its row there
_LOW, _HIGH, _STEP = map(itemgetter, range(3))
_NEAR = 128  # values. An extreme is usually this close to the place that the kernel gives for it


class Screening:
    def __init__(self, study: StudySpec, evidence: Evidence) -> None:
        self._names = list(study.fields)
        self._ranges = [field.valid_range for field in study.fields.values()]
        self._evidence = evidence

    def check(self, member: int, piece: Slice) -> None:
        """Raise if the field itself has a value outside its valid range. Controls may be biased past it."""
        valid = self._ranges[piece.field]
        if valid is None or not piece.channels & 1:
            return
        low, high, _, missing = scan_values(piece.values[0])
        if valid[0] <= low and high <= valid[1] and not (missing and np.isinf(piece.values[0]).any()):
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

    def note(self, member: int, counted: Iterable[tuple[Slice, list[Scan]]]) -> None:
        """Widen the member's spreads by the slices of one message that were counted."""
        rows: dict[Channel, list[_Row]] = {}
        for piece, scans in counted:
            for place, channel in enumerate(_channels(piece.channels)):
                seen = scans[place]
                if seen.low <= seen.high:
                    row = seen.low, seen.high, piece.step, seen, piece, place
                    rows.setdefault((piece.field, channel), []).append(row)
        for key, found in rows.items():
            lowest, highest, latest = min(found, key=_LOW), max(found, key=_HIGH), max(map(_STEP, found))
            known = self._evidence.spreads.get(key, {}).get(member)
            low = known.low if known and known.low.value <= lowest[0] else _spot(lowest, high=False)
            high = known.high if known and known.high.value >= highest[1] else _spot(highest, high=True)
            self._evidence.note_spread(key, member, Spread(low, high, latest))


@cache
def _channels(bits: int) -> tuple[int, ...]:
    return tuple(bit for bit in range(bits.bit_length()) if bits >> bit & 1)


def _spot(row: _Row, high: bool) -> Spot:
    *_, seen, piece, place = row
    value, start = (seen.high, seen.near_high) if high else (seen.low, seen.near_low)
    values = piece.values[place]
    at = start + int((values[start : start + _NEAR] == value).argmax())
    if values[at] != value:
        at = int((values == value).argmax())
    return Spot(value, piece.step, piece.cell(at))
