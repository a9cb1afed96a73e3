"""The state of the controls, against the same samples held in memory."""

import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

from control_streams import DEFAULT, Stream, sample
from fractile.multifidelity import Multifidelity, from_arrays
from fractile.multifidelity.remote import read_details
from fractile.multifidelity.summary import Layout
from fractile_server.estimators import EstimatorConfig
from fractile_server.estimators.controls.accumulator import ControlsAccumulator
from fractile_server.state.multifidelity import read_multifidelity


@pytest.mark.parametrize("cells", [3, 77])
@pytest.mark.parametrize(
    ("lengths", "holes"),
    [
        ((60, 200), 0.0),
        ((60, 200), 0.1),
        ((60, 100, 150, 200), 0.0),  # every pair brings all the controls
        ((90, 40, 150, 200), 0.03),  # some members have the field with a subset of the controls
        ((90, 40), 0.0),  # or with none, and there are no extra runs
        ((60, 150, 0, 200), 0.0),  # a control never comes
        ((50, 60, 70, 80, 90, 100, 110), 0.05),
    ],
)
@pytest.mark.filterwarnings("error")
def test_moments_agree_with_a_batch_computation_in_any_order(lengths, holes, cells):
    arrays = sample(0, lengths, cells, holes)
    stream = Stream(len(lengths) - 1, cells).feed(arrays, np.random.default_rng(1).permutation(max(lengths)))
    batch = from_arrays(arrays[0], dict(zip(stream.names, arrays[1:], strict=True)))
    layout = Layout(len(stream.names), stream.orders, matched=True)
    ours, theirs = layout.unpack(stream.read()), layout.unpack(batch._summary)
    of_quantiles = "quantile", "error", "agreement", "range"
    for block in (name for name in layout.blocks if not name.endswith(of_quantiles)):
        seen = ~np.isnan(ours[block])
        np.testing.assert_allclose(ours[block][seen], theirs[block][seen], 1e-8, 1e-9, err_msg=block)
    streamed, known = stream.estimators(), {"a": 8.0}
    for ask in (Multifidelity.mean, Multifidelity.variance, lambda study: study.mean(known=known)):
        got, expected = ask(streamed), ask(batch)
        for name in ("value", "stderr", "r2", "gain", "pairs"):
            np.testing.assert_allclose(getattr(got, name), getattr(expected, name), rtol=1e-8)
        assert got.reasons.keys() == expected.reasons.keys()
    assert not streamed.mean(known=known).fallback.any()
    assert np.isfinite(streamed.quantiles().value).all()


def test_each_control_alone_has_the_quantiles_of_its_own_pairs():
    """Until member 40 these are kept only in the joint group, which then splits."""
    y, a, b = sample(11, (70, 70, 40), 16)
    both, alone = Stream(2, 16), Stream(1, 16)
    for members in (range(40), range(40, 70)):
        ours, expected = both.feed([y, a, b], members).rows(), alone.feed([y, a], members).rows()
        for name in (name for name in expected if name.startswith("joint.")):
            np.testing.assert_array_equal(ours[name.replace("joint", "with_z0")], expected[name], name)


def test_any_split_of_the_cells_gives_the_same_bits():
    arrays = [array.astype(np.float32) for array in sample(2, (25, 30, 40), 350)]
    for array, holed in zip(arrays, sample(2, (25, 30, 40), 90, holes=0.1), strict=True):
        array[:, :90] = holed
    whole, split = Stream(2, 350).feed([array.astype(np.float64) for array in arrays]), Stream(2, 350)
    rng = np.random.default_rng(3)
    for member in range(40):
        sent = [channel for channel, array in enumerate(arrays) if member < len(array)]
        values = np.array([arrays[channel][member] for channel in sent])
        cut = rng.integers(1, 200)
        rest = np.arange(cut, 350)
        chosen = rng.random(len(rest)) < 0.3 * (member % 2)
        for cells in filter(len, (np.arange(cut), rest[chosen], rest[~chosen])):
            raw = b"\0" + values[:, cells].tobytes()
            unaligned = np.frombuffer(raw, np.float32, offset=1).reshape(len(sent), -1)
            split.fold(sent, unaligned, 0, None if cells[0] == 0 else cells.astype(np.uint32))
    np.testing.assert_array_equal(split.state(), whole.state())
    some = read_multifidelity(split.banks, ((0, 1), (0, 1), (70, 131)), "multifidelity_summary")[0, 0]
    np.testing.assert_array_equal(some, whole.read()[:, 70:131])


