"""The compiled loop that folds a member's channels into the state of the controls.

It follows the tables of a `StateLayout`, so one compilation serves any number of controls. Cells are taken in
runs. A part that takes in all the cells of an aligned run is updated in place. Otherwise its cells are lined
up in a scratch block, updated there and copied back.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import register_jitable

from fractile_server.estimators.compiler.kernel import Kernel, compile_loop
from fractile_server.estimators.controls.layout import (
    CONTROLS,
    FIELD,
    HALF,
    JOINT,
    SPLIT,
    RowNames,
    StateLayout,
    Update,
)
from fractile_server.estimators.controls.updates import build_updates
from fractile_server.estimators.simd.cpu import LANES
from fractile_server.estimators.simd.intrinsics import (
    double_at,
    fetch_line,
    id_at,
    set_double,
    set_word,
    single_at,
    stack,
    word_at,
)
from fractile_server.estimators.simd.loops import RUN

_helper: Callable[[Callable[..., Any]], Callable[..., Any]] = register_jitable  # compiled with its caller

_CHANNELS = (FIELD | CONTROLS).bit_length()
_VALUE_WORDS = _CHANNELS * RUN
_FLAGS_ROW, _GAPS_ROW, _JOINT_PART = 0, 1, 1  # as `StateLayout` puts them

_TABLE = types.Array(types.int64, 2, "C", readonly=True)
_SIGNATURE = types.void(
    types.Array(types.float64, 3, "C"),
    types.int64,
    types.Array(types.uint32, 1, "C", readonly=True, aligned=False),
    types.Array(types.uint8, 2, "C", readonly=True),
    types.int64,
    types.int64,
    _TABLE,
    _TABLE,
    _TABLE,
    types.Array(types.float64, 1, "C"),
)

# `build` binds these for each set of orders, in a copy of this module's globals.
add_count: Any = None
add_mean_and_variance: Any = None
add_four_moments: Any = None
add_events: Any = None
add_comoments: Any = None
add_quantiles: Any = None


@cache
def build(orders: tuple[float, ...]) -> Kernel:
    """Compile the loop for the `orders` of some `RowNames`, or load it from the disk."""
    return compile_loop(_fold, _SIGNATURE, build_updates(RowNames(orders)), repr(("controls", orders)))


def tables(layout: StateLayout) -> tuple[Any, ...]:
    """The last four arguments of the loop: three tables of the layout, and room for the scratch block."""
    sources = np.array(layout.sources or np.empty((0, 0)), dtype=np.int64)
    room = np.empty(RUN * max(part.stop_row - part.first_row for part in layout.parts))
    return np.array(layout.parts, dtype=np.int64), np.array(layout.operations, dtype=np.int64), sources, room


def _fold(
    state: Any,
    start: int,
    ids: Any,
    raw: Any,
    size: int,
    sent: int,
    parts: Any,
    operations: Any,
    sources: Any,
    room: Any,
) -> None:
    """`raw` has the bytes of a row of values for each bit of `sent`. The caller has checked every bound."""
    _, height, width = state.shape
    origin, scratch = numba.int64(state.ctypes.data), numba.int64(room.ctypes.data)
    listed = numba.int64(ids.ctypes.data)
    count, row_bytes = raw.shape[1] // size, 8 * width
    block_bytes, shift = row_bytes * height, 0
    while 1 << shift < width:
        shift += 1
    values, lined_values = stack(_VALUE_WORDS), stack(_VALUE_WORDS)
    places, lined_places, keys = stack(RUN), stack(RUN), stack(RUN)
    for k in range(_VALUE_WORDS):  # a channel that was not sent counts as 0
        set_double(values, k, 0.0)

    done = 0
    while done < count:
        first = start + (id_at(listed, done) if ids.size else done)
        run = min(count - done, RUN)
        last = start + id_at(listed, done + run - 1) if ids.size else first + run - 1
        adjacent = width == LANES and last - first == run - 1
        if adjacent and first % LANES:
            run = min(run, -first % LANES)  # so that the next run is aligned
        elif adjacent and run > LANES:
            run -= run % LANES
        aligned = adjacent and first % LANES == 0 and run % LANES == 0
        for k in range(run):
            cell = start + id_at(listed, done + k) if ids.size else first + k
            set_word(places, k, origin + (cell >> shift) * block_bytes + 8 * (cell & width - 1))
        _load_values(raw, done, run, size, sent, values, keys)
        if sent & FIELD:
            _sort_pairs(run, sent, keys, places, row_bytes, parts, sources)
        in_any, in_all = 0, -1
        for k in range(run):
            in_any, in_all = in_any | word_at(keys, k), in_all & word_at(keys, k)

        for part in range(len(parts)):
            mask, wanted, first_row, stop_row = parts[part, 0], parts[part, 1], parts[part, 2], parts[part, 3]
            if in_any & wanted != wanted or in_all & mask & ~wanted:
                continue  # no cell of the run is in this part
            lined = 0  # cells in the scratch block; `pitch` and `stride` are the bytes of a row and a block
            if aligned and in_any & mask == in_all & mask:
                pitch, stride = row_bytes, block_bytes
                base, source, groups = word_at(places, 0), values, run // LANES
            else:
                lined = _line_up(run, mask, wanted, keys, places, values, lined_places, lined_values)
                pitch, stride = 8 * LANES, 8 * LANES * (stop_row - first_row)
                base, source, groups = scratch - first_row * pitch, lined_values, -(-lined // LANES)
                _copy(lined_places, groups * LANES, width, base, stride, first_row, stop_row, False)
            # The columns of the two tables are the fields of `Part` and of `Operation`.
            for at in range(parts[part, 4], parts[part, 5] if groups else 0):
                update, own = operations[at, 0], base + operations[at, 1] * pitch
                left, right = base + operations[at, 2] * pitch, base + operations[at, 3] * pitch
                left_values = source + 8 * RUN * operations[at, 4]
                right_values = source + 8 * RUN * operations[at, 5]
                operands = own, left, right, left_values, right_values, pitch, stride, groups
                if not lined:
                    _fetch_share(base + groups * stride, pitch, stride, groups, parts, part, at)
                if update == Update.QUANTILES:
                    add_quantiles(own, pitch, stride, left_values, groups, 1.0, values)
                elif update == Update.COMOMENTS:
                    add_comoments(operands)
                elif update == Update.EVENTS:
                    add_events(operands)
                elif update == Update.FOUR_MOMENTS:
                    add_four_moments(operands)
                elif update == Update.MEAN_AND_VARIANCE:
                    add_mean_and_variance(operands)
                else:
                    add_count(operands)
            _copy(lined_places, lined, width, base, stride, first_row, stop_row, True)
        done += run


@_helper
def _load_values(raw: Any, done: int, run: int, size: int, sent: int, values: int, keys: int) -> None:
    """Copy a run's values, with 0 for those that are not finite. Each key gets the bits of those that are."""
    for k in range(run):
        set_word(keys, k, 0)
    source = numba.int64(raw.ctypes.data) + size * done
    for channel in range(_CHANNELS):
        if sent >> channel & 1:
            target = values + 8 * RUN * channel
            for k in range(run):
                value = double_at(source, k) if size == 8 else single_at(source, k)
                finite = abs(value) < math.inf
                set_double(target, k, value if finite else 0.0)
                set_word(keys, k, word_at(keys, k) | finite << channel)
            source += raw.shape[1]


