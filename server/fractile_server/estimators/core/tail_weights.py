"""How many unweighted values a weighted sample is worth for one quantile.

The share of the weight beyond a quantile has the variance `Σ w² (1[y ≤ q] − α)² / (Σw)²`. Near an order of 0
or 1 nearly all of that sum comes from the values in the tail, whose weights may be much heavier or lighter
than the others. Kish's size, `(Σw)² / Σw²`, assumes that they are not.
"""

from bisect import bisect_left

import numpy as np

from fractile_server.estimators.core.counts import effective_count
from fractile_server.estimators.core.statistic import Array, Columns


def tail_row(order: float) -> str:
    """The row with `Σw² / Σw` over the values in the smaller tail of an order. It is 0 while unknown."""
    return f"tail-weight:{order!r}"


def effective_count_at(columns: Columns, order: float, tracked: tuple[float, ...]) -> Array:
    """`α(1 − α)` over that variance. Between the `tracked` orders, its reciprocal is interpolated."""
    if "concentration" not in columns:
        return effective_count(columns)
    after = min(bisect_left(tracked, order), len(tracked) - 1)
    reciprocal = _reciprocal(columns, tracked[after])
    if after and order < tracked[after]:
        share = (tracked[after] - order) / (tracked[after] - tracked[after - 1])
        reciprocal = (1 - share) * reciprocal + share * _reciprocal(columns, tracked[after - 1])
    return np.where(reciprocal > 0, 1 / reciprocal, 0.0)


def _reciprocal(columns: Columns, order: float) -> Array:
    overall = columns["concentration"]
    if tail_row(order) not in columns:  # at the median the two sides count alike, so Kish's size is right
        return overall
    tail, in_tail = min(order, 1 - order), columns[tail_row(order)] / columns["weight"]
    elsewhere = np.maximum(overall - tail * in_tail, 0) / (1 - tail)
    return np.where(in_tail > 0, (1 - tail) * in_tail + tail * elsewhere, overall)