def test_a_wide_field_is_read_in_pieces():
    y, z = sample(4, (10, 14), 9000)
    mean = Stream(1, 9000).feed([y, z]).estimators().mean(coefficients={"a": 0.5})
    np.testing.assert_allclose(mean.value, y.mean(axis=0) - 0.5 * (z[:10].mean(axis=0) - z.mean(axis=0)))


def test_interleaving_pairs_and_extra_runs_changes_nothing():
    arrays = sample(5, (40, 120), 8)
    mixed = np.argsort(np.concatenate([np.linspace(0, 1, 40), np.linspace(0, 1, 80)]), kind="stable")
    states = [
        Stream(1, 8).feed(arrays, order).state() for order in (None, [*range(40, 120), *range(40)], mixed)
    ]
    assert states[0].tobytes() == states[1].tobytes() == states[2].tobytes()


@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (1e9, 0), (1, 1e8)])
def test_results_do_not_depend_on_units(scale, shift):
    arrays = [np.round(array * 2**20) / 2**20 for array in sample(6, (100, 200, 300), 10)]
    base = Stream(2, 10).feed(arrays).estimators()
    moved = Stream(2, 10).feed([arrays[0] * scale + shift, arrays[1] / scale - shift, arrays[2]]).estimators()
    for name, factor, offset in (
        ("mean", scale, shift),
        ("variance", scale**2, 0),
        ("quantiles", scale, shift),
    ):
        got, expected = getattr(moved, name)(), getattr(base, name)()
        np.testing.assert_allclose((got.value - offset) / factor, expected.value, rtol=1e-5)
        np.testing.assert_allclose(got.stderr / factor, expected.stderr, rtol=1e-4)


def test_a_first_value_that_is_an_outlier_keeps_the_moments():
    y, z = sample(7, (200, 300), 4)
    y[0] = 1e12
    variance = Stream(1, 4).feed([y, z]).estimators().variance()
    np.testing.assert_allclose(variance.value, y.var(axis=0, ddof=1), rtol=1e-10)


@pytest.mark.parametrize("estimator", ["rm-density", "rmm"])
def test_the_fallback_is_the_default_estimator_whatever_the_field_keeps(estimator):
    y = sample(8, (80,), 6)[0]
    y[:, 0] = 0.1
    config = DEFAULT if estimator == "rm-density" else EstimatorConfig(DEFAULT.orders, estimator)
    study = Stream(1, 6, config).feed([y, np.full((100, 6), 0.3)]).estimators()
    np.testing.assert_array_equal(study.quantiles().value, Stream(1, 6).feed([y]).plain("quantiles"))
    assert "'a' is not used: it is constant over the pairs" in study.mean().reasons
    assert (study.mean().value[0], study.variance().value[0]) == (0.1, 0)


def test_steps_in_a_law_stop_the_correction_of_quantiles_but_dry_cells_do_not():
    rng = np.random.default_rng(9)
    z = rng.normal(size=(600, 3))
    y = z[:200] + 0.1 * rng.normal(size=(200, 3))
    y[:, 0], z[:, 1] = np.round(2 * y[:, 0]), np.round(2 * z[:, 1])
    y[:, 2], z[:, 2] = np.maximum(y[:, 2], 0), np.maximum(z[:, 2], 0)
    for study in (Stream(1, 3).feed([y, z]).estimators(), from_arrays(y, {"a": z})):
        quantiles = study.quantiles()
        (tied,) = (cells for reason, cells in quantiles.reasons.items() if "tied" in reason)
        assert tied[:, :2].all() and tied[:2, 2].all() and not quantiles.fallback[3:, 2].any()
        assert (quantiles.value[:2, 2] == 0).all() and not study.mean().fallback.any()


