"""The C client's calls, right and wrong, against a server with credentials and two workers."""

import itertools

import numpy as np
import psutil
import pytest

from forwarder import Forwarder, free_ports
from native.harness import (
    DELIVERY,
    REFUSED,
    SYSTEM,
    UNAVAILABLE,
    USAGE,
    Solver,
    box,
    everything,
    execute,
    listed,
    span,
)
from servers import wait_for

pytestmark = pytest.mark.system

BIG = 2_200_000  # over ZeroMQ's frame limit
STUDY = f"""
[fields.cube]
shape = [4, 5, 6]
steps = 40
[fields.pair]
shape = [2, 3]
steps = 6
controls = ["coarse", "coarser"]
[fields."débit"]
shape = []
steps = [0, 10, 20, 9007199254740991]
[fields.bounded]
shape = [4]
steps = 2
valid_range = [0.0, 10.0]
[fields.flow]
shape = [3]
components = ["x", "y"]
magnitude = true
[fields.line]
shape = [6000]
steps = 3
[fields.big]
shape = [{BIG}]
steps = 3
quantiles = [0.5]
estimator = "rmm"
statistics = ["mean"]
"""
RANDOM = np.random.default_rng(0)
CUBE = RANDOM.normal(size=(4, 5, 6))
MEMBERS, STEPS = itertools.count(100), itertools.count(1)
MIB = 1 << 20


@pytest.fixture(scope="module")
def server(serve_module):
    return serve_module(STUDY, "--secure", workers=2)


@pytest.fixture
def run(server, solver):
    started = solver()
    started.do("connect", server.connection, next(MEMBERS))
    return started


def holds(server, field, step, values):
    """Check that one member, with exactly these values, is in the maps."""
    present = np.isfinite(values)
    np.testing.assert_array_equal(server.count(field, step), present)
    np.testing.assert_array_equal(
        server.study.statistic(field, "mean", step), np.where(present, values, np.nan)
    )


def tiles(values):
    for z, y, x in itertools.product(
        (slice(0, 1), slice(1, 4)), (slice(0, 2), slice(2, 5)), (slice(0, 5), slice(5, 6))
    ):
        yield box([z.start, y.start, x.start], values[z, y, x].shape), values[z, y, x]


def with_ghosts(values):
    """Shuffled ids, of which some are listed again with another value, and some by another call too."""
    order = np.random.default_rng(1).permutation(120)
    for ids in (order[:71], order[50:]):
        yield listed([*ids, *ids[:4]]), np.append(values.flat[ids], values.flat[ids[:4]] + 1)


WAYS = {
    "all": lambda v: [(everything(120), v)],
    "shape": lambda v: [(box(None, v.shape), v)],
    "ranges": lambda v: [(span(67, 53), v.flat[67:]), (span(0, 67), v.flat[:67])],
    "planes": lambda v: [(box([0, 0, 0], (3, 5, 6)), v[:3]), (box([3, 0, 0], (1, 5, 6)), v[3:])],
    "tiles": tiles,
    "increasing ids": lambda v: [(listed(range(i, 120, 7)), v.flat[i::7]) for i in range(7)],
    "a range backwards": lambda v: [(listed(range(119, -1, -1)), v.flat[::-1])],
    "ghosts": with_ghosts,
    "more lists than are remembered": lambda v: [
        (listed([i + 60, i]), v.flat[[i + 60, i]]) for i in range(60)
    ],
}


def test_every_way_to_name_cells_gives_the_same_map(server, run):
    for way, kind in itertools.product(WAYS.values(), (np.float64, np.float32)):
        step, values = next(STEPS), RANDOM.normal(size=CUBE.shape).astype(kind)
        values[1, 2, 3], values[3, 0, 0] = np.nan, -np.inf
        for cells, part in way(values):
            run.do("push", "cube", step, *cells, part)
        for nothing in (span(120, 0), listed([]), box([4, 0, 0], (0, 5, 6))):
            run.do("push", "cube", step, *nothing, None)
        run.do("flush")
        holds(server, "cube", step, values)
    run.do("close")


