"""The compiled loops of `reordering`. Importing this module loads them."""

import numpy as np
from numba import types
from numpy.typing import NDArray

from fractile_server.state.kernels import IDS, at
from fractile_server.support.jit import compiled

_TABLE = types.uint32[::1]
_STEP, _STEPS = types.Array(types.uint64, 4, "C"), types.Array(types.uint64, 5, "C")


@compiled(types.boolean(IDS, IDS, types.int64))
def are_shifted(positions: NDArray[np.uint32], ids: NDArray[np.uint32], shift: int) -> bool:
    """Whether `positions` are `ids + shift`. They are as many, and no sum is negative or past 32 bits."""
    differing = np.uint32(0)
    for i in range(len(ids)):
        differing = np.uint32(differing | positions[i] ^ np.uint32(ids[i] + shift))
    return bool(differing == 0)


@compiled(types.Tuple((types.int64, types.boolean))(IDS, types.int64, IDS, _TABLE))
def look_up(
    columns: NDArray[np.uint32], start: int, ids: NDArray[np.uint32], found: NDArray[np.uint32]
) -> tuple[int, bool]:
    """Fill `found` with the columns of `start + ids`, or of the range from `start` if `ids` is empty.

    With no `columns`, each cell is at its position. Returns how many of the columns do not follow the one
    before, and whether they all rise.
    """
    for i in range(len(found)):
        position = at(start + (ids[i] if len(ids) else i))
        found[i] = columns[position] if len(columns) else position
    breaks = falls = 0
    for i in range(len(found) - 1):
        breaks += found[i + 1] != np.uint32(found[i] + 1)
    for i in range(len(found) - 1 if breaks else 0):
        falls += found[i + 1] < found[i]
    return breaks, not falls


@compiled(types.uint64(types.uint64))
def _ones(word: np.uint64) -> np.uint64:
    """The number of set bits. The compiler knows this loop, and makes it one instruction."""
    count = at(0)
    while word:
        word &= word - at(1)
        count += at(1)
    return count


@compiled(types.intp[::1](IDS, types.int64))
def order_of(columns: NDArray[np.uint32], stop: int) -> NDArray[np.intp]:
    """`argsort` of distinct columns below `stop`, in linear time: a bitmap counts those below each."""
    words = np.zeros(stop // 64 + 1, np.uint64)
    before, order = np.zeros_like(words), np.empty(len(columns), np.intp)
    for each in columns:
        words[at(each) >> at(6)] |= at(1) << (at(each) & at(63))
    for k in range(len(words) - 1):
        before[k + 1] = before[k] + _ones(words[k])
    for i in range(len(columns)):
        word, lower = at(columns[i]) >> at(6), (at(1) << (at(columns[i]) & at(63))) - at(1)
        order[before[word] + _ones(words[word] & lower)] = i
    return order


@compiled(types.int64(_TABLE, _TABLE, types.int64, types.int64, IDS, types.int64, _TABLE))
def assign(
    columns: NDArray[np.uint32],
    inverse: NDArray[np.uint32],
    given: int,
    start: int,
    ids: NDArray[np.uint32],
    count: int,
    left: NDArray[np.uint32],
) -> int:
    """Swap each of these cells whose column is `given` or above with the cell in the next column to assign.

    Notes in `left` the columns that they leave, and stops when it is full. Returns how many there are.
    """
    moved = 0
    for i in range(count):
        position = start + (ids[i] if len(ids) else i)
        old, new = columns[position], given + moved
        if old >= new and moved < len(left):
            other = inverse[new]
            columns[other], inverse[old] = old, other
            columns[position], inverse[new] = new, position
            left[moved] = old
            moved += 1
    return moved


@compiled(types.void(_STEP, types.int64, IDS))
def exchange(state: NDArray[np.uint64], first: int, others: NDArray[np.uint32]) -> None:
    """Swap column `first + k` with column `others[k]`, in turn. The state is (views, blocks, rows, width)."""
    views, _, rows, width = state.shape
    for view in range(views):
        for k in range(len(others)):
            (a, i), (b, j) = divmod(at(first + k), at(width)), divmod(at(others[k]), at(width))
            for row in range(rows):
                state[view, a, row, i], state[view, b, row, j] = (
                    state[view, b, row, j],
                    state[view, a, row, i],
                )


@compiled(types.void(_STEPS, types.int64, IDS, _STEPS))
def gather(
    state: NDArray[np.uint64], first_view: int, columns: NDArray[np.uint32], out: NDArray[np.uint64]
) -> None:
    """Copy column `columns[k]` of `state` to column k of `out`. Both: (steps, views, blocks, rows, width)."""
    steps, views, _, rows, width = out.shape
    for step in range(steps):
        for view in range(views):
            source, target = state[step, first_view + view], out[step, view]
            for k in range(len(columns)):
                (a, i), (b, j) = divmod(at(k), at(width)), divmod(at(columns[k]), at(state.shape[4]))
                for row in range(rows):
                    target[a, row, i] = source[b, row, j]
