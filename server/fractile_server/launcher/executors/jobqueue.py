"""A Dask cluster made of Slurm or PBS jobs, each of which runs one member at a time."""

import logging
import shlex
import shutil
import sys
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import dask
import dask_jobqueue

from fractile_protocol.errors import StateError, UnavailableError, UsageError
from fractile_server.launcher.executors.dask import DaskExecutor

_RETRY = 30.0  # seconds before a job that was turned down is submitted again
_CLUSTERS = {"slurm": dask_jobqueue.SLURMCluster, "pbs": dask_jobqueue.PBSCluster}
_LISTS = ("job_extra_directives", "job_directives_skip", "job_script_prologue", "worker_extra_args")
_FIXED = ("processes", "nanny", "security", "protocol", "scheduler_options", "n_workers", "asynchronous")


def make_cluster(system: str, host: str, ranks: int, given: Mapping[str, list[str]], state: Path) -> Any:
    """A dask-jobqueue cluster with no jobs yet, whose scheduler listens on `host`.

    Whoever reaches a Dask cluster can run commands as its owner, so this one admits only the holders of a
    fresh TLS key. Job scripts have the key's path; the file is for its owner alone.
    """
    folder = state / "jobs"
    if shlex.quote(str(folder)) != str(folder) or "%" in str(folder):
        raise UsageError(
            f"job scripts cannot name {state}: choose a --state with no spaces or special characters"
        )
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise StateError(f"cannot make {folder}: {error.strerror}") from None
    options: dict[str, Any] = {key: texts if key in _LISTS else texts[-1] for key, texts in given.items()}
    for key in options.keys() & _FIXED:
        raise UsageError(
            f"--job-option {key}: that is set by `fractile run`; start your own cluster to set it"
        )

    def setting(key: str) -> Any:
        return options.get(key, dask.config.get(f"jobqueue.{system}.{key}", None))

    options |= {key: list(setting(key) or []) for key in _LISTS}
    for key in ("cores", "job_cpu"):
        if (count := setting(key)) is not None:
            if not (str(count).isdecimal() and int(count)):
                raise UsageError(f"--job-option {key}={count} is not a number of cores for each rank")
            options[key] = int(count)
    cores, memory = setting("cores") or 1, setting("memory")
    if system == "slurm":
        options["job_directives_skip"] += [
            "#SBATCH -n 1",
            *(() if memory or setting("job_mem") else ["#SBATCH --mem=1G"]),
        ]
        options["job_extra_directives"].insert(0, f"--ntasks={ranks}")
    elif not setting("resource_spec"):
        size = f":mem={dask_jobqueue.pbs.pbs_format_bytes_ceil(_bytes(memory))}" if memory else ""
        options["resource_spec"] = f"select=1:ncpus={ranks * cores}:mpiprocs={ranks}{size}"
    # The worker only waits for the member's command: the job's cores and memory are that command's.
    options["worker_extra_args"] += [
        "--nthreads 1 --memory-limit 0 --no-dashboard --dashboard-address 127.0.0.1:0"
    ]
    defaults = {"python": shlex.quote(sys.executable), "log_directory": str(folder)}
    options |= {key: setting(key) or value for key, value in defaults.items()}
    options |= {"cores": cores, "memory": _bytes(memory or "1GiB")}
    try:
        return _CLUSTERS[system](
            **{"job_name": "fractile-members", "shared_temp_directory": str(folder), **options},
            processes=1,
            nanny=False,
            security=True,
            silence_logs=logging.CRITICAL,
            scheduler_options={"host": host, "dashboard": False, "dashboard_address": "127.0.0.1:0"},
        )
    except (ValueError, TypeError) as error:
        raise UsageError(f"--job-option: {str(error).partition('. Very likely')[0]}") from None
    except RuntimeError as error:
        raise UnavailableError(f"cannot start a Dask scheduler on {host}: {error}") from None


def _bytes(memory: str | int) -> int:
    try:
        if not str(memory).isdecimal():
            return dask.utils.parse_bytes(memory)
    except ValueError:
        pass
    raise UsageError(f"--job-option memory={memory} is not a size with its unit, such as 8GiB")


class BatchExecutor(DaskExecutor):
    """Keeps `jobs` jobs in the queue, and replaces those that end."""

    def __init__(self, cluster: Any, jobs: int, server_host: str) -> None:
        self._cluster, self._size = cluster, 0
        self._logs = cluster.new_spec["options"]["log_directory"]
        self._refusal, self._retry_at = "", 0.0
        try:
            if not shutil.which(submit := shlex.split(cluster.job_cls.submit_command)[0]):
                raise UsageError(f"there is no {submit} here: run this where jobs can be submitted")
            super().__init__(cluster, jobs, server_host)
        except BaseException:
            cluster.close()
            raise

    def slots(self, unfinished: int) -> int:
        assert self._jobs
        if time.monotonic() >= self._retry_at:
            first = self._size == 0
            try:
                self._cluster.sync(self._top_up, min(self._jobs, unfinished))
                self._refusal = ""
            except (RuntimeError, ValueError, OSError) as error:
                self._refusal = f"a job was not accepted: {str(error).rpartition('stderr:')[2].strip()}"
                if first:  # the request is wrong. Later, the queue is more likely to be full or out of reach.
                    raise UnavailableError(self._refusal) from None
                self._retry_at = time.monotonic() + _RETRY
        return min(super().slots(unfinished), max(self._threads, 1))

    async def _top_up(self, size: int) -> None:
        jobs = self._cluster.workers
        for name in [name for name, job in jobs.items() if job.job_id is None]:  # those that were turned down
            del jobs[name]
        if size > self._size:  # shrinking could cancel a job that is at work
            self._size = size
            self._cluster.scale(jobs=size)
        await self._cluster  # submits those that are lacking

    def trouble(self) -> str:
        idle = f"no job is running (their output goes to {self._logs})"
        return self._refusal or ("" if self._threads else idle)

    def close(self) -> None:
        super().close()
        with suppress(RuntimeError, OSError, AssertionError):
            self._cluster.close()
