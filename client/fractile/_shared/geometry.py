"""Where a field's values lie, as arrays."""

import io
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from fractile_protocol.study import FieldSpec

Floats = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Mesh:
    """An unstructured mesh, laid out as in VTK. Its cells are called elements, since a field has cells."""

    nodes: Floats  # (nodes, 2 or 3)
    connectivity: NDArray[np.int64]  # the nodes of each element in turn
    offsets: NDArray[np.int64]  # where each element ends in `connectivity`
    types: NDArray[np.uint8]  # VTK's number for the kind of each element
    on_nodes: bool  # whether the field has a value for each node, or for each element

    def encode(self) -> bytes:
        """An .npz archive. The same mesh always gives the same bytes."""
        file = io.BytesIO()
        np.savez(
            file,
            nodes=self.nodes,
            connectivity=self.connectivity,
            offsets=self.offsets,
            types=self.types,
            on_nodes=self.on_nodes,
        )
        return file.getvalue()

    @classmethod
    def decode(cls, data: bytes) -> Self:
        with np.load(io.BytesIO(data), allow_pickle=False) as held:
            return cls(
                held["nodes"], held["connectivity"], held["offsets"], held["types"], bool(held["on_nodes"])
            )

    @cached_property
    def points(self) -> Floats:
        """Where each value lies: at its node, or at the mean of its element's nodes."""
        if self.on_nodes:
            return self.nodes
        sizes = np.diff(self.offsets, prepend=0)
        sums = [np.add.reduceat(axis[self.connectivity], self.offsets - sizes) for axis in self.nodes.T]
        means: Floats = np.stack(sums, axis=1) / sizes[:, None]
        return means


@dataclass(frozen=True, eq=False)
class Geometry:
    """A field's axes, with all that the study file leaves out filled in."""

    spec: FieldSpec
    mesh: Mesh | None = None

    @property
    def dims(self) -> tuple[str, ...]:
        return self.spec.dims or tuple(f"dim_{axis}" for axis in range(len(self.spec.shape)))

    @cached_property
    def coordinates(self) -> dict[str, Floats]:
        """For each dim; its indices if it has none."""
        given = self.spec.coordinates
        return {
            dim: given[dim].at(np.arange(size)) if dim in given else np.arange(size, dtype=np.float64)
            for dim, size in zip(self.dims, self.spec.shape, strict=True)
        }

    @property
    def coordinate_units(self) -> dict[str, str]:
        """For each dim; "" if it has none."""
        given = self.spec.coordinates
        return {dim: given[dim].units if dim in given else "" for dim in self.dims}

    @cached_property
    def times(self) -> Floats | None:
        """Of each step."""
        return self.spec.times.at(np.array(self.spec.steps)) if self.spec.times else None

    @property
    def time_units(self) -> str:
        return self.spec.times.units if self.spec.times else ""

    @property
    def points(self) -> Floats | None:
        """An array `(cells, 2 or 3)` of where each value lies, for a field on a mesh."""
        return self.mesh.points if self.mesh else None

    @property
    def point_units(self) -> str:
        return self.spec.mesh.units if self.spec.mesh else ""
