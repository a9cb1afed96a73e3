"""Turns the arguments of a push into slices. Nothing is sent unless all of them are right."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from fractile._push.fields import Cells, CellSelection, Field
from fractile_protocol.errors import UsageError, choices
from fractile_protocol.slices import FLOATS, Slice, Values

if TYPE_CHECKING:
    from fractile._push.labels import Labels


class Slicer:
    """Serves one run."""

    def __init__(self, fields: dict[str, Field]) -> None:
        self.fields = list(fields.values())
        self._by_name = fields
        self._labels: dict[int, Labels] = {}
        self._channels: dict[tuple[int, int], int] = {}  # by field with controls, and step

    def slices(
        self, field: Any, values: Any, step: Any, cells: Cells, controls: Mapping[str, Any] | None
    ) -> list[Slice]:
        if isinstance(field, Mapping):
            if values is not None or controls:
                raise UsageError(
                    "a Dataset or a dict holds the values itself: give only step= and cells= with it"
                )
            return [
                piece
                for name in self._names(field)
                for piece in self.slices(name, field[name], step, cells, None)
            ]
        known = self._field(field)
        selection = known.select(cells)
        for name in controls or ():
            if name not in known.controls:
                raise UsageError(f"{field!r} has no control {name!r}. {choices(name, known.controls)}")
        if values is None and not controls:
            raise UsageError(f"nothing to push for {field!r}: values is None and there are no controls")
        given = {0: values} if values is not None else {}
        if controls:
            given |= {bit: controls[name] for bit, name in enumerate(known.controls, 1) if name in controls}
        if step is None and _has_steps(known, next(iter(given.values())), selection):
            by_step = zip(*(_each_step(known, array, selection) for array in given.values()), strict=True)
            steps = [
                (n, dict(zip(given, each, strict=True))) for n, each in zip(known.steps, by_step, strict=True)
            ]
        else:
            steps = [(known.step(step), given)]
        return [
            piece for number, arrays in steps for piece in self._of_step(known, number, selection, arrays)
        ]

    def note_channels(self, piece: Slice) -> None:
        if self.fields[piece.field].controls:
            self._channels[piece.field, piece.step] = piece.channels

    def _field(self, name: object) -> Field:
        known = self._by_name.get(name) if isinstance(name, str) else None
        if known is None:
            raise UsageError(f"the study has no field {name!r}. {choices(name, self._by_name)}")
        return known

    def _names(self, variables: Mapping[str, Any]) -> list[str]:
        """A Dataset may hold more than the study wants. In a dict, another name is a mistake."""
        if not hasattr(variables, "data_vars"):
            return [self._field(name).name for name in variables]
        if names := [name for name in variables if name in self._by_name]:
            return names
        raise UsageError(
            f"the Dataset has {list(variables)}, and none is a field. {choices(None, self._by_name)}"
        )

    def _of_step(
        self, field: Field, step: int, selection: CellSelection, arrays: dict[int, Any]
    ) -> list[Slice]:
        """`arrays` are by channel."""
        rows, channels = [], 0
        for bit, array in arrays.items():
            what = f"values of control {field.controls[bit - 1]!r}" if bit else f"values of {field.name!r}"
            if hasattr(array, "coords"):
                array = self._labels_of(field).align(what, array, step, selection)
            rows.append(field.flatten(what, array, selection))
            channels |= 1 << bit
        if not selection.size:
            return []
        if field.controls and self._channels.get((field.number, step), channels) != channels:
            raise UsageError(
                f"{field.name!r} step {step} was already pushed with another set of values and controls: "
                "a field and its controls travel together, in one call"
            )
        if len(rows) > 1 and len({row.itemsize for row in rows}) > 1:
            rows = [row.astype(FLOATS[8], copy=False) for row in rows]
        whole = Slice(field.number, step, selection.start, selection.ids, channels, rows)
        if field.magnitude and channels & 1:
            return [whole, _magnitude(whole, len(field.components), self._by_name[field.magnitude].number)]
        return [whole]

    def _labels_of(self, field: Field) -> "Labels":
        from fractile._push.labels import Labels  # most solvers push plain arrays, and need not load it

        if field.number not in self._labels:
            self._labels[field.number] = Labels(field)
        return self._labels[field.number]


def _has_steps(field: Field, array: Any, selection: CellSelection) -> bool:
    """Whether an array has an axis of steps besides those of the cells."""
    try:
        shape = np.shape(array)
    except ValueError:  # a ragged list, which `flatten` reports
        return False
    return len(shape) == len(selection.shape) + 1 and shape[_step_axis(field, array)] == len(field.steps)


def _step_axis(field: Field, array: Any) -> int:
    """The first axis, unless the names of the axes show that it is another."""
    dims = getattr(array, "dims", ())
    others = [axis for axis, dim in enumerate(dims) if dim not in field.dims]
    named = [axis for axis in others if dims[axis] in ("time", "t", "step")]
    return next(iter(named + others), 0)


def _each_step(field: Field, array: Any, selection: CellSelection) -> Iterator[Any]:
    if not _has_steps(field, array, selection):
        raise UsageError(f"values and controls of {field.name!r} must all have an axis of steps, or none")
    before = (slice(None),) * _step_axis(field, array)
    return (array[(*before, place)] if before else array[place] for place in range(len(field.steps)))


def _magnitude(vectors: Slice, components: int, field: int) -> Slice:
    """The Euclidean length at each point. A point that lacks a component has none."""
    parts = vectors.values[0].reshape(-1, components).astype(np.float64, copy=False)
    with np.errstate(over="ignore"):
        lengths: Values = np.sqrt(np.einsum("ij,ij->i", parts, parts))
    if (huge := np.isinf(lengths)).any():  # the squares have overflowed
        lengths[huge] = np.hypot.reduce(abs(parts[huge]), axis=1)
    ids = None if vectors.ids is None else vectors.ids[::components] // np.uint32(components)
    return Slice(field, vectors.step, vectors.start // components, ids, 1, [lengths])
