"""Designs follow the laws, and a member that the server has seen never changes."""

from collections import Counter

import numpy as np
import pytest
from scipy import stats
from scipy.stats import qmc

from fractile import StateError, UsageError
from fractile_protocol.study import parse_study
from fractile_server.launcher.design.csv_inputs import read_table
from fractile_server.launcher.design.design import FILE, FIRST_EXTRA, DesignOptions, make_design
from fractile_server.storage.journal import Journal, Registration

INPUTS = {
    "K": {"law": "normal", "mu": 30.0, "sigma": 7.5, "bounds": [15.0, 90.0]},
    "Q": {"law": "gumbel", "mu": 1013.0, "beta": 558.0},
    "U": {"law": "uniform", "bounds": [-1.0, 3.0]},
}
LAWS = [stats.truncnorm(-2, 8, 30, 7.5), stats.gumbel_r(1013, 558), stats.uniform(-1, 4)]
DESIGNS = ["random", "lhs", "sobol"]


def study(inputs=INPUTS, controls=(), **keys):
    return parse_study({"fields": {"y": {"shape": [], "controls": controls}}, "inputs": inputs, **keys})


def orders(values):
    return np.column_stack([law.cdf(column) for law, column in zip(LAWS, values.T, strict=True)])


def members(design, seed=0):
    return {member: design.member(member) for member in design.order(seed)}


def register(state, inputs):
    """Leave the journal of a server that has seen members with these `inputs`."""
    (state / "members.log").touch()
    journal = Journal(state / "members.log", 0)
    for member, values in inputs.items():
        journal.append(Registration(member, values, []))


def run(state, design, seen=None):
    design.save(state)
    register(state, {member: design.member(member).inputs for member in seen or design.order(0)})


def table(folder, values, header="x"):
    (folder / "inputs.csv").write_text("\n".join([header, *map(str, values)]))
    return read_table(folder / "inputs.csv", {})


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", DESIGNS)
def test_draws_follow_their_laws_independently_and_unsorted(tmp_path, name, seed):
    design = make_design(study(), DesignOptions(2000, name, seed), tmp_path)
    u = orders(design.values[design.order(seed)])
    assert min(stats.kstest(column, "uniform").pvalue for column in u.T) > 1e-3
    correlations = np.corrcoef(np.column_stack([u, np.arange(2000)]).T)
    assert np.abs(correlations - np.eye(4)).max() < 4 / np.sqrt(2000)


@pytest.mark.parametrize("name", ["lhs", "sobol"])
def test_every_stratum_has_one_member(tmp_path, name):
    u = orders(make_design(study(), DesignOptions(256, name), tmp_path).values)
    assert (np.arange(256) == np.sort((u * 256).astype(int), axis=0).T).all()


def test_sobol_fills_the_cube_best(tmp_path):
    drawn = [orders(make_design(study(), DesignOptions(256, name), tmp_path).values) for name in DESIGNS]
    random, lhs, sobol = map(qmc.discrepancy, drawn)
    assert sobol < lhs < random


@pytest.mark.parametrize("name", DESIGNS)
def test_the_seed_alone_decides(tmp_path, name):
    first = members(make_design(study(), DesignOptions(20, name, 1), tmp_path))
    assert first == members(
        make_design(study(dict(reversed(INPUTS.items()))), DesignOptions(20, name, 1), tmp_path)
    )
    other = members(make_design(study(), DesignOptions(20, name, 2), tmp_path))
    assert all(first[member].inputs["K"] != other[member].inputs["K"] for member in first)


@pytest.mark.parametrize("name", ["random", "sobol"])
def test_a_member_does_not_depend_on_the_size(tmp_path, name):
    few, many = (make_design(study(), DesignOptions(size, name), tmp_path) for size in (7, 50))
    assert (many.values[:7] == few.values).all()
    run(tmp_path, few)
    assert (make_design(study(), DesignOptions(50, name), tmp_path).values == many.values).all()


def test_a_latin_hypercube_grows_by_another(tmp_path):
    first = make_design(study(), DesignOptions(10, "lhs"), tmp_path)
    run(tmp_path, first, seen=[0, 3])
    grown = make_design(study(), DesignOptions(30, "lhs"), tmp_path)
    assert (grown.values[:10] == first.values).all()
    assert (np.arange(20) == np.sort((orders(grown.values[10:]) * 20).astype(int), axis=0).T).all()


def test_fewer_members_still_finish_those_that_were_seen(tmp_path):
    run(tmp_path, make_design(study(members=10), DesignOptions(), tmp_path), seen=[0, 7])
    assert make_design(study(members=10), DesignOptions(3), tmp_path).order(0) == [0, 1, 2, 7]


def test_other_options_are_refused_once_a_member_has_run(tmp_path):
    design = make_design(study(), DesignOptions(5), tmp_path)
    design.save(tmp_path)
    assert make_design(study(), DesignOptions(5, seed=1), tmp_path).member(0) != design.member(0)
    run(tmp_path, design)
    for request in (
        DesignOptions(5, seed=1),
        DesignOptions(5, "lhs"),
        DesignOptions(table=table(tmp_path, [1])),
    ):
        with pytest.raises(UsageError, match="took their inputs from --design random --seed 0, not"):
            make_design(study(), request, tmp_path)


