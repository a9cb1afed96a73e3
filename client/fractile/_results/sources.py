"""The variables that a field has, and how each is read from a study."""

import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from fractile._results.meaning import CONVENTIONS, TITLES, UNITLESS, difference_units, map_units
from fractile._shared.geometry import Floats
from fractile_protocol.cells import cell_ids, parse_cells
from fractile_protocol.errors import RefusedError
from fractile_protocol.study import StudySpec

if TYPE_CHECKING:
    from fractile.study import Study

Ids = NDArray[np.int64]

_REQUEST_VALUES = 1 << 22
_CELL_METHODS = {"mean": "mean", "variance": "variance", "min": "minimum", "max": "maximum"}
_ROBUSTNESS = {  # of `Study.robustness`: its title, and its axes
    "pli_min": ("least perturbed-law index of the quantile", ("input", "delta", "quantile")),
    "pli_max": ("greatest perturbed-law index of the quantile", ("input", "delta", "quantile")),
    "perturbed_min": ("least perturbed quantile", ("input", "delta", "quantile")),
    "perturbed_max": ("greatest perturbed quantile", ("input", "delta", "quantile")),
    "superquantile_pli_min": (
        "least perturbed-law index of the superquantile",
        ("input", "delta", "quantile"),
    ),
    "superquantile_pli_max": (
        "greatest perturbed-law index of the superquantile",
        ("input", "delta", "quantile"),
    ),
    "base_quantile": ("unperturbed quantile", ("quantile",)),
    "effective_size": ("least effective number of values on the sphere", ("input", "delta")),
}


@dataclass(eq=False)
class Variable:
    label: str  # what follows the field's name: "mean", "rough_quantiles"
    axes: tuple[str, ...]  # those before the steps and cells
    attrs: dict[str, Any]  # complete only once the variable has been read
    dtype: type[np.float64 | np.int64] = np.float64
    name: str = ""  # in a dataset, as are `dims`
    dims: tuple[str, ...] = ()


@dataclass(eq=False)
class Source:
    """Variables that come in one answer.

    `read(steps, cells)` gives an array `(*axes, steps, cells)` for each; `cells` is None for all that it has.
    """

    variables: list[Variable]
    read: Callable[[Sequence[int], Ids | None], Sequence[Floats]]
    steps: tuple[int, ...]
    ids: Ids | None = None  # the cells that it is confined to
    plain: bool = False


