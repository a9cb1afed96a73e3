"""The vector updates of the controls' state, apart from the quantiles, and their compilation.

Each takes three contexts: the rows that it writes, and those of a left and a right channel, which it only
reads. The channels carry the member's values. The first row of `left` has the count before this member.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from numba import types

from fractile_server.estimators.compiler.specialise import build_update
from fractile_server.estimators.controls.layout import HALF, MOMENT_ROWS, RowNames
from fractile_server.estimators.core.counts import Counts
from fractile_server.estimators.core.extrema import Extrema
from fractile_server.estimators.core.packing import COUNT
from fractile_server.estimators.core.statistic import UpdateContext
from fractile_server.estimators.quantiles.density import Density
from fractile_server.estimators.simd.intrinsics import GROUP, intrinsic, pointer_to
from fractile_server.estimators.simd.loops import WORD, Passes
from fractile_server.estimators.simd.vectors import REALS, Mask, Reals
from fractile_server.estimators.statistics.moments import Moments

_Update = Callable[[UpdateContext, UpdateContext, UpdateContext], None]
_LOW_HALF = (1 << HALF) - 1


def build_updates(names: RowNames) -> dict[str, Any]:
    """The intrinsics that the kernel calls, by the names that it uses."""
    density = Density(names.config)
    knots = [density.row(order) for order in names.orders]
    compiled = partial(_intrinsic, channel_rows=names.channel)
    return {
        "add_count": compiled(_count, ["count"]),
        "add_mean_and_variance": compiled(partial(_moments, "variance"), MOMENT_ROWS[:2]),
        "add_four_moments": compiled(partial(_moments, "kurtosis"), MOMENT_ROWS),
        "add_events": compiled(partial(_events, names, knots), names.events),
        "add_comoments": compiled(partial(_comoments, names, knots), names.two_channels),
        "add_quantiles": build_update([Counts(uneven=False, packed=True), Extrema(), density]),
    }


def _count(own: UpdateContext, left: UpdateContext, right: UpdateContext) -> None:
    own["count"] = (own["count"].bits() + 1).bits()


def _moments(highest: str, own: UpdateContext, left: UpdateContext, right: UpdateContext) -> None:
    own.before = COUNT.get(left).number()
    own.share = 1 / (own.before + 1)
    Moments((highest,)).update(own)


def _below(channel: UpdateContext, knots: list[str]) -> list[Mask]:
    """Whether the value is at most each running quantile. Those are from before it, and so independent."""
    started = COUNT.get(channel).number() > 0
    return [started & (channel.value <= channel[knot]) for knot in knots]


def _count_events(own: UpdateContext, row: str, events: Sequence[Mask]) -> None:
    """Add one or two events to the counters in the halves of a row."""
    words = own[row].bits()
    for half, event in enumerate(events):
        words += event.where_words(1 << HALF * half, 0)
    own[row] = words.bits()


def _events(
    names: RowNames, knots: list[str], own: UpdateContext, channel: UpdateContext, right: UpdateContext
) -> None:
    """Count the values below each quantile, and those that repeat the last one, as rounded values do.

    Values at the extremes are passed over, since the quantile estimator counts those ties itself. What is
    kept of the last value is a hash, in the upper half of the row.
    """
    below = _below(channel, knots)
    for place, row in enumerate(names.events[1:]):
        _count_events(own, row, below[2 * place : 2 * place + 2])
    value, words = channel.value, own["repeats"].bits()
    bits = (value + 0.0).bits()  # adding 0 turns −0 into 0
    hashed = (bits + (bits >> HALF)) & _LOW_HALF
    repeats = (words & _LOW_HALF) + hashed.number().equals((words >> HALF).number()).where_words(1, 0)
    inside = (value > channel["min"]) & (value < channel["max"])
    own["repeats"] = inside.where_words(repeats | hashed << HALF, words).bits()


def _comoments(
    names: RowNames, knots: list[str], own: UpdateContext, left: UpdateContext, right: UpdateContext
) -> None:
    """Move the central sums to the new means and add the member (Pébay's update, for two variables).

    For each order α, also count the members with the left channel at most its quantile α, and the right one
    at most its quantile α (lower half of the row) or 1 − α (upper half).
    """
    before = COUNT.get(left).number()
    share = 1 / (before + 1)
    x, y = left.value - left["mean"], right.value - right["mean"]
    dx, dy = x * share, y * share  # how far the means move
    x, y = x - dx, y - dy
    c11, c21, c12 = own["c11"], own["c21"], own["c12"]
    moved = before * dx * dy  # in this order, a first value whose square overflows gives 0
    own["c11"] = c11 + moved + x * y
    own["c21"] = c21 - dy * left["m2"] - dx * (2 * c11 + moved) + x * y * x
    own["c12"] = c12 - dx * right["m2"] - dy * (2 * c11 + moved) + x * y * y
    shifted = dy * (dy * left["m2"] - 2 * c21) + dx * (dx * right["m2"] - 2 * c12)
    own["c22"] = own["c22"] + shifted + (4 * c11 + moved) * dx * dy + (x * y) * (x * y)

    lefts, rights = _below(left, knots), _below(right, knots)
    for place, (order, mirror) in enumerate(zip(names.orders, names.mirrors, strict=True)):
        _count_events(own, f"below:{order!r}", [lefts[place] & rights[place], lefts[place] & rights[mirror]])


def _intrinsic(update: _Update, own_rows: Sequence[str], channel_rows: Sequence[str]) -> Any:
    """`update` over a run of cells, as a numba intrinsic that takes a tuple of eight integers.

    They are the addresses of the own, left and right rows; those of the left and right values; the bytes
    from row to row and from group to group of lanes; and the number of groups.
    """

    def emit(context: Any, outer: Any, signature: Any, arguments: Any) -> None:
        own, left, right, left_values, right_values, row_bytes, group_bytes, groups = (
            outer.extract_value(arguments[0], place) for place in range(8)
        )
        builder = Passes(outer.block, groups, {})

        def bind(address: Any, rows: Sequence[str], values: Any) -> UpdateContext:
            def pointer(row: str) -> Any:
                start = builder.add(address, builder.mul(row_bytes, WORD(rows.index(row))))
                return pointer_to(builder, start, REALS, builder.index, group_bytes)

            value = Reals(
                builder, builder.load(pointer_to(builder, values, REALS, builder.index, GROUP), align=8)
            )
            return UpdateContext(
                value,
                value.constant(1),
                lambda row: Reals(builder, reload=lambda: builder.load(pointer(row), align=8)),
                lambda row, new: builder.store(new.code, pointer(row), align=8),
                None,
            )

        update(
            bind(own, own_rows, left_values),
            bind(left, channel_rows, left_values),
            bind(right, channel_rows, right_values),
        )
        builder.finish(lambda *_: None)
        outer.position_at_end(builder.block)

    @intrinsic
    def run(typing: Any, operands: Any) -> Any:
        return types.void(types.UniTuple(types.int64, 8)), emit

    return run
