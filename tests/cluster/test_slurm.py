"""A real Slurm of two test hosts, with its configuration, state and key in a temporary folder."""

import json
import os
import shlex
import shutil
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

from fractile_server.launcher.server_process import FRACTILE
from namespaces import Network
from server.launcher.runs import Runs, alive
from servers import wait_for

pytestmark = [
    pytest.mark.system,
    pytest.mark.skipif(
        not all(map(shutil.which, ("slurmctld", "slurmd", "sbatch", "munged"))),
        reason="needs Slurm and munge",
    ),
]

SCRIPT = Path(__file__).parents[2] / "deploy/slurm.sh"

STEPS = 40_000
CONFIGURATION = """
ClusterName=test
SlurmctldHost=node1
SlurmUser=root
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool-%n
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd-%n.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_Core
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
ReturnToService=2
MaxStepCount={steps}
NodeName=node[1-2] CPUs=4 RealMemory=4000
PartitionName=short Nodes=node[1-2] Default=YES State=UP
"""


class Slurm:
    def __init__(self, network, folder):
        self.host = host = network["node1"]
        self._folder = folder
        self.env = {
            "PYTHONPATH": os.environ.get("PYTHONPATH", ""),
            "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
            "HOME": str(folder),
            "SLURM_CONF": str(folder / "slurm.conf"),
        }
        (folder / "slurm.conf").write_text(CONFIGURATION.format(folder=folder, steps=STEPS))
        for name in ("state", "spool-node1", "spool-node2"):
            (folder / name).mkdir()
        # slurmd sets up cgroups whatever its plugins are. On these hosts, it finds none to change.
        (folder / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")
        for node in network.hosts.values():
            node.run("mount", "--no-mtab", "-t", "tmpfs", "none", "/sys/fs/cgroup")
        (folder / "munge.key").write_bytes(os.urandom(128))
        (folder / "munge.key").chmod(0o600)
        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
        socket = folder / "munge.socket"
        host.start(
            "munged", "--foreground", "--force", f"--socket={socket}", *files, log=folder / "munged.log"
        )
        wait_for(socket.exists, "munged")
        host.start("slurmctld", "-D", log=folder / "slurmctld.log", env=self.env)
        for name, node in network.hosts.items():
            node.start("slurmd", "-D", log=folder / f"slurmd-{name}.log", env=self.env)
        wait_for(lambda: self("sinfo", "--noheader", "--format=%t", check=False) == "idle", "the nodes")

    def __call__(self, *arguments, env=None, **options):
        return self.host.run(*arguments, env=self.env | (env or {}), **options).stdout.strip()

    def jobs(self):
        return self("squeue", "--noheader", "--format=%i").split()

    def steps(self, job, name):
        lines = self("squeue", "--noheader", "--steps", f"--jobs={job}", "--format=%j %i").splitlines()
        return [line.split()[1] for line in lines if line.split()[0] == name]

    @contextmanager
    def step_limit(self, most):
        try:
            yield self._reconfigure(most)
        finally:
            self._reconfigure(STEPS)

    def _reconfigure(self, steps):
        (self._folder / "slurm.conf").write_text(CONFIGURATION.format(folder=self._folder, steps=steps))
        self("scontrol", "reconfigure")

    def submit_script(self, runs, sizes, *options, **variables):
        job = ["sbatch", "--parsable", *sizes, "--time=10", f"--output={runs.output}", SCRIPT]
        arguments = [runs.study_file, *options, "--", *runs.solver]
        return self(*job, *arguments, cwd=runs.folder, env={"STATE": str(runs.state), **variables})

    def outcome(self, job):
        deadline = time.monotonic() + 150
        while job in self.jobs():
            assert time.monotonic() < deadline, "timed out waiting for the job to end"
            time.sleep(0.3)  # Each question starts a process.
        return self("squeue", "--noheader", "--states=all", f"--jobs={job}", "--format=%T")


@pytest.fixture
def slurm(cluster):
    yield cluster
    if jobs := cluster.jobs():  # A test that fails must not leave its nodes busy.
        cluster("scancel", *jobs)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Network("node1", "node2") as network:
        yield Slurm(network, tmp_path_factory.mktemp("slurm"))


@pytest.mark.soak
def test_members_as_jobs_of_which_one_is_cancelled(slurm, tmp_path):
    runs = Runs(tmp_path)
    runs.declare(6)
    runs.misbehave("hold-0-once", "hold-1-once")
    options = ["--scheduler", "slurm", "--jobs", 2, "--ranks", 2, "--job-option", "walltime=00:10:00"]
    runs.start(*options, command=["srun", *runs.solver], host=slurm.host, env=slurm.env)
    runs.held(0), runs.held(1)
    jobs = slurm.jobs()
    scripts = [slurm("scontrol", "write", "batch_script", job, "-") for job in jobs]
    assert len(jobs) == 2 and all("tls://" in script for script in scripts)
    slurm("scancel", *jobs)
    assert "6 of 6 members done" in runs.finish()
    assert all(count >= 2 for count in runs.times_started())  # both ranks push every cell, which counts once
    runs.check_results(range(6))
    runs.check_no_secrets(*scripts)
    wait_for(lambda: not slurm.jobs(), "the jobs to be cancelled")
    assert not list((runs.state / "jobs").glob(".*"))  # the keys


def test_a_job_that_is_turned_down(slurm, tmp_path):
    runs = Runs(tmp_path)
    runs.declare(2)
    options = ["--scheduler", "slurm", "--jobs", 1, "--job-option", "queue=absent"]
    assert "invalid partition" in runs.run(*options, host=slurm.host, env=slurm.env, status=1).lower()


def test_the_script_checkpoints_on_a_signal_and_resumes(slurm, tmp_path):
    runs = Runs(tmp_path)
    runs.declare(6)
    runs.misbehave("hold-3-once")

    def submit():
        return slurm.submit_script(runs, ["--ntasks=2"], "--design", "sobol", WORKERS="2")

    job = submit()
    wait_for((tmp_path / "holding-3").exists, "member 3", timeout=150)
    slurm("scancel", "--batch", "--signal=USR1", job)  # as two minutes before the limit
    wait_for(lambda: list(runs.state.glob("checkpoint-*.bin")), "the checkpoint")
    slurm("scancel", job)  # as at the limit: SIGTERM to every process
    assert slurm.outcome(job) == "CANCELLED"
    assert not alive(runs.starts()[3][-1]["pid"])
    with runs.study() as study:
        done = set(range(6)) - set(study.missing())
    assert len(done) >= 2 and 3 not in done

    before = runs.starts()
    assert slurm.outcome(submit()) == "COMPLETED", runs.output.read_text()
    assert all(runs.starts()[member] == before[member] for member in done)
    runs.check_results(range(6))
    runs.check_no_secrets()


def nodes_of_each_run(runs):
    """The nodes of the two ranks, for each run of each member."""
    hosts = [[start["host"] for start in starts] for starts in runs.starts().values()]
    return [set(each[first : first + 2]) for each in hosts for first in range(0, len(each), 2)]


def test_the_script_replaces_its_workers_and_keeps_each_member_on_one_node(slurm, tmp_path):
    runs = Runs(tmp_path)
    runs.declare(5)
    runs.misbehave("hold-2-once")
    job = slurm.submit_script(runs, ["--nodes=2", "--ntasks-per-node=2"], "--retries", 0, RANKS="2")
    wait_for((tmp_path / "holding-2").exists, "member 2", timeout=150)
    status = json.loads(slurm(*FRACTILE, "status", "--json", "--server", runs.state))
    assert {worker["host"] for worker in status["workers"]} == {"node1", "node2"}
    slurm("scancel", "--signal=KILL", *slurm.steps(job, "workers"))
    runs.release(2)
    assert slurm.outcome(job) == "COMPLETED", runs.output.read_text()
    assert "The workers' step has ended; starting another" in runs.output.read_text()
    runs.check_results(range(5))
    nodes = nodes_of_each_run(runs)
    assert len(nodes) > 5 and set(map(frozenset, nodes)) == {frozenset({"node1"}), frozenset({"node2"})}


def test_a_launcher_that_is_itself_a_job_replaces_a_job_that_never_joins(slurm, tmp_path):
    runs = Runs(tmp_path)
    runs.declare(3)
    die_once = f"job_script_prologue=mkdir {tmp_path}/died && exit 1"
    options = ["--scheduler", "slurm", "--jobs", 1, "--ranks", 2, "--retries", 0, "--job-option", die_once]
    line = [*FRACTILE, "run", runs.study_file, "--state", runs.state, *options, "--", "srun", *runs.solver]
    # It leaves one core of its node free, and a job of two ranks must not be split to fill that gap.
    outer = ["--nodes=1", "--ntasks=1", "--cpus-per-task=3", "--mem-per-cpu=100", f"--output={runs.output}"]
    job = slurm("sbatch", "--parsable", *outer, "--wrap", shlex.join(map(str, line)), cwd=tmp_path)
    assert slurm.outcome(job) == "COMPLETED", runs.output.read_text()
    runs.check_results(range(3))
    assert (tmp_path / "died").exists() and list(map(len, nodes_of_each_run(runs))) == [1, 1, 1]


@pytest.mark.soak
def test_the_script_with_a_template_stops_at_the_limit_on_steps_and_resumes(slurm, tmp_path):
    runs = Runs(tmp_path)
    options = [*runs.declare_template(6), "--retries", 0]
    with slurm.step_limit(5):
        assert slurm.outcome(slurm.submit_script(runs, ["--ntasks=1"], *options)) == "FAILED"
        said = runs.output.read_text()
        assert "Step limit reached" in said and "0 failed, and 2 were still waiting" in said
        assert slurm.outcome(slurm.submit_script(runs, ["--ntasks=1"], *options)) == "COMPLETED"
    assert runs.times_started() == [1] * 6
    runs.check_results(range(6))


@pytest.mark.soak
def test_a_job_with_a_template_at_the_limit_on_steps_is_replaced(slurm, tmp_path):
    runs = Runs(tmp_path)
    options = [*runs.declare_template(4), "--scheduler", "slurm", "--jobs", 1, "--retries", 0]
    with slurm.step_limit(2):
        runs.run(*options, command=["srun", *runs.solver], host=slurm.host, env=slurm.env)
    assert runs.times_started() == [1] * 4
    runs.check_results(range(4))
