"""A folder in which tests call `fractile run` on solver.py."""

import json
import shutil
import signal
import subprocess
import sys
from contextlib import chdir
from pathlib import Path

import numpy as np
import psutil
import xarray
from typer.testing import CliRunner

import fractile
from fractile_server.cli import app
from fractile_server.launcher.executors import watchdog
from fractile_server.launcher.server_process import FRACTILE
from server.launcher import solver
from servers import wait_for

STUDY = """
members = {members}

[inputs.K]
law = "normal"
mu = 30.0
sigma = 7.5
bounds = [15.0, 90.0]

[fields.y]
shape = [6]
steps = 2
"""


def alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


class Runs:
    def __init__(self, folder):
        self.folder, self.state = folder, folder / "state"
        self.study_file, self.output = folder / "study.toml", folder / "output"
        self.solver = [sys.executable, solver.__file__, str(folder), "{K}"]
        self.process = None

    def declare(self, members, more=""):
        self.study_file.write_text(STUDY.format(members=members) + more)

    def declare_template(self, members, more=""):
        """Makes deck_solver.py the solver, and returns the options that go with it."""
        self.declare(members, f'source = "out/y_*.npy"\n{more}')
        (case := self.folder / "case").mkdir()
        shutil.copy(Path(__file__).with_name("deck_solver.py"), case)
        deck = '{"K": {{ K }}, "member": {{ member }}, "folder": FOLDER}'
        (case / "deck.json.j2").write_text(deck.replace("FOLDER", json.dumps(str(self.folder))))
        self.solver = [sys.executable, "deck_solver.py"]
        return ["--template", case]

    def misbehave(self, *orders):
        for order in orders:
            (self.folder / order).touch()

    def _arguments(self, options, command):
        line = ["run", self.study_file, "--state", self.state, *options, "--", *(command or self.solver)]
        return list(map(str, line))

    def start(self, *options, command=None, host=None, **popen):
        """On `host`, if that is one of a test network."""
        arguments = [*FRACTILE, *self._arguments(options, command)]
        with self.output.open("w") as output:
            start = (lambda line, **more: host.start(*line, **more)) if host else subprocess.Popen
            self.process = start(arguments, stdout=output, stderr=output, cwd=self.folder, **popen)

    def finish(self, status=0):
        """Returns what it printed."""
        self.process.wait(200)
        said = self.output.read_text()
        assert self.process.returncode == status and "Traceback" not in said, said
        return said

    def run(self, *options, status=0, **more):
        self.start(*options, **more)
        return self.finish(status)

    def run_here(self, *options, status=0, command=None):
        """Like `run`, with the launcher in this process, which saves its imports."""
        taken = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGUSR1)
        handlers = {number: signal.getsignal(number) for number in taken}
        try:
            with chdir(self.folder):
                result = CliRunner().invoke(app, self._arguments(options, command), catch_exceptions=False)
        finally:
            for number, handler in handlers.items():
                signal.signal(number, handler)
            watchdog.release()
        self.output.write_text(result.output)
        assert result.exit_code == status, result.output
        return result.output

    def wait_for(self, condition, what="the condition"):
        def check():
            assert self.process.poll() is None, self.output.read_text()
            return condition()

        return wait_for(check, what, timeout=150)

    def held(self, member):
        """Wait until the member has pushed its first step and waits. Returns its latest start."""
        self.wait_for((self.folder / f"holding-{member}").exists, f"member {member} to wait")
        return self.starts()[member][-1]

    def release(self, member):
        (self.folder / f"holding-{member}").unlink()

    def starts(self):
        files = {int(path.name.partition("-")[2]): path for path in self.folder.glob("started-*")}
        return {member: list(map(json.loads, files[member].read_text().splitlines())) for member in files}

    def times_started(self):
        return [len(starts) for _, starts in sorted(self.starts().items())]

    def server(self):
        return psutil.Process(int((self.state / "lock").read_text().split()[1]))

    def study(self):
        return fractile.Study(self.state)

    def check_results(self, members):
        """The file has exactly these members, once each, and each always had the same input."""
        starts = self.starts()
        inputs = [{start["K"] for start in starts[member]} for member in members]
        assert all(len(values) == 1 for values in inputs)
        exact = np.array([[solver.field(K, step) for step in range(2)] for (K,) in inputs])
        with xarray.open_dataset(self.state / "results.nc") as results:
            assert (results.y_count == len(members)).all()
            np.testing.assert_allclose(results.y_mean, exact.mean(axis=0), rtol=1e-12)
            np.testing.assert_allclose(results.y_variance, exact.var(axis=0, ddof=1), rtol=1e-9)
            np.testing.assert_array_equal(results.y_max, exact.max(axis=0))

    def check_no_secrets(self, *more):
        """In the output, the logs, and the texts `more`."""
        secrets = json.loads((self.state / "credentials.json").read_text()).values()
        logs = [
            self.output,
            *(path for end in ("log", "out", "err") for path in self.folder.rglob(f"*.{end}")),
        ]
        for text in (*map(Path.read_text, logs), *more):
            assert "PRIVATE KEY" not in text and not any(secret in text for secret in secrets)

    def close(self):
        if self.process and self.process.poll() is None:
            self.process.kill()  # its watchdog ends the rest
            self.process.wait()
