"""The compiled loops of the bookkeeping. Importing this module loads them."""

import math
from typing import Any

import numpy as np
from numba import types
from numpy.typing import NDArray

from fractile_server.jit import compiled


def _input(item: Any) -> Any:
    return types.Array(item, 1, "C", readonly=True)


_IDS, _TABLE = _input(types.uint32), types.uint32[::1]
_STEP, _STEPS = types.Array(types.uint64, 4, "C"), types.Array(types.uint64, 5, "C")
_at = np.uint64  # an index that numba need not test for a sign


@compiled(types.int64(types.uint64[::1], _IDS, types.int64))
def set_clear_bits(words: NDArray[np.uint64], ids: NDArray[np.uint32], shift: int) -> int:
    """Set the bits `ids + shift`, which increase. Returns 0, unless some were set: then none has changed."""
    # Each word's bits are gathered first. Setting them one by one would wait for memory at every id.
    places, masks = np.empty(len(ids) + 1, np.uint64), np.empty(len(ids) + 1, np.uint64)
    last, place, mask = 0, _at(len(words)), _at(0)
    for i in range(len(ids)):
        cell = _at(ids[i] + shift)
        same = cell >> _at(6) == place
        last += 1 - same
        place = places[_at(last)] = cell >> _at(6)
        mask = masks[_at(last)] = mask & -_at(same) | _at(1) << (cell & _at(63))
    clashes = 0
    for k in range(1, last + 1):
        clashes += words[places[k]] & masks[k] != 0
    if not clashes:
        for k in range(1, last + 1):
            words[places[k]] |= masks[k]
    return clashes


@compiled(types.int64(types.uint8[::1], _IDS, types.int64, types.boolean[::1]))
def set_bits(bits: NDArray[np.uint8], ids: NDArray[np.uint32], shift: int, fresh: NDArray[np.bool_]) -> int:
    """Set the bits `ids + shift`, note in `fresh` which were clear, and count those."""
    added = 0
    for i in range(len(ids)):
        cell = _at(ids[i] + shift)
        byte, bit = cell >> _at(3), np.uint8(1) << np.uint8(cell & _at(7))
        clear = bits[byte] & bit == 0
        bits[byte] |= bit
        fresh[i] = clear
        added += clear
    return added


@compiled(
    *(
        types.void(
            types.float64[:, ::1], _input(types.int64), types.int64, _input(types.uint32), _input(item)
        )
        for item in (types.float64, types.float32)
    )
)
def watch(
    sums: NDArray[np.float64],
    cells: NDArray[np.int64],
    start: int,
    ids: NDArray[np.uint32],
    values: NDArray[Any],
) -> None:
    """Update count, mean, squared deviations and co-moment with the order of arrival, for each of `cells`.

    The values are those of the cells `ids`, or of the range from `start` if `ids` is empty.
    """
    for k in range(len(cells)):
        place = cells[k] - start
        if len(ids):
            low, high = 0, len(ids) - 1
            while low < high:
                middle = (low + high) // 2
                low, high = (middle + 1, high) if ids[middle] < cells[k] else (low, middle)
            place = low if ids[low] == cells[k] else -1
        if 0 <= place < len(values) and math.isfinite(values[place]):
            n = sums[k, 0] = sums[k, 0] + 1
            before = values[place] - sums[k, 1]
            sums[k, 1] += before / n
            sums[k, 2] += before * (values[place] - sums[k, 1])
            sums[k, 3] += before * (n - 1) / 2


@compiled(types.boolean(_IDS, _IDS, types.int64))
def are_shifted(positions: NDArray[np.uint32], ids: NDArray[np.uint32], shift: int) -> bool:
    """Whether `positions` are `ids + shift`. They are as many, and no sum is negative or past 32 bits."""
    differing = np.uint32(0)
    for i in range(len(ids)):
        differing = np.uint32(differing | positions[i] ^ np.uint32(ids[i] + shift))
    return bool(differing == 0)


