"""One run of one command: its environment, its log, and that nothing of it is left."""

import os
import shutil
import subprocess
import sys
from dataclasses import replace
from typing import NamedTuple

import psutil
import pytest

from fractile_server.launcher.executors import watchdog
from fractile_server.launcher.executors.attempt import Attempt, run_attempt
from fractile_server.launcher.executors.base import Outcome
from server.launcher.runs import alive
from servers import wait_for

SETTINGS = {"FRACTILE_ADDRESS": "tcp://127.0.0.1:1", "FRACTILE_CLIENT_KEY": "k" * 64}

# Children in the same group, in a group of their own as Open MPI's ranks, and in a session as MPICH's.
FAMILY = """
import os, subprocess, time
ways = {}, {"process_group": 0}, {"start_new_session": True}
pids = [subprocess.Popen(["sleep", "200"], **way).pid for way in ways]
print(os.getpid(), *pids, file=open("pids", "w"), flush=True)
time.sleep(200)
"""


@pytest.fixture
def attempt(tmp_path):
    (tmp_path / "logs").mkdir()

    def attempt(*arguments, **changes):
        return replace(Attempt(7, list(arguments), {}, SETTINGS, tmp_path, tmp_path, None), **changes)

    return attempt


def run(attempt, cancelled=lambda: False):
    return run_attempt(attempt, cancelled)


def pids(folder):
    return [int(word) for word in (folder / "pids").read_text().split()] if (folder / "pids").exists() else []


def test_the_log_has_every_attempt(attempt):
    assert run(attempt("sh", "-c", "echo out; echo err >&2; exit 3")).failure == "exited with 3"
    assert run(attempt("sh", "-c", "kill -SEGV $$")).failure.startswith("was killed by signal 11")
    assert run(attempt("./absent")).failure == "could not start './absent': No such file or directory"
    last = attempt("echo", "$(id); *")
    assert run(last).failure == ""
    log = last.log.read_text()
    assert log.count("member 7 starts") == 4 and "out\nerr\n" in log and "$(id); *\n" in log
    assert "kkkk" not in log + repr(last)


def test_nothing_of_another_study_is_inherited(attempt, monkeypatch):
    for name in ("INPUT_old", "TOKEN", "SERVER_KEY", "TIMEOUT"):
        monkeypatch.setenv(f"FRACTILE_{name}", "5")
    run(one := attempt("env", environment={"FRACTILE_INPUT_K": "1"}))
    ours = dict(line.split("=") for line in one.log.read_text().splitlines() if line.startswith("FRACTILE_"))
    ours.pop("FRACTILE_REAL_DATA", None)
    assert ours == SETTINGS | {"FRACTILE_INPUT_K": "1", "FRACTILE_TIMEOUT": "5"}


def test_a_host_without_the_state_folder_returns_the_log(attempt, tmp_path):
    away = {"state": tmp_path / "absent", "folder": tmp_path / "absent"}
    assert b"\nhello\n" in run(attempt("echo", "hello", **away)).output
    assert "shared file system, or use a tls://" in run(attempt("true", settings=None, **away)).failure
    assert not away["state"].exists()


def test_a_time_out(attempt):
    assert run(attempt("sleep", "200", timeout=0.05)).failure == "timed out after 0.05 s"


def test_an_interruption_ends_the_whole_family(attempt, tmp_path):
    assert (
        run(attempt(sys.executable, "-c", FAMILY), lambda: bool(pids(tmp_path))).failure == "was interrupted"
    )
    assert len(pids(tmp_path)) == 4 and not any(map(alive, pids(tmp_path)))


def test_what_a_command_leaves_behind_is_ended(attempt, tmp_path):
    assert run(attempt("sh", "-c", "sleep 200 & echo $! > pids")).failure == ""
    assert not alive(pids(tmp_path)[0])


def test_parents_are_signalled_before_their_children_whatever_their_ids():
    """After ids have wrapped around, a child has a lower one than its parent."""

    class Process(NamedTuple):
        pid: int
        parent: int

        def ppid(self):
            return self.parent

    family = [Process(32_000, 1), Process(500, 32_000), Process(31_000, 500), Process(300, 31_000)]
    assert watchdog._parents_first(set(family)) == family


@pytest.mark.parametrize(
    ("message", "refused"),
    [
        ("Unable to create step for job 7: Step limit reached for this job", True),
        ("Unable to create step for job 7: Job/step already completing or completed", True),
        ("Slurm job 7 has expired", True),
        ("Unable to create step for job 7: More processors requested than permitted", False),
        ("node2: task 0: Exited with exit code 1", False),
    ],
)
def test_a_step_that_slurm_refuses_is_not_the_members_fault(attempt, message, refused):
    outcome = run(attempt("sh", "-c", 'echo "srun: error: $0" >&2; exit 1', message))
    assert (outcome.blameless, outcome.fatal, message in outcome.failure) == (refused,) * 3
    assert run(attempt("false")) == Outcome("exited with 1")  # The earlier run's lines are not this one's.


def test_sigkill_follows_sigterm():
    script = "trap '' TERM; sleep 200 & echo $!; wait"
    with subprocess.Popen(["sh", "-c", script], stdout=subprocess.PIPE, start_new_session=True) as process:
        child = int(process.stdout.readline())
        watchdog.end_session(process.pid, grace=0.3)
        assert process.wait() == -9
        wait_for(lambda: not alive(child))


def test_members_do_not_outlive_a_launcher_that_is_killed(attempt, tmp_path):
    code = (
        "import sys, pathlib; from fractile_server.launcher.executors.attempt import *;"
        "here = pathlib.Path.cwd();"
        "run_attempt(Attempt(0, [sys.executable, '-c', sys.argv[1]], {}, {}, here, here, None), bool)"
    )
    with subprocess.Popen([sys.executable, "-c", code, FAMILY], cwd=tmp_path) as launcher:
        wait_for(lambda: pids(tmp_path) and len(psutil.Process(launcher.pid).children()) == 2)
        helper = max(
            psutil.Process(launcher.pid).children(), key=lambda child: child.pid != pids(tmp_path)[0]
        )
        wait_for(lambda: watchdog.__name__ in helper.cmdline())
        launcher.kill()
    wait_for(lambda: not any(map(alive, [*pids(tmp_path), helper.pid])), "the members to end")


@pytest.mark.system
@pytest.mark.skipif(not shutil.which("mpirun"), reason="needs mpirun")
def test_mpirun_and_its_ranks_end(attempt, tmp_path):
    rank = "trap '' TERM; echo $$ >> pids; while :; do sleep 0.1; done"
    root = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"} if os.geteuid() == 0 else {}
    one = attempt("mpirun", "--oversubscribe", "-n", "3", "sh", "-c", rank, environment=root)
    assert run(one, lambda: len(pids(tmp_path)) == 3).failure == "was interrupted"
    assert not any(map(alive, pids(tmp_path)))
