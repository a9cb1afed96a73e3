"""The control-variate estimator, for any statistic that behaves like a mean. Cells are the last axis.

Write the statistic of the field as Y = βᵀZ + e. Over n pairs the controls' statistics are off by δ, which
known values give exactly and extra runs estimate by generalised least squares, with covariance V:

    estimate = Ȳ − βᵀδ        variance = Var(e) · (1/n + δᵀC⁻¹δ/(n − 1)) + βᵀVβ

where C = Cov(Z, Z). The second term of the bracket is the error from fitting β on the same pairs. With one
control this is the estimator of Peherstorfer, Willcox and Gunzburger (MFMC).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fractile.multifidelity._matrices import (
    apply,
    both,
    diagonal,
    dot,
    inverse,
    quadratic_form,
    select,
    trace_of_product,
)
from fractile.multifidelity._reasons import Codes, Reason, exclude, in_use
from fractile.multifidelity._regression import Regression, regress
from fractile.multifidelity.summary import Floats, Mask


class Batch(NamedTuple):
    """The controls' statistics over some extra runs, independent of the pairs and of other batches.

    If every run has all the controls, `overlap` is (1, 1, cells).
    """

    values: Floats  # (k, cells)
    overlap: Floats  # (k, k, cells): runs in common / product of the runs; 0 for a control that is absent


@dataclass(frozen=True)
class Sample:
    """One statistic over one group of pairs with k controls. Covariances are those of a single member."""

    plain: Floats  # (cells,): over all the field's runs, paired or not
    plain_variance: Floats
    count: Floats
    pairs: Floats
    paired: Floats  # (1 + k, cells)
    covariance: Floats  # (1 + k, 1 + k, cells)
    batches: list[Batch]
    known: Floats  # (k, cells); NaN where unknown
    extras: Floats  # (k, cells), or (1, cells) if they are equal: the number of extra runs
    excluded: Codes  # (k, cells)
    gaps: Mask  # (cells,): whether some of the field's runs are unpaired because a control was missing
    outlier_share: Floats  # (1 + k, cells): of each channel's variance, due to its most extreme pair
    leverage: Floats  # (k, cells): how much noisier a coefficient is than with Gaussian values
    variance_ratio: Floats  # (k, cells): a control's variance over all its runs, over that over the pairs


class Fit(NamedTuple):
    """Arrays (cells,), or (k, cells) for the last two."""

    value: Floats
    variance: Floats
    # The variance before δ is seen. Fits are compared by it, since `variance` would favour unlucky samples.
    expected: Floats
    plain_variance: Floats
    r2: Floats
    pairs: Floats
    freedom: Floats
    coefficients: Floats
    reasons: Codes


def choose_controls(sample: Sample, given: Floats | None = None) -> Regression:
    """The regression on those controls that have a known value or extra runs to be compared with."""
    unknown = np.isnan(sample.known)
    excluded = exclude(sample.excluded, unknown & (sample.extras == 0), Reason.NO_EXTRAS)
    if given is not None:
        excluded = exclude(excluded, given == 0, Reason.ZERO)
    priority = select(unknown, sample.extras / (sample.extras + sample.pairs), 1.0)
    outlier_share = sample.outlier_share if given is None else None
    return regress(sample.covariance, sample.pairs, excluded, priority, outlier_share)


def combine(sample: Sample, given: Floats | None = None) -> Fit:
    """The estimate of each cell. `given` (k, cells) replaces the coefficients fitted on the pairs."""
    regression, pairs = choose_controls(sample, given), np.maximum(sample.pairs, 2)
    scale, precision, beta = regression.scale, regression.precision, regression.beta
    kept = in_use(regression.reasons)
    size = kept.sum(axis=0, dtype=np.float64)
    offset, offset_covariance = _offsets(sample, regression, pairs)

    # Variances from here on are in units of the field's variance over the pairs.
    freedom = np.maximum(pairs - size - 1, 2)
    noise = regression.unexplained * (pairs - 1) / freedom
    uncorrected = trace_of_product(precision, offset_covariance)
    dimension = size / pairs - uncorrected

    # The term βᵀVβ, less the part that the noise in β adds to it.
    from_extras = np.maximum(quadratic_form(beta, offset_covariance) - noise * uncorrected / (pairs - 1), 0)
    if not _is_even(sample):  # extra runs that differ in their controls are weighted with the estimated C
        from_extras *= 1 + _differs_in_runs(sample, kept) * (size - 1) / freedom * dimension * pairs / size
    estimated = kept & np.isnan(sample.known)
    ratios, shares = select(estimated, sample.variance_ratio, 0.0), estimated * beta**2
    total = shares.sum(axis=0)
    ratio = select(total != 0, dot(ratios, shares) / total, 1.0)

    if given is None:
        weights = beta
        scaled_noise = noise * select(kept, sample.leverage, 1.0).max(axis=0)
        from_fitting = scaled_noise * quadratic_form(offset, precision) / (pairs - 1)
        expected_from_fitting = scaled_noise * dimension / (freedom - 1)
    else:
        weights = select(kept, given * scale[1:] / scale[:1], 0.0)
        removable = select(both(kept), regression.correlation / pairs - offset_covariance, 0.0)
        from_fitting = quadratic_form(weights - beta, removable) - noise * dimension / (pairs - 1)
        from_fitting = expected_from_fitting = np.maximum(from_fitting, 0)
    variance = noise / pairs + from_fitting + from_extras * ratio
    # A variance ratio above 4 means a wild value among the extra runs, which counts against the control.
    expected = noise / pairs + expected_from_fitting + from_extras * np.maximum(ratios.max(axis=0) / 4, 1)
    reasons = regression.reasons
    if given is None:
        reasons = exclude(reasons, ~(expected < 1 / pairs), Reason.NO_GAIN)

    correction, unit = dot(weights, offset) * scale[0], scale[0] ** 2
    value, variance, expected = _with_unpaired(sample, correction, variance * unit, expected * unit)
    fit = Fit(
        value=value,
        variance=variance,
        expected=expected,
        plain_variance=select(sample.count > 1, sample.plain_variance / sample.count, np.nan),
        r2=1 - regression.unexplained,
        pairs=sample.pairs,
        freedom=freedom,
        coefficients=weights * scale[:1] / scale[1:],
        reasons=exclude(reasons, ~np.isfinite(value + variance), Reason.OUT_OF_RANGE),
    )
    return fall_back(fit, sample)


def fall_back(fit: Fit, sample: Sample) -> Fit:
    """Put the plain estimate wherever every control has a reason to be left out."""
    kept = in_use(fit.reasons)
    used = np.asarray(kept.any(axis=0))
    return fit._replace(
        value=select(used, fit.value, sample.plain),
        variance=select(used, fit.variance, fit.plain_variance),
        expected=select(used, fit.expected, np.inf),
        r2=select(used, fit.r2, 0.0),
        freedom=select(used, fit.freedom, sample.count - 1),
        coefficients=select(kept, fit.coefficients, 0.0),
    )


def _offsets(sample: Sample, regression: Regression, pairs: Floats) -> tuple[Floats, Floats]:
    """δ and V, in units of standard deviations."""
    kept = in_use(regression.reasons)
    paired, scale = sample.paired[1:], regression.scale[1:]
    known = kept & ~np.isnan(sample.known)
    score = np.zeros(paired.shape)
    if _is_even(sample) and not known.any():  # least squares then gives the mean over all the runs
        total = pairs
        for values, overlap in sample.batches:
            runs = select(overlap[0] > 0, 1 / overlap[0], 0.0)
            score += select(kept & (runs > 0), paired - values, 0.0) * runs
            total = total + runs[0]
        return score / (scale * total), select(both(kept), regression.correlation * (1 / total), 0.0)
    information = regression.precision * pairs
    for values, overlap in sample.batches:
        present = kept & (diagonal(overlap) > 0)
        if len(overlap) == 1:
            weight = select(both(present), regression.precision / overlap, 0.0)
        else:
            weight = inverse(regression.correlation * overlap, present)
        information += weight
        score += apply(weight, select(present, (paired - values) / scale, 0.0))
    covariance = inverse(information, kept & ~known)
    if not known.any():
        return apply(covariance, score), covariance
    exact = select(known, (paired - sample.known) / scale, 0.0)
    return exact + apply(covariance, score - apply(information, exact)), covariance


def _is_even(sample: Sample) -> bool:
    """Whether every extra run has all the controls."""
    return all(len(batch.overlap) == 1 for batch in sample.batches)


def _differs_in_runs(sample: Sample, kept: Mask) -> Mask:
    """The cells where some batch of extra runs has the kept controls in unequal numbers."""
    uneven = np.zeros(kept.shape[1], dtype=bool)
    for batch in sample.batches:
        runs = diagonal(batch.overlap)
        uneven |= (kept & (runs < select(kept, runs, 0.0).max(axis=0))).any(axis=0)
    return uneven


def _with_unpaired(
    sample: Sample, correction: Floats, variance: Floats, expected: Floats
) -> tuple[Floats, Floats, Floats]:
    """Merge the estimate from the pairs with the field's other runs, which are independent of it.

    The two are weighted by their precision. But runs that lost their control to a NaN may be the unusual
    ones, so where there are any, both parts keep the weight of their numbers.
    """
    count, pairs, paired_variance = sample.count, sample.pairs, sample.covariance[0, 0]
    others, paired = count - pairs, sample.paired[0]
    unseen = np.maximum(sample.plain_variance / paired_variance, 1)  # spread that the pairs have missed
    variance, expected = variance * unseen, expected * unseen
    if not others.any():
        return paired - correction, variance, expected
    by_precision = 1 / (1 + others * expected / sample.plain_variance)
    share = np.where(sample.gaps, pairs / count, by_precision)
    scatter = others * sample.plain_variance
    remainder = (count - 1) * sample.plain_variance - (pairs - 1) * paired_variance
    scatter = np.where(sample.gaps, np.maximum(scatter, remainder), scatter)
    each = np.where(others > 0, (1 - share) / others, 0.0)  # the weight of one unpaired run
    value = paired - share * correction + each * count * (sample.plain - paired)
    return value, share**2 * variance + each**2 * scatter, share**2 * expected + each**2 * scatter