def test_a_wrong_call_names_what_was_expected_and_changes_nothing(server, run):
    six = np.ones(6)
    run.do("push", "line", 2, *listed([3, 120]), np.ones(2))  # ids that are remembered are checked again
    for pattern, *call in [
        (
            "no field 'Cube'. Valid: cube, pair, débit, bounded, flow, line, big, flow_magnitude.",
            "Cube",
            0,
            *everything(120),
            CUBE,
        ),
        (r"no step 40. Valid: 0, 1, .* 9, \.\.\., 37, 38, 39\.", "cube", 40, *everything(120), CUBE),
        ("no step -1", "cube", -1, *everything(120), CUBE),
        ("no step 5. Valid: 0, 10, 20", "débit", 5, *everything(1), six[:1]),
        ("has 120 cells, not 6", "cube", 0, *everything(6), six),
        (r"shape \[4, 5, 6\], not \[6, 5, 4\] \(transposed", "cube", 0, *box(None, (6, 5, 4)), CUBE),
        (r"an extent for each axis of 'cube', shape \[4, 5, 6\]", "cube", 0, *box([0], [6]), six),
        ("axis 2 of 'cube' runs from 0 to 5", "cube", 0, *box([0, 0, 1], (1, 1, 6)), six),
        ("axis 0 of 'cube'", "cube", 0, *box([-1, 0, 0], (1, 1, 6)), six),
        ("axis 1 of 'cube'", "cube", 0, *box([0, 2**63 - 1, 0], (1, 2**63 - 1, 6)), six),
        ("0 to 119, which has no room for 6 cells from 115", "cube", 0, *span(115, 6), six),
        ("no room", "cube", 0, *span(-1, 6), six),
        ("no room", "cube", 0, *span(1, -1), six),
        ("no cell 120: its ids run from 0 to 119", "cube", 0, *listed([3, 120]), six[:2]),
        ("no cell -1", "cube", 0, *listed([3, -1]), six[:2]),
        ("no cell 4294967299", "cube", 0, *listed([2**32 + 3]), six[:1]),
        ("nothing to push", "cube", 0, *everything(120), None),
        ("no control 'coarse'. There are none", "cube", 0, *span(0, 6), six, "coarse", six),
        ("no control 'fine'. Valid: coarse, coarser", "pair", 0, *everything(6), six, "fine", six),
        ("'coarse' of 'pair' is NULL", "pair", 0, *everything(6), six, "coarse", None),
        ("given twice", "pair", 0, *everything(6), six, "coarse", six, "coarse", six),
    ]:
        run.fails(USAGE, pattern, "push", *call)
    assert run.do("nulls", "cube") == str(USAGE) * 14
    run.do("flush")
    assert server.count("cube", 0).max() == server.count("pair", 0).max() == 0
    run.do("push", "cube", 0, *everything(120), CUBE)
    run.do("close")
    holds(server, "cube", 0, CUBE)


def test_steps_come_in_any_order(server, run):
    for step in (2**53 - 1, 0, 20):
        run.do("push", "débit", step, *box(None, []), np.array([step + 0.0]))
    run.do("close")
    np.testing.assert_array_equal(server.study.series("débit", 0, "mean"), [0, np.nan, 20, 2**53 - 1])


