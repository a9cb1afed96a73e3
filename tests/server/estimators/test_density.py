"""The default estimator against stored samples."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import gmean

from fractile_server.estimators import EstimatorConfig
from laws import HELD_OUT, LAWS, NINE, lognormal
from servers import real_data
from streams import DEFAULT, EXTREME, Stream, error_ratio

DENSE = tuple(np.arange(5, 96) / 100)
SIZES = (100, 300, 1000)


def ratios(laws, order_sets, repeats, sizes=SIZES):
    """An array (order sets, sizes, laws)."""
    rng, found = np.random.default_rng(0), np.empty((len(order_sets), len(sizes), len(laws)))
    for k, (name, law) in enumerate(laws.items()):
        # The error of two modes comes from the few samples whose quantile is on the wrong one.
        sample = law.sample(rng, (sizes[-1], repeats * (4 if name == "two modes" else 1)))
        for i, orders in enumerate(order_sets):
            stream = Stream(sample[:0], EstimatorConfig(orders))
            for j, (start, stop) in enumerate(zip((0, *sizes), sizes, strict=False)):
                found[i, j, k] = error_ratio(
                    stream.add(sample[start:stop]).read(), sample[:stop], law, orders
                )
    return found


def test_error_ratios_on_the_nine_laws():
    default, extreme = ratios(NINE, [DEFAULT, EXTREME], 2000)
    print(gmean(default, axis=1), default.max(axis=1), gmean(extreme, axis=1))
    assert gmean(default, axis=1).max() <= 1.15
    assert default.max() <= 2
    assert gmean(extreme, axis=1).max() <= 1.3


def test_error_ratios_on_laws_that_chose_no_constant():
    default, extreme = ratios(HELD_OUT, [DEFAULT, EXTREME], 1000)
    print(gmean(default, axis=1), default.max(axis=1), gmean(extreme, axis=1))
    assert gmean(default, axis=1).max() <= 1.15
    assert default.max() <= 2
    assert gmean(extreme, axis=1).max() <= 1.3


@pytest.mark.parametrize(
    "orders", [(0.5,), (0.9,), (0.99,), pytest.param(DENSE, id="91 orders", marks=pytest.mark.system)]
)
def test_error_ratios_with_one_order_or_many(orders):
    laws = {name: law for name, law in NINE.items() if name != "70% zeros" or max(orders) > 0.7}
    (found,) = ratios(laws, [orders], 300, (100, 1000))
    print(gmean(found, axis=1), found.max(axis=1))
    assert gmean(found, axis=1).max() <= 1.25
    assert found.max() <= 2


@pytest.mark.parametrize("law", [LAWS["gamma 0.5"], LAWS["arcsine"], lognormal(2.5)])
def test_low_quantiles_next_to_a_bound_are_not_biased(law):
    sample = law.sample(np.random.default_rng(1), (300, 2000))
    exact, found = np.quantile(sample, DEFAULT, axis=0), Stream(sample).read()
    assert (np.abs((found - exact).mean(axis=1)) < 0.25 * exact.std(axis=1)).all()
    assert error_ratio(found, sample, law, axis=1)[:2].max() < 1.5


@pytest.mark.parametrize("orders", [DEFAULT, EXTREME])
@pytest.mark.parametrize("size", [1, 2, 3, 4, 5])
def test_the_first_quantiles_are_exact(orders, size):
    sample = np.random.default_rng(2).lognormal(size=(size, 200))
    assert_allclose(
        Stream(sample, EstimatorConfig(orders)).read(), np.quantile(sample, orders, axis=0), rtol=1e-12
    )


def test_an_order_beyond_the_second_greatest_value_is_exact():
    sample = np.random.default_rng(3).standard_t(2, (100, 200))
    found = Stream(sample, EstimatorConfig(EXTREME)).read()
    assert_allclose(found[[0, -1]], np.quantile(sample, [0.01, 0.99], axis=0), rtol=1e-12)


@pytest.mark.parametrize(
    ("outliers", "allowed"),
    [
        ({0: 1e6}, 1),
        ({1: -1e6}, 1),
        ({0: 1e6, 1: 1e6}, 1),
        ({50: 9.97e36}, 1),
        # The gap cannot set these apart, so only the cap on the gain holds them back.
        ({0: 1e9, 1: -1e9}, 1.25),
        ({3: 1e30, 9: -1e30}, 1.25),
        ({0: 1e300}, 1.25),
    ],
    ids=str,
)
def test_outliers_leave_the_quantiles_alone(outliers, allowed):
    sample = np.random.default_rng(4).normal(size=(600, 500))
    for member, value in outliers.items():
        sample[member] = value
    errors = Stream(sample).read() - np.quantile(sample, DEFAULT, axis=0)
    assert np.sqrt(np.mean(errors**2, axis=1)).max() < allowed * 0.086  # the sampling error at 0.95
    assert np.abs(errors).max() < 0.7


def test_a_far_mode_holds_the_orders_that_it_covers():
    rng = np.random.default_rng(5)
    sample = rng.normal(size=(400, 500)) + 1e6 * (rng.random((400, 500)) < 0.1)
    exact = np.quantile(sample, DEFAULT, axis=0, method="lower")
    assert_array_equal(Stream(sample).read() > 5e5, exact > 5e5)


@pytest.mark.parametrize("sign", [1, -1])
def test_ties_on_an_extreme_are_exact(sign):
    rng = np.random.default_rng(6)
    sample = sign * rng.exponential(size=(501, 400)) * (rng.random((501, 400)) < np.linspace(0, 1, 400))
    exact, found = np.quantile(sample, DEFAULT, axis=0), Stream(sample).read()
    assert (found[exact == 0] == 0).all()
    assert (exact[found == 0] == 0).mean() > 0.99


@pytest.mark.parametrize("ties", [2, 6, 30])
def test_a_cell_thaws_after_equal_first_values(ties):
    sample = np.random.default_rng(7).normal(size=(1000, 300))
    sample[:ties] = 0.5
    errors = Stream(sample).read() - np.quantile(sample, DEFAULT, axis=0)
    assert np.sqrt(np.mean(errors**2)) < 0.06


@pytest.mark.parametrize("name", ["normal", "two modes", "70% zeros", "Poisson 4"])
def test_quantiles_follow_the_units(name):
    sample = LAWS[name].sample(np.random.default_rng(8), (300, 100))
    plain = Stream(sample).read()
    for scale in (1e-9, 1e9, 1e-250, 1e250):
        assert_allclose(Stream(sample * scale).read() / scale, plain, rtol=1e-9, atol=1e-9)
    assert_allclose(Stream(sample + 1e8).read() - 1e8, plain, atol=1e-5)


def test_orders_between_knots_rise_and_are_close():
    orders = tuple(np.linspace(0.05, 0.95, 37))
    for name in ("normal", "uniform", "lognormal", "70% zeros"):
        sample = LAWS[name].sample(np.random.default_rng(9), (1000, 200))
        found = Stream(sample).read(orders=orders)
        assert (np.diff(found, axis=0) >= 0).all()
        assert error_ratio(found, sample, LAWS[name], orders) < 1.5


def real(name):
    sample = np.load(real_data(name))
    sample = sample.reshape(len(sample), -1)
    return sample[:, np.isfinite(sample).any(axis=0)]


def test_sea_surface_temperatures_in_most_orders_of_arrival():
    sample = real("sst_cesm_dple.npy")
    exact, spread = np.quantile(sample.astype(float), DEFAULT, axis=0), sample.std(axis=0, dtype=float)
    errors = [Stream(np.random.default_rng(seed).permutation(sample)).read() - exact for seed in range(20)]
    distances = np.sqrt(np.mean((errors / spread) ** 2, axis=(1, 2)))
    print(np.sort(distances).round(4))
    assert np.quantile(distances, 0.9) < 0.03  # cells move together, so one shuffle is one draw


def test_snowfall_is_zero_wherever_the_exact_quantile_is():
    sample = real("snowfall_canesm5.npy")
    exact = np.quantile(sample, DEFAULT, axis=0)
    for arrival in (sample, np.random.default_rng(0).permutation(sample)):
        assert not Stream(arrival).read()[exact == 0].any()
