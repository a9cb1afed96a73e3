"""The compiled loops of the controls. A state is (blocks, rows, width), and cells increase."""

from typing import Any

from numba import types

from fractile_server.support.jit import compiled

_STATE, _CELLS = types.float64[:, :, ::1], types.int64[::1]


@compiled(types.void(_STATE, types.int64, types.int64[:, ::1], _CELLS, types.float64[:, ::1]))
def add_products(state: Any, first_row: int, factors: Any, cells: Any, features: Any) -> None:
    """Row `first_row + r` of `cells[i]` gains the product of the two `features[factors[r], i]`."""
    width = state.shape[2]
    begin = 0
    while begin < cells.size:
        block = cells[begin] // width
        origin = block * width
        end = begin + 1
        while end < cells.size and cells[end] < origin + width:
            end += 1
        for r in range(factors.shape[0]):
            left, right = factors[r, 0], factors[r, 1]
            for i in range(begin, end):
                state[block, first_row + r, cells[i] - origin] += features[left, i] * features[right, i]
        begin = end


@compiled(types.void(_STATE, types.int64, _CELLS, types.float64[::1]))
def add_repeats(state: Any, first_row: int, cells: Any, hashes: Any) -> None:
    """Count in `first_row` each hash that equals the one in the next row, and put it there. 0 is no hash."""
    width = state.shape[2]
    block = 0
    for i in range(cells.size):
        if cells[i] >= (block + 1) * width:
            block = cells[i] // width
        lane = cells[i] - block * width
        if hashes[i]:
            state[block, first_row, lane] += state[block, first_row + 1, lane] == hashes[i]
            state[block, first_row + 1, lane] = hashes[i]