def test_without_its_file_a_design_is_checked_against_the_server(tmp_path):
    run(tmp_path, design := make_design(study(), DesignOptions(5), tmp_path))
    content = bytearray((tmp_path / FILE).read_bytes())
    content[content.index(design.values.tobytes())] ^= 1
    (tmp_path / FILE).write_bytes(content)
    with pytest.raises(StateError, match=r"design\.npz is damaged"):
        make_design(study(), DesignOptions(5), tmp_path)
    (tmp_path / FILE).unlink()
    assert members(make_design(study(), DesignOptions(5), tmp_path)) == members(design)
    with pytest.raises(UsageError, match="already has a member 0"):
        make_design(study(), DesignOptions(5, seed=1), tmp_path)


def test_members_that_came_another_way_keep_their_ids(tmp_path):
    register(tmp_path, {2: {}})
    with pytest.raises(UsageError, match="already has a member 2, with no inputs"):
        make_design(study(), DesignOptions(5), tmp_path)
    assert make_design(study(), DesignOptions(2), tmp_path).order(0) == [0, 1]


def test_sorted_rows_run_shuffled(tmp_path):
    design = make_design(study({}), DesignOptions(table=table(tmp_path, range(1000))), tmp_path)
    order = design.order(0)
    assert sorted(order) == list(range(1000)) and order != design.order(1)
    assert all(design.member(member).inputs == {"x": member} for member in order)
    assert abs(stats.spearmanr(order, range(1000))[0]) < 0.12
    some = make_design(study({}), DesignOptions(100, table=table(tmp_path, range(1000))), tmp_path)
    assert some.order(0) == order[:100]


def test_rows_that_have_run_cannot_change(tmp_path):
    def design(values, header="x"):
        return make_design(study({}), DesignOptions(table=table(tmp_path, values, header)), tmp_path)

    run(tmp_path, design([10, 11, 12]), seen=[0, 2])
    assert design([10, 99, 12, 13]).values.ravel().tolist() == [10, 99, 12, 13]
    assert design(["2,12", "0,10"], "member,x").values.ravel().tolist() == [10, 12]
    with pytest.raises(UsageError, match=r"line 4: member 2 ran with x = 12, and now has 12\.5"):
        design([10, 11, 12.5])
    with pytest.raises(UsageError, match="no longer has member 2"):
        design([10, 11])
    with pytest.raises(UsageError, match=r"had the inputs \['x'\], and has \['y'\]"):
        design([10, 11, 12], "y")


def kinds(design):
    return Counter((member.fidelity, *member.controls) for member in members(design).values())


@pytest.mark.parametrize("name", DESIGNS)
def test_a_plan_is_nested_and_grows(tmp_path, name):
    spec = study(controls=["a", "b", "c"])
    run(tmp_path, pilot := make_design(spec, DesignOptions(4, name), tmp_path))
    assert kinds(pilot) == {("high", "a", "b", "c"): 4}

    design = make_design(spec, DesignOptions(10, name, controls={"a": 40, "b": 10}), tmp_path)
    expected = {("high", "a", "b", "c"): 4, ("high", "a", "b"): 6, ("low", "a", "b"): 10, ("low", "a"): 30}
    assert kinds(design) == expected
    assert len(np.unique(design.values)) == design.values.size  # the extras do not repeat the pairs
    assert sum(member >= FIRST_EXTRA for member in design.order(0)[:25]) in (19, 20, 21)
    run(tmp_path, design)

    grown = make_design(spec, DesignOptions(12, name, controls={"a": 60, "b": 15}), tmp_path)
    assert members(design).items() <= members(grown).items()
    assert kinds(grown) == expected | {("high", "a", "b"): 8, ("low", "a", "b"): 15, ("low", "a"): 45}


def test_extras_take_rows_of_the_file(tmp_path):
    spec, rows = study({}, ["a"]), table(tmp_path, range(20))
    run(tmp_path, design := make_design(spec, DesignOptions(3, table=rows, controls={"a": 10}), tmp_path))
    grown = make_design(spec, DesignOptions(table=rows, controls={"a": 12}), tmp_path)
    assert members(design).items() <= members(grown).items()
    assert kinds(grown) == {("high", "a"): 8, ("low", "a"): 12}
    with pytest.raises(UsageError, match="has 20 rows, and this run needs 21"):
        make_design(spec, DesignOptions(9, table=rows, controls={"a": 12}), tmp_path)


@pytest.mark.parametrize(
    ("spec", "request_", "words"),
    [
        (study(), DesignOptions(), "how many members"),
        (study(controls=["coarse"]), DesignOptions(5, controls={"corse": 1}), "Did you mean 'coarse'"),
        (study(controls=["a"]), DesignOptions(5, controls={"a": 10**7}), "over a study's limit"),
        (study({}, conditional={"v": {"at": {"x": 0.0}}}), DesignOptions(5), "'x', which has no law"),
    ],
)
def test_what_cannot_be_drawn(tmp_path, spec, request_, words):
    with pytest.raises(UsageError, match=words):
        make_design(spec, request_, tmp_path)
