"""Which worker owns which cells, and how a set of cells is written as text."""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from fractile_protocol.errors import UsageError

_REPEATS = 1_000_000  # cells that a list may name again; a short text could otherwise name billions


def bounds(cells: int, workers: int, turn: int = 0) -> list[tuple[int, int]]:
    """The flat range `(start, stop)` of a field's cells that each worker owns.

    The ranges differ in size by at most one cell. `turn`, the field's number, rotates them among the
    workers, so that a study of many scalars does not land on one worker.
    """
    ranges = list(pairwise(-(-cells * i // workers) for i in range(workers + 1)))
    return [ranges[(worker - turn) % workers] for worker in range(workers)]


def parse_cells(text: str, cells: int) -> list[range]:
    """Read `"7"`, `"0:100"`, `"::10"` or a comma-separated list of those, as flat C-order cell ids."""
    ranges = [_parse_range(part.strip(), cells) for part in text.split(",")]
    if (listed := sum(map(len, ranges))) > cells + _REPEATS:
        raise UsageError(
            f"cells: the ranges overlap, and list {listed:,} cells of a field that has {cells:,}"
        )
    return ranges


def _parse_range(part: str, cells: int) -> range:
    words = part.split(":")
    numbers_only = all(not word or (word.isascii() and word.isdigit() and len(word) < 19) for word in words)
    if not part or len(words) > 3 or not numbers_only:
        raise UsageError(f"cells: {part[:40]!r} is neither a cell id such as 7 nor a range such as 0:100")
    start = int(words[0] or 0)
    stop = start + 1 if len(words) == 1 else int(words[1] or cells)
    stride = int(words[2] or 1) if len(words) == 3 else 1
    if not start < stop <= cells or stride == 0:
        raise UsageError(f"cells: {part!r} is empty or not within the field's cells, 0:{cells}")
    return range(start, stop, stride)


def cell_ids(ranges: list[range]) -> NDArray[np.int64]:
    """Every id in `ranges`, in the order given."""
    return np.concatenate([np.arange(r.start, r.stop, r.step, dtype=np.int64) for r in ranges])
