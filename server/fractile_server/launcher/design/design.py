"""Which members to run, with which inputs and in which order.

Once the server has seen a member, its inputs and its channels are fixed: a rerun with others would put two
simulations into the maps as one. `design.npz` in the state folder keeps them from run to run.
"""

import json
import math
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fractile_protocol import limits
from fractile_protocol.errors import StateError, UsageError, choices
from fractile_protocol.study import StudySpec
from fractile_server.launcher.design.csv_inputs import InputTable
from fractile_server.launcher.design.decimals import exact
from fractile_server.launcher.design.draws import draw, uniforms
from fractile_server.storage.files import atomically
from fractile_server.storage.folder import JOURNAL
from fractile_server.storage.journal import read_journal
from fractile_server.support.types import Floats

FILE = "design.npz"
FIRST_EXTRA = limits.MEMBERS  # drawn low-fidelity members count from here, so that either kind can grow

_FORMAT = 1
_AGAIN = "or start again in a new folder"

Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]
Seen = Mapping[int, Mapping[str, float]]


@dataclass(frozen=True)
class DesignOptions:
    """What the command line asks for."""

    members: int | None = None  # that run the solver itself
    design: str = "random"
    seed: int = 0
    table: InputTable | None = None
    controls: Mapping[str, int] = field(default_factory=dict)  # the extra members of each; empty: all, with 0

    @property
    def source(self) -> str:
        return "--inputs" if self.table else f"--design {self.design} --seed {self.seed}"

    def plan(self, controls: list[str]) -> tuple[Mask, Ints]:
        """For each channel: whether members that run the solver run it, and how many further ones do."""
        paired = [name in self.controls or not self.controls for name in controls]
        return np.array([True, *paired]), np.array([0, *(self.controls.get(name, 0) for name in controls)])


class Member(NamedTuple):
    id: int
    inputs: dict[str, float]
    fidelity: str  # "low" if it runs its controls alone
    controls: tuple[str, ...]


@dataclass(frozen=True)
class Design:
    """A row for each member that has inputs, in the order of their ids."""

    source: str
    names: list[str]
    controls: list[str]
    ids: Ints
    values: Floats  # (rows, names)
    channels: Mask  # (rows, 1 + controls): the solver, then each control. None of them: it is not to be run.

    def member(self, member: int) -> Member:
        row = int(self.ids.searchsorted(member))
        solver, *runs = self.channels[row]
        inputs = dict(zip(self.names, self.values[row].tolist(), strict=True))
        controls = tuple(name for name, run in zip(self.controls, runs, strict=True) if run)
        return Member(member, inputs, "high" if solver else "low", controls)

    def order(self, seed: int) -> list[int]:
        """The members to run. Every start of this list is a fair sample, with its share of each kind."""
        rows = _shuffled(self.ids, seed) if self.source == "--inputs" else np.arange(len(self.ids))
        rows = rows[self.channels[rows].any(axis=1)]
        _, kinds = np.unique(self.channels[rows], axis=0, return_inverse=True)
        kinds, shares = kinds.ravel(), np.empty(len(rows))
        for kind, count in enumerate(np.bincount(kinds)):
            shares[kinds == kind] = np.arange(count) / count
        order: list[int] = self.ids[rows[np.argsort(shares, kind="stable")]].tolist()
        return order

    def save(self, state: Path) -> None:
        about = {"format": _FORMAT, "source": self.source, "names": self.names, "controls": self.controls}
        with atomically(state / FILE) as file:
            np.savez(file, about=json.dumps(about), ids=self.ids, values=self.values, channels=self.channels)


def make_design(study: StudySpec, request: DesignOptions, state: Path) -> Design:
    """The design for `request`, which agrees with all that `state` holds. Nothing is written."""
    controls = sorted({name for each in study.fields.values() for name in each.controls})
    for name in request.controls:
        if name not in controls:
            raise UsageError(f"--control: the study has no control {name!r}. {choices(name, controls)}")
    journal = state / JOURNAL
    seen = {each.member: each.inputs for each in read_journal(journal, 0)[0]} if journal.exists() else {}
    stored = _load(state) if seen else None
    if stored and stored.source != request.source:
        raise UsageError(
            f"the members in {state} took their inputs from {stored.source}, not {request.source}: "
            f"give the same options, {_AGAIN}"
        )
    if stored and stored.controls != controls:
        raise UsageError(f"the study's controls have changed since {state} was made: restore them, {_AGAIN}")
    if request.table:
        design = _from_table(request.table, request, controls, stored, seen)
    else:
        design = _from_laws(study, request, controls, stored, seen)
    _check_strangers(design, stored, seen, state)
    return design


def _from_laws(
    study: StudySpec, request: DesignOptions, controls: list[str], stored: Design | None, seen: Seen
) -> Design:
    paired, extras = request.plan(controls)
    members = request.members or study.members
    if not members:
        raise UsageError("how many members? Set `members` in the study file, or give --members or --inputs")
    names = sorted(study.inputs)
    for view, spec in study.conditional.items():
        for name in spec.at.keys() - set(names):
            raise UsageError(
                f"conditional.{view} needs the input {name!r}, which has no law to draw it from: "
                f"declare [inputs.{name}], or give --inputs"
            )
    if stored and stored.names != names:
        raise UsageError(f"the study's inputs were {stored.names}, and are {names}: restore them, {_AGAIN}")
    before = stored or _blank(
        request.source, names, controls, np.empty(0, np.int64), np.empty((0, len(names)))
    )
    kept, low = _locked(before, seen), before.ids >= FIRST_EXTRA
    lacking = np.maximum(extras - kept[low].sum(axis=0), 0)
    wanted = members, int(kept[low].any(axis=1).sum() + lacking.max())
    if sum(wanted) > limits.MEMBERS:
        raise UsageError(f"{sum(wanted):,} members are over a study's limit of {limits.MEMBERS:,}")
    ids, values = [], []
    for pool, first, rows, size in zip(("high", "low"), (0, FIRST_EXTRA), (~low, low), wanted, strict=True):
        have = int(rows.sum())  # what was drawn is kept, since a library's release may change the draws
        values += [before.values[rows], draw(study.inputs, request.design, request.seed, pool, have, size)]
        ids.append(first + np.arange(max(have, size)))
    design = _blank(request.source, names, controls, np.concatenate(ids), np.concatenate(values))
    design.channels[design.ids.searchsorted(before.ids)] = kept
    free = ~design.channels.any(axis=1)
    design.channels[free & (design.ids < members)] = paired
    _nest(design.channels, np.flatnonzero(free & (design.ids >= FIRST_EXTRA)), lacking)
    return design


