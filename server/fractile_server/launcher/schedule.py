"""Decides which member runs next, and which have had their last chance. No I/O here."""

import heapq
from collections import Counter
from collections.abc import Collection, Sequence

SPARE_RUNS = 10  # that a member gets for the server's faults; its own data may be what brings a worker down
UNDELIVERED = "exited with 0, but the server does not have all its fields and steps"
LOST = "was lost in a crash of the server"


class Schedule:
    """Each member is in one of: the queue, `running`, `ended`, `done`, `failed`.

    Only `audit` moves a member to `done`, on the server's word. A member that has to run again goes back to
    its place in the order: left to the end, those that tend to fail would arrive as a trend.
    """

    def __init__(self, order: Sequence[int], retries: int) -> None:
        self.order = order
        self.running: dict[int, int] = {}  # the count of incidents when each started
        self.ended: dict[int, tuple[str, int]] = {}  # its failure, and that count; the server is yet to say
        self.done: set[int] = set()
        self.failed: dict[int, str] = {}  # with the last cause
        self.unclean: dict[int, str] = {}  # done, though their command failed
        self.reruns = 0
        self.enough = False  # start none past the last that was started
        self._retries = retries
        self._places = {member: place for place, member in enumerate(order)}
        self._next = 0  # all places from here on are in the queue, unless done
        self._again: list[int] = []  # a heap of the earlier places that are
        self._reach = 0  # past the last place that was started, by this run or an earlier one
        self._charged: Counter[int] = Counter()
        self._spared: Counter[int] = Counter()
        self._incidents = 0

    @property
    def owed(self) -> list[int]:
        """The members that the maps lack. Stopping early excuses only those that never had their turn."""
        due = self.order[: self._reach] if self.enough else self.order
        return sorted(member for member in due if member not in self.done)

    @property
    def has_next(self) -> bool:
        while self._again and self.order[self._again[0]] in self.done:
            heapq.heappop(self._again)
        while self._next < len(self.order) and self.order[self._next] in self.done:
            self._next += 1
        return bool(self._again) or self._next < (self._reach if self.enough else len(self.order))

    @property
    def settled(self) -> bool:
        return not (self.running or self.ended or self.has_next)

    def start(self) -> int | None:
        if not self.has_next:
            return None
        if self._again:
            place = heapq.heappop(self._again)
            self.reruns += 1
        else:
            place, self._next = self._next, self._next + 1
            self._reach = max(self._reach, self._next)
        self.running[self.order[place]] = self._incidents
        return self.order[place]

    def end(self, member: int, failure: str) -> None:
        self.ended[member] = failure, self.running.pop(member)

    def incident(self) -> None:
        """The server or a worker was down, so what has been running is not to blame if it fails."""
        self._incidents += 1

    def audit(self, done: Collection[int], seen: Collection[int]) -> dict[int, str]:
        """Take the server's word, which must be newer than every `end`. Returns the new setbacks."""
        places = self._places
        self._reach = max([self._reach, *(places[member] + 1 for member in seen if member in places)])
        before, self.done = self.done, {m for m in done if m in places and m not in self.running}
        setbacks, queued = {}, set(self._again)
        for member in before - self.done:
            self.unclean.pop(member, None)
            if places[member] < self._next and places[member] not in queued:
                setbacks[member] = LOST
                self._set_back(member, LOST, blameless=True)
        for member, (failure, incidents) in self.ended.items():
            if member not in self.done:
                blameless = incidents != self._incidents
                setbacks[member] = failure or (LOST if blameless else UNDELIVERED)
                self._set_back(member, setbacks[member], blameless)
            elif failure:
                self.unclean[member] = failure
        self.ended.clear()
        for member in self.done & self.failed.keys():  # a run that was given up for lost has come through
            del self.failed[member]
        return setbacks

    def _set_back(self, member: int, cause: str, blameless: bool) -> None:
        (self._spared if blameless and self._spared[member] < SPARE_RUNS else self._charged)[member] += 1
        if self._charged[member] > self._retries:
            self.failed[member] = cause
        else:
            heapq.heappush(self._again, self._places[member])
