"""`fractile run`"""

import math
import sys
from collections.abc import Callable, Iterator
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

import typer
from typer import Argument, Option

from fractile_protocol.errors import UsageError
from fractile_server.cli.options import (
    CHECKPOINT_EVERY,
    QUEUE_MIB,
    AdvertiseOption,
    AllowHostOption,
    CheckpointOption,
    QueueOption,
    RemoteWorkersOption,
    SecureOption,
    StudyFile,
)
from fractile_server.support.console import console

if TYPE_CHECKING:
    from fractile_protocol.study import StudySpec
    from fractile_server.launcher.design.csv_inputs import InputTable
    from fractile_server.launcher.design.design import Design

T = TypeVar("T")


class Sampling(StrEnum):
    RANDOM = "random"
    LHS = "lhs"
    SOBOL = "sobol"


class Mark(StrEnum):
    POINT = "point"
    COMMA = "comma"


def run(
    study_file: StudyFile,
    command: Annotated[
        list[str] | None,
        Argument(
            metavar="-- COMMAND...", help="Runs one member. {NAME} stands for an input.", show_default=False
        ),
    ] = None,
    state: Annotated[Path, Option(help="The folder for checkpoints, logs and results.nc.")] = Path(
        "fractile-state"
    ),
    members: Annotated[
        int | None,
        Option(min=1, help="How many run the solver. Default: the study's, or the rows of --inputs."),
    ] = None,
    design: Annotated[
        Sampling | None, Option(help="Monte Carlo (the default), Latin hypercube or scrambled Sobol'.")
    ] = None,
    seed: Annotated[int, Option(min=0, help="Of the design, or of the order of --inputs.")] = 0,
    inputs: Annotated[
        Path | None, Option(metavar="CSV", help="Read the inputs: a row for each member.")
    ] = None,
    decimal: Annotated[Mark | None, Option(help="Its decimal mark, where the file leaves a doubt.")] = None,
    control: Annotated[
        list[str] | None,
        Option(metavar="NAME[=EXTRAS]", help="A control to run, alone in EXTRAS more members. Default: all."),
    ] = None,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Print the members as CSV, in the order of running, and run nothing.")
    ] = False,
    jobs: Annotated[
        int | None,
        Option("--jobs", "-j", min=1, help="Members at once. Default: cores / ranks, or Dask's threads."),
    ] = None,
    ranks: Annotated[int, Option(min=1, help="Processes that one member's command starts.")] = 1,
    retries: Annotated[int, Option(min=0, help="Further runs of a member that fails.")] = 2,
    timeout: Annotated[
        float | None, Option(min=0.001, metavar="SECONDS", help="End a member that takes longer.")
    ] = None,
    keep_going: Annotated[
        bool, Option("--keep-going", help="Go on even if 20 members fail before any is done.")
    ] = False,
    until_width: Annotated[
        list[str] | None,
        Option(metavar="FIELD=WIDTH", help="Stop once no interval of the field's quantiles is wider."),
    ] = None,
    confidence: Annotated[float, Option(help="Of those intervals, and of those in results.nc.")] = 0.95,
    scheduler: Annotated[
        str | None,
        Option(metavar="ADDRESS|slurm|pbs", help="Run members on a Dask cluster, or as batch jobs."),
    ] = None,
    job_option: Annotated[
        list[str] | None,
        Option(metavar="KEY=VALUE", help="For those jobs: queue, account, walltime, memory, cores, ..."),
    ] = None,
    workers: Annotated[int, Option(min=0, max=1024, help="The server's workers on this host.")] = 1,
    remote_workers: RemoteWorkersOption = 0,
    patience: Annotated[
        float, Option(min=1, metavar="SECONDS", help="How long to wait for one of them that is not there.")
    ] = 600,
    host: Annotated[
        str | None,
        Option(help="The interface to listen on. Default: loopback, or one that --scheduler reaches."),
    ] = None,
    port: Annotated[int, Option(min=0, help="For HTTP, as in `fractile serve`. 0: free ports.")] = 0,
    advertise: AdvertiseOption = None,
    secure: SecureOption = None,
    allow_host: AllowHostOption = None,
    checkpoint_every: CheckpointOption = CHECKPOINT_EVERY,
    queue_mib: QueueOption = QUEUE_MIB,
) -> None:
    """Serve a study, run COMMAND for each of its members, and write the maps to results.nc.

    The same command resumes it. SIGUSR1 writes a checkpoint; SIGTERM and Ctrl-C write one and stop.
    """
    from fractile_server.launcher.command import Command
    from fractile_server.launcher.design.design import DesignOptions, make_design
    from fractile_server.launcher.launch import Launch, RunOptions, default_host
    from fractile_server.launcher.precision import Precision
    from fractile_server.launcher.supervisor import ServerOptions
    from fractile_server.readers.study_file import read_study

    if not (command or dry_run):
        raise UsageError("give the command that runs one member: fractile run STUDY -- COMMAND...")
    if inputs and design:
        raise UsageError("--design draws the inputs and --inputs reads them: give one of the two")
    if decimal and not inputs:
        raise UsageError("--decimal goes with --inputs")
    if not math.isfinite((timeout or 0) + patience):
        raise UsageError("--timeout and --patience take a finite number of seconds")
    study = read_study(study_file)
    table = _read_inputs(inputs, study, command or [], decimal) if inputs else None
    extras = _pairs("--control", [each if "=" in each else f"{each}=0" for each in control or ()], _count)
    request = DesignOptions(members, (design or Sampling.RANDOM).value, seed, table, extras)
    planned = make_design(study, request, state)
    order = planned.order(seed)
    filled = Command(command or [], planned.names, planned.controls)
    precision = Precision(study, _pairs("--until-width", until_width or [], float), confidence)
    if dry_run:
        return _print_design(planned, order)
    server = ServerOptions(
        host or default_host(scheduler),
        port,
        workers,
        remote_workers,
        advertise,
        secure,
        allow_host or [],
        checkpoint_every,
        queue_mib,
    )
    options = RunOptions(
        jobs,
        ranks,
        retries,
        timeout,
        patience,
        keep_going,
        confidence,
        scheduler,
        _job_options(job_option or []),
    )
    launch = Launch(study_file, state, server, options)
    raise typer.Exit(launch.run(planned, order, filled, precision if until_width else None))