@pytest.mark.parametrize(("kind", "step"), [(np.float64, 1), (np.float32, 3)])
def test_controls_give_the_estimates_that_python_gives(server, solver, kind, step):
    run, ids = solver(), np.array([4, 0, 5, 2, 1])
    for high in [True] * 8 + [False] * 8:
        member, (u, noise, z) = next(MEMBERS), RANDOM.normal(size=(3, 5)).astype(kind)
        u, coarse, coarser = u if high else None, u + noise / 9, u + z / 5
        run.do("connect", server.connection, member)
        run.do("push", "pair", step, *listed(ids), u, "coarser", coarser, "coarse", coarse)
        run.fails(USAGE, "travel together", "push", "pair", step, *span(3, 1), z[:1])
        run.do("close")
        with server.connect(member) as python:
            python.push("pair", u, step + 1, cells=ids, controls={"coarse": coarse, "coarser": coarser})
    ours, theirs = (server.study.multifidelity("pair", s).mean() for s in (step, step + 1))
    assert (abs(ours.value - server.study.statistic("pair", "mean", step)) > 1e-9).sum() == 5
    np.testing.assert_array_equal(ours.value, theirs.value)
    np.testing.assert_array_equal(ours.stderr, theirs.stderr)


def test_a_large_field_leaves_in_pieces_while_the_solver_does_other_things(server, run):
    values, ids = RANDOM.normal(size=BIG), RANDOM.permutation(BIG)[:700_001]
    run.do("push", "big", 0, *everything(BIG), values)
    run.do("push", "big", 1, *listed(ids), values[ids].astype(np.float32))
    wait_for(lambda: server.count("big", 1).sum() == len(ids), "all of it to arrive with no further call")
    holds(server, "big", 0, values)
    holds(server, "big", 1, np.where(np.isin(np.arange(BIG), ids), values.astype(np.float32), np.nan))
    run.do("close")


def test_a_paused_worker_holds_the_solver_within_its_budget(server, solver):
    run, impatient, values = solver(), solver(), RANDOM.normal(size=BIG)
    worker = psutil.Process(server.worker_pids()[0])
    run.do("connect", server.connection, next(MEMBERS), 200, 4 * MIB)
    run.do("alarms")
    impatient.do("connect", server.connection, next(MEMBERS), 2)
    worker.suspend()
    try:
        run.tell("push", "big", 2, *everything(BIG), values)
        impatient.do("push", "cube", 29, *everything(120), CUBE)
        impatient.fails(DELIVERY, "silent for 2 s", "close")  # by now the other has probed and asked again
    finally:
        worker.resume()
    assert run.answer() == (0, "")
    run.do("close")
    # The driver holds the array twice. Encryption takes two copies of the piece that is leaving.
    assert int(run.do("peak")) - 2 * values.nbytes < (4 + 4 + 1) * MIB
    server.wait_until_up()
    holds(server, "big", 2, values)


def test_a_silent_worker_ends_the_run_which_says_what_is_missing(server, solver):
    closes, exits = solver(), solver()
    for run in (closes, exits):
        run.do("connect", server.connection, next(MEMBERS), 2)
    workers = [psutil.Process(pid) for pid in server.worker_pids()]
    try:
        for worker in workers:
            worker.suspend()
        for step in range(39, 29, -1):
            closes.do("push", "cube", step, *everything(120), CUBE)
        exits.do("push", "cube", 39, *span(0, 7), CUBE.flat[:7])
        exits.process.stdin.close()
        missing = (
            r"silent for 2 s. Not delivered: 'cube' step 30 \(120 cells\), .* 37 \(120 cells\) and more. Run"
        )
        closes.fails(DELIVERY, missing, "flush")
        closes.fails(DELIVERY, missing, "push", "cube", 0, *everything(120), CUBE)
        closes.fails(DELIVERY, missing, "close")
        assert "Not delivered: 'cube' step 39 (7 cells). Run the member again." in exits.end()
    finally:
        for worker in workers:
            worker.resume()
    server.wait_until_up()


def test_a_solver_that_forgets_to_close_still_delivers(server, run):
    step = next(STEPS)
    run.do("push", "cube", step, *everything(120), CUBE)
    assert run.end() == ""
    holds(server, "cube", step, CUBE)


