"""The compiled loops of the bookkeeping. Importing this module loads them."""

from typing import Any

import numpy as np
from numba import types
from numpy.typing import NDArray

from fractile_server.support.jit import compiled


def _input(item: Any) -> Any:
    return types.Array(item, 1, "C", readonly=True)


IDS = _input(types.uint32)
at = np.uint64  # an index that numba need not test for a sign


@compiled(types.int64(types.uint64[::1], IDS, types.int64))
def set_clear_bits(words: NDArray[np.uint64], ids: NDArray[np.uint32], shift: int) -> int:
    """Set the bits `ids + shift`, which increase. Returns 0, unless some were set: then none has changed."""
    # Each word's bits are gathered first. Setting them one by one would wait for memory at every id.
    places, masks = np.empty(len(ids) + 1, np.uint64), np.empty(len(ids) + 1, np.uint64)
    last, place, mask = 0, at(len(words)), at(0)
    for i in range(len(ids)):
        cell = at(ids[i] + shift)
        same = cell >> at(6) == place
        last += 1 - same
        place = places[at(last)] = cell >> at(6)
        mask = masks[at(last)] = mask & -at(same) | at(1) << (cell & at(63))
    clashes = 0
    for k in range(1, last + 1):
        clashes += words[places[k]] & masks[k] != 0
    if not clashes:
        for k in range(1, last + 1):
            words[places[k]] |= masks[k]
    return clashes


@compiled(types.int64(types.uint8[::1], IDS, types.int64, types.boolean[::1]))
def set_bits(bits: NDArray[np.uint8], ids: NDArray[np.uint32], shift: int, fresh: NDArray[np.bool_]) -> int:
    """Set the bits `ids + shift`, note in `fresh` which were clear, and count those."""
    added = 0
    for i in range(len(ids)):
        cell = at(ids[i] + shift)
        byte, bit = cell >> at(3), np.uint8(1) << np.uint8(cell & at(7))
        clear = bits[byte] & bit == 0
        bits[byte] |= bit
        fresh[i] = clear
        added += clear
    return added
