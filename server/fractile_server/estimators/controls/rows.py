"""The kinds of rows that the state of the controls is made of. A state here is (blocks, rows, width)."""

from collections.abc import Sequence
from functools import partial
from itertools import combinations_with_replacement

import numpy as np
from numpy.typing import NDArray

from fractile.multifidelity.summary import Floats, Mask, quantile_error, symmetric
from fractile_server.estimators.accumulator import Accumulator
from fractile_server.estimators.core.config import EstimatorConfig

Cells = NDArray[np.int64]  # increasing

_CONFIDENCES = (0.8, 0.5)  # the streamed curve is smooth, and a wider interval would lean on the extremes


class Rows:
    """Adjacent rows, which claim their place by joining the list of all `names`."""

    def __init__(self, names: list[str], prefix: str, own: Sequence[str]) -> None:
        self.span = slice(len(names), len(names) + len(own))
        names += (f"{prefix}:{name}" for name in own)

    def get(self, state: Floats, cells: Cells) -> Floats:
        """A copy, as (rows, cells)."""
        return gather(state, self.span.start, self.span.stop - self.span.start, cells)

    def put(self, state: Floats, cells: Cells, values: Floats) -> None:
        block, lane = np.divmod(cells, state.shape[2])
        state[block, self.span, lane] = values.T


class Sums(Rows):
    """Running sums of products of two features. Feature 0 is 1, which gives the count and the plain sums."""

    def __init__(
        self, names: list[str], prefix: str, features: Sequence[str], *, crossed: bool = True
    ) -> None:
        self._size = len(features) + 1
        every = combinations_with_replacement(range(self._size), 2)
        factors = [(i, j) for i, j in every if crossed or i in (0, j)]
        self._factors = np.array(factors, dtype=np.int64)
        own = ["*".join(features[i - 1] for i in factor if i) or "count" for factor in factors]
        super().__init__(names, prefix, own)

    def add(self, state: Floats, cells: Cells, features: Floats) -> None:
        from fractile_server.estimators.controls.kernel import add_products

        padded = np.empty((self._size, len(cells)))
        padded[0], padded[1:] = 1, features
        add_products(state, self.span.start, self._factors, cells, padded)

    def fresh(self, state: Floats, cells: Cells) -> Mask:
        """Which of the cells have seen nothing."""
        return np.asarray(gather(state, self.span.start, 1, cells)[0] == 0)

    def read(self, state: Floats, cells: Cells) -> tuple[Floats, Floats, Floats]:
        """The count, the features' means, and the sums of products of their deviations (k, k, cells)."""
        sums = np.zeros((self._size, self._size, len(cells)))
        left, right = self._factors.T
        sums[left, right] = sums[right, left] = self.get(state, cells)
        count = sums[0, 0]
        means = sums[0, 1:] / count
        return count, means, sums[1:, 1:] - means[:, None] * means[None] * count


class Events(Rows):
    """For each order, how many members had two channels both at or below their running quantiles."""

    def __init__(self, names: list[str], prefix: str, labels: Sequence[str], orders: Sequence[float]) -> None:
        self._size = size = len(labels)
        twos = list(combinations_with_replacement(range(size), 2))
        self._factors = np.array(
            [(order * size + i, order * size + j) for order in range(len(orders)) for i, j in twos], np.int64
        )
        super().__init__(names, prefix, [f"{a!r}:{labels[i]}*{labels[j]}" for a in orders for i, j in twos])

    def add(self, state: Floats, cells: Cells, below: Mask) -> None:
        """`below` is (orders, channels, cells)."""
        from fractile_server.estimators.controls.kernel import add_products

        features = np.ascontiguousarray(below, np.float64).reshape(-1, len(cells))
        add_products(state, self.span.start, self._factors, cells, features)

    def scatter(self, state: Floats, cells: Cells, count: Floats) -> Floats:
        """The sums of products of the events' deviations over `count` members: (orders, k, k, cells)."""
        triangle = self._size * (self._size + 1) // 2
        both = symmetric(self.get(state, cells).reshape(-1, triangle, len(cells)), self._size)
        each = np.einsum("oiic->oic", both)
        return np.asarray(both - each[:, :, None] * each[:, None] / count)


class Repeats(Rows):
    """How often a channel takes the same value twice running, which tells a law with steps from a smooth one.

    Values at the extremes are passed over, since the quantile estimator counts those ties itself. What is
    kept of the last value is a hash of 32 bits.
    """

    def __init__(self, names: list[str], prefix: str) -> None:
        super().__init__(names, prefix, ["repeats", "hash"])

    def add(self, state: Floats, cells: Cells, values: Floats, inside: Mask) -> None:
        from fractile_server.estimators.controls.kernel import add_repeats

        # Adding 0 turns −0 into 0. The multiplier is 2^64 over the golden ratio.
        hashes = ((values + 0.0).view(np.uint64) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(32)) + 1.0
        add_repeats(state, self.span.start, cells, hashes * inside)


class Tracker(Rows):
    """The streaming quantiles of one channel."""

    def __init__(self, names: list[str], prefix: str, config: EstimatorConfig, cells: int) -> None:
        self.accumulator = Accumulator(config, cells, len(names))
        self._alone = Accumulator(config, cells)
        super().__init__(names, prefix, self.accumulator.rows)

    def add(self, state: Floats, cells: Cells, values: Floats) -> None:
        ids = None if _adjacent(cells) else (cells - cells[0]).astype(np.uint32)
        self.accumulator.update(state[None], int(cells[0]), ids, np.ascontiguousarray(values))

    def read(self, state: Floats, cells: Cells, name: str = "quantiles", confidence: float = 0.95) -> Floats:
        if _adjacent(cells):
            return self.accumulator.read(state, int(cells[0]), int(cells[-1]) + 1, name, None, confidence)
        return self._alone.read(self.get(state, cells)[None], 0, len(cells), name, None, confidence)

    def inside(self, state: Floats, cells: Cells, values: Floats) -> Mask:
        """Which values lie strictly between the extremes so far."""
        places = (self.span.start + self.accumulator.rows.index(row) for row in ("min", "max"))
        low, high = (gather(state, place, 1, cells)[0] for place in places)
        return np.asarray((low < values) & (values < high))

    def error(self, state: Floats, cells: Cells, quantiles: Floats, *, ties: bool) -> Floats:
        interval = partial(self.read, state, cells, "interval")
        return quantile_error(quantiles, interval, _CONFIDENCES, ties=ties)


def gather(state: Floats, first: int, rows: int, cells: Cells) -> Floats:
    """A copy of some adjacent rows, as (rows, cells)."""
    width = state.shape[2]
    if len(cells) and _adjacent(cells):
        start, lane = divmod(int(cells[0]), width)
        blocks = state[start : int(cells[-1]) // width + 1, first : first + rows]
        return blocks.swapaxes(0, 1).copy().reshape(rows, -1)[:, lane : lane + len(cells)]
    block, lanes = np.divmod(cells, width)
    return np.ascontiguousarray(state[block, first : first + rows, lanes].T)


def _adjacent(cells: Cells) -> bool:
    return bool(cells[-1] - cells[0] == len(cells) - 1)
