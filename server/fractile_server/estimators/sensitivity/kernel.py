"""The compiled fold of the sensitivity sums. Importing this module loads it."""

import math
from typing import Any

from numba import types

from fractile_server.support.jit import compiled


def _input(item: Any) -> Any:
    return types.Array(item, 1, "C", readonly=True)


@compiled(
    *(
        types.int64(
            types.float64[:, ::1], types.int64, _input(types.uint32), _input(item), _input(types.float64)
        )
        for item in (types.float64, types.float32)
    )
)
def fold(state: Any, start: int, ids: Any, values: Any, terms: Any) -> int:
    """Add one member to a state (cells, rows), and return how many values were skipped as not finite.

    Value i goes to cell `start + ids[i]`, or to `start + i` if `ids` is empty. A cell's rows are a sum for
    each term, and then the five that `sums.TALLIES` names.
    """
    size, skipped = len(terms), 0
    for i in range(len(values)):
        if not math.isfinite(values[i]):
            skipped += 1
            continue
        cell = state[start + (ids[i] if len(ids) else i)]
        if cell[size] == 0:
            cell[size + 1] = values[i]
        y = values[i] - cell[size + 1]
        for k in range(size):
            cell[k] += y * terms[k]
        cell[size] += 1
        cell[size + 2] += y * y
        cell[size + 3] += y * y * y
        cell[size + 4] += y * y * y * y
    return skipped
