"""Which members are done, from the ledgers of all fields, steps and workers."""

from dataclasses import dataclass
from functools import reduce
from operator import or_

from fractile_server.state.ledger import Ledger


@dataclass
class Progress:
    """Bitmaps of members by number. -1 stands for all members, until a ledger has been added."""

    everything: int = -1  # those that have delivered every cell of every field and step
    controlled: int = -1  # those that have delivered all of the fields that have controls
    high_fidelity: int = 0  # those that have delivered a value of a field itself, not just of a control

    def add(self, ledger: Ledger | None, has_controls: bool) -> None:
        whole = reduce(or_, ledger.whole.values(), 0) if ledger else 0
        self.everything &= whole
        if has_controls:
            self.controlled &= whole
        if ledger:
            for channels, members in ledger.whole.items():
                self.high_fidelity |= members if channels & 1 else 0
            for member, coverage in ledger.partial.items():
                self.high_fidelity |= (coverage.channels & 1) << member

    def merge(self, other: "Progress") -> None:
        self.everything &= other.everything
        self.controlled &= other.controlled
        self.high_fidelity |= other.high_fidelity

    @property
    def done(self) -> int:
        """A member that pushes nothing but controls owes only the fields that have some."""
        return self.everything | (max(self.controlled, 0) & ~self.high_fidelity)
