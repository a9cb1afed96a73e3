"""Processes that die, stall and misbehave."""

import os
import signal
import subprocess
import sys
import threading
from contextlib import closing

import msgpack
import numpy as np
import psutil
import pytest
import zmq

import fractile
from forwarder import Forwarder, free_ports
from fractile_protocol import limits
from fractile_server.launcher.server_process import FRACTILE
from servers import command, wait_for

pytestmark = pytest.mark.system

STUDY = "members = 6\n[fields.u]\nshape = [40_000]\nsteps = 2"
DATA = np.random.default_rng(0).normal(size=(6, 2, 40_000))
MIB = 1 << 20


def run_member(server, member, durable=False):
    run = server.connect(member)
    for step in (0, 1):
        run.push("u", DATA[member, step], step)
    run.close(durable=durable)


def finish_and_check(server):
    for member in server.study.missing():
        run_member(server, member)
    assert server.study.missing() == []
    for step in (0, 1):
        assert (server.count("u", step) == 6).all()
        np.testing.assert_allclose(
            server.study.statistic("u", "mean", step), DATA[:, step].mean(axis=0), atol=1e-14
        )


class Raw:
    """A client written by hand, which can break the rules."""

    def __init__(self, address):
        self.socket = zmq.Context.instance().socket(zmq.DEALER)
        self.socket.linger, self.socket.rcvtimeo = 0, 30_000
        self.socket.sndhwm, self.socket.rcvhwm, self.socket.rcvbuf = 0, 1, 64 << 10
        self.socket.connect(address.replace("*", "127.0.0.1"))

    def send(self, kind, *payload, **keys):
        self.socket.send_multipart([msgpack.packb({"v": 1, "type": kind, "seq": 1} | keys), *payload])

    def reply(self):
        while (message := msgpack.unpackb(self.socket.recv()))["type"] == "alive":
            pass
        return message

    def ask(self, kind, *payload, **keys):
        self.send(kind, *payload, **keys)
        return self.reply()

    def close(self):
        self.socket.close()


RANKS = """
import os, sys, threading, numpy as np, psutil, fractile
first, count, steps = map(int, sys.argv[1:])
values = np.ones(1_000_000)
# A different budget gives each rank a session, and so connections, of its own.
runs = [fractile.connect(member=m, buffer=(4 << 20) + m, timeout=200) for m in range(first, first + count)]
def work(run):
    for step in range(steps):
        run.push("u", values, step)
    run.close()
def peak():
    return next(int(line.split()[1]) << 10 for line in open("/proc/self/status") if "VmHWM" in line)
before = peak()
print("connected", flush=True)
input()
threads = [threading.Thread(target=work, args=(run,)) for run in runs]
for thread in threads:
    thread.start()
print("pushing", flush=True)
for thread in threads:
    thread.join()
print(peak() - before)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize(("processes", "each"), [(2, 8), pytest.param(8, 25, marks=pytest.mark.soak)])
def test_ranks_at_a_paused_worker_stay_within_both_budgets(serve, processes, each):
    server = serve("[fields.u]\nshape = [1_000_000]\nsteps = 2\nquantiles = [0.5]", "--queue-mib", 32)
    for step in (0, 1):  # touch all the state first
        server.push("u", [np.ones(1_000_000)], 1000, step)
    worker = psutil.Process(server.worker_pids()[0])
    before = worker.memory_info().rss
    pipes = {
        "stdin": subprocess.PIPE,
        "stdout": subprocess.PIPE,
        "text": True,
        "env": os.environ | server.env,
    }
    hosts = [
        subprocess.Popen([sys.executable, "-c", RANKS, str(i * each), str(each), "2"], **pipes)
        for i in range(processes)
    ]
    try:
        assert all(host.stdout.readline() == "connected\n" for host in hosts)
        worker.suspend()
        for host in hosts:
            print(file=host.stdin, flush=True)
        assert all(host.stdout.readline() == "pushing\n" for host in hosts)
        wait_for(lambda: server.http.get("/healthz").status_code == 503, "the pause to be noticed")
        assert (
            "worker 0 is down" in server.http.get("/v1/fields/u/quantiles?step=0&format=npy").json()["detail"]
        )
        worker.resume()
        for host in hosts:
            assert int(host.communicate(timeout=200)[0]) <= each * 4.5 * MIB  # of 16 MB that each pushed
    finally:
        for host in hosts:
            host.kill()
    with open(f"/proc/{worker.pid}/status") as status:  # noqa: PTH123
        peak = next(int(line.split()[1]) << 10 for line in status if "VmHWM" in line)
    print(f"{processes * each} ranks added {(peak - before) / MIB:.1f} MiB to the worker")
    assert peak - before <= 32 * MIB
    server.wait_until_up()
    assert all((server.count("u", step) == processes * each + 1).all() for step in (0, 1))


def test_a_client_that_stops_reading_holds_nobody_up(serve):
    server = serve(STUDY, "--queue-mib", 6)
    with closing(Raw(server.address)) as coordinator:
        welcome = coordinator.ask("hello", run="deaf", member=0)
    worker = welcome["workers"][0]
    keys = {"epoch": worker["epoch"], "ticket": welcome["ticket"], "slices": [[0, 0, 0, 8, 8, 1, 0]]}
    with closing(Raw(worker["address"])) as deaf:
        # A deaf socket's own TCP stalls once its buffer is full, so all is sent before the first reply.
        process = psutil.Process(server.worker_pids()[0])
        process.suspend()
        for _ in range(10_000):  # a byte each, for a sentence each
            deaf.socket.send(b"\xc1")
        for _ in range(20):
            deaf.send("push", DATA[0, 0, :8].tobytes(), **keys)
        for seq, size in ((2, 2 * MIB), (3, MIB)):  # the whole budget, never used
            deaf.send("reserve", seq=seq, bytes=size)
        process.resume()
        wait_for(lambda: server.study.info()["progress"]["tallies"]["queued_bytes"] == 3 * MIB)
        assert server.count("u", 0)[:9].tolist() == [1] * 8 + [0]
        finish_and_check(server)
        heard = 0
        while deaf.reply()["seq"] != 4:
            heard += 1
            if heard % 100 == 0:  # a probe's answer is dropped too, until there is room
                deaf.send("push", b"", seq=4, **keys | {"slices": []})
        assert heard < 10_000  # so replies really were dropped


def test_a_member_killed_halfway_or_run_twice_counts_once(serve):
    server = serve(STUDY, workers=2)
    code = """
