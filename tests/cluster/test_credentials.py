"""A server that other hosts can reach has credentials, unless it is told not to."""

import sys

import pytest

from fractile_server.launcher.server_process import FRACTILE
from namespaces import Network
from servers import wait_for

pytestmark = pytest.mark.system

PUSH = """
import sys, fractile
with fractile.connect(sys.argv[1], int(sys.argv[2])) as run:
    run.push("u", 1.0)
"""


@pytest.fixture
def network():
    with Network("head", "node") as network:
        yield network


def start(network, folder, *arguments):
    """Serve on the head's own interface, and return connection.env."""
    study, connection = folder / "study.toml", folder / "state/connection.env"
    study.write_text("[fields.u]\nshape = []")
    options = ["--state", connection.parent, "--host", "head", *arguments]
    server = network["head"].start(*FRACTILE, "serve", study, *options, log=folder / "log")
    wait_for(lambda: connection.exists() or server.poll() is not None, "the server")
    assert connection.exists(), (folder / "log").read_text()
    return connection


def test_credentials_come_on_by_themselves(network, tmp_path):
    connection, node = start(network, tmp_path), network["node"]
    assert connection.stat().st_mode & 0o777 == 0o600
    push = node.run(sys.executable, "-c", PUSH, "tcp://head:7441", 0, check=False)
    assert push.returncode and "it needs credentials" in push.stderr
    query = node.run(*FRACTILE, "status", "--server", "http://head:7440", check=False)
    assert query.returncode and "needs a bearer token" in query.stderr
    node.run(sys.executable, "-c", PUSH, connection, 1)
    assert "1 done, 1 seen" in node.run(*FRACTILE, "status", "--server", connection).stdout


def test_insecure_turns_them_off_and_says_so(network, tmp_path):
    settings, node = start(network, tmp_path, "--insecure").read_text(), network["node"]
    assert "KEY" not in settings and "TOKEN" not in settings
    node.run(sys.executable, "-c", PUSH, "tcp://head:7441", 0)
    status = node.run(*FRACTILE, "status", "--server", "http://head:7440").stdout
    assert "1 done, 1 seen" in status
    assert "anyone who reaches this server" in status
