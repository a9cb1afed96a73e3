"""What workers note about single members, so that a doubtful map can name the members at fault.

Members go by their number here. Evidence from several workers, or from several lives of one, merges into the
same result in any order, and merging it twice changes nothing.
"""

import base64
import zlib
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import msgpack

KEPT = 256
"""How many members are kept of each kind: the first, the lowest, the highest, and those that are named."""


class Spot(NamedTuple):
    """A value, and where in its field it was."""

    value: float
    step: int
    cell: int


class Spread(NamedTuple):
    """The lowest and the highest finite value of a member, anywhere in a field."""

    low: Spot
    high: Spot
    last_step: int  # the latest step at which it has any

    def join(self, other: "Spread") -> "Spread":
        return Spread(min(self.low, other.low), max(self.high, other.high), max(self[2], other[2]))


Channel = tuple[int, int]  # a field's number; 0 for the field itself, or 1 + the number of a control


@dataclass
class Evidence:
    spreads: dict[Channel, dict[int, Spread]] = field(default_factory=dict)  # by member
    diverged: dict[int, tuple[int, Spot]] = field(default_factory=dict)  # member: field, the refused value
    # By field and kind of doubt, "gaps" or "conflict": the members at fault, each with its first such step.
    at_fault: dict[tuple[int, str], dict[int, int]] = field(default_factory=dict)
    _encoded: str = field(default="", compare=False)  # kept until something is noted, since each map asks

    def note_spread(self, channel: Channel, member: int, spread: Spread) -> None:
        self._widen(channel, member, spread)
        if len(self.spreads[channel]) > 4 * KEPT:
            self.spreads[channel] = _telling(self.spreads[channel])

    def _widen(self, channel: Channel, member: int, spread: Spread) -> None:
        self._encoded = ""
        spreads = self.spreads.setdefault(channel, {})
        known = spreads.get(member)
        spreads[member] = known.join(spread) if known else spread

    def note_divergence(self, member: int, field: int, spot: Spot) -> None:
        self._encoded = ""
        known = self.diverged.get(member)
        if known is None or (spot.step, field, spot.cell) < (known[1].step, known[0], known[1].cell):
            self.diverged[member] = field, spot

    def note_fault(self, field: int, kind: str, member: int, step: int) -> None:
        self._encoded = ""
        members = self.at_fault.setdefault((field, kind), {})
        members[member] = min(step, members.get(member, step))
        if len(members) > KEPT:
            del members[max(members)]

    def encode(self) -> str:
        """As text, for a worker's reply and a checkpoint's manifest."""
        self._encoded = self._encoded or self._encode()
        return self._encoded

    def _encode(self) -> str:
        spreads = [[*channel, list(_telling(each).items())] for channel, each in self.spreads.items()]
        faults = [[*key, list(members.items())] for key, members in self.at_fault.items()]
        packed = msgpack.packb([spreads, list(self.diverged.items()), faults])
        return base64.b64encode(zlib.compress(packed, 1)).decode()

    @classmethod
    def merged(cls, encoded: Iterable[str]) -> Self:
        """All that some encoded pieces of evidence say. An empty text says nothing."""
        evidence = cls()
        for text in filter(None, encoded):
            spreads, diverged, faults = msgpack.unpackb(zlib.decompress(base64.b64decode(text)))
            for number, channel, members in spreads:
                for member, (low, high, last) in members:
                    evidence._widen((number, channel), member, Spread(Spot(*low), Spot(*high), last))
            for member, (number, spot) in diverged:
                evidence.note_divergence(member, number, Spot(*spot))
            for number, kind, members in faults:
                for member, step in members:
                    evidence.note_fault(number, kind, member, step)
        return evidence


def _telling(spreads: dict[int, Spread]) -> dict[int, Spread]:
    """The first members, which show what is usual, and the most extreme ones, which may be wild."""
    first = sorted(spreads)
    lowest = sorted(first, key=lambda member: spreads[member].low.value)
    highest = sorted(first, key=lambda member: -spreads[member].high.value)
    return {member: spreads[member] for member in sorted({*first[:KEPT], *lowest[:KEPT], *highest[:KEPT]})}
