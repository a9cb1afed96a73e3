"""An interval either covers or is flagged in `reasons`. Cells serve as repeats."""

import numpy as np
import pytest
from scipy import stats

from fractile.multifidelity import from_arrays

LAWS = {
    "normal": (lambda x: x, stats.norm()),
    "lognormal": (np.exp, stats.lognorm(1)),
    "exponential": (lambda x: -stats.norm.logsf(x), stats.expon()),
}


def study(law, pairs):
    rng, transform = np.random.default_rng(pairs), LAWS[law][0]
    hidden = rng.normal(size=(5 * pairs, 600))
    control = transform(0.98 * hidden + 0.199 * rng.normal(size=hidden.shape))
    return from_arrays(transform(hidden[:pairs]), {"z": control}, orders=[0.5, 0.95])


def flagged(estimate):
    return (
        sum((cells for reason, cells in estimate.reasons.items() if "may be too small" in reason), False) > 0
    )


def missed(estimate, truth):
    lower, upper = estimate.interval(0.95)
    return (truth < lower) | (upper < truth)


@pytest.mark.parametrize("pairs", [30, 100])
@pytest.mark.parametrize("law", LAWS)
def test_few_intervals_miss_without_a_flag(law, pairs):
    found, exact = study(law, pairs), LAWS[law][1]
    for estimate, truth in (
        (found.mean(), exact.mean()),
        (found.mean(coefficients={}), exact.mean()),
        (found.variance(), exact.var()),
        (found.quantiles(), exact.ppf([[0.5], [0.95]])),
    ):
        assert ((missed(estimate, truth) & ~flagged(estimate)).mean(axis=-1) < 0.08).all()


@pytest.mark.parametrize("pairs", [30, 100])
def test_the_variance_of_a_lognormal_field_is_flagged(pairs):
    variance = study("lognormal", pairs).variance()
    assert flagged(variance).mean() > 0.99 and (variance.interval()[0] > 0).all()
    assert "may be too small" in repr(variance)


def test_a_normal_field_with_enough_pairs_is_seldom_flagged():
    found = study("normal", 100)
    for estimate in (found.mean(), found.variance(), found.quantiles()):
        assert np.mean(flagged(estimate)) < 0.03
    assert 0.02 < missed(found.variance(), 1).mean() < 0.08


@pytest.mark.filterwarnings("error")
def test_a_constant_field_has_a_variance_of_zero_and_no_flag():
    variance = from_arrays(np.ones(20), {"z": np.arange(50.0)}).variance()
    assert variance.interval() == (0, 0) and not flagged(variance)
