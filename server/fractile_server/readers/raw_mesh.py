"""What a mesh format's module hands over: nodes and elements in the order of the file, with their numbers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fractile_server.readers.element_types import Ids, vtk_type
from fractile_server.readers.variables import FileError
from fractile_server.support.types import Floats


class Elements(NamedTuple):
    """Elements of any types. In each the corners come first, and the other nodes in any order."""

    types: NDArray[np.uint8]  # VTK's
    sizes: Ids
    connectivity: Ids  # the nodes of each in turn
    numbers: Ids | None = None  # those that the file gives them

    @classmethod
    def of_shape(cls, shape: str, table: NDArray[Any], numbers: NDArray[Any] | None = None) -> "Elements":
        """From a table with a row of nodes for each."""
        count, size = table.shape
        types = np.full(count, vtk_type(shape, size), np.uint8)
        labels = None if numbers is None else numbers.astype(np.int64)
        return cls(types, np.full(count, size, np.int64), table.astype(np.int64).ravel(), labels)

    @classmethod
    def polygons(cls, sizes: NDArray[Any], connectivity: NDArray[Any]) -> "Elements":
        if (sizes < 3).any():
            raise FileError("has faces with fewer than three nodes")
        types = np.array([vtk_type("polygon", size) for size in range(sizes.max(initial=0) + 1)], np.uint8)
        return cls(types[sizes], sizes.astype(np.int64), connectivity.astype(np.int64))

    @classmethod
    def join(cls, blocks: Sequence["Elements"]) -> "Elements":
        def joined(arrays: list[Any], dtype: type) -> Any:
            return np.concatenate([np.empty(0, dtype), *arrays])

        numbers = [block.numbers for block in blocks]
        return cls(
            joined([block.types for block in blocks], np.uint8),
            joined([block.sizes for block in blocks], np.int64),
            joined([block.connectivity for block in blocks], np.int64),
            None if any(each is None for each in numbers) else joined(numbers, np.int64),
        )

    def repeats(self) -> NDArray[np.bool_]:
        """Which are the same as the one before. Gmsh 2 lists an element again for each physical group."""
        if not len(self.sizes):
            return np.zeros(0, bool)
        before = np.arange(len(self.connectivity)) - np.repeat(self.sizes, self.sizes)
        is_same = self.connectivity == self.connectivity[np.maximum(before, 0)]
        same_nodes = np.logical_and.reduceat(is_same, np.cumsum(self.sizes) - self.sizes)
        return np.asarray(same_nodes & (np.diff(self.sizes, prepend=0) == 0))

    def take(self, chosen: Ids) -> "Elements":
        sizes, starts = self.sizes[chosen], (np.cumsum(self.sizes) - self.sizes)[chosen]
        places = np.repeat(starts - (np.cumsum(sizes) - sizes), sizes) + np.arange(sizes.sum())
        numbers = None if self.numbers is None else self.numbers[chosen]
        return Elements(self.types[chosen], sizes, self.connectivity[places], numbers)


@dataclass(frozen=True)
class RawMesh:
    nodes: Floats  # (nodes, 1 to 3)
    elements: Elements  # which refer to nodes by their rows
    node_numbers: Ids | None = None
    order: str = "number"  # what values follow in this format, unless the study says: "number" or "file"
    faces: Ids | None = None  # as in `Mesh`

    @classmethod
    def numbered(cls, nodes: Floats, numbers: Ids, elements: Elements) -> "RawMesh":
        """From elements that refer to nodes by number. A node may be listed again, at the same place."""
        known, first, again = np.unique(numbers, return_index=True, return_inverse=True)
        if (moved := (nodes != nodes[first[again]]).any(axis=1) & np.isfinite(nodes).all(axis=1)).any():
            raise FileError(f"puts node {numbers[moved][0] % 2**32} in two places")
        if (absent := ~np.isin(elements.connectivity, known)).any():
            number = elements.connectivity[absent][0] % 2**32
            raise FileError(f"has elements on node {number}, which it does not list: it may be cut short")
        rows = np.argsort(np.argsort(first))[np.searchsorted(known, elements.connectivity)]
        kept = np.sort(first)
        return cls(nodes[kept], elements._replace(connectivity=rows), numbers[kept])
