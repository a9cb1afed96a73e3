"""A test of whether the inputs that the members really had are independent."""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from fractile.robustness._family import Array

_FALSE_ALARMS = 1e-4  # the chance that `dependent_pairs` names a pair among independent inputs
_NEGLIGIBLE = 0.1  # a rank correlation below this is not reported, however many members show it


def dependent_pairs(columns: Mapping[str, ArrayLike]) -> list[tuple[str, str, float]]:
    """The pairs of inputs whose rank correlation over the members is beyond chance, the strongest first.

    >>> x = np.arange(100.0)
    >>> dependent_pairs({"a": x, "b": -(x**3), "c": x % 2})
    [('a', 'b', -1.0)]
    """
    ranks = {name: _ranks(column) for name, column in columns.items()}
    names = [name for name, column in ranks.items() if column.any()]
    if len(names) < 2:
        return []
    matrix = np.asarray(np.corrcoef([ranks[name] for name in names]))
    rows, others = np.triu_indices(len(names), 1)
    chance = -special.ndtri(_FALSE_ALARMS / 2 / len(rows)) / math.sqrt(len(ranks[names[0]]) - 1)
    pairs = [
        (names[row], names[other], round(float(matrix[row, other]), 6))
        for row, other in zip(rows, others, strict=True)
        if abs(matrix[row, other]) > max(chance, _NEGLIGIBLE)
    ]
    return sorted(pairs, key=lambda pair: -abs(pair[2]))


def _ranks(column: ArrayLike) -> Array:
    """Ranks about their mean. Ties share theirs, so a constant column is all 0."""
    values = np.asarray(column, np.float64)
    ordered = np.sort(values)
    return (ordered.searchsorted(values) + ordered.searchsorted(values, "right") - len(values)) / 2.0
