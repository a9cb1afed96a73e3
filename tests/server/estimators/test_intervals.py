import numpy as np
import pytest

from fractile_server.estimators import EstimatorConfig
from laws import BOUNDED, LAWS
from streams import DEFAULT, Stream


def coverage(stream, law, confidence=0.95):
    lower, upper = np.split(stream.read("interval", confidence=confidence), 2)
    truth = law.quantiles(DEFAULT)[:, None]
    return ((lower <= truth) & (truth <= upper)).mean(axis=1)


@pytest.mark.parametrize("name", ["normal", "uniform", "lognormal", "exponential", "Student 3"])
def test_95_percent_intervals_cover_91_to_99_percent(name):
    law = LAWS[name]
    sample = law.sample(np.random.default_rng(0), (1000, 4000))
    stream = Stream(sample[:0])
    for part in (sample[:200], sample[200:]):
        covered = coverage(stream.add(part), law)
        print(covered)
        assert 0.91 <= covered.min() <= covered.max() <= 0.99
        assert np.abs(coverage(stream, law, 0.8) - 0.8).max() < 0.1


@pytest.mark.parametrize(
    "name", ["arcsine", "gamma 0.5", "Pareto 2.5", "40% zeros, lognormal", "clipped normal"]
)
def test_they_hold_next_to_bounds_and_ties(name):
    sample = LAWS[name].sample(np.random.default_rng(1), (500, 1500))
    assert coverage(Stream(sample), LAWS[name]).min() >= 0.91


@pytest.mark.parametrize("estimator", ["rm", "rmm"])
@pytest.mark.parametrize("name", ["normal", "uniform", "exponential"])
def test_those_of_the_published_estimators_are_wider(estimator, name):
    sample = LAWS[name].sample(np.random.default_rng(2), (500, 1000))
    covered = coverage(Stream(sample, EstimatorConfig(DEFAULT, estimator, planned=500)), LAWS[name])
    print(covered)
    assert covered.min() >= 0.9


def test_a_bound_is_open_until_the_extreme_is_one():
    """0.95**71 is over 2.5% and 0.95**72 under."""
    sample = np.random.default_rng(3).normal(size=(72, 20))
    assert np.isinf(Stream(sample[:1]).read("interval")).all()
    bounds = Stream(sample[:71]).read("interval")
    assert (bounds[0] == -np.inf).all() and (bounds[-1] == np.inf).all() and np.isfinite(bounds[1:-1]).all()
    assert np.isfinite(Stream(sample).read("interval")).all()


def test_an_outlier_does_not_blow_up_an_interval():
    sample = np.random.default_rng(4).normal(size=(600, 300))
    sample[0] = 1e6
    lower, upper = np.split(Stream(sample).read("interval"), 2)
    assert (upper - lower).max() < 3


def test_a_quantile_deep_among_ties_has_no_width():
    sample = LAWS["70% zeros"].sample(np.random.default_rng(5), (400, 100))
    assert not Stream(sample).read("interval", orders=[0.25, 0.5]).any()


@pytest.mark.parametrize("size", [1e6, 1e200, -1e200])
def test_they_hold_beside_one_huge_value(size):
    sample = np.random.default_rng(6).normal(size=(400, 1500))
    sample[137] = size
    assert coverage(Stream(sample), LAWS["normal"]).min() >= 0.92


@pytest.mark.parametrize("name", BOUNDED)
@pytest.mark.parametrize(
    "sizes", [(256, 1024), pytest.param((4096, 10_000), marks=pytest.mark.system)], ids=str
)
def test_they_hold_next_to_a_bound_of_the_support(name, sizes):
    law, rng = BOUNDED[name], np.random.default_rng(7)
    # Drawing from a fine table of the quantile function is much faster than calling SciPy's.
    table = law.quantiles((np.arange(200_000) + 0.5) / 200_000)
    stream = Stream(np.empty((0, 3000)))
    for more in np.diff([0, *sizes]):
        for _ in range(more):
            stream.add(table[rng.integers(table.size, size=(1, 3000))])
        covered = coverage(stream, law)
        print(name, covered)
        assert covered.min() >= 0.92