@_helper
def _sort_pairs(
    run: int, sent: int, keys: int, places: int, row_bytes: int, parts: Any, sources: Any
) -> None:
    """Add to each key whether the member is in the cell's joint group, and count the pairs that NaN broke."""
    for k in range(run):
        key, place = word_at(keys, k), word_at(places, k)
        lost = sent & ~key if key & FIELD else FIELD * (key != 0)
        for channel in range(_CHANNELS if lost else 0):
            gaps = place + (_GAPS_ROW + channel // 2) * row_bytes
            if lost >> channel & 1:
                set_word(gaps, 0, word_at(gaps, 0) + (1 << HALF * (channel % 2)))
        if key & FIELD and key & CONTROLS:
            flags = word_at(place + _FLAGS_ROW * row_bytes, 0)
            if flags & CONTROLS != key & CONTROLS:
                flags = _regroup(place, row_bytes, flags, key & CONTROLS, parts, sources)
                set_word(place + _FLAGS_ROW * row_bytes, 0, flags)
            set_word(keys, k, key | flags & SPLIT | JOINT * (flags & CONTROLS == key & CONTROLS))


@_helper
def _regroup(place: int, row_bytes: int, flags: int, brought: int, parts: Any, sources: Any) -> int:
    """Prepare a cell for a pair that brings other controls than its joint group has. Returns its new flags.

    A control that is new to the cell starts the joint group again. No member that is dropped then had that
    control, so the group ends up the same whatever the order of arrival.
    """
    if not flags & CONTROLS:
        return flags | brought
    for control in range(0 if flags & SPLIT else len(sources)):
        single = place + parts[_JOINT_PART + 1 + control, 2] * row_bytes
        for row in range(sources.shape[1] if flags & 2 << control else 0):
            set_word(single + row * row_bytes, 0, word_at(place + sources[control, row] * row_bytes, 0))
    if brought & ~flags:
        for row in range(parts[_JOINT_PART, 2], parts[_JOINT_PART, 3]):
            set_word(place + row * row_bytes, 0, 0)
    return flags | brought | SPLIT


@_helper
def _line_up(
    run: int,
    mask: int,
    wanted: int,
    keys: int,
    places: int,
    values: int,
    lined_places: int,
    lined_values: int,
) -> int:
    """List the places and values of the cells that a part takes in, and return their number."""
    lined = 0
    for k in range(run):
        if word_at(keys, k) & mask == wanted:
            set_word(lined_places, lined, word_at(places, k))
            for channel in range(_CHANNELS):
                set_double(lined_values, channel * RUN + lined, double_at(values, channel * RUN + k))
            lined += 1
    for k in range(lined, lined + -lined % LANES):  # spare lanes repeat a cell, and are thrown away
        set_word(lined_places, k, word_at(lined_places, 0))
        for channel in range(_CHANNELS):
            set_double(lined_values, channel * RUN + k, double_at(lined_values, channel * RUN))
    return lined


@_helper
def _copy(
    places: int, cells: int, width: int, base: int, stride: int, first_row: int, stop_row: int, back: bool
) -> None:
    """Copy some rows of the listed cells into the scratch block, or back from it."""
    for k in range(cells):
        place, lane = word_at(places, k), base + k // LANES * stride + 8 * (k % LANES)
        for row in range(first_row, stop_row):
            if back:
                set_word(place, row * width, word_at(lane, row * LANES))
            else:
                set_word(lane, row * LANES, word_at(place, row * width))


@_helper
def _fetch_share(ahead: int, pitch: int, stride: int, groups: int, parts: Any, part: int, at: int) -> None:
    """Prefetch a part's rows for the next run, a share of the blocks before each of its operations."""
    first, operations = parts[part, 4], parts[part, 5] - parts[part, 4]
    for group in range(groups * (at - first) // operations, groups * (at - first + 1) // operations):
        fetch_line(ahead + group * stride + _FLAGS_ROW * pitch)
        for row in range(parts[part, 2], parts[part, 3]):
            fetch_line(ahead + group * stride + row * pitch)
