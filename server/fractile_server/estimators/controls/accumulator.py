"""The state behind multifidelity maps: moments and quantiles of the pairs, and of the controls' extra runs.

Moments are sums of powers of the distance to a cell's first value. That value is part of the sample, so at
most a factor of the count is lost to cancellation, however far the values are from 0. Pairs and extra runs
share no row, so the way that they interleave changes nothing. The names of the rows are a stored format.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fractile.multifidelity.summary import Blocks, Floats, Group, Layout, Mask, agreement, stepped, upper
from fractile_protocol import limits
from fractile_server.estimators.controls.rows import Cells, Events, Repeats, Rows, Sums, Tracker
from fractile_server.estimators.core.config import EstimatorConfig

_PIECE = 8192  # cells at a time, so that temporaries stay small and in cache


class _Pairs:
    """The members of one group: every channel of the group is finite in each."""

    def __init__(
        self, names: list[str], group: Group, layout: Layout, config: EstimatorConfig, cells: int
    ) -> None:
        name, labels = group.name, [layout.labels[channel] for channel in group.channels]
        self.name, self.channels = name, group.channels
        first = len(names)
        self.moments = Sums(names, f"{name}:sum", [*labels, *(f"{label}^2" for label in labels)])
        self._origin = Rows(names, f"{name}:origin", labels)
        self.trackers = [Tracker(names, f"{name}:{label}", config, cells) for label in labels]
        self._events = Events(names, f"{name}:below", labels, layout.orders) if group.controls else None
        self._repeats = [Repeats(names, f"{name}:{label}") for label in labels if group.controls]
        self._span = slice(first, len(names))

    def clear(self, state: Floats, cells: Cells) -> None:
        block, lane = np.divmod(cells, state.shape[2])
        state[block, self._span, lane] = 0

    def add(self, state: Floats, cells: Cells, values: Floats) -> None:
        """`values` is (channels of the group, cells)."""
        if not len(cells):
            return
        fresh = self.moments.fresh(state, cells)
        if fresh.any():
            self._origin.put(state, cells[fresh], values[:, fresh])
        shifted = values - self._origin.get(state, cells)
        self.moments.add(state, cells, np.concatenate([shifted, shifted * shifted]))
        if self._events:
            # Against the quantiles as they were before this member, which are independent of it.
            running = np.stack([tracker.read(state, cells) for tracker in self.trackers], axis=1)
            self._events.add(state, cells, values <= running)  # never in a fresh cell, which reads NaN
        for repeats, tracker, channel in zip(self._repeats, self.trackers, values, strict=False):
            repeats.add(state, cells, channel, tracker.inside(state, cells, channel))
        for tracker, channel in zip(self.trackers, values, strict=True):
            tracker.add(state, cells, channel)

    def read(self, state: Floats, cells: Cells) -> Blocks:
        size = len(self.channels)
        count, means, scatter = self.moments.read(state, cells)
        covariance = scatter / np.where(count > 1, count - 1, np.nan)
        linear, mixed, squares = covariance[:size, :size], covariance[:size, size:], covariance[size:, size:]
        # About the mean m, a squared deviation is d² − 2md and a constant.
        twice = 2 * means[:size]
        cross = twice[:, None] * mixed
        squares = squares - cross - cross.swapaxes(0, 1) + twice[:, None] * twice[None] * linear
        diagonal = np.arange(size)
        squares[diagonal, diagonal] = np.maximum(squares[diagonal, diagonal], 0)
        quantiles = [tracker.read(state, cells) for tracker in self.trackers]
        errors = [
            tracker.error(state, cells, own, ties=bool(self._events))
            for tracker, own in zip(self.trackers, quantiles, strict=True)
        ]
        for repeats, error in zip(self._repeats, errors, strict=False):
            error[:, stepped(repeats.get(state, cells)[0], count)] = 0
        blocks = {
            "count": count,
            "mean": self._origin.get(state, cells) + means[:size],
            "covariance": upper(linear),
            "square_covariance": upper(squares),
            "quantile": np.stack(quantiles, axis=1),
            "error": np.stack(errors, axis=1),
        }
        if self._events:
            blocks["agreement"] = agreement(self._events.scatter(state, cells, count - 1))
        return {f"{self.name}.{name}": block for name, block in blocks.items()}


class _Extras:
    """The runs of controls without the field, in batches by the controls that they have."""

    def __init__(self, names: list[str], layout: Layout, config: EstimatorConfig, cells: int) -> None:
        self._layout = layout
        self._batches = []
        for batch in layout.batches:
            name, labels = layout.batch_name(batch), [layout.labels[control + 1] for control in batch]
            sums = Sums(names, f"{name}:sum", labels, crossed=False)
            self._batches.append((sums, Rows(names, f"{name}:origin", labels)))
        self.trackers = [Tracker(names, f"extra:{label}", config, cells) for label in layout.labels[1:]]

    def add(self, state: Floats, cells: Cells, values: Floats, present: Mask, bits: Cells) -> None:
        """`values` and `present` are (controls, cells); `bits` is `present` as a number, and never 0."""
        for number in np.flatnonzero(np.bincount(bits)):
            sums, origin = self._batches[number - 1]
            chosen = bits == number
            own, these = _where(chosen, cells, values[list(self._layout.batches[number - 1])])
            fresh = sums.fresh(state, own)
            if fresh.any():
                origin.put(state, own[fresh], these[:, fresh])
            sums.add(state, own, these - origin.get(state, own))
        for tracker, control, finite in zip(self.trackers, values, present, strict=True):
            if finite.any():
                tracker.add(state, cells, control)

    def read(self, state: Floats, cells: Cells) -> Blocks:
        blocks = {
            "extra.quantile": np.stack([tracker.read(state, cells) for tracker in self.trackers], axis=1)
        }
        for batch, (sums, origin) in zip(self._layout.batches, self._batches, strict=True):
            name = self._layout.batch_name(batch)
            blocks[f"{name}.count"], means, scatter = sums.read(state, cells)
            blocks[f"{name}.mean"] = origin.get(state, cells) + means
            blocks[f"{name}.scatter"] = np.einsum("iic->ic", scatter)
        return blocks


class ControlsAccumulator:
    """Folds a field and its controls into a state `(1, blocks, rows, width)`, laid out as an `Accumulator`'s.

    Attributes:
        rows: The names of the rows of the state.
        summary: The names of the rows that `read` gives.
    """

    def __init__(self, config: EstimatorConfig, controls: Sequence[str], cells: int) -> None:
        if not 1 <= len(controls) <= limits.CONTROLS:
            raise ValueError(f"a field has 1 to {limits.CONTROLS} controls, got {len(controls)}")
        # The standard errors count on an efficient estimator, so the field's own choice is not followed.
        tracked = EstimatorConfig(config.orders, "rm-density", ("min", "max"))
        self._layout = layout = Layout(len(controls), tracked.orders)
        names: list[str] = []
        self._field = _Pairs(names, Group("field", ()), layout, tracked, cells)
        self._joint, *self._singles = (
            _Pairs(names, group, layout, tracked, cells) for group in layout.groups
        )
        self._paired = Rows(names, "joint", ["controls"])
        self._gaps = Rows(names, "gaps", layout.labels)
        self._extras = _Extras(names, layout, tracked, cells)
        self._bits = 1 << np.arange(len(controls), dtype=np.int64)[:, None]
        self.rows = tuple(names)
        self.summary = layout.rows
        self.width = self._field.trackers[0].accumulator.width

    def prepare(self) -> None:
        """Compile or load all that `update` and `read` need, so that their first calls are not slow."""
        import fractile_server.estimators.controls.kernel  # noqa: F401

        self._field.trackers[0].accumulator.prepare()

    def update(
        self,
        state: Floats,
        start: int,
        ids: NDArray[np.uint32] | None,
        channels: int,
        values: NDArray[np.floating[Any]],
    ) -> None:
        """Fold in one member: a row of `values` for each bit of `channels`, the field being bit 0.

        Column i goes to cell `start + i`, or to `start + ids[i]` with strictly increasing `ids`.
        """
        count = values.shape[-1]
        if not 0 < channels < 2 << self._layout.controls or values.shape != (channels.bit_count(), count):
            raise ValueError(
                f"channels {channels:#b} and values of shape {values.shape} do not fit this field"
            )
        cells = start + (np.arange(count) if ids is None else ids.astype(np.int64))
        # The kernel checks no bounds.
        if len(cells) != count or (ids is not None and (cells[1:] <= cells[:-1]).any()):
            raise ValueError("ids must increase strictly, one for each value")
        self._check(state[0], *((int(cells[0]), int(cells[-1]) + 1) if count else (0, 0)))
        sent = np.array([channels >> channel & 1 for channel in range(self._layout.controls + 1)], dtype=bool)
        with np.errstate(all="ignore"):  # sums that overflow are reported when they are read
            for low in range(0, count, _PIECE):
                piece = cells[low : low + _PIECE]
                table = np.full((len(sent), len(piece)), np.nan)
                table[sent] = values[:, low : low + _PIECE]
                self._fold(state[0], piece, table, sent)

    def read(self, state: Floats, start: int, stop: int, name: str = "multifidelity") -> Floats:
        """The summary of cells start to stop - 1, as `(len(summary), stop - start)`."""
        if name != "multifidelity":
            raise ValueError(f"no map {name!r} is kept. Valid: multifidelity")
        self._check(state, start, stop)
        result = np.empty((len(self.summary), stop - start))
        field = self._field.trackers[0]
        with np.errstate(all="ignore"):  # cells without data read as NaN
            for low in range(start, stop, _PIECE):
                cells = np.arange(low, min(low + _PIECE, stop))
                blocks = self._extras.read(state, cells) | {"gaps": self._gaps.get(state, cells)}
                blocks["field.range"] = np.stack([field.read(state, cells, end) for end in ("min", "max")])
                for group in (self._field, self._joint, *self._singles):
                    blocks |= group.read(state, cells)
                result[:, low - start : low - start + len(cells)] = self._layout.pack(blocks)
        return result

    def _check(self, state: Floats, start: int, stop: int) -> None:
        if state.shape[1] != len(self.rows):
            raise ValueError(f"the state has {state.shape[1]} rows, not {len(self.rows)}")
        if not 0 <= start <= stop <= state.shape[0] * state.shape[2]:
            raise ValueError(f"cells {start}:{stop} are outside the state")

    def _fold(self, state: Floats, cells: Cells, values: Floats, sent: Mask) -> None:
        """`values` has a row for every channel, with NaN in those that were not `sent`."""
        finite = np.isfinite(values)
        bits = (finite[1:] * self._bits).sum(axis=0)
        if sent[0]:
            self._field.add(state, *_where(finite[0], cells, values[:1]))
            for single in self._singles:
                single.add(
                    state, *_where(finite[0] & finite[single.channels[1]], cells, values[single.channels])
                )
            self._fold_joint(state, *_where(finite[0] & (bits > 0), cells, values, finite, bits))
            lost = sent[:, None] & ~finite & finite[0]
            lost[0] = ~finite[0] & (bits > 0)
            if lost.any():
                self._gaps.put(state, cells, self._gaps.get(state, cells) + lost)
        self._extras.add(state, *_where(~finite[0] & (bits > 0), cells, values[1:], finite[1:], bits))

    def _fold_joint(self, state: Floats, cells: Cells, values: Floats, finite: Mask, bits: Cells) -> None:
        """The joint group has every control that was ever paired in the cell, so a new one starts it again.

        No member that is dropped then had that control: the group is the same whatever the order of arrival.
        """
        before = self._paired.get(state, cells)[0].astype(np.int64)
        after = before | bits
        grown = after != before
        if grown.any():
            self._joint.clear(state, cells[grown])
            self._paired.put(state, cells, after[None].astype(np.float64))
        self._joint.add(state, *_where(bits == after, cells, np.where(finite, values, 0.0)))


def _where(mask: Mask, *arrays: NDArray[Any]) -> Sequence[NDArray[Any]]:
    """The arrays, over the cells in `mask`."""
    return arrays if mask.all() else [array[..., mask] for array in arrays]