import os, numpy as np, fractile
data = np.random.default_rng(0).normal(size=(6, 2, 40_000))[0]
run = fractile.connect(member=0)
run.push("u", data[0], 0)
run.push("u", data[1, ::3], 1, cells=slice(0, None, 3))
run.flush()
os.kill(os.getpid(), 9)
"""
    assert subprocess.run([sys.executable, "-c", code], env=os.environ | server.env).returncode == -9
    assert (server.count("u", 0).min(), server.count("u", 1).sum()) == (1, 13_334)  # what it sent stays
    wait_for(lambda: server.study.members()[0]["state"] == "incomplete", "its death to be noticed")
    for part in np.array_split(np.arange(40_000), 3):
        with server.connect(0) as run:
            for step in (0, 1):
                run.push("u", DATA[0, step, part], step, cells=part)
    twins = [threading.Thread(target=run_member, args=(server, 1)) for _ in range(2)]
    for twin in twins:
        twin.start()
    for twin in twins:
        twin.join()
    assert server.study.missing() == [2, 3, 4, 5]
    finish_and_check(server)


def test_a_killed_worker_loses_exactly_what_is_newer_than_the_checkpoint(serve):
    server = serve(STUDY, workers=2)
    run_member(server, 0, durable=True)
    safe, doomed, pending = (server.connect(member) for member in (1, 2, 4))
    safe.push("u", DATA[1, 0], 0)
    safe.flush()
    server.study.checkpoint()
    doomed.push("u", DATA[2, 0], 0)
    doomed.flush()
    run_member(server, 3)
    server.kill_worker(1, wait=False)
    with pytest.raises(fractile.UnavailableError, match="worker 1 is down"):
        server.study.quantiles("u", 0)
    with pytest.raises(fractile.UnavailableError, match="worker 1 is down"):
        server.study.missing()
    info = server.study.info()
    assert (info["progress"]["done"], "worker 1 is down" in info["warnings"][0]) == (None, True)
    server.study.checkpoint()  # the dead worker's part is carried over
    for step in (0, 1):
        pending.push("u", DATA[4, step], step)
    safe.push("u", DATA[1, 1], 1)
    pending.close()
    safe.close()
    with pytest.raises(fractile.DeliveryError, match=r"member 2: a worker restarted.*Run the member again"):
        doomed.close()
    assert server.study.missing() == [2, 3, 5]
    assert "Missing:     2-3, 5" in command("status", "--server", server.connection).stdout
    server.kill()
    server.start()
    assert server.study.missing() == [1, 2, 3, 4, 5]
    finish_and_check(server)


def test_a_run_outlives_its_coordinator_and_a_change_of_workers(serve):
    server = serve(STUDY, workers=2)
    run_member(server, 0, durable=True)
    run = server.connect(1)
    server.connect(70).close()  # not planned, and newer than the checkpoint
    workers = [psutil.Process(pid) for pid in server.worker_pids()]
    server.process.kill()
    server.process.wait()
    wait_for(
        lambda: all(not w.is_running() or w.status() == "zombie" for w in workers), "the workers to follow"
    )
    run.push("u", DATA[1, 0], 0)
    run.push("u", DATA[1, 1, 1::2], 1, cells=slice(1, None, 2))
    server.start(workers=3)
    run.push("u", DATA[1, 1, ::2], 1, cells=slice(0, None, 2))
    run.close()
    assert server.study.missing() == [2, 3, 4, 5, 70]
    np.testing.assert_array_equal(server.study.statistic("u", "max", 1), DATA[:2, 1].max(axis=0))


def test_kills_during_a_checkpoint(serve):
    server = serve(STUDY, workers=2)
    run_member(server, 0, durable=True)
    run_member(server, 1)

    def stall_a_checkpoint():
        """A worker that is paused once the file has been opened holds it open."""
        while True:
            worker = psutil.Process(server.worker_pids()[1])
            before = set(server.state.glob("*.bin"))
            server.process.send_signal(signal.SIGUSR1)
            while (
                not any(server.state.glob("*.bin.unfinished")) and set(server.state.glob("*.bin")) == before
            ):
                pass
            worker.suspend()
            if any(server.state.glob("*.bin.unfinished")):
                return worker
            worker.resume()

    for victim in ("worker", "coordinator"):
        worker = stall_a_checkpoint()
        if victim == "worker":
            worker.kill()
            wait_for(lambda: server.worker_pids()[1] not in (worker.pid, None))  # noqa: B023
            server.wait_until_up()
        else:
            server.kill()
            server.start()
        # The last chunk may or may not have been out before the pause; the ledger must agree either way.
        counted = min(server.count("u", step).min() for step in (0, 1))
        assert server.study.missing() == list(range(int(counted), 6))
        assert counted >= 1
        run_member(server, 1)
    finish_and_check(server)


def test_a_worker_behind_a_forwarder_whose_connections_are_cut(serve):
    server = serve(STUDY, "--remote-workers", 1, "--secure")
    assert "no `fractile worker` holds its place" in server.http.get("/healthz").json()["detail"]
    port = free_ports()
    with Forwarder(port) as forwarder:
        arguments = [
            "--server",
            server.connection,
            "--port",
            port,
            "--advertise",
            f"127.0.0.1:{forwarder.port}",
        ]
        worker = subprocess.Popen([*FRACTILE, "worker", *map(str, arguments)])
        try:
            server.wait_until_up()
            for member in range(3):
                with server.connect(member) as run:
                    for step in (0, 1):
                        run.push("u", DATA[member, step], step)
                        forwarder.cut()
            finish_and_check(server)
            assert forwarder.forwarded > DATA.nbytes / 2
            worker.terminate()  # it has its state saved before it leaves
            assert worker.wait(60) == 0
        finally:
            worker.kill()
    server.kill()
    with fractile.Study(server.state) as stopped:
        assert stopped.missing() == []


def test_strangers_and_malformed_frames_are_refused_and_the_server_goes_on(serve, tmp_path):
    server = serve(STUDY)
    other = tmp_path / "other.env"
    other.write_text(f"FRACTILE_ADDRESS={server.address}\nFRACTILE_STUDY=1234\n")
    with pytest.raises(fractile.RefusedError, match="belongs to another study"):
        fractile.connect(other, 0)
    assert "start it with --remote-workers" in command("worker", "--server", server.connection).stderr
    with closing(Raw(server.address)) as coordinator:
        assert "speaks protocol version 1" in coordinator.ask("hello", v=2, run="r", member=0)["reason"]
        assert "limited to 0 .. 2^53 - 1" in coordinator.ask("hello", run="r", member=2**60)["reason"]
        assert coordinator.ask("hello", run="r", member=0, inputs={"K": float("inf")})["code"] == "inputs"
        welcome = coordinator.ask("hello", run="r", member=0)
        worker = welcome["workers"][0]
        keys = {"epoch": worker["epoch"], "ticket": welcome["ticket"], "slices": [[0, 0, 0, 1, 8, 1, 0]]}
        with closing(Raw(worker["address"])) as data:
            assert "in pieces" in data.ask("push", bytes(limits.PIECE_BYTES + 8), **keys)["reason"]
            assert "ticket" in data.ask("push", bytes(8), **keys | {"ticket": b"x"})["reason"]
            assert "one payload frame" in data.ask("push", **keys)["reason"]
            for peer in (coordinator, data):
                for junk in (b"", b"\xc1", b"\x91" * 2000, np.random.default_rng(0).bytes(500)):
                    peer.socket.send_multipart([junk, junk])
                    assert peer.reply()["type"] == "refusal"
    assert server.count("u", 0).max() == 0
    finish_and_check(server)
