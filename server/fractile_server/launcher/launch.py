"""One whole `fractile run`: the checks, the server, the engine, the signals and the report."""

import os
import shutil
import signal
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from fractile_protocol.errors import StateError, UsageError
from fractile_server.launcher.campaign import HOPELESS, Campaign, CampaignOptions
from fractile_server.launcher.command import Command
from fractile_server.launcher.design.design import Design
from fractile_server.launcher.display import Display
from fractile_server.launcher.executors.attempt import Attempt
from fractile_server.launcher.executors.base import Executor
from fractile_server.launcher.executors.local import LocalExecutor
from fractile_server.launcher.precision import Precision
from fractile_server.launcher.supervisor import ServerOptions, ServerSupervisor
from fractile_server.support.console import ranges
from fractile_server.transport import network

RESULTS = "results.nc"

_BATCH_SYSTEMS = ("slurm", "pbs")
_STOPS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
_CLIENT_TUNING = ("FRACTILE_TIMEOUT", "FRACTILE_BUFFER")  # a Dask worker has an environment of its own


@dataclass(frozen=True)
class RunOptions:
    jobs: int | None
    ranks: int
    retries: int
    timeout: float | None
    patience: float
    keep_going: bool
    confidence: float
    scheduler: str | None
    job_options: Mapping[str, list[str]]


def default_host(scheduler: str | None) -> str:
    """The interface on which the members of `scheduler` can reach this host."""
    if scheduler is None:
        return "127.0.0.1"
    if scheduler not in _BATCH_SYSTEMS:
        return network.address_towards(_scheduler_host(scheduler))
    if network.is_loopback(address := network.resolve(network.own_name())):
        raise UsageError(f"this host's name stands for {address}, which jobs cannot reach: give --host")
    return address


def _scheduler_host(scheduler: str) -> str:
    host, port = network.split_address(scheduler)
    if port is None:
        raise UsageError(
            f"--scheduler takes slurm, pbs or an address like tcp://host:8786, not {scheduler!r}"
        )
    return host


