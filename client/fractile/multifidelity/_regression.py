"""The regression of the field on its controls in each cell. Cells are the last axis."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fractile.multifidelity._matrices import apply, both, diagonal, identity, select, sweep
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
    """The regression on those controls that are significant, as far as there are enough pairs for them.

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
    correlation = covariance * (1 / scale)
    correlation *= (1 / scale)[:, None]
    correlation = select(both(usable), correlation, identity(size + 1))
    evidence = _Evidence(pairs, outlier_share)
    swept = _sweep(correlation, candidates)

    # The selection would keep every candidate where each is significant by itself and none is a duplicate.
    # That is the usual case, so it runs only on the other cells.
    own_share = 1 / diagonal(swept)[1:]
    clear = evidence.is_significant(correlation[0, 1:] ** 2, 1) & (own_share >= _DUPLICATE)
    settled = (clear | ~candidates).all(axis=0) & evidence.is_enough_for(size)
    if len(cells := np.flatnonzero(usable[0] & ~settled)):
        part, reasons = correlation.take(cells, -1), reasons.copy()
        chosen = _select(part, reasons.take(cells, -1), priority.take(cells, -1), evidence.of(cells))
        reasons[:, cells], swept[..., cells] = chosen, _sweep(part, in_use(chosen))
    unexplained = np.clip(swept[0, 0], _RESOLUTION, 1.0)
    return Regression(scale, correlation[1:, 1:], swept[1:, 1:], swept[1:, 0], unexplained, reasons)


def _sweep(correlation: Floats, controls: Mask) -> Floats:
    return sweep(correlation, np.vstack([np.ones_like(controls[0]), controls]), first=1)


class _Evidence(NamedTuple):
    """What the pairs of each cell are able to show."""

    pairs: Floats
    outlier_share: Floats | None

    def of(self, cells: NDArray[np.intp]) -> "_Evidence":
        share = self.outlier_share
        return _Evidence(self.pairs[cells], None if share is None else share.take(cells, -1))

    def is_enough_for(self, controls: int) -> Mask:
        return self.pairs >= (controls + 2 if self.outlier_share is None else pairs_needed(controls))

    def is_significant(self, squared_correlation: Floats, controls: int) -> Mask:
        """Whether it is beyond what chance and the most extreme pairs give, in a fit of so many controls."""
        if self.outlier_share is None:
            return np.ones(squared_correlation.shape, dtype=bool)
        freedom = self.pairs - (controls + 1)
        critical = student(freedom, _SIGNIFICANCE / 2) ** 2
        chance = np.sqrt(critical / (critical + np.maximum(freedom, 1)))
        field, others = self.outlier_share[0], self.outlier_share[1:]
        limit = np.sqrt(field * others) + np.sqrt((1 - field) * (1 - others)) * chance
        return np.asarray(squared_correlation > limit**2)


def _select(correlation: Floats, reasons: Codes, priority: Floats, evidence: _Evidence) -> Codes:
    """Add controls one at a time, best first, and give a reason to each one that is not added."""
    candidates, size = in_use(reasons), len(reasons)
    significant_alone = evidence.is_significant(correlation[0, 1:] ** 2, 1)
    priority = priority * (1 - 1e-6 * np.arange(size))[:, None]  # the first of two equal controls wins
    residual = correlation  # what the controls that were added leave unexplained
    for count in range(1, size + 1):
        remaining = diagonal(residual)
        duplicate = candidates & (remaining[1:] < _DUPLICATE)
        reasons, candidates = exclude(reasons, duplicate, Reason.DUPLICATE), candidates & ~duplicate
        too_few = candidates & ~evidence.is_enough_for(count)
        reasons, candidates = exclude(reasons, too_few, Reason.FEW_PAIRS), candidates & ~too_few
        own = np.maximum(remaining[1:], _DUPLICATE)
        explained = residual[0, 1:] ** 2 / own / np.maximum(remaining[0], _RESOLUTION)
        worthy = candidates & significant_alone
        if count > 1 and (candidates & ~worthy).any():
            worthy |= candidates & evidence.is_significant(explained, count)
        best = _first_greatest(explained * priority, worthy)
        found = worthy.any(axis=0)
        reasons = exclude(reasons, candidates & ~found, Reason.UNCORRELATED)
        candidates &= found & ~best
        if not candidates.any():
            break
        pivot = apply(residual[:, 1:], best / np.sqrt(own))
        residual = residual - pivot[:, None] * pivot[None]
    return reasons


def _first_greatest(scores: Floats, eligible: Mask) -> Mask:
    """In each cell, the eligible row with the greatest score."""
    if len(scores) == 1:
        return eligible
    best: Mask = eligible & (scores >= select(eligible, scores, -1.0).max(axis=0))
    for row in range(1, len(best)):
        best[row] &= ~best[:row].any(axis=0)
    return best
