"""From a summary to the estimate of one statistic. The SDK and the server both use this."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fractile.multifidelity._combine import Fit, Sample, choose_controls, combine, fall_back
from fractile.multifidelity._reasons import Reason, exclude, in_use
from fractile.multifidelity._samples import Samples
from fractile.multifidelity.summary import Blocks, Floats, Group, Layout, Mask

STATISTICS = ("mean", "variance", "quantiles")


class Options(NamedTuple):
    """What the user knows. The arrays are (maps, controls, cells)."""

    known: Floats | None = None
    coefficients: Floats | None = None
    pilot: tuple[Layout, Blocks] | None = None


def fit(statistic: str, layout: Layout, blocks: Blocks, options: Options | None = None) -> Fit:
    """Each cell's best fit among the groups of pairs. Its arrays gain a first axis of maps."""
    joint, *singles = layout.groups
    options = options or Options()
    with np.errstate(all="ignore"):  # cells without data compute NaN, and then fall back
        best = _fit_group(statistic, layout, blocks, joint, options)
        for group in singles:
            # With no more pairs than the joint group, a control alone has nothing to add.
            more = blocks[f"{group.name}.count"][0] > blocks["joint.count"][0]
            if more.any():
                single = _fit_group(statistic, layout, blocks, group, options)
                best = _more_precise(best, single, group.controls[0], more)
    if statistic != "quantiles":
        return best
    # Sorting an estimate of an increasing function never takes it further from the truth.
    return best._replace(value=np.sort(np.clip(best.value, *blocks["field.range"]), axis=0))


def _fit_group(statistic: str, layout: Layout, blocks: Blocks, group: Group, options: Options) -> Fit:
    cast: Callable[[Samples, Floats], list[Sample]] = getattr(Samples, statistic)
    maps = len(layout.orders) if statistic == "quantiles" else 1
    unknown = np.full((maps, len(group.controls), blocks["gaps"].shape[1]), np.nan)

    def screened(source: Samples, samples: list[Sample]) -> list[Sample]:
        return samples if statistic == "mean" else source.without_spurious(samples)

    source = Samples(layout, blocks, group)
    samples = cast(source, unknown if options.known is None else options.known[:, group.controls])
    if options.coefficients is not None:
        fits = list(map(combine, samples, options.coefficients[:, group.controls]))
    elif options.pilot is not None:
        pilot = Samples(*options.pilot, group)
        trials = screened(pilot, list(map(_as_pilot_for, cast(pilot, unknown), samples)))
        fits = list(map(combine, samples, (choose_controls(trial).coefficients for trial in trials)))
    else:
        fits = list(map(combine, screened(source, samples)))
    if statistic == "variance":
        reasons = exclude(fits[0].reasons, fits[0].value <= 0, Reason.NEGATIVE)
        fits = [fall_back(fits[0]._replace(reasons=reasons), samples[0])]
    return Fit(*(np.array(arrays) for arrays in zip(*fits, strict=True)))


def _as_pilot_for(pilot: Sample, sample: Sample) -> Sample:
    """A pilot's sample, to be fitted on those controls that the study can use. It needs no extra runs."""
    excluded = exclude(pilot.excluded, ~in_use(sample.excluded), Reason.ZERO)
    return replace(pilot, known=sample.known, extras=sample.extras, excluded=excluded)


def _more_precise(best: Fit, single: Fit, control: int, more: Mask) -> Fit:
    """`best`, or where it is more precise the fit of one control alone on its own, more numerous pairs."""
    wins = more & (single.expected < best.expected)
    alone = (np.arange(best.reasons.shape[1]) == control)[:, None]
    # If its own fit gives no reason, report APART: it shares too few pairs with the other controls.
    own = np.where(in_use(single.reasons), np.int8(Reason.APART), single.reasons)
    if_kept = np.where(alone & more & ~in_use(best.reasons), own, best.reasons)
    if_replaced = np.where(alone, single.reasons, exclude(best.reasons, ~alone, Reason.APART))
    value, variance, expected, plain, r2, pairs, freedom = (
        np.where(wins, new, old) for new, old in zip(single[:-2], best[:-2], strict=True)
    )
    coefficients = np.where(wins[:, None], alone * single.coefficients, best.coefficients)
    reasons = np.where(wins[:, None], if_replaced, if_kept)
    return Fit(value, variance, expected, plain, r2, pairs, freedom, coefficients, reasons)
