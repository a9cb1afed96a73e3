"""What solvers do to a client."""

import itertools
import multiprocessing
import os
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
import xarray as xr

import fractile
from servers import wait_for

STUDY = """
[fields.u]
shape = [6, 8]
dims = ["y", "x"]
steps = 100
[fields.square]
shape = [3, 3]
dims = ["y", "x"]
[fields.large]
shape = [3_000_000]
quantiles = [0.5]
[fields.reused]
shape = [400_000]
steps = 3
[fields.sparse]
shape = [5]
steps = [0, 10, 20]
[fields.history]
shape = []
steps = 5000
"""
CLEAN = np.arange(48.0).reshape(6, 8)
_steps = itertools.count()


@pytest.fixture(scope="module")
def server(serve_module):
    return serve_module(STUDY, workers=2)


@pytest.fixture
def step():
    """A step of `u` that no other test has touched."""
    return next(_steps)


def script(server, code, **more):
    env = os.environ | server.env | more
    return subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, text=True, timeout=60)


def test_the_array_may_be_reused_at_once(server):
    data = np.random.default_rng(0).normal(size=(4, 3, 400_000))
    work = np.empty(400_000)
    for member, steps in enumerate(data):
        with server.connect(member) as run:
            for step, values in enumerate(steps):
                work[:] = values
                run.push("reused", work, step)
                assert np.array_equal(work, values)
                work[:] = 1e30
    for step in range(3):
        assert np.array_equal(server.study.statistic("reused", "max", step), data[:, step].max(axis=0))


@pytest.mark.parametrize(
    "values",
    [
        np.asfortranarray(CLEAN),
        np.repeat(CLEAN, 2, axis=1)[:, ::2],
        CLEAN[::-1].copy()[::-1],
        CLEAN.astype(">f8"),
        CLEAN.astype(">f4"),
        CLEAN.astype(np.float32),
        CLEAN.astype(np.float16),
        CLEAN.astype(np.int16),
        CLEAN.ravel(),
        CLEAN.tolist(),
        np.ma.masked_array(CLEAN),
        xr.DataArray(CLEAN, dims=["y", "x"]),
        xr.DataArray(CLEAN.T, dims=["x", "y"]),
    ],
    ids=lambda values: f"{type(values).__name__}-{getattr(values, 'dtype', '')}",
)
def test_any_kind_of_array_gives_the_same(server, step, values):
    with server.connect(np.int64(3)) as run:
        run.push("u", values, np.int64(step))
    assert np.array_equal(server.study.statistic("u", "mean", np.int64(step)), CLEAN)


def test_masked_and_infinite_values_are_skipped_and_tallied(server, step):
    before = server.study.info()["progress"]["tallies"]["skipped"]
    with server.connect(0) as run:
        run.push("u", np.ma.masked_less(CLEAN.astype(int), 3), step)
    with server.connect(1) as run:
        run.push("u", np.where(CLEAN == 47, -np.inf, CLEAN), step)
    assert server.count("u", step).ravel().tolist() == [1] * 3 + [2] * 44 + [1]
    assert server.study.info()["progress"]["tallies"]["skipped"] - before == 4


def test_named_axes_are_followed_on_a_square_field(server):
    values = np.arange(9.0).reshape(3, 3)
    server.push("square", [xr.DataArray(values.T, dims=["x", "y"])])
    assert np.array_equal(server.study.statistic("square", "mean"), values)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"values": CLEAN.T}, r"shape \(6, 8\), not \(8, 6\) \(transposed"),
        ({"values": CLEAN + 1j}, "must be real numbers"),
        ({"values": CLEAN.astype(str)}, "must be real numbers"),
        ({"values": [[1.0], [1.0, 2.0]]}, "must be an array of numbers"),
        ({"values": None}, "nothing to push"),
        ({"values": 1.0}, r"shape \(6, 8\), not \(\)"),
        ({"field": "uu"}, "no field 'uu'. Did you mean 'u'"),
        ({"step": 100}, "no step 100. Valid: 0, 1"),
        ({"step": None}, "has several steps"),
        ({"step": 1.0}, "step must be an integer"),
        ({"values": [1.0, 2.0], "cells": [0, 48]}, "no cell 48: its ids run from 0 to 47"),
        ({"values": [1.0, 2.0], "cells": [-1, 4]}, "no cell -1"),
        ({"values": [1.0, 2.0], "cells": [0.0, 1.0]}, "must be integers"),
        ({"values": np.ones(9), "cells": slice(40, 49)}, "within 0:48"),
        ({"values": CLEAN.T, "cells": slice(0, 48)}, r"shape \(48,\), not \(8, 6\)"),
        ({"values": CLEAN[:2, :3].T, "cells": np.s_[:2, :3]}, r"shape \(2, 3\), not \(3, 2\)"),
        ({"cells": np.s_[:, :9]}, "axis 1 of 'u' must run upwards within 0:8"),
        ({"controls": {"coarse": CLEAN}}, "no control 'coarse'"),
    ],
)
def test_a_mistake_fails_at_its_call_and_changes_nothing(server, step, change, words):
    with server.connect(0) as run:
        with pytest.raises(fractile.UsageError, match=words):
            run.push(**{"field": "u", "values": CLEAN + 1, "step": step} | change)
        run.push("u", CLEAN, step)
    assert np.array_equal(server.study.statistic("u", "mean", step), CLEAN)


def test_sparse_steps_in_any_order_and_a_resumed_run(server):
    for steps in ((20, 0), (0, 10)):
        with server.connect(0) as run:
            for step in steps:
                run.push("sparse", np.full(5, step), step)
    assert server.study.series("sparse", 4, "mean").tolist() == [0, 10, 20]
    assert server.study.series("sparse", 4, "count").tolist() == [1, 1, 1]