def test_no_server(solver, tmp_path):
    run, port = solver(), free_ports()
    run.do("alarms")
    address = f"tcp://127.0.0.1:{port}"
    run.fails(UNAVAILABLE, f"the server at {address} did not answer within 0.2 s", "connect", address, 1, 0.2)
    (tmp_path / "study.json").touch()
    run.fails(UNAVAILABLE, "no server is running", "connect", tmp_path, 1, 0.2)
    run.fails(USAGE, "no open run", "push", "cube", 0, *everything(120), CUBE)
    with Forwarder(port) as forwarder:  # it hangs up, as a server does on a wrong key
        run.fails(UNAVAILABLE, "did not answer", "connect", f"tcp://127.0.0.1:{forwarder.port}", 1, 2.5)


def test_threads_and_forked_children_share_a_run(server, run):
    values = RANDOM.normal(size=6000)
    run.do("fork", "line", 1, *span(0, 2500), values[:2500])
    run.do("threads", "line", values)
    run.do("push", "line", 1, *span(2500, 3500), values[2500:])
    run.do("close")
    holds(server, "line", 0, values)
    holds(server, "line", 1, values)


def test_a_member_that_is_killed_and_run_again_counts_once(server, solver, driver, tmp_path):
    member, step = next(MEMBERS), next(STEPS)
    first = Solver(driver, tmp_path, {})
    first.do("connect", server.connection, member)
    first.do("push", "cube", step, *span(10, 70), CUBE.flat[10:80])
    first.do("flush")
    first.process.kill()
    first.process.wait()
    ranks = [solver(), solver()]
    for number, rank in enumerate(ranks):
        rank.do("connect", server.connection, member)
        rank.do("push", "cube", step, *listed(range(number, 120, 2)), CUBE.flat[number::2])
    for rank in ranks:
        rank.do("close")
    holds(server, "cube", step, CUBE)


def test_strangers_are_told_why_they_are_refused(server, solver):
    other = "0123456789abcdef" * 4
    tries = [
        ({"FRACTILE_CLIENT_KEY": other}, "is not this server's key"),
        ({"FRACTILE_SERVER_KEY": other}, "is not this server's key"),
        ({"FRACTILE_SERVER_KEY": "", "FRACTILE_CLIENT_KEY": ""}, "it needs credentials"),
        ({"FRACTILE_STUDY": "1234"}, "belongs to another study"),
    ]
    runs = [solver(**server.env | change) for change, _ in tries]
    for run in runs:
        run.tell("connect", None, 1)
    for run, (_, reason) in zip(runs, tries, strict=True):
        status, message = run.answer()
        assert status == REFUSED and reason in message, message


@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_a_value_out_of_range_fails_its_own_push(server, run, kind):
    before = server.count("bounded", 0)
    run.do("push", "bounded", 0, *everything(4), np.array([0, 10, np.nan, 5], kind))
    words = r"diverged: 'bounded' is 10\.5 at step 1, cell 3, outside its valid_range"
    run.fails(REFUSED, words, "push", "bounded", 1, *listed([3, 0, 1]), np.array([10.5, 1, np.nan], kind))
    run.fails(REFUSED, words, "close")
    assert (server.count("bounded", 0) - before).tolist() == [1, 1, 0, 1]
    assert not server.count("bounded", 1).any()


def test_a_vector_comes_by_whole_points_and_gives_its_magnitude(server, run):
    run.fails(USAGE, "all its 2 components", "push", "flow", 0, *listed([0, 2]), np.ones(2))
    run.do("push", "flow", 0, *listed([4, 5, 0, 1]), np.array([3, 4, np.nan, 1], np.float32))
    run.do("push", "flow", 0, *span(2, 2), np.array([-5.0, 12.0]))
    run.do("close")
    holds(server, "flow", 0, np.array([[np.nan, 1], [-5, 12], [3, 4]]))
    holds(server, "flow_magnitude", 0, np.array([np.nan, 13, 5]))


