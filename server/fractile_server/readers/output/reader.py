"""Takes output files through every check, and then reads them as members of a field, a step at a time."""

import math
import re
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fractile._shared.geometry import Geometry
from fractile._shared.labels import Labels
from fractile_protocol.errors import UsageError
from fractile_server.readers.formats import format_of
from fractile_server.readers.output.arrays import LabelledArray, Variables, candidates, label_array
from fractile_server.readers.output.axes import AxisMatcher, AxisOptions, AxisRoles
from fractile_server.readers.output.cells import CellAligner, Reordering
from fractile_server.readers.output.findings import Findings
from fractile_server.readers.output.packing import UNWRITTEN, Unpacker
from fractile_server.readers.output.steps import Records, StepAligner, records_of
from fractile_server.readers.variables import LIBRARY_LOCK, FileError, Request, blaming

_OPEN_FILES = 32
_OPEN_BYTES = 256 << 20  # of files in formats that are held in memory while they are open


@dataclass(frozen=True)
class ReadOptions:
    """How to find a field in files."""

    field: str
    variables: tuple[str, ...] = ()
    axes: AxisOptions = AxisOptions()  # noqa: RUF009 (it is frozen)
    fill_value: float | None = None
    force: bool | None = False  # see `Findings`
    folder: Path | None = None  # messages name files from here


class CheckedFile(NamedTuple):
    """A file that fits the field. It is not held open."""

    path: Path
    names: tuple[str, ...]
    shape: tuple[int, ...]
    roles: AxisRoles
    reorderings: list[Reordering]
    unpackers: list[Unpacker]
    records: Records
    description: str

    @property
    def members(self) -> int:
        return math.prod(self.shape[axis] for axis in self.roles.members)


class Member(NamedTuple):
    """Where one member's values are."""

    files: list[CheckedFile]
    position: int  # among the members of those files
    steps: list[int | None]  # for each record of each file in turn; None for one that is left out