def test_a_field_over_the_frame_limit_and_the_buffer_goes_in_pieces(server):
    values = np.random.default_rng(1).normal(size=3_000_000)
    ids = np.random.default_rng(2).permutation(3_000_000)
    with server.connect(0, buffer=4 << 20) as run:
        run.push("large", values)
    with server.connect(1) as run:
        for part in (ids[:2_000_000], ids[2_000_000:]):
            run.push("large", values[part] + 1, cells=part)
    assert np.array_equal(server.study.statistic("large", "min"), values)
    assert np.array_equal(server.study.statistic("large", "max"), values + 1)


def test_many_small_pushes_all_arrive(server):
    with server.connect(0) as run:
        for step in range(5000):
            run.push("history", step / 7, step)
    assert np.array_equal(server.study.series("history")[:, 2], np.arange(5000) / 7)


def test_a_push_is_sent_while_the_solver_does_other_things(server, step):
    with server.connect(2) as run:
        for row in range(6):
            run.push("u", CLEAN[row], step, cells=np.s_[row, :])
        wait_for(lambda: server.count("u", step).all(), "the background thread to send")
        assert np.array_equal(server.study.statistic("u", "mean", step), CLEAN)


def test_no_server():
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        with pytest.raises(fractile.UnavailableError, match=f"{address} did not answer within 0.3 s"):
            fractile.connect(address, 0, timeout=0.3)


def test_a_process_that_exits_without_closing_still_delivers_and_loads_little(server, step):
    code = f"""
import sys, fractile
run = fractile.connect()
for row in range(6):
    run.push("u", [1.0] * 8, {step}, cells=slice(8 * row, 8 * row + 8))
heavy = {{"numba", "scipy", "fastapi", "xarray", "pydantic", "httpx"}}
print(run.member, run.inputs, sorted(heavy & set(sys.modules)))
"""
    result = script(server, code, FRACTILE_MEMBER="77", FRACTILE_INPUT_K="2.5")
    assert (result.stdout, result.stderr) == ("77 {'K': 2.5} []\n", "")
    assert server.count("u", step).all()


def test_the_server_goes_away(serve):
    server = serve("[fields.u]\nshape = [4]\nsteps = 3")
    run = server.connect(0, timeout=1.5)
    pid = server.worker_pids()[0]
    os.kill(pid, signal.SIGSTOP)
    code = "import fractile; fractile.connect(member=1, timeout=0.5).push('u', [1, 2, 3, 4], 2)"
    assert "member 1: the worker at" in (words := script(server, code).stderr)
    assert "Not delivered: 'u' step 2 (4 cells)" in words
    server.kill()
    run.push("u", np.ones(4), 1)
    with pytest.raises(fractile.DeliveryError, match=r"Not delivered: 'u' step 1 \(4 cells\)"):
        run.close()


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_and_its_parent_both_push(server, step):
    def inherited():
        run.push("u", CLEAN[2:4], step, cells=slice(16, 32))

    def connected_anew():  # and never closed
        server.connect(0).push("u", CLEAN[4:5], step, cells=slice(32, 40))

    with server.connect(0) as run:
        run.push("u", CLEAN[:2], step, cells=slice(0, 16))
        for target in (inherited, connected_anew):
            child = multiprocessing.get_context("fork").Process(target=target)
            child.start()
            child.join(60)
            assert child.exitcode == 0
        run.push("u", CLEAN[5], step, cells=slice(40, 48))
    assert np.array_equal(server.study.statistic("u", "mean", step), CLEAN)


def test_threads_share_a_run_and_open_their_own(server, step):
    def work(thread):
        for cell in range(thread, 48, 8):
            shared.push("u", [0.0], step, cells=[cell])
        for member in range(1000 + thread, 1200, 8):
            server.push("u", [CLEAN + member], member, step)

    with server.connect(999) as shared, ThreadPoolExecutor(8) as pool:
        list(pool.map(work, range(8)))
    assert (server.count("u", step) == 201).all()
    np.testing.assert_allclose(server.study.statistic("u", "mean", step), (CLEAN + 1099.5) * 200 / 201)


def test_empty_ranks_and_ghost_cells(server, step):
    flat = CLEAN.ravel()
    for cells in (
        [],
        slice(7, 7),
        np.s_[0:0, :],
        slice(0, 30),
        np.array([47, 28, 28, *range(29, 47)]),
        np.s_[1:5, 2:6],
    ):
        with server.connect(0) as run:
            run.push("u", CLEAN[cells] if isinstance(cells, tuple) else flat[cells], step, cells=cells)
    assert (server.count("u", step) == 1).all()
    assert np.array_equal(server.study.statistic("u", "mean", step), CLEAN)


def test_an_id_array_that_the_solver_changes_is_not_remembered(server, step):
    ids = np.array([0, 5, 3])
    with server.connect(0) as run:
        for last in (3, 9):
            ids[2] = last
            run.push("u", CLEAN.ravel()[ids], step, cells=ids)
    assert np.flatnonzero(server.count("u", step)).tolist() == [0, 3, 5, 9]


def test_further_runs_reuse_the_connections(server, step):
    def connections():
        return {(c.laddr, c.raddr) for c in psutil.Process().net_connections() if c.raddr}

    server.push("u", [CLEAN], 0, step)
    before = connections()
    server.push("u", [CLEAN] * 5, 1, step)
    assert connections() <= before


def test_a_member_keeps_its_inputs(server):
    server.connect(50).close()
    server.connect(50, {"K": 1.0}).close()
    server.connect(50).close()
    with pytest.raises(fractile.RefusedError, match=r"first registered with K = 1\.0 and now has K = 2\.0"):
        server.connect(50, {"K": 2.0})
