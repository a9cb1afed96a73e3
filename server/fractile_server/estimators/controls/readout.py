"""From the rows of some cells to the blocks of their summary."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import combinations_with_replacement

import numpy as np
from numpy.typing import NDArray

from fractile.multifidelity.summary import Blocks, Floats, agreement, quantile_error, stepped
from fractile_server.estimators.accumulator import Accumulator
from fractile_server.estimators.controls.layout import (
    COMOMENT_ROWS,
    HALF,
    MOMENT_ROWS,
    SPLIT,
    UNMIRRORED,
    PairGroup,
    StateLayout,
)
from fractile_server.estimators.core.packing import COUNT

CONFIDENCES = (0.8, 0.5)
"""Of the intervals that give a quantile's standard error. A wider one would lean on the extremes."""

Words = NDArray[np.uint64]
_Take = Callable[[int, int], Words]  # so many rows from a first one, as (blocks, rows, width)


class Readout:
    """Reads cells `start` to `stop` - 1 of a state (blocks, rows, width). The caller silences NumPy."""

    def __init__(self, layout: StateLayout, state: Floats, start: int, stop: int) -> None:
        width = state.shape[2]
        self._layout, self._names = layout, layout.names
        self._state = state[start // width : -(-stop // width)].view(np.uint64)
        self._cells = slice(start % width, start % width + stop - start)
        self._orders = [layout.names.nearest(order) for order in layout.summary.orders]
        self._mirrors = [layout.names.mirrors[place] for place in self._orders]
        self._channels: dict[int, tuple[Floats, Floats, Floats]] = {}  # by first row

    def moments(self, *, repeats: bool = False) -> Blocks:
        """The blocks that need no quantile, which are all that the mean needs.

        A group of one control whose pairs are those of the joint group is never fitted. It gets only its
        count, unless `repeats` is true.
        """
        layout, summary = self._layout, self._layout.summary
        count, sums = self._count(self._take, layout.field), self._reals(self._take, layout.field + 1, 4)
        blocks = _moment_blocks("field", count, [sums], {})
        variance = sums[1] / count
        blocks["field.skewness"] = sums[2] / count / variance / np.sqrt(variance)
        gaps = self._rows(self._take, layout.gaps, (summary.controls + 2) // 2)
        blocks["gaps"] = _counters(gaps)[: summary.controls + 1]
        for pairs, take in self._groups():
            if take == self._take and pairs is not layout.joint and not repeats:
                blocks[f"{pairs.group.name}.count"] = blocks["joint.count"]
                continue
            channels = [self._reals(take, first + len(self._names.quantiles), 4) for first in pairs.channels]
            twos = {two: self._reals(take, first, len(COMOMENT_ROWS)) for two, first in pairs.twos.items()}
            blocks |= _moment_blocks(pairs.group.name, self._count(take, pairs.channels[0]), channels, twos)
        for batch, first in zip(summary.batches, layout.batches, strict=True):
            name, count = summary.batch_name(batch), self._count(self._take, first)
            rows = 2 * len(batch)
            if count.any():
                sums = _blank(self._reals(self._take, first + 1, rows), count)
            else:
                sums = np.broadcast_to(np.nan, (rows, len(count)))
            blocks |= {f"{name}.count": count, f"{name}.mean": sums[::2], f"{name}.scatter": sums[1::2]}
        return {name: np.atleast_2d(block) for name, block in blocks.items()}

    def everything(self, matched: bool) -> Blocks:
        """All the blocks. Those of the field's own quantiles are NaN unless this state tracks them."""
        layout, blocks = self._layout, self.moments(repeats=True)
        if layout.field_quantiles is None:
            unknown = np.full((len(self._orders), self._cells.stop - self._cells.start), np.nan)
            blocks |= {"field.quantile": unknown, "field.error": unknown, "field.range": unknown[[0, 0]]}
        else:
            read = partial(self._read, self._take, layout.field_quantiles)
            blocks |= field_blocks(partial(read, orders=layout.summary.orders))
        for rows, take in self._groups():
            name = rows.group.name
            falls = blocks[f"{name}.covariance"][: len(rows.channels)] < 0
            blocks |= self._group_quantiles(rows, take, blocks[f"{name}.count"][0], falls & matched)
        extras = np.stack([self._read(self._take, first, "quantiles") for first in layout.extra_quantiles], 1)
        return blocks | {
            "extra.quantile": extras[self._orders],
            "extra.mirrored_quantile": extras[self._mirrors],
        }

    def _group_quantiles(
        self, rows: PairGroup, take: _Take, count: Floats, falls: NDArray[np.bool_]
    ) -> Blocks:
        """`falls` (channels, cells) says where a channel is read at the mirrored orders."""
        names, size = self._names, len(rows.channels)

        def matched(channel: int, by_order: Floats) -> Floats:
            return np.where(falls[channel], by_order[self._mirrors], by_order[self._orders])

        channels = [self._channel(take, first, count) for first in rows.channels]
        quantiles, errors, below = (
            [matched(channel, by_order) for channel, by_order in enumerate(kind)]
            for kind in zip(*channels, strict=True)
        )
        together = np.empty((len(self._orders), size, size, len(count)))
        unmirrored = self._rows(self._take, self._layout.flags, 1)[0] & UNMIRRORED > 0
        for i in range(size):
            together[:, i, i] = below[i]
        for (i, j), first in rows.twos.items():
            counters = _counters(self._rows(take, first + len(COMOMENT_ROWS), len(names.orders)))
            same, crossed = counters[::2], np.where(unmirrored, np.nan, counters[1::2])
            together[:, i, j] = together[:, j, i] = matched(i, np.where(falls[i] == falls[j], same, crossed))
        each = np.stack(below, axis=1)
        scatter = together - each[:, :, None] * each[:, None] / (count - 1)  # the first pair has no events
        blocks = {
            "quantile": np.stack(quantiles, 1),
            "error": np.stack(errors, 1),
            "agreement": agreement(scatter),
        }
        return {f"{rows.group.name}.{name}": block for name, block in blocks.items()}

    def _channel(self, take: _Take, first: int, count: Floats) -> tuple[Floats, Floats, Floats]:
        """A paired channel's quantiles, their errors and the counts below them, at all the tracked orders."""
        if first not in self._channels:
            names, read = self._names, partial(self._read, take, first)
            quantiles = read("quantiles")
            errors = quantile_error(quantiles, partial(read, "interval"), CONFIDENCES, ties=True)
            events = self._rows(take, first + len(names.quantiles) + len(MOMENT_ROWS), len(names.events))
            counters = _counters(events)
            errors[:, stepped(counters[0], count)] = 0
            self._channels[first] = quantiles, errors, counters[2:]
        return self._channels[first]

    def _groups(self) -> Iterator[tuple[PairGroup, _Take]]:
        """Each group with the function that takes its rows. Until a cell is split, they are the joint's."""
        layout, joint = self._layout, self._layout.joint
        yield joint, self._take
        flags = self._take(layout.flags, 1).copy()
        for channel, own in enumerate(layout.singles, 1):
            in_joint = flags & (SPLIT | 1 << channel) == 1 << channel
            if in_joint.all():
                firsts = [joint.channels[0], joint.channels[channel]]
                yield PairGroup(own.group, firsts, {(0, 1): joint.twos[0, channel]}), self._take
            else:
                yield own, partial(self._take_single, channel - 1, in_joint)

    def _take(self, first: int, rows: int) -> Words:
        return self._state[:, first : first + rows]

    def _take_single(self, control: int, in_joint: NDArray[np.bool_], first: int, rows: int) -> Words:
        source = self._layout.sources[control][first - self._layout.singles[control].channels[0]]
        return np.where(in_joint, self._take(source, rows), self._take(first, rows))

    def _rows(self, take: _Take, first: int, rows: int) -> Words:
        """A copy of some rows, as (rows, cells)."""
        taken = take(first, rows)
        # NumPy copies a short row much faster as one item.
        items = np.ascontiguousarray(taken.view(f"V{8 * taken.shape[2]}")[..., 0].T)
        return items.view(np.uint64)[:, self._cells]

    def _reals(self, take: _Take, first: int, rows: int) -> Floats:
        return self._rows(take, first, rows).view(np.float64)

    def _count(self, take: _Take, first: int) -> Floats:
        return np.asarray(self._rows(take, first, 1)[0].view(np.int64) & COUNT.mask, dtype=np.float64)

    def _read(
        self,
        take: _Take,
        first: int,
        name: str,
        confidence: float = 0.95,
        orders: tuple[float, ...] | None = None,
    ) -> Floats:
        """A map of the quantile estimator whose rows begin at `first`."""
        state = take(first, len(self._names.quantiles)).view(np.float64)
        reader = Accumulator(self._names.config, 1)
        return reader.read(state, self._cells.start, self._cells.stop, name, orders, confidence)


def field_blocks(read: Callable[..., Floats]) -> Blocks:
    """The blocks of the field's own quantiles. `read(name, confidence=...)` gives a map as (rows, cells)."""
    quantiles = read("quantiles")
    error = quantile_error(
        quantiles, lambda level: read("interval", confidence=level), CONFIDENCES, ties=False
    )
    return {
        "field.quantile": quantiles,
        "field.error": error,
        "field.range": np.vstack([read("min"), read("max")]),
    }


def _moment_blocks(
    name: str, count: Floats, channels: list[Floats], twos: dict[tuple[int, int], Floats]
) -> Blocks:
    """`channels` has the `MOMENT_ROWS` of each channel, and `twos` the `COMOMENT_ROWS` of each two."""
    places = list(combinations_with_replacement(range(len(channels)), 2))
    products, squares = np.empty((2, len(places), len(count)))
    share = 1 / np.where(count > 1, count - 1, np.nan)
    variances = [sums[1] / count for sums in channels]
    for row, (i, j) in enumerate(places):
        second, fourth = channels[i][1::2] if i == j else twos[i, j][::3]
        np.multiply(second, share, out=products[row])
        np.multiply(fourth - channels[i][1] * variances[j], share, out=squares[row])
        if i == j:
            np.maximum(squares[row], 0, out=squares[row])
    return {
        f"{name}.count": count,
        f"{name}.mean": _blank(np.array([sums[0] for sums in channels]), count),
        f"{name}.covariance": products,
        f"{name}.square_covariance": squares,
    }


def _blank(values: Floats, count: Floats) -> Floats:
    return values if count.all() else np.where(count > 0, values, np.nan)


def _counters(words: Words) -> Floats:
    """The two counters of each row, as twice as many rows."""
    halves = np.stack([words & (1 << HALF) - 1, words >> HALF], axis=1)
    return halves.view(np.int64).reshape(2 * len(words), -1).astype(np.float64)