class Launch:
    def __init__(self, study_file: Path, state: Path, server: ServerOptions, options: RunOptions) -> None:
        self._study_file, self._state, self._server, self._options = study_file, state, server, options
        self._display = Display(state)
        self._service: ServerSupervisor | None = None
        self._stopping = False
        self._signal = 0

    def run(self, design: Design, order: list[int], command: Command, precision: Precision | None) -> int:
        """Returns the exit status."""
        options, display = self._options, self._display
        program = command.arguments(design.member(order[0]))[0]
        if options.scheduler is None and not shutil.which(program):
            hint = (
                f"make it executable and write ./{program}" if Path(program).exists() else "it was not found"
            )
            raise UsageError(f"cannot run {program!r}: {hint}. The command does not go through a shell.")
        self._take_signals()
        try:
            with ExitStack() as stack:
                try:
                    campaign = self._prepare(stack, order, design, command, precision)
                    campaign.run(lambda: self._conclude(campaign))
                finally:
                    self._stopping = True
        except KeyboardInterrupt:
            display.say(f"Stopped. Run the same command again to resume from {self._state}.")
            if (self._state / RESULTS).exists():
                display.warn(f"{self._state / RESULTS} is still that of an earlier run.")
            return 128 + self._signal
        return self._report(campaign, precision)

    def _prepare(
        self,
        stack: ExitStack,
        order: list[int],
        design: Design,
        command: Command,
        precision: Precision | None,
    ) -> Campaign[Attempt]:
        options, display, state = self._options, self._display, self._state.absolute()
        engine = self._engine()
        stack.callback(engine.close)
        display.say("Starting the server (the first time, it compiles its kernels)")
        service = self._service = stack.enter_context(
            ServerSupervisor(self._study_file, self._state, self._server)
        )
        stack.callback(engine.cancel)  # the members end while the last checkpoint is written
        stack.callback(display.close)
        design.save(state)  # only now: the server's lock shows that no other run has the folder
        try:
            (state / "logs").mkdir(exist_ok=True)
        except OSError as error:
            raise StateError(f"cannot make {state / 'logs'}: {error.strerror}") from None
        display.say(f"Running {len(order):,} members; the maps are at {service.settings['FRACTILE_URL']}")
        tuning = {name: os.environ[name] for name in _CLIENT_TUNING if name in os.environ}
        folder = Path.cwd()

        def attempt(number: int) -> Attempt:
            member = design.member(number)
            arguments, environment = command.arguments(member), tuning | command.environment(member)
            return Attempt(number, arguments, environment, service.settings, state, folder, options.timeout)

        limits = CampaignOptions(options.retries, options.patience, options.keep_going, precision)
        return Campaign(service, engine, attempt, design, order, limits, display)

    def _engine(self) -> Executor[Attempt]:
        options, host = self._options, self._server.host
        if options.job_options and options.scheduler not in _BATCH_SYSTEMS:
            raise UsageError("--job-option goes with --scheduler slurm or --scheduler pbs")
        if options.scheduler is None:
            cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
            return LocalExecutor(options.jobs or max((cores or 1) // options.ranks, 1))
        try:
            if options.scheduler not in _BATCH_SYSTEMS:
                from fractile_server.launcher.executors.dask import DaskExecutor

                _scheduler_host(options.scheduler)
                return DaskExecutor(options.scheduler, options.jobs, host)
            from fractile_server.launcher.executors.jobqueue import BatchExecutor, make_cluster

            if not options.jobs:
                raise UsageError(
                    f"--scheduler {options.scheduler} needs --jobs: how many to keep in the queue"
                )
            if host in network.WILDCARDS:  # given one of those, Dask would look for its address in public
                advertised = self._server.advertise
                host = network.split_address(advertised)[0] if advertised else default_host(options.scheduler)
            state, address = self._state.absolute(), network.bracket(network.resolve(host))
            cluster = make_cluster(options.scheduler, address, options.ranks, options.job_options, state)
            return BatchExecutor(cluster, options.jobs, self._server.host)
        except ImportError as error:
            raise UsageError(f"--scheduler needs Dask ({error}): pip install 'fractile[dask]'") from None

    def _take_signals(self) -> None:
        def stop(number: int, _: object) -> None:
            if not self._stopping:  # nothing may cut the last checkpoint short
                self._stopping, self._signal = True, number
                raise KeyboardInterrupt

        def checkpoint(*_: object) -> None:
            if self._service:
                self._service.request_checkpoint()

        for number in _STOPS:
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # nohup
                signal.signal(number, stop)
        signal.signal(signal.SIGUSR1, checkpoint)

    def _conclude(self, campaign: Campaign[Attempt]) -> None:
        from fractile_server.results.export import export

        self._display.close()
        assert self._service
        if campaign.schedule.done:  # it also prints the study's warnings
            export(self._service.study, self._state / RESULTS, confidence=self._options.confidence)

    def _report(self, campaign: Campaign[Attempt], precision: Precision | None) -> int:
        display, schedule = self._display, campaign.schedule
        for failure in sorted(set(schedule.unclean.values())):
            members = sorted(member for member, cause in schedule.unclean.items() if cause == failure)
            display.warn(
                f"the command {failure} for members {ranges(members)}. They had pushed everything by then, "
                "so they are in the maps."
            )
        if precision and schedule.enough:
            display.say("The intervals are narrow enough.")
        elif precision:
            display.warn(
                f"--until-width was not reached: {precision.shortfall}. Raise the number of members."
            )
        display.failures(schedule.failed)
        if schedule.done:
            reruns = f", with {schedule.reruns:,} reruns" if schedule.reruns else ""
            results = self._state / RESULTS
            print(
                f"{len(schedule.done):,} of {len(schedule.order):,} members done{reruns}. Results: {results}"
            )
        if not (owed := schedule.owed):
            return 0
        if campaign.is_hopeless:
            display.say(f"\nStopped, since {HOPELESS} members failed before any was done (see --keep-going).")
        elif schedule.done:
            display.say("\nThe maps lack these members, which biases them if failure depends on the inputs.")
        display.say(f"error: {len(owed):,} member(s) never finished: {ranges(owed, len(owed))}", "red")
        return 1
