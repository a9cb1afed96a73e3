"""The rows of the state of a field's controls, and which updates a member makes to them.

The state is made of parts. Each takes in the members that bring certain channels to a cell:

| Part | Members | Keeps |
|---|---|---|
| field | Those with the field | Moments. Its quantiles are those of the field's plain state |
| joint | Those with the field and every control that was ever paired in the cell | A `PairGroup` |
| with_z0, ... | With several controls: those with the field and that control | A `PairGroup` |
| extra_z0_z1, ... | Those without the field and with exactly these controls | Means and variances |
| extra:z0, ... | Those without the field and with that control | Quantiles |

Pairs and extra runs share no row, so the way that they interleave changes nothing. While all the pairs of a
cell bring the same controls, the groups with_z0, ... would repeat rows of the joint group. They are left
empty until a pair differs, and are then copied from it. The names of the rows are a stored format.
"""

import math
from collections.abc import Sequence
from enum import IntEnum
from itertools import combinations
from typing import NamedTuple

from fractile.multifidelity.summary import Group, Layout, mirror_of
from fractile_server.estimators.accumulator import Accumulator
from fractile_server.estimators.core.config import EstimatorConfig

# The bits of a cell's flags row, and of the key that decides which parts take in a member at that cell.
FIELD = 1  # bit c is channel c
CONTROLS = 0b1111110  # in the flags: the controls that were ever paired
SPLIT = 1 << 8  # the groups of single controls are in use
JOINT = 1 << 9  # in a key: the member belongs to the joint group
UNMIRRORED = 1 << 10  # in the flags: pairs came before counts at mirrored orders were kept

MOMENT_ROWS = ("mean", "m2", "m3", "m4")
COMOMENT_ROWS = ("c11", "c21", "c12", "c22")  # cpq is the sum of left^p · right^q, about their means
HALF = 32  # bits of a counter; a row holds two


class Update(IntEnum):
    COUNT = 0
    MEAN_AND_VARIANCE = 1
    FOUR_MOMENTS = 2
    EVENTS = 3
    COMOMENTS = 4
    QUANTILES = 5


class Operation(NamedTuple):
    """One update. It writes the rows from `own`, and reads those from `left` and `right`."""

    update: Update
    own: int
    left: int
    right: int
    left_channel: int
    right_channel: int


class Part(NamedTuple):
    """Adjacent rows, which take in a member whose `key & mask == wanted`."""

    mask: int
    wanted: int
    first_row: int
    stop_row: int
    first_operation: int
    stop_operation: int


class PairGroup(NamedTuple):
    """The first row of each channel of a group, and of each two of its channels, by their places in it."""

    group: Group
    channels: list[int]
    twos: dict[tuple[int, int], int]


class RowNames:
    """The rows of a channel and of two channels. They depend on the orders alone, and so does the kernel.

    Attributes:
        orders: The field's orders and 1 − α for each, which a control that falls as the field rises needs.
        mirrors: For each of `orders`, the position of 1 − α.
    """

    def __init__(self, orders: Sequence[float]) -> None:
        lacking = (round(1 - order, 15) for order in orders if mirror_of(order, orders) is None)
        self.orders = tuple(sorted({*orders, *(min(max(a, 1e-15), math.nextafter(1, 0)) for a in lacking)}))
        self.mirrors = [self.nearest(1 - order) for order in self.orders]
        # The standard errors count on an efficient estimator, so the field's own choice is not followed.
        self.config = EstimatorConfig(self.orders, "rm-density", ("min", "max"))
        self.quantiles = Accumulator(self.config, 1).rows
        self.events = ("repeats", *(f"below:{order!r}" for order in self.orders[::2]))
        self.channel = (*self.quantiles, *MOMENT_ROWS, *self.events)
        self.two_channels = (*COMOMENT_ROWS, *(f"below:{order!r}" for order in self.orders))

    def nearest(self, order: float) -> int:
        return min(range(len(self.orders)), key=lambda place: abs(self.orders[place] - order))


