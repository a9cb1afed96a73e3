"""Keeps the study's warnings about its sensitivity maps current, from a fit of a sample of the cells."""

import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import reduce
from operator import or_
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from fractile_protocol import limits
from fractile_protocol.errors import StateError, UnavailableError
from fractile_server.members.sensitivity import Regressors
from fractile_server.query.backend import Backend, Status
from fractile_server.query.request import MapRequest
from fractile_server.query.sensitivity.doubts import cell_warnings, study_warnings
from fractile_server.query.sensitivity.reading import read_sensitivity
from fractile_server.state.plan import SENSITIVITY, BankPlan

_SAMPLE = 512  # cells and steps of a field
# The sample lies in a few windows of neighbouring cells, so that a stopped study reads few chunks for it.
_WINDOWS, _WINDOW_CELLS = 16, 4096
_REST = 20  # while members run, it waits this many times as long as its last look took


@dataclass
class _Look:
    """The last look at a study."""

    lines: list[str] = field(default_factory=list)
    counted: int = -1  # how many values the study had then
    due: float = 0.0  # when the next may be taken while members run
    lock: threading.Lock = field(default_factory=threading.Lock)


_looks: WeakKeyDictionary[Backend, _Look] = WeakKeyDictionary()


def sensitivity_warnings(backend: Backend, status: Status) -> list[str]:
    """The warnings about a study's sensitivity maps. They are worked out again only after new values."""
    if (regressors := backend.registry.regressors) is None:
        return []
    last, counted = _looks.setdefault(backend, _Look()), status.tallies.get("counted", 0)
    # A worker that is down, or a damaged checkpoint, is reported by whoever asks for a map.
    with last.lock, suppress(UnavailableError, StateError):
        started = time.monotonic()
        if counted != last.counted and not status.outages and (started >= last.due or not status.running):
            last.lines, last.counted = _look(backend, regressors), counted
            last.due = started + _REST * (time.monotonic() - started)
    return last.lines


def _look(backend: Backend, regressors: Regressors) -> list[str]:
    folder, lines, counted = backend.folder, [], set()
    for (name, spec), banks in zip(folder.study.fields.items(), folder.plan, strict=True):
        if (bank := banks.get(SENSITIVITY)) is None:
            continue
        requests = (
            MapRequest(name, "unexplained", spec.steps[step], cells=cells)
            for step, cells in sample(bank, spec.cells)
        )
        read = [read_sensitivity(backend, request, (), limits.BINARY_VALUES, "") for request in requests]
        reasons, unexplained = (
            np.hstack([maps.values[key] for maps in read]) for key in ("sensitivity_reasons", "unexplained")
        )
        whole = len(bank.steps) == 1 and reasons.size == bank.cell_span((0, spec.cells))[1]
        lines += cell_warnings(name, regressors, reasons, unexplained, sampled=not whole)
        counted |= {maps.members for maps in read if maps.members}
    # Members that diverge or crash are missing from the later steps only, and may all have similar inputs.
    everyone, fewest = reduce(or_, counted, 0), min(counted, key=int.bit_count, default=0)
    about_inputs = study_warnings(folder.study, regressors, everyone)
    if not regressors.warnings(everyone):
        about_inputs += regressors.warnings(fewest)
    return lines + about_inputs


def sample(bank: BankPlan, field_cells: int) -> Iterator[tuple[int, NDArray[np.int64]]]:
    """Windows that are spread over the bank's steps and cells, as (index of the step, ids of the cells)."""
    cells = bank.cell_span((0, field_cells))[1]
    across = -(-cells // _WINDOW_CELLS)
    count = min(_WINDOWS, across * len(bank.steps))
    rng = np.random.default_rng(0)
    for i, place in enumerate(rng.permutation(count).tolist()):
        step = bank.steps[len(bank.steps) - 1 - i * len(bank.steps) // count]  # the last step is always one
        window = i % across if across <= count else place * across // count
        start, stop = (cells * edge // across for edge in (window, window + 1))
        # Random places cannot fall in step with the rows of a grid, as evenly spaced ones would.
        chosen = rng.permutation(stop - start)[: _SAMPLE // count]
        positions = start + np.sort(chosen)
        yield step, positions if bank.ids is None else bank.ids[positions]
