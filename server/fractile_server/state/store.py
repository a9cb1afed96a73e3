"""The banks and ledgers of a range of cells of one field."""

from collections import Counter

import numpy as np

from fractile_protocol.slices import Slice
from fractile_server.state.bank import StateArray
from fractile_server.state.chunks import (
    Chunk,
    Extent,
    bank_arrays,
    decode_records,
    encode_records,
    state_bytes,
)
from fractile_server.state.ledger import Ledger, Mask, Record
from fractile_server.state.plan import CONTROLS, PLAIN, BankPlan, Span
from fractile_server.state.progress import Progress
from fractile_server.support.types import Floats

_SCANNED = 1 << 19  # cells at a time
_COMPARED = 64  # duplicates in a slice; and slices, after which only one in so many is looked at
_ROUNDING = 1e-6  # a rerun may sum in another order, or push float32


class Store:
    """Invariant: outside `load` ... `settle`, the banks hold exactly what the ledgers name, once each."""

    def __init__(self, field: int, plans: dict[str, BankPlan], owned: Span) -> None:
        self.field = field
        self.first, self.stop = owned
        self.banks = {name: StateArray(plan, owned) for name, plan in plans.items()}
        self.ledgers: dict[int, Ledger] = {}  # by the index of the step
        self.counted = 0  # values of the field itself
        self.duplicates = 0  # since this process started
        self.conflict = False  # a member has sent another value for a cell that it had delivered
        self._repeats = 0  # slices with duplicates
        self._skipped: Counter[int] = Counter()  # by step
        self._empty: dict[int, int] = {}  # by step with skips: cells with no value, once a member was whole
        self._plans = list(plans.values())
        self._plain = self.banks[PLAIN]
        self._others = [bank for bank in self.banks.values() if bank is not self._plain and bank.cells]
        self._records: dict[int, dict[Span, Record]] = {}

    @property
    def skipped(self) -> int:
        return self._skipped.total()

    def fold(self, member: int, step: int, piece: Slice, weights: Floats) -> Slice | None:
        """Count what is new in a slice that was checked. Returns that part of it."""
        ledger = self.ledgers.get(step)
        if ledger is None:
            ledger = self.ledgers[step] = Ledger(self.stop - self.first)
        _, _, start, ids, channels, rows = piece
        values = np.asarray(rows)
        count = values.shape[1]
        fresh = ledger.claim(member, channels, start - self.first, count, ids)
        if fresh is not None:
            places = np.flatnonzero(fresh)
            self.duplicates += count - len(places)
            if channels & 1 and not self.conflict:
                self._compare(step, piece, fresh)
            if (count := len(places)) == 0:
                return None
            ids = (places + start).astype(np.uint32) if ids is None else ids[places]
            start, values = 0, values.take(places, axis=1)
            piece = piece._replace(start=start, ids=ids, values=values)
        if channels & 1:
            skipped = self._plain.fold(step, start, ids, channels, values, weights)
            self.counted += count - skipped
            if skipped:
                self._skipped[step] += skipped
            if step in self._skipped and step not in self._empty and ledger.whole_members():
                self._empty[step] = self._scan(step)[1]
        for bank in self._others:
            bank.fold(step, start, ids, channels, values, weights)
        return piece

    def add_progress(self, progress: Progress) -> None:
        if len(self.ledgers) < len(self._plain.plan.steps):
            progress.add(None, CONTROLS in self.banks)
        for ledger in self.ledgers.values():
            progress.add(ledger, CONTROLS in self.banks)

    def dump(self, extent: Extent) -> Chunk:
        start, stop = (cell - self.first for cell in extent.cells)
        ledgers = [self.ledgers.get(step) for step in range(*extent.steps)]
        if not any(ledgers):
            return Chunk(extent, b"", b"")
        state = np.empty(state_bytes(self._plans, extent), np.uint8).data
        for bank, out in zip(self.banks.values(), bank_arrays(self._plans, extent, state), strict=True):
            bank.dump(extent.steps, extent.cells, out)
        return Chunk(
            extent, encode_records([each.record(start, stop) if each else None for each in ledgers]), state
        )

    def load(self, chunk: Chunk) -> None:
        """Take the cells that this store holds out of a chunk. Loading one twice is harmless."""
        extent = chunk.extent
        if len(chunk.state):
            saved = bank_arrays(self._plans, extent, chunk.state)
            for bank, array in zip(self.banks.values(), saved, strict=True):
                bank.load(extent.steps, extent.cells, array)
        span = extent.first_cell - self.first, extent.stop_cell - self.first
        for step, record in decode_records(extent, chunk.ledger).items():
            self._records.setdefault(step, {})[span] = record

    def settle(self) -> None:
        """Build the ledgers, once every chunk is loaded."""
        while self._records:
            step, records = self._records.popitem()
            self.ledgers[step] = Ledger.from_records(self.stop - self.first, records)

    def recount(self) -> None:
        """Work out the tallies of a store that was loaded."""
        self.counted, self._skipped, self._empty = 0, Counter(), {}
        for step, ledger in self.ledgers.items():
            counted, empty = self._scan(step)
            self.counted += counted
            if skipped := ledger.delivered() - counted:
                self._skipped[step] = skipped
                if ledger.whole_members():
                    self._empty[step] = empty

    def has_gaps(self) -> bool:
        """Whether some cell has values from only a part of the members. A mask that all share leaves none.

        With such a mask every member skips just the empty cells, so the tallies tell without a scan.
        """
        for step, empty in self._empty.items():
            ledger = self.ledgers[step]
            whole = ledger.whole_members()
            if not empty * whole <= self._skipped[step] <= empty * (whole + len(ledger.partial)):
                return True
        return False

    def _scan(self, step: int) -> tuple[int, int]:
        """The values that are counted at a step, and the cells that have none."""
        counted = empty = 0
        for start in range(self.first, self.stop, _SCANNED):
            cells = start, min(start + _SCANNED, self.stop)
            counts = self._plain.read((step, step + 1), (0, 1), cells, "count")
            counted += int(counts.sum())
            empty += int((counts == 0).sum())
        return counted, empty

    def _compare(self, step: int, piece: Slice, fresh: Mask) -> None:
        """The first value is gone, but a second one outside the cell's extrema must differ from it."""
        self._repeats += 1
        if self._repeats > _COMPARED and self._repeats % _COMPARED:  # ghost cells come in every slice
            return
        places = np.flatnonzero(~fresh)
        places = places[:: -(-len(places) // _COMPARED)]
        cells = places + piece.start if piece.ids is None else piece.ids[places].astype(np.int64)
        low, high = (self._plain.read((step, step + 1), (0, 1), cells, end).ravel() for end in ("min", "max"))
        values = piece.values[0][places]
        with np.errstate(all="ignore"):
            slack = _ROUNDING * np.maximum(abs(low), abs(high))
            self.conflict = bool(
                (((values < low - slack) | (values > high + slack)) & np.isfinite(values)).any()
            )