class OutputReader:
    """Reads one field. `labels` is what earlier files said of it, and grows with what these say."""

    def __init__(self, options: ReadOptions, geometry: Geometry, labels: Labels | None = None) -> None:
        self._options, self._geometry, self._spec = options, geometry, geometry.spec
        self.labels = labels or Labels()
        self.findings = Findings(options.field, options.force)
        self._cells = CellAligner(geometry, self.labels, self.findings)
        self._steps = StepAligner(geometry, options.axes.step, self.labels, self.findings)
        self._open: OrderedDict[Path, tuple[Variables, str, ExitStack, int]] = OrderedDict()

    def members(self, paths: Sequence[Path]) -> list[Member]:
        """Every member of files that each hold whole members. Nothing is read but labels."""
        files = [self._check(path) for path in paths]
        # The longest come first, since a shorter member is placed by the times of a whole one.
        longest = sorted(range(len(files)), key=lambda at: -files[at].records.length)
        steps = {at: self._steps.align([files[at].records]) for at in longest}
        return [Member([file], n, steps[at]) for at, file in enumerate(files) for n in range(file.members)]

    def one_member(self, paths: Sequence[Path]) -> Member:
        """The member whose steps are spread over the files, in the natural order of their names."""
        files = [self._check(path) for path in natural_order(paths)]
        for file in files:
            if file.members > 1:
                raise UsageError(
                    f"{file.records.where} holds {file.members:,} members, where one is expected"
                )
        return Member(files, 0, self._steps.align([file.records for file in files]))

    def read(self, member: Member) -> Iterator[tuple[int, NDArray[Any]]]:
        """Each of its steps, in the field's `array_shape` and with NaN in the gaps."""
        records = [(file, record) for file in member.files for record in range(file.records.length)]
        for step, at in sorted((step, at) for at, step in enumerate(member.steps) if step is not None):
            yield step, self._read_record(*records[at], member.position)

    def close(self) -> None:
        while self._open:
            self._close_oldest()

    def _check(self, path: Path) -> CheckedFile:
        where = self._name(path)
        with self._variables(path) as variables:
            array, roles = self._choose(variables, where)
            unpackers = [Unpacker(variables[name], self._options.fill_value) for name in array.names]
            for warning in filter(None, (variables[name].check() for name in array.names)):
                self.findings.warn("format", f"{where} {warning}")
        self._check_variable(array, where)
        reorderings = self._cells.align(array, roles, where)
        records = records_of(array, roles, where, self.findings)
        description = _describe(array, roles, reorderings)
        return CheckedFile(
            path, array.names, array.shape, roles, reorderings, unpackers, records, description
        )

    def _check_variable(self, array: LabelledArray, where: str) -> None:
        """A file's only variable is taken whatever its name, so files of another quantity could slip in."""
        name = array.names[0].rpartition("/")[2]
        self.labels.variable = first = self.labels.variable or name
        if name not in (first, "") and not self._options.variables:
            self.findings.warn("variable", f"{where} holds {name!r}, where the first file held {first!r}")

    def _choose(self, variables: Variables, where: str) -> tuple[LabelledArray, AxisRoles]:
        """The variable that is meant. Of several by that name, it is the only one that fits the field."""
        option, mesh = self.findings.option("variable"), self._geometry.mesh
        named = candidates(variables, self._options.variables, self._options.field, option)
        data = ("point" if mesh.on_nodes else "cell") if mesh else self._spec.mesh and self._spec.mesh.data
        fitting, errors = [], []
        for names in [names for names in named if names[0].startswith(f"{data}/")] or named:
            array = label_array(variables, names, where)
            try:
                matcher = AxisMatcher(array, self._spec, self.labels, self._options.axes, self.findings)
                fitting.append((array, matcher.match(where)))
            except FileError as error:
                errors.append(error)
        if len(fitting) > 1:
            raise FileError(f"has {' and '.join(a.names[0] for a, _ in fitting[:5])}: choose with {option}")
        if not fitting:
            raise errors[0]
        return fitting[0]

    def _read_record(self, file: CheckedFile, record: int, member: int) -> NDArray[Any]:
        roles, where = file.roles, file.records.where
        at: dict[int | None, Any] = {roles.step: record}
        places = (
            np.unravel_index(member, [file.shape[axis] for axis in roles.members]) if roles.members else ()
        )
        at.update(zip(roles.members, map(int, places), strict=True))
        index = [slice(None) if axis in roles.cells else at.get(axis, 0) for axis in range(len(file.shape))]
        chosen: Any = index.pop() if len(file.names) > 1 else 0  # among the stacked variables
        unwritten = self.findings.masked[UNWRITTEN]
        with self._variables(file.path) as variables:
            parts = [
                file.unpackers[n].unpack(
                    variables[file.names[n]].data[tuple(index) or ...], self.findings, where
                )
                for n in np.atleast_1d(np.arange(len(file.names))[chosen])
            ]
        values = np.stack(parts, axis=-1) if isinstance(chosen, slice) else parts[0]
        if self._options.force is None and self.findings.masked[UNWRITTEN] - unwritten == values.size > 1:
            raise UsageError(f"{where} is cut short: its step number {record + 1} was never written")
        present = [axis for axis in roles.cells if axis is not None]
        values = values.transpose(np.argsort(np.argsort(present))).reshape(self._spec.array_shape)
        for reordering in file.reorderings:
            values = reordering.apply(values)
        return values

    @contextmanager
    def _variables(self, path: Path) -> Iterator[Variables]:
        """A file's variables, for use within the block. The files that were used last stay open."""
        with LIBRARY_LOCK:
            if path not in self._open:
                self._open_file(path)
            self._open.move_to_end(path)
            variables, format_name, _, _ = self._open[path]
            with blaming(self._name(path), format_name):
                yield variables

    def _open_file(self, path: Path) -> None:
        while len(self._open) >= _OPEN_FILES or sum(size for *_, size in self._open.values()) > _OPEN_BYTES:
            self._close_oldest()
        with blaming(self._name(path)):
            reader = format_of(path)
        names = self._options.variables or (self._options.field,)
        request = Request(names, self._spec.dims or (), flat=len(self._spec.shape) < 2)
        closing = ExitStack()
        with blaming(self._name(path), reader.NAME):
            variables = closing.enter_context(reader.open_file(path, request))
        size = sum(each.data.nbytes for each in variables.values() if type(each.data) is np.ndarray)
        self._open[path] = variables, reader.NAME, closing, size

    def _close_oldest(self) -> None:
        with LIBRARY_LOCK:
            self._open.popitem(last=False)[1][2].close()

    def _name(self, path: Path) -> str:
        return str(path.relative_to(self._options.folder) if self._options.folder else path)


def natural_order(paths: Sequence[Path]) -> list[Path]:
    """Sorted with the numbers in their names taken as numbers.

    >>> [str(path) for path in natural_order([Path("t_10.csv"), Path("t_0.5.csv"), Path("t_0.25.csv")])]
    ['t_0.25.csv', 't_0.5.csv', 't_10.csv']
    """
    # If "a.1.1" and "a.1.10" are both there, the point is no decimal point.
    for number in r"(\d+(?:\.\d+)?(?:[eE][-+]\d+)?)", r"(\d+)":
        keys = {
            path: tuple(
                float(part) if at % 2 else part for at, part in enumerate(re.split(number, str(path)))
            )
            for path in paths
        }
        if len(set(keys.values())) == len(keys):
            break
    return sorted(paths, key=lambda path: (keys[path], path))


def _describe(array: LabelledArray, roles: AxisRoles, reorderings: list[Reordering]) -> str:
    def names(axes: Sequence[int | None]) -> str:
        return ", ".join(array.axis_name(axis) for axis in axes if axis is not None)

    parts = [] if roles.members else ["one member a file"]
    if array.names[0]:
        parts.append(f"variable {', '.join(array.names)} with cells along ({names(roles.cells)})")
    parts += [f"members along axis {names(roles.members)}"] * bool(roles.members)
    parts += [f"steps along axis {names([roles.step])}"] * (roles.step is not None)
    moved = [roles.cells[axis] for each in reorderings for axis in each.axes]
    return ", ".join(parts + [f"reordered along {names(moved)} to match"] * bool(moved))