def test_a_refusal_by_a_worker_ends_the_run(server, solver):
    run, member, six = solver(), next(MEMBERS), np.ones(6)
    server.push("pair", [six], member, 5)
    run.do("connect", server.connection, member)
    run.do("push", "pair", 5, *span(0, 1), six[:1], "coarse", six[:1])
    run.fails(REFUSED, r"travel together.* Not delivered: 'pair' step 5 \(1 cell\)", "close")


def test_the_environment_is_read_the_same_in_a_locale_with_decimal_commas(server, solver, tmp_path):
    execute("localedef", "-i", "de_DE", "-f", "ISO-8859-1", tmp_path / "de_DE")
    settings = {"FRACTILE_MEMBER": 2**53 - 1, "FRACTILE_INPUT_K": "31.25", "FRACTILE_INPUT_q": "-1e-3"}
    run = solver(**server.env, **settings, FRACTILE_TIMEOUT="60.5", LOCPATH=tmp_path, LC_ALL="de_DE")
    run.do("connect", None, None)
    assert (run.do("member"), run.do("input", "K")) == (str(2**53 - 1), "31,25")  # as the solver prints it
    run.fails(USAGE, "no input 'k'. Valid: K, q", "input", "k")
    run.do("close")
    assert server.study.members()[-1]["inputs"] == {"K": 31.25, "q": -1e-3}
    run.fails(REFUSED, "first registered with K = 31.25", "connect", None, None, 0, 0, "K", 3, "q", 4)
    run.fails(USAGE, r"not -0\.5", "connect", None, None, "-0,5")


def test_connection_env_as_editors_save_it(server, solver, tmp_path):
    run, path = solver(), tmp_path / "copy.env"
    text = "# FRACTILE_STUDY=old\r\n" + "".join(
        f"{name} = {value} \r\n" for name, value in server.env.items()
    )
    for encoding in ("utf-8-sig", "utf-16"):
        path.write_bytes(text.encode(encoding))
        run.do("connect", path, 1)
        run.do("close")
    run.do("connect", server.state, 1)
    run.do("close")


def test_wrong_settings_are_named(server, solver, tmp_path):
    run, file = solver(), server.connection
    (tmp_path / "empty.env").touch()
    for pattern, *arguments in [
        ("FRACTILE_ADDRESS is not set", None, 1),
        ("FRACTILE_MEMBER is not set", file, None),
        ("member -1 is outside the limit", file, -1),
        ("is outside the limit", file, 2**53),
        ("cannot read .*: No such file", tmp_path, 1),
        ("has no FRACTILE_ADDRESS", tmp_path / "empty.env", 1),
        ("looks like tcp://host:port, not to http://", server.url, 1),
        ("is not an address like tcp://host:port", "tcp://127.0.0.1", 1),
        ("too long", "tcp://" + "a" * 600, 1),
        ("timeout must be a positive", file, 1, "nan"),
        ("buffer must be at least 4194304", file, 1, 0, MIB),
        ("'K' must be a finite number", file, 1, 0, 0, "K", "nan"),
        ("'K' is given twice", file, 1, 0, 0, "K", 1, "K", 1),
        ("has no name", file, 1, 0, 0, None, 1),
    ]:
        run.fails(USAGE, pattern, "connect", *arguments)
    for name, value, pattern in [
        ("FRACTILE_MEMBER", "3.5", "is not an integer"),
        ("FRACTILE_INPUT_K", "3,5", "is not a number"),
        ("FRACTILE_TIMEOUT", "1 min", "is not a number"),
        ("FRACTILE_BUFFER", "64M", "is not an integer"),
        ("FRACTILE_CLIENT_KEY", "secret", "must be 64 hex digits"),
    ]:
        run = solver(**server.env | {"FRACTILE_MEMBER": 1, name: value})
        run.fails(USAGE, f"{name}.* {pattern}", "connect", None, None)


def test_a_process_with_no_descriptors_left_gets_an_error(server, solver):
    run = solver()
    assert set(run.do("starve", server.connection, 1)[:-1]) == {str(SYSTEM)}
    run.do("close")
