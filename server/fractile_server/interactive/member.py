"""Runs a Python model for one member and pushes what it returns, in a pool's process or on a Dask worker.

Every such process imports this module, so it imports nothing of the server.
"""

import itertools
import os
import socket
import tempfile
import time
import traceback
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from copy import deepcopy
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle

import fractile
from fractile._shared.settings import STUDY_FILE
from fractile_protocol.errors import DeliveryError, DivergedError, UnavailableError, UsageError, choices
from fractile_server.interactive.functions import MODEL, Functions, title

Fields = dict[str, Any]  # what one function gives for one step, by the field's name


class Recording(NamedTuple):
    """All that one function gave for one member."""

    steps: list[Fields]
    streamed: bool  # it is a generator


class Destination(NamedTuple):
    """Where a member pushes, and what it owes.

    Attributes:
        settings: The text of a connection file, for a host that may not see the state folder.
        steps: Those of each field that the model gives, with the fields in the order of pushing.
        controlled: The fields that the controls give.
    """

    state: str
    settings: str | None
    steps: Mapping[str, Sequence[int]]
    controlled: tuple[str, ...]


class Task(NamedTuple):
    """One run of one member.

    Attributes:
        numbers: The inputs as the server records them.
        functions: The names of those to call: `MODEL` and the controls.
        default_field: The field of a function that returns a bare array.
        destination: None for the first run, whose values come back in the report.
        recordings: The values of that first run, to be pushed in place of calling the functions again.
    """

    member: int
    inputs: Mapping[str, Any]
    numbers: Mapping[str, float]
    functions: tuple[str, ...]
    default_field: str
    destination: Destination | None = None
    recordings: Mapping[str, Recording] | None = None


class Failure(NamedTuple):
    """Why a run failed.

    Attributes:
        summary: Words that follow "Member 7".
        pickles: The exception's `TracebackException` and the exception, each if it could be pickled.
        blameless: The server was at fault.
    """

    summary: str
    traceback: str = ""
    pickles: tuple[bytes, bytes] = (b"", b"")
    blameless: bool = False


class Report(NamedTuple):
    """
    Attributes:
        seconds: For each function, what a member that ran it alone would take.
        differing: As in `Functions`.
    """

    failure: Failure | None = None
    seconds: Mapping[str, float] | None = None
    recordings: Mapping[str, Recording] | None = None
    differing: tuple[str, ...] = ()


class _Push(NamedTuple):
    field: str
    values: Any
    step: int | None  # None for all steps at once
    controls: dict[str, Any]


class _OutputError(Exception):
    """A function gave something that the study cannot take."""


def run_task(functions: Functions, task: Task) -> Report:
    """Never raises for a fault of the model or of the server: the report tells of it."""
    started, calls = time.perf_counter(), _Calls(functions, task)
    recordings = None
    try:
        if task.destination is None:
            recordings = calls.record()
        else:
            with (
                _connection(task.destination) as path,
                fractile.connect(path, task.member, task.numbers) as run,
            ):
                _push(run, calls, task.destination)
    except DivergedError as error:
        return Report(failure_of(error) if calls.raised_by is not None else None)  # else the server knows
    except (Exception, SystemExit) as error:
        if calls.raised_by is not None:
            return Report(failure_of(error, calls.raised_by))
        if isinstance(error, DeliveryError | UnavailableError):
            return Report(Failure(f"could not deliver its values: {error}", blameless=True))
        if isinstance(error, _OutputError | fractile.FractileError):
            return Report(Failure(f"failed: {error}"))
        return Report(failure_of(error))
    overhead = time.perf_counter() - started - sum(calls.seconds.values())
    seconds = {name: spent + overhead for name, spent in calls.seconds.items()}
    return Report(None, None if task.recordings else seconds, recordings, functions.differing)


def failure_of(error: BaseException, function: str = MODEL) -> Failure:
    """The traceback goes back with its source lines unread, since only a notebook has those of its cells."""
    summary = traceback.TracebackException.from_exception(error, lookup_lines=False)
    summary.stack[:] = [
        frame for frame in summary.stack if Path(frame.filename).parent != Path(__file__).parent
    ]
    pickles = _pickle(summary), _pickle(error)
    where = "" if function == MODEL else f" in {title(function)}"
    words = f"{type(error).__name__}{where}: {error}".removesuffix(": ").splitlines()[0][:200]
    return Failure(f"raised {words}", "".join(summary.format()), pickles)


def _pickle(value: object) -> bytes:
    with suppress(Exception):
        pickled: bytes = cloudpickle.dumps(value)
        return pickled
    return b""