def _read_inputs(path: Path, study: "StudySpec", command: list[str], decimal: Mark | None) -> "InputTable":
    from fractile_server.launcher.command import mentioned
    from fractile_server.launcher.design.csv_inputs import read_table

    required = {name: (-math.inf, math.inf) for view in study.conditional.values() for name in view.at}
    required |= {name: law.support for name, law in study.inputs.items()}
    table = read_table(
        path, required, mentioned(command), {Mark.POINT: ".", Mark.COMMA: ",", None: None}[decimal]
    )
    for note in (*table.notes, *_implausible(table, study)):
        console(stderr=True).print(note)
    return table


def _implausible(table: "InputTable", study: "StudySpec") -> Iterator[str]:
    """Values that an input's law would never give, which is how a mistake of units looks."""
    import numpy as np

    from fractile.robustness import law_from_spec

    for name, spec in study.inputs.items():
        law, ends, values = law_from_spec(spec), spec.support, table.columns[name]
        likely = law.ppf(np.array([1e-9, 1 - 1e-9]))
        low, high = np.where(np.isfinite(ends), ends, likely)
        if far := [row for row, value in enumerate(values) if not low <= value <= high]:
            yield (
                f"Warning: {table.path}, line {table.lines[far[0]]}: {name} = {values[far[0]]:g} is far "
                f"outside its law ({len(far):,} such in all). Are the units right?"
            )


def _pairs(option: str, given: list[str], read: Callable[[str], T]) -> dict[str, T]:
    pairs = {}
    for text in given:
        name, equals, value = text.rpartition("=")
        if name in pairs:
            raise UsageError(f"{option} has {name!r} twice")
        try:
            pairs[name] = read(value if equals else "")
        except ValueError:
            form = "NAME=EXTRAS, with a whole number" if read is _count else "FIELD=WIDTH, with a number"
            raise UsageError(f"{option} takes {form}; got {text!r}") from None
    return pairs


def _count(text: str) -> int:
    if not 0 <= (count := int(text)) < 2**53:
        raise ValueError(text)
    return count


def _job_options(given: list[str]) -> dict[str, list[str]]:
    options: dict[str, list[str]] = {}
    for text in given:
        key, equals, value = text.partition("=")
        if not equals:
            raise UsageError(f"--job-option takes KEY=VALUE, as in walltime=02:00:00; got {text!r}")
        options.setdefault(key.replace("-", "_"), []).append(value)
    return options


def _print_design(design: "Design", order: list[int]) -> None:
    import csv

    from fractile_server.launcher.design.decimals import exact

    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(["member", *design.names, *(["fidelity", "controls"] if design.controls else [])])
    for member in map(design.member, order):
        kind = [member.fidelity, ",".join(member.controls)] if design.controls else []
        writer.writerow([member.id, *map(exact, member.inputs.values()), *kind])