def _from_table(
    table: InputTable, request: DesignOptions, controls: list[str], stored: Design | None, seen: Seen
) -> Design:
    paired, extras = request.plan(controls)
    names, rows = sorted(table.columns), np.argsort(table.members)
    values = np.array([table.columns[name] for name in names]).reshape(len(names), len(rows)).T[rows]
    design = _blank(request.source, names, controls, np.array(table.members, np.int64)[rows], values)
    if stored:
        kept = _locked(stored, seen)
        fixed = kept.any(axis=1)
        stored = replace(stored, ids=stored.ids[fixed], values=stored.values[fixed], channels=kept[fixed])
        _check_unchanged(table, design, stored)
        design.channels[design.ids.searchsorted(stored.ids)] = stored.channels
    solver = design.channels[:, 0]
    lacking = np.maximum(extras - design.channels[~solver].sum(axis=0), 0)
    free = _shuffled(design.ids, request.seed)
    free = free[~design.channels[free].any(axis=1)]
    room = len(free) - int(lacking.max())
    pairs = max(request.members - int(solver.sum()), 0) if request.members else room
    if not 0 <= pairs <= room or not (pairs or solver.any()):
        needed = len(design.ids) - room + (pairs if request.members else not solver.any())
        raise UsageError(f"{table.path} has {len(design.ids):,} rows, and this run needs {needed:,}")
    design.channels[free[:pairs]] = paired
    _nest(design.channels, free[pairs:], lacking)
    return design


def _blank(source: str, names: list[str], controls: list[str], ids: Ints, values: Floats) -> Design:
    return Design(source, names, controls, ids, values, np.zeros((len(ids), 1 + len(controls)), np.bool_))


def _shuffled(ids: Ints, seed: int) -> NDArray[np.intp]:
    """Rows in random order. Those that are added later fall in between, and move none of the others."""
    return np.argsort(uniforms(int(ids.max()) + 1, seed, "order")[ids], kind="stable")


def _locked(stored: Design, seen: Seen) -> Mask:
    """The channels of the members that the server has seen, and none for the others."""
    return stored.channels & np.isin(stored.ids, list(seen))[:, None]


def _nest(channels: Mask, rows: NDArray[np.intp], counts: Ints) -> None:
    """The j-th of `rows` runs every control whose count is above j, as a multifidelity plan has it."""
    channels[rows] = np.arange(len(rows))[:, None] < counts


def _check_unchanged(table: InputTable, design: Design, stored: Design) -> None:
    advice = f"A member that has run keeps its inputs: restore the file (new rows go at its end), {_AGAIN}."
    if stored.names != design.names:
        raise UsageError(f"{table.path} had the inputs {stored.names}, and has {design.names}. {advice}")
    for member in np.setdiff1d(stored.ids, design.ids)[:1]:
        raise UsageError(f"{table.path} no longer has member {member}. {advice}")
    now = design.values[design.ids.searchsorted(stored.ids)]
    for row, column in np.argwhere(now != stored.values)[:1]:
        member, name = int(stored.ids[row]), stored.names[column]
        raise UsageError(
            f"{table.path}, line {table.lines[table.members.index(member)]}: member {member} ran with "
            f"{name} = {exact(float(stored.values[row, column]))}, and now has "
            f"{exact(float(now[row, column]))}. {advice}"
        )


def _check_strangers(design: Design, stored: Design | None, seen: Seen, state: Path) -> None:
    """Members that came some other way may share an id with ours only if they have its inputs too."""
    ours = stored.ids[stored.channels.any(axis=1)] if stored else np.empty(0, np.int64)
    strangers = np.setdiff1d(list(seen), ours)
    for member in np.intersect1d(strangers, design.ids[design.channels.any(axis=1)]).astype(int).tolist():
        was, now = seen[member], design.member(member).inputs
        if was.keys() != now.keys() or not all(math.isclose(was[n], now[n], rel_tol=1e-12) for n in now):
            raise UsageError(
                f"{state} already has a member {member}, with {dict(was) or 'no inputs'}, and this run would "
                f"give it {now or 'none'}. Give --inputs with other ids in a `member` column, {_AGAIN}."
            )


def _load(state: Path) -> Design | None:
    path = state / FILE
    try:
        with path.open("rb") as opened, np.load(opened, allow_pickle=False) as file:
            about = json.loads(file["about"].item())
            if about["format"] > _FORMAT:
                raise StateError(f"{path} has format {about['format']}: it needs a later release of Fractile")
            arrays = file["ids"], file["values"], file["channels"]
            return Design(about["source"], about["names"], about["controls"], *arrays)
    except FileNotFoundError:
        return None
    except (OSError, ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise StateError(
            f"{path} is damaged ({error}): restore it from a backup, or delete it. The inputs are then "
            "checked against those that the server recorded."
        ) from None
