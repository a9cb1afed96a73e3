"""Exactly which members each cell of the sensitivity bank has counted. Its fit is wrong with any others.

The ledger says who has delivered a value to a cell, and `Absences` says whose value was skipped.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import msgpack
import numpy as np
from numpy.typing import NDArray

from fractile_protocol.slices import Ids
from fractile_server.state.absences import Absences, Cells, decode_sets, encode_sets
from fractile_server.state.ledger import Ledger, from_bytes
from fractile_server.state.plan import BankPlan, Span
from fractile_server.support.types import Buffer


class MemberSets(NamedTuple):
    """The members that some cells have counted at one step. Cell i belongs to the group `groups[i]`."""

    groups: NDArray[np.intp]
    counted: list[int | None]  # a bitmap for each group, or None if its absent members were forgotten
    gaps: list[bool]  # whether each group has skipped a member


class Membership:
    """Keeps the absences of one bank over the cells that a store owns, and joins them with the ledgers."""

    def __init__(self, plan: BankPlan, owned: Span) -> None:
        self._plan = plan
        self._first_cell = owned[0]
        self._first, self._stop = plan.cell_span(owned)  # positions in the bank
        self._absences: dict[int, Absences] = {}  # by the index of each step at which a value was skipped

    def note_skipped(self, member: int, step: int, start: int, ids: Ids | None, values: NDArray[Any]) -> None:
        """Note the cells of a slice, just folded, where the member's values are not finite."""
        first, last = self._plan.step_span((step, step + 1))
        if first == last:
            return
        places = np.flatnonzero(~np.isfinite(values))
        positions = places + start if ids is None else ids[places].astype(np.int64)
        if (chosen := self._plan.ids) is not None:
            found = chosen.searchsorted(positions).clip(max=len(chosen) - 1)
            positions = found[chosen[found] == positions]
        if len(positions):
            self._at(step).add(member, positions - self._first)

    def record(self, step: int, cells: Span) -> list[Any] | None:
        """The absences of a range of cells, as a checkpoint holds them."""
        if step not in self._absences:
            return None
        start, stop = self._plan.cell_span(cells)
        return self._absences[step].record(start - self._first, stop - self._first)

    def load(self, step: int, first_cell: int, record: list[Any] | None) -> None:
        """Take in what `record` gave for a range of cells that starts at `first_cell`."""
        if record:
            origin, _ = self._plan.cell_span((first_cell, first_cell))
            self._at(step).load(origin - self._first, record)

    def encode(self, ledgers: Mapping[int, Ledger], steps: Span, cells: Span | Cells) -> bytes:
        """The member sets of some steps and cells, given as positions, for `decode_member_sets`."""
        positions = np.arange(*cells) if isinstance(cells, tuple) else cells
        found = (self._sets(ledgers.get(step), step, positions) for step in self._plan.steps[slice(*steps)])
        packed: bytes = msgpack.packb(
            [[sets.groups.astype("<i4").tobytes(), encode_sets(sets.counted), sets.gaps] for sets in found]
        )
        return packed

    def _at(self, step: int) -> Absences:
        if step not in self._absences:
            self._absences[step] = Absences(self._stop - self._first)
        return self._absences[step]

    def _sets(self, ledger: Ledger | None, step: int, positions: Cells) -> MemberSets:
        groups = np.zeros(len(positions), np.intp)
        if ledger is None:
            return MemberSets(groups, [0], [False])
        absent: list[int | None] = [0]
        if step in self._absences:
            groups, absent = self._absences[step].of(positions - self._first)
        cells = (positions if self._plan.ids is None else self._plan.ids[positions]) - self._first_cell
        start = int(cells.min())
        whole, partial = ledger.record(start, int(cells.max()) + 1)[:2]
        delivered = [sum(from_bytes(members) for channels, members in whole if channels & 1)] * len(absent)
        # A member that has delivered only some cells splits each group into those cells and the others.
        for member, channels, held in partial:
            if channels & 1:
                kinds, groups = np.unique(2 * groups + _covers(held, cells - start), return_inverse=True)
                delivered = [delivered[kind // 2] | (kind % 2) << member for kind in kinds.tolist()]
                absent = [absent[kind // 2] for kind in kinds.tolist()]
        counted = [None if out is None else came & ~out for came, out in zip(delivered, absent, strict=True)]
        return MemberSets(groups, counted, [out != 0 for out in absent])


def _covers(held: list[int] | bytes, cells: Cells) -> NDArray[np.bool_]:
    """Which cells a member has delivered, given as the edges of ranges or as a bitmap."""
    if isinstance(held, bytes):
        return np.unpackbits(np.frombuffer(held, np.uint8), bitorder="little")[cells].astype(np.bool_)
    inside: NDArray[np.bool_] = np.searchsorted(held, cells, side="right") % 2 == 1
    return inside


def decode_member_sets(packed: Buffer) -> list[MemberSets]:
    """One item for each step."""
    return [
        MemberSets(np.frombuffer(groups, "<i4").astype(np.intp), decode_sets(counted), gaps)
        for groups, counted, gaps in msgpack.unpackb(packed)
    ]
