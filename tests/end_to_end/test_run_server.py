"""`fractile run --server`: the launcher feeds a server that it did not start."""

import httpx
import numpy as np
import pytest
from typer.testing import CliRunner

import fractile
from fractile_protocol.study import parse_study
from fractile_server.cli import app
from fractile_server.launcher.design.design import DesignOptions, make_design
from fractile_server.launcher.external import ExternalServer
from server.launcher import solver
from server.launcher.runs import STUDY, Runs

pytestmark = pytest.mark.system


@pytest.fixture(scope="module")
def fed(serve_module, tmp_path_factory):
    """A server with credentials that was killed and restarted while the launcher ran its four members."""
    server, runs = serve_module(STUDY.format(members=4), "--secure"), Runs(tmp_path_factory.mktemp("runs"))
    runs.declare(4)
    runs.misbehave("hold-2-once")
    try:
        runs.start("--server", server.connection, "-j", 1, "--retries", 0)
        runs.held(2)
        server.kill()
        server.start()
        runs.release(2)
        runs.finish()
    finally:
        runs.close()
    return server, runs


def test_the_launcher_outlasts_a_restart_and_leaves_the_server_up(fed):
    server, runs = fed
    assert runs.times_started() == [2, 2, 2, 1]
    runs.check_results(range(4))
    exact = np.mean([solver.field(starts[0]["K"], 1) for starts in runs.starts().values()], axis=0)
    np.testing.assert_allclose(server.study.statistic("y", "mean", 1), exact, rtol=1e-12)
    written = [runs.output, *runs.state.glob("logs/*"), runs.state / "command.json"]
    assert not any(server.env["FRACTILE_TOKEN"] in path.read_text() for path in written)


def test_a_resume_and_its_audits_list_no_members(fed, monkeypatch):
    server, runs = fed
    paths, send = [], httpx.Client.send

    def record(client, request, **options):
        paths.append(request.url.path)
        return send(client, request, **options)

    study = parse_study(server.study.info()["definition"])
    monkeypatch.setattr(httpx.Client, "send", record)
    with ExternalServer(str(server.state), study, runs.state).session() as external:
        make_design(study, DesignOptions(), runs.state, external.seen())
        assert external.member_states().done == {0, 1, 2, 3}
        with pytest.raises(fractile.StateError, match="another `fractile run` is using"):
            ExternalServer(str(server.state), study, runs.state).session().__enter__()
    assert set(paths) == {"/v1/study", "/v1/members/states"}


def test_what_does_not_fit_the_server_is_refused(fed, tmp_path, monkeypatch):
    server, runs = fed

    def invoke(*options, study=runs.study_file, state=tmp_path / "state", where=server.connection):
        line = ["run", study, "--server", where, "--state", state, *options, "--dry-run"]
        return CliRunner().invoke(app, list(map(str, line)), catch_exceptions=False)

    assert invoke().exit_code == 0  # With a new folder, the inputs are checked against the server's.
    assert invoke(state=server.state).exit_code == 0  # Both commands have the same default folder.
    with pytest.raises(fractile.UsageError, match="already has a member 0"):
        invoke("--seed", 1)
    for more, words in {"units = 'K'": "units", "valid_range = [0.0, 1.0]": "valid_range"}.items():
        (other := tmp_path / "other.toml").write_text(STUDY.format(members=4) + more)
        with pytest.raises(fractile.UsageError, match=f"differs from the server's: fields.y.{words}"):
            invoke(study=other)
    (tmp_path / "study-id").write_text("another\n")
    with pytest.raises(fractile.UsageError, match="belongs to another study"):
        invoke(state=tmp_path)
    monkeypatch.setenv("FRACTILE_READ_TOKEN", server.env["FRACTILE_READ_TOKEN"])
    with pytest.raises(fractile.UsageError, match="not just the read token"):
        invoke(where=server.url)
    monkeypatch.setenv("FRACTILE_TOKEN", server.env["FRACTILE_TOKEN"])
    with pytest.raises(fractile.UsageError, match="FRACTILE_CLIENT_KEY"):
        invoke(where=server.url)