@pytest.mark.parametrize(
    ("orders", "signs"),
    [
        (DEFAULT.orders, [-1]),
        (DEFAULT.orders, [-1, 1]),
        (DEFAULT.orders, [-1, -1]),
        ((0.25, 0.5, 0.95), [-1]),  # 0.75 and 0.05 are tracked for the control alone
    ],
)
def test_a_control_that_falls_gains_as_much_as_one_that_rises(orders, signs):
    """The sign differs from cell to cell. The law is skewed, so its two tails are not alike."""
    rng = np.random.default_rng(12)
    hidden = rng.normal(size=(1500, 800))
    y = np.exp(hidden[:200] / 3)
    rising = [np.exp((0.99 * hidden + 0.141 * rng.normal(size=hidden.shape)) / 3) for _ in signs]
    flipped = np.arange(800) % 3 > 0
    mixed = [z * np.where(flipped, sign, 1) for z, sign in zip(rising, signs, strict=True)]
    truth, gains = np.exp(stats.norm.ppf(orders) / 3)[:, None], []
    for controls in (rising, mixed):
        stream = Stream(len(signs), 800, EstimatorConfig(orders)).feed([y, *controls])
        found = stream.estimators().quantiles()
        gains.append(((stream.plain("quantiles") - truth) ** 2).mean() / ((found.value - truth) ** 2).mean())
    lower, upper = found.interval()
    assert gains[0] > 2.5 and gains[1] == pytest.approx(gains[0], rel=0.05)
    assert ((lower < truth) & (truth < upper)).mean() > 0.92
    assert (np.sign(np.median(found.coefficients["a"], axis=0)) == np.where(flipped, -1, 1)).mean() > 0.99


def test_the_first_summary_reads_every_control_at_the_orders_of_the_field():
    y, z = sample(13, (100, 300), 8)
    stream = Stream(1, 8).feed([y, -z])
    first, matched = stream.rows("multifidelity"), stream.rows()
    assert tuple(first) == Layout(1, DEFAULT.orders).rows and len(first) == 60
    assert (first["joint.quantile.z0@0.05"] < first["joint.quantile.z0@0.95"]).all()
    np.testing.assert_array_equal(first["joint.quantile.z0@0.05"], matched["joint.quantile.z0@0.95"])
    study = Multifidelity(stream.read("multifidelity"), stream.names, stream.orders)
    np.testing.assert_array_equal(study.mean().value, stream.estimators().mean().value)
    assert study.quantiles().fallback.all()


@pytest.mark.parametrize("statistic", ["mean", "variance", "quantiles"])
def test_the_maps_of_the_server_are_the_estimates_of_a_snapshot(statistic):
    stream = Stream(2, 20).feed(sample(14, (80, 200, 300), 20, holes=0.02))
    expected, name = getattr(stream.estimators(), statistic)(), f"multifidelity_{statistic}"
    details = read_details(statistic, stream.names, stream.orders, stream.read(f"{name}_details"))
    for suffix, attribute in (("", "value"), ("_stderr", "stderr"), ("_gain", "gain")):
        np.testing.assert_array_equal(stream.read(name + suffix).squeeze(), getattr(expected, attribute))
    np.testing.assert_array_equal(details.interval(), expected.interval())
    np.testing.assert_equal(details.reasons, expected.reasons)
    np.testing.assert_equal(details.coefficients, expected.coefficients)


@pytest.mark.filterwarnings("error")
def test_an_empty_state_has_no_estimates():
    stream = Stream(3, 5)
    study = stream.estimators()
    for estimate in (study.mean(), study.variance(), study.quantiles()):
        assert np.isnan(estimate.value).all() and np.isnan(estimate.stderr).all() and estimate.fallback.all()
    assert np.isnan(stream.read("multifidelity_mean_gain")).all()