class _Calls:
    """Calls a member's functions. It times them, and notes which one an exception came from."""

    def __init__(self, functions: Functions, task: Task) -> None:
        self._functions, self._task = functions, task
        self.names = task.functions
        self.seconds = dict.fromkeys(task.functions, 0.0)
        self.raised_by: str | None = None

    def start(self) -> tuple[dict[str, Iterator[Fields]], bool]:
        """The steps of each function, and whether they come from generators."""
        task = self._task
        if recordings := task.recordings:
            return {name: iter(recordings[name].steps) for name in self.names}, recordings[MODEL].streamed
        self._functions.seed(task.member)
        results = {
            name: self._timed(name, self._functions.call, name, task.member, task.inputs)
            for name in self.names
        }
        streamed = [name for name, result in results.items() if isinstance(result, Iterator)]
        if streamed and (whole := [name for name in results if name not in streamed]):
            raise _OutputError(
                f"{title(streamed[0])} yields its steps, so {title(whole[0])} must yield them too"
            )
        return {name: self._steps(name, result) for name, result in results.items()}, bool(streamed)

    def record(self) -> dict[str, Recording]:
        streams, streamed = self.start()
        # A generator may yield the same array again with other values in it.
        return {
            name: Recording([deepcopy(step) for step in steps], streamed) for name, steps in streams.items()
        }

    def _steps(self, name: str, result: Any) -> Iterator[Fields]:
        items, end = result if isinstance(result, Iterator) else iter([result]), object()
        while (item := self._timed(name, next, items, end)) is not end:
            fields = dict(item) if isinstance(item, Mapping) else {self._task.default_field: item}
            for field, values in fields.items():
                if values is None:
                    raise _OutputError(
                        f"{title(name)} gave None for {field!r}: return numbers, or NaN for none"
                    )
            yield fields

    def _timed(self, name: str, function: Any, *arguments: Any) -> Any:
        started = time.perf_counter()
        try:
            return function(*arguments)
        except BaseException:
            self.raised_by = name
            raise
        finally:
            self.seconds[name] += time.perf_counter() - started


def _push(run: fractile.Run, calls: _Calls, destination: Destination) -> None:
    """A generator's last push waits until it has ended. If it fails late, the member is then not done."""
    streams, streamed = calls.start()
    owed = {name: destination.steps if name == MODEL else destination.controlled for name in streams}
    pushes = _checked_pushes(streams, streamed, owed, destination)
    total = sum(len(destination.steps[field]) for field in owed[calls.names[0]])
    for number, push in enumerate(pushes if streamed else list(pushes), 1):
        if streamed and number == total:
            push = deepcopy(push)  # The generator may yet change its array.
            next(pushes, None)  # It raises if anything more comes.
        run.push(push.field, push.values, push.step, controls=push.controls)


def _checked_pushes(
    streams: Mapping[str, Iterator[Fields]],
    streamed: bool,
    owed: Mapping[str, Collection[str]],
    destination: Destination,
) -> Iterator[_Push]:
    """The n-th value that a generator gives for a field goes to the field's n-th step."""
    given: Counter[str] = Counter()
    for outputs in itertools.zip_longest(*streams.values(), fillvalue={}):
        by_function = dict(zip(streams, outputs, strict=True))
        present = dict.fromkeys(itertools.chain(*outputs))
        for field in present:
            _check_field(field, by_function, owed)
        for field, steps in destination.steps.items():
            if field not in present:
                continue
            if given[field] == len(steps):
                raise _OutputError(f"it yielded {field!r} more often than the study's {len(steps):,} step(s)")
            values = {name: fields[field] for name, fields in by_function.items() if field in fields}
            yield _Push(field, values.pop(MODEL, None), steps[given[field]] if streamed else None, values)
            given[field] += 1 if streamed else len(steps)
    for field in next(iter(owed.values())):
        if (count := len(destination.steps[field])) != given[field]:
            raise _OutputError(
                f"it gave {given[field]:,} of the study's {count:,} step(s) of {field!r}: every run gives "
                "the same fields and steps, with NaN where it has no value"
            )


def _check_field(field: str, by_function: Mapping[str, Fields], owed: Mapping[str, Collection[str]]) -> None:
    for name, fields in by_function.items():
        if field in fields and field not in owed[name]:
            raise _OutputError(
                f"{title(name)} gave a field {field!r} that it did not give in the first run. "
                f"{choices(field, owed[name])}"
            )
        if field in owed[name] and field not in fields:
            raise _OutputError(
                f"{title(name)} did not give {field!r} at a step at which another function did"
            )


@contextmanager
def _connection(destination: Destination) -> Iterator[str]:
    """A path that `connect` takes. The state folder is best, since it follows a server that has restarted."""
    if os.access(f"{destination.state}/{STUDY_FILE}", os.F_OK):
        yield destination.state
    elif destination.settings is None:
        raise UsageError(
            f"{socket.gethostname()} cannot see {destination.state}, and credentials are not sent through a "
            "Dask cluster without TLS. Give state= a folder on a shared file system, or use a tls:// "
            "scheduler."
        )
    else:
        with tempfile.NamedTemporaryFile("w", suffix=".env") as file:
            file.write(destination.settings)
            file.flush()
            yield file.name
