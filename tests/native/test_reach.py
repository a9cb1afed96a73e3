"""The Python and C clients reach a server by any kind of name, and as many workers as a server may have."""

import subprocess
import sys
import threading

import numpy as np
import pytest
import zmq

from fractile_protocol.messages import Ack, Decoder, Farewell, Goodbye, Hello, Push, Welcome, encode
from fractile_protocol.slices import read_slices
from fractile_protocol.study import parse_study
from fractile_server.coordinator.welcome import describe_fields
from fractile_server.launcher.server_process import FRACTILE
from fractile_server.transport.network import Router
from namespaces import Network
from native.harness import Solver, everything
from servers import wait_for

pytestmark = pytest.mark.system

WORKERS = 1024
PUSH = """
import resource, sys, numpy, fractile
resource.setrlimit(resource.RLIMIT_NOFILE, (1024, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))
with fractile.connect(sys.argv[1], 0, timeout=30) as run:
    run.push("u", numpy.arange(float(sys.argv[2])))
"""


def push_from_c(program, folder, server, cells):
    solver = Solver(program, folder, {"FRACTILE_TIMEOUT": 30})
    try:
        solver.do("connect", server, 1)
        solver.do("push", "u", 0, *everything(cells), np.arange(float(cells)))
        solver.do("close")
        solver.end()
    finally:
        solver.process.kill()


@pytest.mark.parametrize(
    ("addresses", "listening"), [(["::1"], "::1"), (["::1", "127.0.0.1"], "127.0.0.1")], ids=["IPv6", "both"]
)
def test_a_host_name_is_dialled_over_ipv6_only_if_it_has_no_other_address(
    addresses, listening, driver, tmp_path
):
    study, hosts, state = tmp_path / "study.toml", tmp_path / "hosts", tmp_path / "state"
    study.write_text("[fields.u]\nshape = [3]")
    hosts.write_text("".join(f"{address} server\n" for address in addresses))
    with Network("head") as network:
        head = network["head"]
        if "::1" not in head.run("ip", "address", "show", "lo").stdout:
            pytest.skip("needs IPv6")
        head.bind(hosts, "/etc/hosts")
        options = ["--state", state, "--host", listening, "--advertise", "server"]
        server = head.start(*FRACTILE, "serve", study, *options, log=tmp_path / "log")
        wait_for(lambda: (state / "connection.env").exists() or server.poll() is not None, "the server")
        assert "FRACTILE_ADDRESS=tcp://server:" in (state / "connection.env").read_text()
        head.run(sys.executable, "-c", PUSH, state, 3)
        push_from_c(head.command(driver), tmp_path, state / "connection.env", 3)
        assert "2 done, 2 seen" in head.run(*FRACTILE, "status", "--server", state).stdout


class ManyWorkers:
    """One socket that plays a coordinator and its workers, which would take 200 GB. Each owns one cell."""

    def __init__(self, context):
        self.router = Router(context)
        self.address = f"tcp://127.0.0.1:{self.router.bind('127.0.0.1', 0)}"
        self.stop = threading.Event()
        self.received = {}  # by epoch: the connection, the cell and its value

    def serve(self):
        study = parse_study({"fields": {"u": {"shape": [WORKERS]}}})
        fields = describe_fields(study, [[(cell, cell + 1)] for cell in range(WORKERS)])
        workers = [{"address": self.address, "epoch": str(cell), "key": ""} for cell in range(WORKERS)]
        decoder = Decoder(Hello, Push, Goodbye)
        while not self.stop.is_set():
            self.router.socket.poll(20)
            for peer, frames in self.router.waiting():
                match message := decoder.decode(frames[0]):
                    case Hello():
                        reply = Welcome(message.seq, "study", b"ticket", [], "layout", fields, workers)
                    case Push():
                        for piece in read_slices(message.slices, frames[1]):
                            self.received[message.epoch] = peer, piece.start, piece.values.item()
                        reply = Ack(message.seq, message.epoch, 1)
                    case Goodbye():
                        reply = Farewell(message.seq, [])
                self.router.send(peer, [encode(reply)])


@pytest.mark.parametrize("language", ["Python", "C"])
def test_a_rank_pushes_to_the_most_workers_that_a_server_may_have(language, driver, tmp_path):
    with zmq.Context() as context:
        server = ManyWorkers(context)
        thread = threading.Thread(target=server.serve)
        thread.start()
        try:
            if language == "C":
                push_from_c(driver, tmp_path, server.address, WORKERS)
            else:
                subprocess.run(
                    [sys.executable, "-c", PUSH, server.address, str(WORKERS)], check=True, timeout=100
                )
        finally:
            server.stop.set()
            thread.join()
            server.router.close()
    assert len({peer for peer, *_ in server.received.values()}) == WORKERS
    assert [server.received[str(cell)][1:] for cell in range(WORKERS)] == [(n, n) for n in range(WORKERS)]