STORED_ROWS = """
    joint:flags gaps:y field:count field:y:mean field:y:m2 field:y:m3 field:y:m4
    [joint:y] joint:y:mean joint:y:m2 joint:y:m3 joint:y:m4 joint:y:repeats joint:y:below:0.5
    [joint:z0] joint:z0:mean joint:z0:m2 joint:z0:m3 joint:z0:m4 joint:z0:repeats joint:z0:below:0.5
    joint:y*z0:c11 joint:y*z0:c21 joint:y*z0:c12 joint:y*z0:c22 joint:y*z0:below:0.5
    extra_z0:count extra_z0:z0:mean extra_z0:z0:m2 [extra:z0]
"""


def test_the_rows_are_those_that_checkpoints_hold():
    """A name in brackets stands for the rows of a quantile estimator."""
    tracker = ["packed:low", "packed:high", "min", "max", *(f"q:{order}" for order in DEFAULT.orders)]
    expected = []
    for name in STORED_ROWS.split():
        expected += [f"{name[1:-1]}:{row}" for row in tracker] if name.startswith("[") else [name]
    assert list(ControlsAccumulator(EstimatorConfig((0.5,)), ("a",), 1).rows) == expected
    for controls in range(1, 7):
        accumulator = ControlsAccumulator(DEFAULT, "abcdef"[:controls], 1)
        assert len(set(accumulator.rows)) == len(accumulator.rows)
        assert len(set(accumulator.summary)) == len(accumulator.summary)


@pytest.mark.parametrize(
    ("start", "ids", "channels"),
    [(3, None, 3), (-1, None, 3), (0, [2, 1], 3), (0, [1], 3), (0, None, 1), (0, None, 5), (0, None, 0)],
)
def test_a_wrong_call_leaves_the_state_alone(start, ids, channels):
    accumulator = ControlsAccumulator(DEFAULT, ("a",), 4)
    state = np.zeros((1, 1, len(accumulator.rows), 4))
    with pytest.raises(ValueError):
        accumulator.update(state, start, ids and np.array(ids, np.uint32), channels, np.ones((2, 2)))
    assert not state.any()


def test_laying_out_a_state_loads_neither_numba_nor_scipy():
    code = (
        "import sys; from fractile_server.estimators import EstimatorConfig;"
        "from fractile_server.estimators.controls.accumulator import ControlsAccumulator;"
        "import fractile_server.state.multifidelity;"
        "ControlsAccumulator(EstimatorConfig((0.5,)), ('a', 'b'), 9);"
        "assert not {'numba', 'scipy'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("trending", [False, True])
def test_a_field_with_a_sketch_keeps_its_own_quantiles_where_the_order_of_arrival_misleads(trending):
    rng = np.random.default_rng(15)
    z = rng.normal(size=(2000, 100))
    if trending:  # among the pairs and among the extra runs, the large values come last
        z = np.vstack([np.sort(z[:400], axis=0), np.sort(z[400:], axis=0)])
    y = 0.99 * z[:400] + 0.141 * rng.normal(size=(400, 100))
    stream = Stream(1, 100, EstimatorConfig(DEFAULT.orders, "sketch")).feed([y, z])
    found, plain = stream.estimators().quantiles(), stream.plain("quantiles")
    truth = stats.norm.ppf(DEFAULT.orders)[:, None]
    gain = ((plain - truth) ** 2).mean() / ((found.value - truth) ** 2).mean()
    if trending:
        (misled,) = (cells for reason, cells in found.reasons.items() if "order of arrival" in reason)
        assert misled.mean() > 0.95 and gain > 0.9
        np.testing.assert_array_equal(found.value[misled], plain[misled])
    else:
        assert found.fallback.mean() < 0.05 and gain > 2
