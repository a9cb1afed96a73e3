"""The C client, under sanitizers, while the server's processes and connections die."""

import subprocess

import numpy as np
import pytest

from forwarder import Forwarder, free_ports
from fractile_server.launcher.server_process import FRACTILE
from native.harness import DELIVERY, everything, listed
from servers import wait_for

pytestmark = pytest.mark.system

CELLS = 600_000  # several pieces for each worker
STUDY = f"members = 6\n[fields.u]\nshape = [{CELLS}]\nsteps = 2\nquantiles = [0.5]"
DATA = np.random.default_rng(0).normal(size=(6, 2, CELLS))


def push(run, member, *steps):
    for step in steps:
        run.do("push", "u", step, *everything(CELLS), DATA[member, step])


def check(server):
    assert server.study.missing() == []
    for step in (0, 1):
        assert (server.count("u", step) == 6).all()
        np.testing.assert_allclose(
            server.study.statistic("u", "mean", step), DATA[:, step].mean(0), atol=1e-14
        )
        np.testing.assert_array_equal(server.study.statistic("u", "max", step), DATA[:, step].max(0))


def test_runs_outlive_a_worker_and_then_the_coordinator(serve, solver):
    server = serve(STUDY, "--secure", workers=2)
    runs = durable, saved, doomed, pending, _, late = [solver() for _ in range(6)]
    for member, run in enumerate(runs):
        run.do("connect", server.connection, member, 200)
    push(saved, 1, 0)
    saved.do("flush")
    push(durable, 0, 0, 1)
    durable.do("durable")  # the only checkpoint so far
    push(doomed, 2, 0)
    doomed.do("flush")

    server.kill_worker(1, wait=False)
    push(saved, 1, 1)
    push(pending, 3, 0, 1)
    saved.do("close")
    pending.do("close")
    doomed.fails(DELIVERY, "member 2: a worker restarted.* Run the member again", "close")
    assert server.study.missing() == [2, 4, 5]

    # Member 4 is saved halfway and member 5 is not. The rest waits, cut for two workers, and meets three.
    push(runs[4], 4, 0)
    runs[4].do("flush")
    server.study.checkpoint()
    push(late, 5, 0)
    late.do("flush")
    server.kill()
    ids = np.random.default_rng(1).permutation(CELLS)
    for part in (ids[:5], ids[5:10], ids[10:]):
        runs[4].do("push", "u", 1, *listed(part), DATA[4, 1, part])
    server.start(workers=3)
    runs[4].do("close")
    late.fails(DELIVERY, "a worker restarted", "close")
    assert server.study.missing() == [2, 5]

    for member in (2, 5):
        runs[member].do("connect", server.connection, member)
        push(runs[member], member, 0, 1)
        runs[member].do("close")
    check(server)


def test_connections_are_cut_in_the_middle_of_pushes(serve, solver):
    server, run = serve(STUDY, "--remote-workers", 1, "--secure"), solver()
    port = free_ports()
    with Forwarder(port) as forwarder:
        where = ["--port", str(port), "--advertise", f"127.0.0.1:{forwarder.port}"]
        worker = subprocess.Popen([*FRACTILE, "worker", "--server", str(server.connection), *where])
        try:
            for member in range(6):
                run.do("connect", server.connection, member, 200)  # the first waits for the worker to join
                before = forwarder.forwarded
                push(run, member, 0, 1)
                if member < 3:  # in the handshake, then in a first piece, then in a later one
                    enough = before + (1, 500_000, 2_500_000)[member]
                    wait_for(lambda: forwarder.forwarded >= enough)  # noqa: B023
                    forwarder.cut()
                run.do("close")
            check(server)
        finally:
            worker.kill()
            worker.wait()
