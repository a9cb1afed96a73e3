"""Finds the members that lack values in cells where other members have some."""

from collections import Counter
from collections.abc import Iterable

from fractile_server.state.ledger import numbers


class Gaps:
    """Compares how many values the members lack at one step, once each has delivered all of a worker's cells.

    With a mask that all share, such as land, they all lack equally many.
    """

    def __init__(self, fewest: int | None, unknown: Iterable[int] = ()) -> None:
        """`unknown` members delivered a part of the cells before a restart, so their count is lost."""
        self._unknown = set(unknown)
        self._fewest = fewest  # that any member has lacked, if one has delivered all the cells
        self._best = 0  # a bitmap of the members that lack so few
        self._running: Counter[int] = Counter()

    def note(self, member: int, lacking: int, whole: bool) -> list[int]:
        """Add the values that a slice lacks. Returns the members that this shows to be at fault."""
        if member in self._unknown:
            return []
        self._running[member] += lacking
        if not whole:
            return []
        lacking, worse = self._running.pop(member), []
        if self._fewest is not None and lacking > self._fewest:
            return [member]
        if lacking != self._fewest:
            worse, self._fewest, self._best = numbers(self._best), lacking, 0
        self._best |= 1 << member
        return worse
