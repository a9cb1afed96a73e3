"""Moments, exceedance, superquantiles and weights."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from fractile_protocol.errors import UsageError
from fractile_protocol.maps import STATISTICS
from fractile_server.estimators import Accumulator, EstimatorConfig
from fractile_server.estimators.core.extrema import Extrema
from fractile_server.estimators.statistics import moments
from laws import LAWS
from streams import DEFAULT, Stream, superquantiles

ALL = EstimatorConfig(DEFAULT, statistics=STATISTICS, thresholds=(0.0, 1.5))
WEIGHTED = EstimatorConfig(DEFAULT, statistics=STATISTICS, thresholds=(0.0, 1.5), weighted=True)


@pytest.mark.parametrize(("scale", "shift", "tolerance"), [(1, 0, 1e-11), (1e-9, 0, 1e-11), (1, 1e8, 1e-6)])
def test_moments_equal_numpy_and_scipy(scale, shift, tolerance):
    rng = np.random.default_rng(0)
    sample = rng.lognormal(size=(300, 9)) * scale + shift
    sample[rng.random(sample.shape) < 0.1] = np.nan
    stream = Stream(
        np.where(np.isnan(sample), rng.choice([np.nan, np.inf, -np.inf], sample.shape), sample), ALL
    )
    count = np.isfinite(sample).sum(axis=0)
    expected = {
        "count": count,
        "mean": np.nanmean(sample, axis=0),
        "variance": np.nanvar(sample, axis=0, ddof=1),
        "min": np.nanmin(sample, axis=0),
        "max": np.nanmax(sample, axis=0),
        "skewness": stats.skew(sample, nan_policy="omit"),
        "kurtosis": stats.kurtosis(sample, nan_policy="omit"),
        "exceedance": [(sample > threshold).sum(axis=0) / count for threshold in ALL.thresholds],
    }
    for name, values in expected.items():
        assert_allclose(stream.read(name), np.atleast_2d(values), rtol=tolerance, err_msg=name)


def test_a_small_spread_far_from_zero():
    assert Stream(1e9 + np.arange(3.0)[:, None]).read("variance") == 1


def test_constant_cells_one_value_and_none():
    sample = np.full((50, 3), 0.1)
    sample[1:, 1] = sample[:, 2] = np.nan
    stream = Stream(sample, ALL)
    for name in ("quantiles", "superquantile", "mean", "min", "max"):
        assert_array_equal(*np.broadcast_arrays(stream.read(name), [0.1, 0.1, np.nan]))
    assert_array_equal(stream.read("variance"), [[0, np.nan, np.nan]])
    assert_array_equal(stream.read("count"), [[50, 1, 0]])
    assert np.isnan(stream.read("skewness")).all() and np.isnan(stream.read("interval")[:, 2]).all()


@pytest.mark.parametrize("name", ["normal", "uniform", "lognormal", "Student 3", "two modes", "70% zeros"])
@pytest.mark.parametrize("size", [100, 1000])
def test_superquantiles_are_those_of_the_stored_sample(name, size):
    sample = LAWS[name].sample(np.random.default_rng(1), (size, 400))
    exact = superquantiles(sample)
    errors = (Stream(sample, ALL).read("superquantile") - exact) / exact.std(axis=1, keepdims=True)
    assert np.abs(errors.mean(axis=1)).max() < 0.15
    assert errors.std(axis=1).max() < 0.5  # in units of the stored sample's own error


@pytest.mark.parametrize("size", [1, 2, 3, 50, 500])
def test_an_outlier_counts_in_full_in_the_superquantiles(size):
    sample = np.random.default_rng(2).normal(size=(size, 50))
    sample[0] = 1e6
    assert_allclose(Stream(sample, ALL).read("superquantile"), superquantiles(sample), rtol=1e-3)


@pytest.mark.parametrize("name", ["lognormal", "70% zeros"])
@pytest.mark.parametrize("weight", [1, 0.1, 1e-100, 1e100])
def test_equal_weights_change_nothing(name, weight):
    sample = LAWS[name].sample(np.random.default_rng(4), (200, 50))
    plain, weighted = Stream(sample, ALL), Stream(sample, WEIGHTED, np.full(200, weight))
    for each in plain.accumulator.maps:
        assert_allclose(weighted.read(each), plain.read(each), rtol=1e-8, atol=1e-9, err_msg=each)


def test_weighted_moments():
    rng = np.random.default_rng(5)
    sample, weights = rng.normal(size=(200, 3)), rng.lognormal(size=200) * (rng.random(200) < 0.8)
    stream = Stream(sample, WEIGHTED, weights)
    assert_allclose(stream.read("mean")[0], np.average(sample, axis=0, weights=weights))
    assert_allclose(stream.read("variance")[0], np.diag(np.cov(sample.T, aweights=weights)))
    assert_allclose(stream.read("exceedance")[0], np.average(sample > 0, axis=0, weights=weights))
    assert_allclose(stream.read("effective_count"), weights.sum() ** 2 / (weights**2).sum())
    assert_array_equal(stream.read("count"), np.count_nonzero(weights))


@pytest.mark.parametrize("shift", [0.3, -0.8])
def test_likelihood_ratios_give_the_quantiles_of_the_shifted_law(shift):
    rng, truth = np.random.default_rng(6), shift + stats.norm.ppf(DEFAULT)
    ours, stored, tails = [], [], []
    for values in rng.normal(size=(150, 600, 1)):
        weights = np.exp(shift * values[:, 0])
        stream = Stream(values, WEIGHTED, weights)
        ours.append(stream.read()[:, 0])
        stored.append(np.quantile(values[:, 0], DEFAULT, weights=weights, method="inverted_cdf"))
        tails.append(stream.read("superquantile")[:, 0] - superquantiles(values, weights)[:, 0])
    ratio = np.mean((ours - truth) ** 2) / np.mean((stored - truth) ** 2)
    print(ratio, np.sqrt(np.mean(np.square(tails), axis=0)))
    assert ratio < 1.25
    assert np.sqrt(np.mean(np.square(tails))) < 0.02


def test_the_standard_deviation_needs_no_rows_of_its_own():
    sample = np.random.default_rng(7).normal(size=(30, 4))
    assert_allclose(Stream(sample).read("std")[0], sample.std(axis=0, ddof=1))
    alone = Stream(sample, EstimatorConfig(DEFAULT, statistics=("std",)))
    assert alone.accumulator.rows == Stream(sample).accumulator.rows
    assert_allclose(alone.read("std")[0], sample.std(axis=0, ddof=1))


def test_a_statistic_that_nothing_computes_or_that_has_no_record_is_an_error(monkeypatch):
    monkeypatch.setattr(moments, "create", lambda config, quantiles: None)
    with pytest.raises(ValueError, match="computes mean"):
        Accumulator(EstimatorConfig((0.123,), statistics=("mean",)), 1)
    monkeypatch.setattr(Extrema, "maps", ("min", "max", "midrange"))
    with pytest.raises(UsageError, match="no map 'midrange' in the catalogue"):
        Accumulator(EstimatorConfig((0.123,), statistics=()), 1)


@pytest.mark.parametrize("place", [0, 1, 25, 49])
def test_an_overflowed_moment_is_infinite_and_never_reads_as_no_data(place):
    sample = np.random.default_rng(8).normal(size=(50, 4))
    sample[place, :3] = 1e200, -1e200, 1e90
    sample[:, 3] = np.resize([1.7e308, -1.6e308], 50)
    found = {name: Stream(sample, ALL).read(name)[0] for name in (*moments.MOMENTS, "std", "superquantile")}
    assert not np.isnan(list(found.values())).any()
    assert_allclose(found["mean"], [2e198, -2e198, 2e88, np.inf])
    assert_allclose(found["variance"], [np.inf, np.inf, 2e178, np.inf])
    assert_allclose(found["std"], np.sqrt(found["variance"]))
    assert_allclose(found["skewness"], [np.inf, -np.inf, stats.skew(sample[:, 2] / 1e90), np.inf])
    assert_array_equal(found["kurtosis"], np.inf)