class StateLayout:
    """Where everything is in the state of `summary.controls` controls.

    Attributes:
        field: The row of the field's count, which its moments follow.
        field_quantiles: The first row of the field's quantiles, if its plain state cannot supply them.
        batches: For each batch of the summary, the row of its count. Each control's mean and m2 follow.
        sources: For each group of a single control, the row of the joint group that each of its rows repeats.
    """

    def __init__(self, summary: Layout, track_field: bool) -> None:
        self.summary, self.names = summary, RowNames(summary.orders)
        self.rows: list[str] = []
        self.parts: list[Part] = []
        self.operations: list[Operation] = []
        self.flags = self._add("joint", ["flags"])
        self.gaps = self._add("gaps", summary.labels[::2])
        self._begun = len(self.rows)

        self.field = self._add_moments("field", [0], Update.FOUR_MOMENTS)
        self.field_quantiles = self._add_quantiles("field", 0) if track_field else None
        self._end_part(FIELD, FIELD)
        joint, *singles = summary.groups
        self.joint = self._add_group(joint, JOINT)
        self.singles = [self._add_group(one, SPLIT | FIELD | 2 << one.controls[0]) for one in singles]
        self.sources = [self._repeated_rows(one.controls[0] + 1) for one in singles]

        self.batches, self.extra_quantiles = [], []
        for batch in summary.batches:
            name, channels = summary.batch_name(batch), [control + 1 for control in batch]
            self.batches.append(self._add_moments(name, channels, Update.MEAN_AND_VARIANCE))
            self._end_part(FIELD | CONTROLS, sum(1 << channel for channel in channels))
        for channel in range(1, summary.controls + 1):
            self.extra_quantiles.append(self._add_quantiles("extra", channel))
            self._end_part(FIELD | 1 << channel, 1 << channel)

    def _add(self, prefix: str, names: Sequence[str]) -> int:
        self.rows += (f"{prefix}:{name}" for name in names)
        return len(self.rows) - len(names)

    def _apply(self, update: Update, own: int, left: int, channel: int) -> None:
        self.operations.append(Operation(update, own, left, left, channel, channel))

    def _end_part(self, mask: int, wanted: int) -> None:
        first_operation = self.parts[-1].stop_operation if self.parts else 0
        self.parts.append(
            Part(mask, wanted, self._begun, len(self.rows), first_operation, len(self.operations))
        )
        self._begun = len(self.rows)

    def _add_moments(self, name: str, channels: list[int], update: Update) -> int:
        count = self._add(name, ["count"])
        rows = MOMENT_ROWS if update == Update.FOUR_MOMENTS else MOMENT_ROWS[:2]
        for channel in channels:
            self._apply(update, self._add(f"{name}:{self.summary.labels[channel]}", rows), count, channel)
        self._apply(Update.COUNT, count, count, 0)
        return count

    def _add_quantiles(self, name: str, channel: int) -> int:
        first = self._add(f"{name}:{self.summary.labels[channel]}", self.names.quantiles)
        self._apply(Update.QUANTILES, first, first, channel)
        return first

    def _add_group(self, group: Group, key: int) -> PairGroup:
        """Each update reads what the later ones write, so their order matters."""
        names, channels, labels = self.names, group.channels, self.summary.labels
        firsts = [self._add(f"{group.name}:{labels[channel]}", names.channel) for channel in channels]
        twos = {}
        for i, j in combinations(range(len(channels)), 2):
            left, right = channels[i], channels[j]
            twos[i, j] = self._add(f"{group.name}:{labels[left]}*{labels[right]}", names.two_channels)
            self.operations.append(Operation(Update.COMOMENTS, twos[i, j], firsts[i], firsts[j], left, right))
        for first, channel in zip(firsts, channels, strict=True):
            self._apply(Update.EVENTS, first + names.channel.index(names.events[0]), first, channel)
            self._apply(Update.FOUR_MOMENTS, first + len(names.quantiles), first, channel)
            self._apply(Update.QUANTILES, first, first, channel)
        self._end_part(key, key)
        return PairGroup(group, firsts, twos)

    def _repeated_rows(self, channel: int) -> list[int]:
        joint, names = self.joint, self.names
        firsts = joint.channels[0], joint.channels[channel], joint.twos[0, channel]
        sizes = len(names.channel), len(names.channel), len(names.two_channels)
        return [row for first, size in zip(firsts, sizes, strict=True) for row in range(first, first + size)]
