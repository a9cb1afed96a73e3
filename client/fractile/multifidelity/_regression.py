"""The regression of the field on its controls in each cell, by forward selection. Cells are the last axis."""

from typing import NamedTuple

import numpy as np

from fractile.multifidelity._matrices import apply, both, diagonal, identity, inverse, select
from fractile.multifidelity._reasons import Codes, Reason, exclude, in_use
from fractile.multifidelity.summary import Floats, Mask

_SIGNIFICANCE = 0.01  # the probability that an uncorrelated control is taken for a correlated one
_DUPLICATE = 1e-8  # a control is a duplicate if the others explain all but this share of its variance
_RESOLUTION = 1e-14  # the smallest unexplained share of the variance that the sums can resolve


class Regression(NamedTuple):
    """The field on the controls that were kept, in units of standard deviations."""

    scale: Floats  # (1 + k, cells): the standard deviations
    correlation: Floats  # (k, k, cells)
    precision: Floats  # the inverse of `correlation` over the kept controls, and 0 elsewhere
    beta: Floats
    unexplained: Floats  # 1 − R²
    reasons: Codes

    @property
    def coefficients(self) -> Floats:
        return self.beta * self.scale[:1] / self.scale[1:]


def pairs_needed(controls: int) -> int:
    """The fewest pairs on which so many coefficients are fitted."""
    return 3 * controls + 5


def student(freedom: Floats, tail: float) -> Floats:
    """The value that Student's t exceeds with probability `tail`. It broadcasts against `freedom`."""
    from scipy.special import stdtrit  # slow to import, and laying out a state has no use for it

    least = freedom.min()
    if least == freedom.max():
        return -np.asarray(stdtrit(max(least, 1), tail), dtype=np.float64)
    distinct = np.unique(freedom)
    return -np.asarray(stdtrit(np.maximum(distinct, 1), tail), dtype=np.float64)[
        distinct.searchsorted(freedom)
    ]


def regress(
    covariance: Floats, pairs: Floats, excluded: Codes, priority: Floats, outlier_share: Floats | None
) -> Regression:
    """Add controls one at a time, best first, while they are significant and there are enough pairs.

    Args:
        covariance: Of the field and the controls, (1 + k, 1 + k, cells).
        priority: A factor on each control's explained variance, which decides between equally good ones.
        outlier_share: The share of each channel's variance that is due to its most extreme pair. One member
            that is large in two channels makes them look correlated, so a control must explain more than
            those members could by coincidence. With None there is no test, and weak controls are kept too.
    """
    size, variances = len(excluded), diagonal(covariance)
    overflowed = ~np.isfinite(covariance[0, 1:] + variances[1:] + variances[:1])
    reasons = exclude(excluded, overflowed, Reason.OUT_OF_RANGE)
    reasons = exclude(reasons, variances[1:] <= 0, Reason.CONSTANT)
    reasons = exclude(reasons, variances[:1] <= 0, Reason.FLAT_FIELD)
    candidates = in_use(reasons)
    usable = np.vstack([candidates.any(axis=0), candidates])
    scale = np.sqrt(select(usable, variances, 1.0))
    correlation = select(both(usable), covariance / scale[:, None] / scale[None], identity(size + 1))

    is_significant = _SignificanceTest(outlier_share)
    significant_alone = is_significant(correlation[0, 1:] ** 2, pairs - 2)
    priority = priority * (1 - 1e-6 * np.arange(size))[:, None]  # the first of two equal controls wins
    residual = correlation  # what the controls that were added leave unexplained
    for added in range(size):
        remaining = diagonal(residual)
        duplicate = candidates & (remaining[1:] < _DUPLICATE)
        reasons, candidates = exclude(reasons, duplicate, Reason.DUPLICATE), candidates & ~duplicate
        too_few = candidates & (pairs < (added + 3 if outlier_share is None else pairs_needed(added + 1)))
        reasons, candidates = exclude(reasons, too_few, Reason.FEW_PAIRS), candidates & ~too_few
        own = np.maximum(remaining[1:], _DUPLICATE)
        explained = residual[0, 1:] ** 2 / own / np.maximum(remaining[0], _RESOLUTION)
        worthy = candidates & significant_alone
        if (candidates & ~worthy).any():
            worthy |= candidates & is_significant(explained, pairs - added - 2)
        best = _first_greatest(explained * priority, worthy)
        found = worthy.any(axis=0)
        reasons = exclude(reasons, candidates & ~found, Reason.UNCORRELATED)
        candidates &= found & ~best
        pivot = apply(residual[:, 1:], best / np.sqrt(own))
        residual = residual - pivot[:, None] * pivot[None]
    kept = in_use(reasons)
    precision = inverse(correlation[1:, 1:], kept)
    beta = apply(precision, select(kept, correlation[0, 1:], 0.0))
    unexplained = np.clip(residual[0, 0], _RESOLUTION, 1.0)
    return Regression(scale, correlation[1:, 1:], precision, beta, unexplained, reasons)


class _SignificanceTest:
    """Whether a squared correlation is beyond what chance and the most extreme pairs could give."""

    def __init__(self, outlier_share: Floats | None) -> None:
        self._parts = None
        if outlier_share is not None:
            field, controls = outlier_share[0], outlier_share[1:]
            self._parts = np.sqrt(field * controls), np.sqrt((1 - field) * (1 - controls))

    def __call__(self, squared_correlation: Floats, freedom: Floats) -> Mask:
        if self._parts is None:
            return np.ones(squared_correlation.shape, dtype=bool)
        outliers, others = self._parts
        critical = student(freedom, _SIGNIFICANCE / 2) ** 2
        chance = np.sqrt(critical / (critical + np.maximum(freedom, 1)))
        return np.asarray(squared_correlation > (outliers + others * chance) ** 2)


def _first_greatest(scores: Floats, eligible: Mask) -> Mask:
    """In each cell, the eligible row with the greatest score."""
    if len(scores) == 1:
        return eligible
    best: Mask = eligible & (scores >= select(eligible, scores, -1.0).max(axis=0))
    for row in range(1, len(best)):
        best[row] &= ~best[:row].any(axis=0)
    return best
