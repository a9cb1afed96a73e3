"""A few numbers for each slice that was counted, which show whether a rerun sends the same values again."""

from collections.abc import Callable
from typing import Any, NamedTuple

from fractile_protocol.slices import Slice
from fractile_server.state.plan import Span

ROUNDING = 1e-6  # a rerun may sum in another order, or push float32


class Scan(NamedTuple):
    """What one pass finds in some values. With no finite one, `low` is inf and `high` is -inf."""

    low: float
    high: float
    total: float  # of the finite values
    missing: int  # NaN or infinite
    infinite: int


Fingerprint = tuple[Scan, int, float]  # also the cell in its middle, and the value there


class Fingerprints:
    """Holds at most `most`. `complete` gives the bitmap of the members that owe this store nothing."""

    def __init__(self, most: int, complete: Callable[[], int]) -> None:
        self._most, self._complete = most, complete
        # By step, by member, and by the slice's first cell and number of cells.
        self._steps: dict[int, dict[int, dict[Span, Fingerprint]]] = {}
        self._count = 0

    def note(self, member: int, step: int, piece: Slice, scan: Scan) -> None:
        values = piece.values[0]
        middle = len(values) // 2
        found = scan, piece.cell(middle), float(values[middle])
        self._put(member, step, (piece.cell(0), len(values)), found)

    def differs(self, member: int, step: int, piece: Slice, scan: Scan) -> bool:
        """Whether a slice whose cells were all counted before is known to have had other values then."""
        known = self._steps.get(step, {}).get(member, {})
        values = piece.values[0]
        if same_cut := known.get((piece.cell(0), len(values))):
            before, cell, value = same_cut
            if cell == piece.cell(len(values) // 2):
                slack = ROUNDING * max(abs(before.low), abs(before.high))
                return (
                    before.missing != scan.missing
                    or abs(before.low - scan.low) > slack
                    or abs(before.high - scan.high) > slack
                    or abs(before.total - scan.total) > slack * len(values)
                    or abs(value - float(values[len(values) // 2])) > slack
                )
        # The ranks or the workers split the cells otherwise now, so only single cells can be compared.
        for before, cell, value in known.values():
            place = piece.place(cell)
            slack = ROUNDING * max(abs(before.low), abs(before.high))
            if place is not None and abs(value - float(values[place])) > slack:
                return True
        return False

    def record(self, step: int, cells: Span) -> list[Any]:
        """Those of the slices whose middle is among some cells, as a checkpoint holds them."""
        return [
            [member, *cut, *fingerprint]
            for member, cuts in self._steps.get(step, {}).items()
            for cut, fingerprint in cuts.items()
            if cells[0] <= fingerprint[1] < cells[1]
        ]

    def load(self, step: int, cells: Span, record: list[Any]) -> None:
        for member, first, count, scan, cell, value in record:
            if cells[0] <= cell < cells[1]:
                self._put(member, step, (first, count), (Scan(*scan), cell, value))

    def _put(self, member: int, step: int, cut: Span, fingerprint: Fingerprint) -> None:
        self._steps.setdefault(step, {}).setdefault(member, {})[cut] = fingerprint
        self._count += 1
        if self._count > self._most:
            self._thin()

    def _thin(self) -> None:
        """Keep half. Members that still owe values come first, since they are the ones that are run again.

        Each of those keeps its latest steps, where a divergence shows. Of the others, the newest stay.
        """
        complete, ranked = self._complete(), []
        depth: dict[int, int] = {}
        for step in sorted(self._steps, reverse=True):
            for member, cuts in self._steps[step].items():
                depth[member] = depth.get(member, 0) + 1
                rank = (1, -member) if complete >> member & 1 else (0, depth[member])
                ranked.append((rank, step, member, cuts))
        self._steps, self._count = {}, 0
        for _, step, member, cuts in sorted(ranked, key=lambda item: item[0]):
            if self._count + len(cuts) <= self._most // 2:
                self._steps.setdefault(step, {})[member] = cuts
                self._count += len(cuts)
