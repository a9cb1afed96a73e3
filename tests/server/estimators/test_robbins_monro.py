"""The published recursions, against plain transcriptions and the paper's comparison."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fractile_server.estimators import EstimatorConfig
from laws import NINE
from streams import DEFAULT, Stream, error_ratio, superquantiles

PLAIN = EstimatorConfig(DEFAULT, "rm", planned=500)
AVERAGED = EstimatorConfig((0.02, 0.3, 0.5, 0.9, 0.96), "rmm", ("superquantile",))


def transcription(values, orders, averaged, gamma, gain, planned):
    q = dict.fromkeys({*orders, 0.05, 0.95}, values[0])
    mean = dict(q)
    for n, y in enumerate(values[1:], start=1):
        spread = gain or abs(q[0.95] - q[0.05]) or max(values[: n + 1]) - min(values[: n + 1])
        exponent = min(0.5 + 0.5 * (n - 1) / (planned - 1), 1) if gamma == "linear" else gamma
        for order in q:
            q[order] -= spread / n**exponent * ((y <= q[order]) - order)
            mean[order] += (q[order] - mean[order]) / (n + 1)
    found = sorted((mean if averaged else q)[order] for order in orders)
    return np.clip(found, min(values), max(values))


@pytest.mark.parametrize(
    ("config", "exponent"),
    [(PLAIN, "linear"), (AVERAGED, 0.6), (EstimatorConfig((0.5,), "rm", gamma=0.8, gain=2.0), 0.8)],
    ids=["rm", "rmm", "fixed gain"],
)
def test_they_equal_a_scalar_transcription(config, exponent):
    rng = np.random.default_rng(0)
    sample = rng.lognormal(size=(750, 12))  # more than were planned
    sample[:4, 0] = 1.0
    sample[rng.random(sample.shape) < np.linspace(0, 0.3, 12)] = np.nan
    found = Stream(sample, config).read()
    for column, values in zip(found.T, sample.T, strict=True):
        kept = values[np.isfinite(values)].tolist()
        averaged = config.estimator == "rmm"
        expected = transcription(kept, config.orders, averaged, exponent, config.gain, config.planned)
        assert_allclose(column, expected, rtol=1e-10)


def test_the_superquantile_is_that_of_the_stored_sample():
    sample = np.random.default_rng(3).normal(size=(2000, 200))
    found, exact = (
        Stream(sample, AVERAGED).read("superquantile"),
        superquantiles(sample, orders=AVERAGED.orders),
    )
    assert_allclose(found.mean(axis=1), exact.mean(axis=1), atol=0.05)


@pytest.mark.system
def test_the_ranking_of_figure_3():
    orders, law = tuple(np.arange(5, 96) / 100), NINE["normal"]
    sample = law.sample(np.random.default_rng(1), (1000, 400))
    found = [
        error_ratio(
            Stream(sample, EstimatorConfig(orders, name, (), planned=1000, gamma=gamma)).read(),
            sample,
            law,
            orders,
        )
        for name, gamma in (("rmm", 0.6), ("rmm", "linear"), ("rm", "linear"), ("rm", 0.6))
    ]
    print(found)
    assert 1 < found[0] < found[1] < found[2] < found[3]
    assert_allclose(found, [1.06, 1.26, 1.7, 6.7], rtol=0.2)


@pytest.mark.parametrize("config", [PLAIN, EstimatorConfig(DEFAULT, "rmm")])
def test_a_cell_whose_first_values_are_equal_does_not_freeze(config):
    sample = NINE["70% zeros"].sample(np.random.default_rng(2), (500, 200))
    sample[:3] = 0
    highest = Stream(sample, config).read()[-1]
    assert highest.min() > 0
    # Its gain grows back from the first wet value, so it lags: the average of "rmm" most of all.
    assert 0.5 < np.median(highest) / NINE["70% zeros"].quantiles(0.95) < 1.2


def test_a_linear_gamma_needs_the_planned_size():
    with pytest.raises(ValueError, match="planned"):
        Stream(np.zeros((1, 1)), EstimatorConfig(DEFAULT, "rm"))
