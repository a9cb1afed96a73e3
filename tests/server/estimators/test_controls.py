"""The state of the controls, against the same samples held in memory."""

import subprocess
import sys

import numpy as np
import pytest

from fractile.multifidelity import Multifidelity, from_arrays
from fractile_server.estimators import Accumulator, EstimatorConfig
from fractile_server.estimators.controls.accumulator import ControlsAccumulator

RECIPE = EstimatorConfig((0.05, 0.25, 0.5, 0.75, 0.95))


class Stream:
    def __init__(self, controls, cells, config=RECIPE):
        self.names, self.cells = tuple("abcdef"[:controls]), cells
        self.accumulator = accumulator = ControlsAccumulator(config, self.names, cells)
        self.state = np.zeros((1, -(-cells // accumulator.width), len(accumulator.rows), accumulator.width))

    def feed(self, arrays, members=None):
        """Member i has the channels whose arrays have a row i."""
        for member in range(max(map(len, arrays))) if members is None else members:
            sent = [channel for channel, array in enumerate(arrays) if member < len(array)]
            values = np.array([arrays[channel][member] for channel in sent])
            self.accumulator.update(self.state, 0, None, sum(1 << channel for channel in sent), values)
        return self

    def summary(self):
        return self.accumulator.read(self.state[0], 0, self.cells, "multifidelity")

    def estimators(self):
        return Multifidelity(self.summary(), self.names, RECIPE.orders)


def sample(seed, lengths, cells, holes=0.0):
    """A skewed field and its controls."""
    rng = np.random.default_rng(seed)
    common = rng.gamma(4, size=(max(lengths), cells))
    arrays = [(i + 1) * common[:n] + 0.4 * rng.normal(size=(n, cells)) for i, n in enumerate(lengths)]
    for array in arrays:
        lost = rng.random(array.shape) < holes
        array[lost] = rng.choice([np.nan, np.inf, -np.inf], lost.sum())
    return arrays


@pytest.mark.parametrize(
    ("lengths", "holes"),
    [
        ((60, 200), 0.0),
        ((60, 200), 0.1),
        ((90, 40, 150, 200), 0.03),  # some members have the field with a subset of the controls
        ((90, 40), 0.0),  # or with none, and there are no extra runs
        ((60, 150, 0, 200), 0.0),  # a control never comes
        ((50, 60, 70, 80, 90, 100, 110), 0.05),
    ],
)
@pytest.mark.filterwarnings("error")
def test_moments_agree_with_a_batch_computation_in_any_order(lengths, holes):
    arrays = sample(0, lengths, 12, holes)
    stream = Stream(len(lengths) - 1, 12).feed(arrays, np.random.default_rng(1).permutation(max(lengths)))
    streamed, batch = (
        stream.estimators(),
        from_arrays(arrays[0], dict(zip(stream.names, arrays[1:], strict=True))),
    )
    known = {"a": 8.0}
    for ask in (Multifidelity.mean, Multifidelity.variance, lambda study: study.mean(known=known)):
        got, expected = ask(streamed), ask(batch)
        for name in ("value", "stderr", "r2", "gain", "pairs"):
            np.testing.assert_allclose(getattr(got, name), getattr(expected, name), rtol=1e-8)
        assert got.reasons.keys() == expected.reasons.keys()
    assert not streamed.mean(known=known).fallback.any()
    assert np.isfinite(streamed.quantiles().value).all()


def test_any_split_of_the_cells_gives_the_same_bits():
    arrays = [array.astype(np.float32) for array in sample(2, (25, 30, 40), 150, holes=0.1)]
    whole, split = Stream(2, 150).feed([array.astype(np.float64) for array in arrays]), Stream(2, 150)
    rng = np.random.default_rng(3)
    for member in range(40):
        sent = [channel for channel, array in enumerate(arrays) if member < len(array)]
        values = np.array([arrays[channel][member] for channel in sent])
        cut = rng.integers(1, 100)
        chosen = rng.random(150) < 0.3
        rest = np.arange(cut, 150)
        for cells in (np.arange(cut), rest[chosen[cut:]], rest[~chosen[cut:]]):
            raw = b"\0" + values[:, cells].tobytes()
            unaligned = np.frombuffer(raw, np.float32, offset=1).reshape(len(sent), -1)
            where = (0, None) if cells[0] == 0 else (-1000, (cells + 1000).astype(np.uint32))
            split.accumulator.update(split.state, *where, sum(1 << channel for channel in sent), unaligned)
    assert split.state.tobytes() == whole.state.tobytes()
    np.testing.assert_array_equal(split.accumulator.read(split.state[0], 70, 131), whole.summary()[:, 70:131])


def test_a_wide_field_is_folded_in_pieces():
    y, z = sample(4, (10, 14), 9000)
    mean = Stream(1, 9000).feed([y, z]).estimators().mean(coefficients={"a": 0.5})
    np.testing.assert_allclose(mean.value, y.mean(axis=0) - 0.5 * (z[:10].mean(axis=0) - z.mean(axis=0)))


def test_interleaving_pairs_and_extra_runs_changes_nothing():
    arrays = sample(5, (40, 120), 8)
    mixed = np.argsort(np.concatenate([np.linspace(0, 1, 40), np.linspace(0, 1, 80)]), kind="stable")
    states = [
        Stream(1, 8).feed(arrays, order).state for order in (None, [*range(40, 120), *range(40)], mixed)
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


def test_the_fallback_is_the_plain_map_whatever_the_field_keeps():
    y = sample(8, (80,), 6)[0]
    y[:, 0] = 0.1
    plain = Accumulator(RECIPE, 6)
    state = np.zeros((1, -(-6 // plain.width), len(plain.rows), plain.width))
    for values in y:
        plain.update(state, 0, None, values)
    config = EstimatorConfig(RECIPE.orders, "rmm", ("kurtosis",), (1.0,))
    study = Stream(1, 6, config).feed([y, np.full((100, 6), 0.3)]).estimators()
    np.testing.assert_array_equal(study.quantiles().value, plain.read(state[0], 0, 6, "quantiles"))
    assert list(study.mean().reasons) == ["'a' is not used: it is constant over the pairs"]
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


def test_events_are_counted_against_the_running_quantiles():
    y, z = sample(10, (30, 30), 1)
    stream, both = Stream(1, 1), 0
    for member in range(30):
        before = dict(zip(stream.accumulator.summary, stream.summary().ravel(), strict=True))
        both += (
            y[member, 0] <= before["joint.quantile.y@0.75"]
            and z[member, 0] <= before["joint.quantile.z0@0.75"]
        )
        stream.feed([y, z], [member])
    assert stream.state.ravel()[stream.accumulator.rows.index("joint:below:0.75:y*z0")] == both > 0


@pytest.mark.filterwarnings("error")
def test_an_empty_state_has_no_estimates():
    study = Stream(3, 5).estimators()
    for estimate in (study.mean(), study.variance(), study.quantiles()):
        assert np.isnan(estimate.value).all() and np.isnan(estimate.stderr).all() and estimate.fallback.all()


STORED_ROWS = """
    field:sum:count field:sum:y field:sum:y^2 field:sum:y*y field:sum:y*y^2 field:sum:y^2*y^2 field:origin:y
    [field:y]
    joint:sum:count joint:sum:y joint:sum:z0 joint:sum:y^2 joint:sum:z0^2
    joint:sum:y*y joint:sum:y*z0 joint:sum:y*y^2 joint:sum:y*z0^2 joint:sum:z0*z0 joint:sum:z0*y^2
    joint:sum:z0*z0^2 joint:sum:y^2*y^2 joint:sum:y^2*z0^2 joint:sum:z0^2*z0^2 joint:origin:y joint:origin:z0
    [joint:y] [joint:z0]
    joint:below:0.5:y*y joint:below:0.5:y*z0 joint:below:0.5:z0*z0
    joint:y:repeats joint:y:hash joint:z0:repeats joint:z0:hash joint:controls gaps:y gaps:z0
    extra_z0:sum:count extra_z0:sum:z0 extra_z0:sum:z0*z0 extra_z0:origin:z0
    [extra:z0]
"""


def test_the_rows_are_those_that_checkpoints_hold():
    """A name in brackets stands for the rows of a quantile estimator."""
    tracker = Accumulator(EstimatorConfig((0.5,), statistics=("min", "max")), 1).rows
    expected = []
    for name in STORED_ROWS.split():
        expected += [f"{name[1:-1]}:{row}" for row in tracker] if name.startswith("[") else [name]
    assert list(ControlsAccumulator(EstimatorConfig((0.5,)), ("a",), 1).rows) == expected


def test_row_names_are_unique_and_stable():
    for controls in range(1, 7):
        accumulator = Stream(controls, 1).accumulator
        assert len(set(accumulator.rows)) == len(accumulator.rows)
        assert len(set(accumulator.summary)) == len(accumulator.summary)
    stream = Stream(1, 1).feed([np.array([[1.0], [4.0]]), np.array([[10.0], [12.0], [7.0], [2.0]])])
    state = dict(zip(stream.accumulator.rows, stream.state.ravel(), strict=True))
    stored = {"joint:sum:count": 2, "joint:origin:z0": 10, "joint:sum:y*z0^2": 12, "extra_z0:sum:z0*z0": 25}
    assert {name: state[name] for name in stored} == stored
    summary = dict(zip(stream.accumulator.summary, stream.summary().ravel(), strict=True))
    served = {"field.mean.y": 2.5, "joint.covariance.y*z0": 3, "extra_z0.count.members": 2}
    assert {name: summary[name] for name in served} == served


@pytest.mark.parametrize(
    ("start", "ids", "channels"),
    [(3, None, 3), (-1, None, 3), (0, [2, 1], 3), (0, [1], 3), (0, None, 1), (0, None, 5), (0, None, 0)],
)
def test_a_wrong_call_leaves_the_state_alone(start, ids, channels):
    stream = Stream(1, 4)
    with pytest.raises(ValueError):
        stream.accumulator.update(
            stream.state, start, ids and np.array(ids, np.uint32), channels, np.ones((2, 2))
        )
    assert not stream.state.any()


def test_laying_out_a_state_loads_neither_numba_nor_scipy():
    code = (
        "import sys; from fractile_server.estimators import Recipe, controls;"
        "controls.ControlsAccumulator(Recipe((0.5,)), ('a', 'b'), 9);"
        "assert not {'numba', 'scipy'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
