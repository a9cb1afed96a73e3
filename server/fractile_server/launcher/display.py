"""What `fractile run` prints: a bar on a terminal, and a line now and then in a job's output."""

import time
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn, TimeRemainingColumn

from fractile_server.launcher.campaign import Observer
from fractile_server.launcher.executors.attempt import log_path
from fractile_server.launcher.schedule import LOST, Schedule
from fractile_server.support.console import console, ranges

_LINE_EVERY = 15.0  # seconds
_SETBACKS_SHOWN = 20


class Display(Observer):
    def __init__(self, state: Path) -> None:
        self._state = state
        self._out = console(stderr=True)
        self._bar = Progress(
            BarColumn(),
            TextColumn("{task.description}", markup=False),
            TimeElapsedColumn(),
            TimeRemainingColumn(),
            console=self._out,
            transient=True,
            refresh_per_second=2,
            speed_estimate_period=3600,
            disable=not self._out.is_terminal,
        )
        self._last_line, self._printed = "", time.monotonic()
        self._waiting = ""
        self._setbacks = 0

    def say(self, text: str, style: str | None = None) -> None:
        with suppress(OSError):  # the terminal may be gone, and the checkpoint is yet to be written
            self._out.print(text, style=style)

    def warn(self, text: str) -> None:
        self.say(f"Warning: {text}", "yellow")

    def waiting(self, cause: str) -> None:
        if cause and cause != self._waiting:
            self.say(f"Waiting: {cause}")
        self._waiting = cause

    def progress(self, schedule: Schedule) -> None:
        done, total = len(schedule.done), len(schedule.order)
        line = f"{done:,} of {total:,} members done, {len(schedule.running):,} running"
        line += f", {len(schedule.failed):,} failed" if schedule.failed else ""
        if self._out.is_terminal:
            if not self._bar.tasks:
                self._bar.add_task(line, total=total, completed=done)
                self._bar.start()
            self._bar.update(self._bar.task_ids[0], description=line, completed=done)
        elif line != self._last_line and time.monotonic() - self._printed > _LINE_EVERY:
            self._last_line, self._printed = line, time.monotonic()
            self.say(line)

    def setbacks(self, causes: Mapping[int, str], schedule: Schedule) -> None:
        if lost := sorted(member for member, cause in causes.items() if cause == LOST):
            self.say(f"Lost in a crash, and to run again: members {ranges(lost)}")
        for member, cause in causes.items():
            if cause != LOST:
                self._setbacks += 1
                if self._setbacks <= _SETBACKS_SHOWN:
                    self.say(
                        f"Member {member} {cause}; {'giving up' if member in schedule.failed else 'retrying'}"
                    )
                elif self._setbacks == _SETBACKS_SHOWN + 1:
                    self.say(f"Further failures are only in the logs, in {self._state / 'logs'}")

    def failures(self, causes: Mapping[int, str]) -> None:
        """The members by cause, with the end of the first one's log."""
        groups = defaultdict(list)
        for member in sorted(causes):
            groups[causes[member]].append(member)
        for cause, members in groups.items():
            log = log_path(self._state, members[0])
            self.say(f"\nMember{'s' * (len(members) > 1)} {ranges(members)}: {cause}. The end of {log}:")
            for line in _tail(log):
                self.say(f"    {line}", "dim")

    def close(self) -> None:
        if self._bar.live.is_started:
            with suppress(OSError):
                self._bar.stop()


def _tail(log: Path) -> list[str]:
    try:
        with log.open("rb") as file:
            file.seek(max(file.seek(0, 2) - 2000, 0))
            lines = file.read().decode(errors="replace").splitlines()[-8:]
    except OSError:
        return []
    return ["".join(letter if letter.isprintable() else " " for letter in line) for line in lines]
