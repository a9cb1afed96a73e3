"""Looks at the values of each slice: it refuses those out of range, and notes each member's extremes."""

import numpy as np

from fractile_protocol.errors import DivergedError
from fractile_protocol.slices import Slice, Values
from fractile_protocol.study import StudySpec
from fractile_server.state.evidence import Evidence, Spot, Spread
from fractile_server.state.fingerprints import Scan
from fractile_server.state.scanning import scan_values


def scan(piece: Slice) -> list[Scan]:
    """One for each of its channels."""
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

    def note(self, member: int, piece: Slice, scans: list[Scan]) -> None:
        """Widen the member's spread by a slice that was counted."""
        channels = [bit for bit in range(piece.channels.bit_length()) if piece.channels >> bit & 1]
        for channel, values, found in zip(channels, piece.values, scans, strict=True):
            if found.low > found.high:
                continue
            key = piece.field, channel
            known = self._evidence.spreads.get(key, {}).get(member)
            lower, higher = (found.low < known[0][0], found.high > known[1][0]) if known else (True, True)
            if lower or higher or (known and piece.step > known.last_step):
                low = known.low if known and not lower else _spot(piece, values, found.low)
                high = known.high if known and not higher else _spot(piece, values, found.high)
                self._evidence.note_spread(key, member, Spread(low, high, piece.step))


def _spot(piece: Slice, values: Values, value: float) -> Spot:
    return Spot(value, piece.step, piece.cell(int((values == value).argmax())))