@dataclass(eq=False)
class FieldSources:
    """Finds the sources of one field. `doubts` gathers the warnings that reading them gives."""

    study: "Study"
    info: dict[str, Any]
    definition: StudySpec
    name: str
    confidence: float
    doubts: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.spec = self.definition.fields[self.name]
        self.labels: dict[str, Sequence[Any]] = {
            "quantile": self.spec.quantiles,
            "threshold": self.spec.thresholds,
        }

    def __iter__(self) -> Iterator[Source]:
        described = self.info["fields"][self.name]
        for view in (None, *(group for group in described["views"] if group != "robustness")):
            # A member weighs 0 or 1 in these views, so the effective count is the count.
            yield from (self._map(name, view) for name in described["maps"] if name != "effective_count")
        if self.spec.controls:
            yield self._multifidelity(described["multifidelity"])
        if "robustness" in described["views"]:
            yield self._robustness()

    def _variable(self, label: str, title: str, axes: tuple[str, ...], units: str, **attrs: Any) -> Variable:
        given = {"long_name": f"{title} of {self.name}", "units": units, "field": self.name} | attrs
        return Variable(label, axes, {key: value for key, value in given.items() if value not in (None, "")})

    def _map(self, name: str, view: str | None) -> Source:
        scope = self.definition.conditional[view] if view else None
        ordered = name in ("quantiles", "interval", "superquantile")
        axes = ("quantile",) if ordered else ("threshold",) if name == "exceedance" else ()
        attrs: dict[str, Any] = {"view": view, "comment": CONVENTIONS.get(name)}
        if ordered:
            attrs["estimator"] = (scope or self.spec).estimator
        if name in _CELL_METHODS:
            attrs["cell_methods"] = f"realization: {_CELL_METHODS[name]}"
        titles = {name: TITLES.get(name, name)}
        if name == "interval":
            titles = {
                f"quantiles_{end}": f"{end} confidence bound of the quantile" for end in ("lower", "upper")
            }
            attrs |= {"confidence": self.confidence, "comment": "infinite where there are too few members"}
        units = "1" if name in UNITLESS else map_units(name, self.spec.units)
        variables = [self._variable(label, title, axes, units, **attrs) for label, title in titles.items()]
        for variable in variables:
            variable.dtype = np.int64 if name == "count" else np.float64
            if scope:
                near = ", ".join(f"{key} = {value:g}" for key, value in scope.at.items())
                variable.label = f"{view}_{variable.label}"
                variable.attrs["long_name"] += f" given {near}"
        lead = (len(variables), *(len(self.labels[axis]) for axis in axes))
        kept = set((scope and scope.steps) or self.spec.steps)

        def read(steps: Sequence[int], cells: Ids | None) -> list[Floats]:
            size = self.spec.cells if cells is None else len(cells)
            values = np.full((*lead, len(steps), size), 0.0 if name == "count" else np.nan)
            for place, part in self._parts(name, view, int(np.prod(lead)), steps, cells, kept):
                values[..., *place] = part.reshape((*lead, *part.shape[-2:]))
            return list(values)

        return Source(variables, read, self.spec.steps, plain=view is None)

    def _parts(
        self, name: str, view: str | None, rows: int, steps: Sequence[int], cells: Ids | None, kept: set[int]
    ) -> Iterator[tuple[tuple[slice, slice], Floats]]:
        """A map in parts `(..., steps, cells)`, each with its place: by cell if that takes fewer requests."""
        how: dict[str, Any] = {"view": view, "confidence": self.confidence}
        size = self.spec.cells if cells is None else len(cells)
        if size < len(steps) == len(self.spec.steps):
            for at, cell in enumerate(range(size) if cells is None else cells):
                series = self.study.series(self.name, cell, name, **how)
                yield np.s_[:, at : at + 1], np.moveaxis(series, 0, -1)[..., None]
            return
        piece = max(1, _REQUEST_VALUES // rows) if cells is None else 2000  # ids must fit in a URL
        for row, step in enumerate(steps):
            for at in range(0, size if step in kept else 0, piece):
                part = slice(at, min(at + piece, size))
                values = self.study.maps(
                    self.name, name, step, cells=part if cells is None else cells[part], **how
                )
                yield np.s_[row : row + 1, part], values[..., None, :]

    def _multifidelity(self, rows: list[str]) -> Source:
        from fractile.multifidelity import Multifidelity
        from fractile.multifidelity.summary import Layout

        if tuple(rows) != Layout(len(self.spec.controls), self.spec.quantiles).rows:
            raise RefusedError(
                f"the server runs Fractile {self.info['release']}: use the same here", "version"
            )
        variables = []
        for name in ("mean", "variance", "quantiles"):
            label, title = f"multifidelity_{name}", f"multifidelity {TITLES.get(name, name)}"
            axes, units = ("quantile",) * (name == "quantiles"), map_units(name, self.spec.units)
            variables += [
                self._variable(label, title, axes, units, controls=", ".join(self.spec.controls)),
                self._variable(
                    f"{label}_stderr", f"standard error of the {title}", axes, difference_units(units)
                ),
                self._variable(f"{label}_gain", f"variance reduction factor of the {title}", axes, "1"),
            ]
        reasons: list[dict[str, None]] = [{}, {}, {}]

        def read(steps: Sequence[int], cells: Ids | None) -> list[Floats]:
            size = self.spec.cells if cells is None else len(cells)
            arrays = [np.empty((*(len(self.labels[a]) for a in v.axes), len(steps), size)) for v in variables]
            for place, part in self._parts("multifidelity", None, len(rows), steps, cells, set(steps)):
                summary = Multifidelity(part, self.spec.controls, self.spec.quantiles)
                for index, found in enumerate((summary.mean(), summary.variance(), summary.quantiles())):
                    for array, values in zip(
                        arrays[3 * index :], (found.value, found.stderr, found.gain), strict=False
                    ):
                        array[..., *place] = values
                    reasons[index] |= dict.fromkeys(found.reasons)
                    if reasons[index]:
                        variables[3 * index].attrs["comment"] = "\n".join(["In some cells:", *reasons[index]])
            return arrays

        return Source(variables, read, self.spec.steps)

    def _robustness(self) -> Source:
        scope = self.definition.robustness
        assert scope
        self.labels |= {"input": scope.inputs or tuple(self.definition.inputs), "delta": scope.deltas}
        chosen = scope.cells_text
        ids = None if chosen is None else np.unique(cell_ids(parse_cells(chosen, self.spec.cells)))
        variables = [
            self._variable(label, title, axes, "1" if "pli" in label or "size" in label else self.spec.units)
            for label, (title, axes) in _ROBUSTNESS.items()
        ]

        def one_step(step: int, cells: Ids | None) -> list[Floats]:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                found = self.study.robustness(self.name, step)
            for line in found.attrs["warnings"].splitlines():
                if line not in self.info["warnings"]:  # once, not at each step with other figures
                    self.doubts.setdefault(
                        re.sub(r"[\d.,]+ ?", "", line), f"{self.name}, step {step}: {line}"
                    )
            found = found.sel(input=list(self.labels["input"]))
            arrays = [
                found[v.label].values.reshape((*found[v.label].shape[: len(v.axes)], -1)) for v in variables
            ]
            if cells is None:
                return arrays
            return [array[..., cells if ids is None else ids.searchsorted(cells)] for array in arrays]

        def read(steps: Sequence[int], cells: Ids | None) -> list[Floats]:
            return [
                np.stack(each, axis=-2) for each in zip(*(one_step(s, cells) for s in steps), strict=True)
            ]

        return Source(variables, read, scope.steps or self.spec.steps, ids)