@compiled(types.Tuple((types.int64, types.boolean))(_IDS, types.int64, _IDS, _TABLE))
def look_up(
    seats: NDArray[np.uint32], start: int, ids: NDArray[np.uint32], found: NDArray[np.uint32]
) -> tuple[int, bool]:
    """Fill `found` with the seats of `start + ids`, or of the range from `start` if `ids` is empty.

    Empty `seats` are the positions. Returns how often a seat does not follow the last, and whether they rise.
    """
    for i in range(len(found)):
        position = _at(start + (ids[i] if len(ids) else i))
        found[i] = seats[position] if len(seats) else position
    breaks = falls = 0
    for i in range(len(found) - 1):
        breaks += found[i + 1] != np.uint32(found[i] + 1)
    for i in range(len(found) - 1 if breaks else 0):
        falls += found[i + 1] < found[i]
    return breaks, not falls


@compiled(types.uint64(types.uint64))
def _ones(word: np.uint64) -> np.uint64:
    """The number of set bits. The compiler knows this loop, and makes it one instruction."""
    count = _at(0)
    while word:
        word &= word - _at(1)
        count += _at(1)
    return count


@compiled(types.intp[::1](_IDS, types.int64))
def order_of(seats: NDArray[np.uint32], stop: int) -> NDArray[np.intp]:
    """`argsort` of distinct seats below `stop`, in linear time: a bitmap counts those below each."""
    words = np.zeros(stop // 64 + 1, np.uint64)
    before, order = np.zeros_like(words), np.empty(len(seats), np.intp)
    for each in seats:
        words[_at(each) >> _at(6)] |= _at(1) << (_at(each) & _at(63))
    for k in range(len(words) - 1):
        before[k + 1] = before[k] + _ones(words[k])
    for i in range(len(seats)):
        word, lower = _at(seats[i]) >> _at(6), (_at(1) << (_at(seats[i]) & _at(63))) - _at(1)
        order[before[word] + _ones(words[word] & lower)] = i
    return order


@compiled(types.int64(_TABLE, _TABLE, types.int64, types.int64, _IDS, types.int64, _TABLE))
def seat(
    seats: NDArray[np.uint32],
    guests: NDArray[np.uint32],
    given: int,
    start: int,
    ids: NDArray[np.uint32],
    count: int,
    left: NDArray[np.uint32],
) -> int:
    """Each of these cells that sits at `given` or above changes places with whoever has the next seat.

    Notes in `left` the seats that they leave, and stops when it is full. Returns how many there are.
    """
    moved = 0
    for i in range(count):
        position = start + (ids[i] if len(ids) else i)
        old, new = seats[position], given + moved
        if old >= new and moved < len(left):
            other = guests[new]
            seats[other], guests[old] = old, other
            seats[position], guests[new] = new, position
            left[moved] = old
            moved += 1
    return moved


@compiled(types.void(_STEP, types.int64, _IDS))
def exchange(state: NDArray[np.uint64], first: int, others: NDArray[np.uint32]) -> None:
    """Swap column `first + k` with column `others[k]`, in turn. The state is (views, blocks, rows, width)."""
    views, _, rows, width = state.shape
    for view in range(views):
        for k in range(len(others)):
            (a, i), (b, j) = divmod(_at(first + k), _at(width)), divmod(_at(others[k]), _at(width))
            for row in range(rows):
                state[view, a, row, i], state[view, b, row, j] = (
                    state[view, b, row, j],
                    state[view, a, row, i],
                )


@compiled(types.void(_STEPS, types.int64, _IDS, _STEPS))
def gather(
    state: NDArray[np.uint64], first_view: int, seats: NDArray[np.uint32], out: NDArray[np.uint64]
) -> None:
    """Copy column `seats[k]` of `state` to column k of `out`. Both: (steps, views, blocks, rows, width)."""
    steps, views, _, rows, width = out.shape
    for step in range(steps):
        for view in range(views):
            source, target = state[step, first_view + view], out[step, view]
            for k in range(len(seats)):
                (a, i), (b, j) = divmod(_at(k), _at(width)), divmod(_at(seats[k]), _at(state.shape[4]))
                for row in range(rows):
                    target[a, row, i] = source[b, row, j]
