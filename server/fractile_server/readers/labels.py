"""Holds the units and coordinates of a NetCDF file against the study's, or the first file's."""

from typing import Any

import numpy as np

from fractile_protocol.errors import UsageError
from fractile_protocol.study import FieldSpec
from fractile_server.support.types import Floats

_NEAR = 0.01  # of the least distance between two coordinates


def mismatch(cause: str) -> UsageError:
    return UsageError(f"{cause}. Nothing was sent. If that is as it should be, give --force.")


class Labels:
    """What a push expects of every file. What the study leaves open, the first file that has it decides."""

    def __init__(self, spec: FieldSpec) -> None:
        self._spec = spec
        self._units = spec.units, "the study"
        self._coordinates = {
            axis: (spec.coordinates[dim].at(np.arange(spec.shape[axis])), "the study")
            for axis, dim in enumerate(spec.dims or ())
            if dim in spec.coordinates
        }

    def check_units(self, where: str, variable: Any) -> None:
        found = str(getattr(variable, "units", "")).strip()
        expected, source = self._units
        if not expected:
            self._units = found, where
        elif found and found != expected:
            raise mismatch(f"{where} is in {found!r}, and {source} in {expected!r}")

    def check_cells(self, where: str, variable: Any, dim: str, axis: int) -> None:
        """The file's `dim` stands for the field's `axis`."""
        if (found := _coordinate(variable, dim)) is None:
            return
        expected, source = self._coordinates.setdefault(axis, (found, where))
        near = _NEAR * np.abs(np.diff(expected)).min() if len(expected) > 1 else 1e-6 * abs(expected[0])
        if (apart := np.flatnonzero(np.abs(found - expected) > near)).size:
            at = apart[0]
            raise mismatch(f"{dim}[{at}] is {found[at]:g} in {where}, and {expected[at]:g} in {source}")

    def check_steps(self, where: str, variable: Any, dim: str) -> None:
        if (found := _coordinate(variable, dim)) is None:
            return
        if (np.diff(found) <= 0).any():
            raise mismatch(f"{dim} does not rise in {where}, as the steps do")
        if dim == "step" and found.tolist() != list(self._spec.steps):
            raise mismatch(f"{where} has other steps than the study")


def _coordinate(variable: Any, dim: str) -> Floats | None:
    values = variable.group().variables.get(dim)
    if values is None or values.dimensions != (dim,) or np.dtype(values.dtype).kind not in "fiu":
        return None
    return np.asarray(values[:], np.float64)
