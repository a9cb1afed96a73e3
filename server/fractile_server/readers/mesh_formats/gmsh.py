"""Gmsh's formats 2, 4.0 and 4.1, as text or binary. Only the nodes and the elements are read."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fractile_server.readers.element_types import vtk_type
from fractile_server.readers.raw_mesh import Elements, RawMesh
from fractile_server.readers.variables import FileError

NAME = "a Gmsh mesh"
_SIZES = {  # the number of nodes, by Gmsh's number for the type
    "vertex": {15: 1},
    "line": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
    "triangle": {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21},
    "quad": {3: 4, 16: 8, 10: 9, 39: 12, 40: 16, 36: 16, 37: 25, 38: 36},
    "tetra": {4: 4, 11: 10, 137: 16, 29: 20, 30: 35, 31: 56},
    "pyramid": {7: 5, 19: 13, 14: 14, 118: 30, 119: 55},
    "wedge": {6: 6, 18: 15, 13: 18, 90: 40, 91: 75},
    "hexahedron": {5: 8, 17: 20, 12: 27, 99: 32, 92: 64, 93: 125},
}
_TYPES = {number: (shape, size) for shape, sizes in _SIZES.items() for number, size in sizes.items()}

Array = NDArray[Any]


def recognises(path: Path, head: bytes) -> bool:
    return b"$MeshFormat" in head or head.startswith(b"$Comments")


def read(path: Path) -> RawMesh:
    data = path.read_bytes()
    header = re.search(rb"\$MeshFormat\s+([\d.]+) +([01]) +(\d+)\r?\n", data)
    if header is None or not 2 <= (version := float(header[1])) < 5:
        raise FileError("is in a version of Gmsh's format that cannot be read: save it as 4.1 or 2.2")
    if header[2] == b"1" and data[header.end() : header.end() + 4] != b"\1\0\0\0":
        raise FileError("was written on a big-endian machine: save it as text")

    def sections(name: str) -> Iterator[_Section]:
        for start in re.finditer(rb"\n\$%s\r?\n" % name.encode(), data):
            end = data.find(b"$End" + name.encode(), start.end())
            if end < 0:
                raise FileError(f"is cut short within ${name}")
            yield _Section(data[start.end() : end], header[2] == b"1", int(header[3]))

    read_nodes, read_elements = (_nodes_2, _elements_2) if version < 4 else (_nodes_4, _elements_4)
    nodes = [block for section in sections("Nodes") for block in read_nodes(section, version)]
    blocks = [block for section in sections("Elements") for block in read_elements(section, version)]
    if not nodes or b"$EndElements" not in data:
        raise FileError("has no $Nodes or no $Elements: it may be cut short")
    numbers, places = (np.concatenate(parts) for parts in zip(*nodes, strict=True))
    return RawMesh.numbered(places, numbers.astype(np.int64), Elements.join(blocks))


class _Section:
    """The numbers of a section, which are taken in turn."""

    def __init__(self, data: bytes, is_binary: bool, size_bytes: int) -> None:
        self.is_binary, self._data, self._at = is_binary, data, 0
        self._types = {"int": "<i4", "size": f"<u{size_bytes}", "float": "<f8"}
        self._numbers = np.empty(0) if is_binary else np.fromstring(data, sep=" ")

    def take(self, kind: str, count: int) -> Array:
        if self.is_binary:
            found = np.frombuffer(self._data, self._types.get(kind, kind), count, self._at)
            self._at += found.nbytes
            return found
        found = self._numbers[self._at : self._at + count]
        if len(found) < count:
            raise FileError("has fewer nodes or elements than it says")
        self._at += count
        return found if kind == "float" else found.astype(np.int64)

    def integers(self, kind: str, count: int) -> list[int]:
        return [int(number) for number in self.take(kind, count)]

    def count_line(self) -> int:
        """In format 2 a section starts with a count, which is text even in a binary file."""
        if not self.is_binary:
            return self.integers("int", 1)[0]
        self._at = self._data.index(b"\n") + 1
        return int(self._data[: self._at])

    def numbered_points(self, count: int) -> tuple[Array, Array]:
        if self.is_binary:
            records = self.take("<i4,(3,)<f8", count)
            return records["f0"], records["f1"]
        table = self.take("float", 4 * count).reshape(-1, 4)
        return table[:, 0], table[:, 1:]

    def rest(self) -> list[int]:
        count = (len(self._data) - self._at) // 4 if self.is_binary else len(self._numbers) - self._at
        found: list[int] = self.take("int", count).tolist()
        return found


def _nodes_2(section: _Section, version: float) -> Iterator[tuple[Array, Array]]:
    yield section.numbered_points(section.count_line())


def _nodes_4(section: _Section, version: float) -> Iterator[tuple[Array, Array]]:
    for _ in range(section.integers("size", 4 if version > 4 else 2)[0]):
        dimension, _, is_parametric = section.integers("int", 3)
        (count,) = section.integers("size", 1)
        if version > 4:
            numbers, width = section.take("size", count).astype(np.int64), 3 + dimension * is_parametric
            yield numbers, section.take("float", width * count).reshape(-1, width)[:, :3]
        elif is_parametric:
            raise FileError("has parametric nodes in format 4.0: save it as 4.1")
        else:
            yield section.numbered_points(count)


def _elements_2(section: _Section, version: float) -> Iterator[Elements]:
    """As text, each element has its own type and count of tags. In binary, a run of them shares these."""
    count, stream = section.count_line(), section.rest()
    numbers, kinds, nodes = [], [], []
    at = run = kind = tags = 0
    for _ in range(count):
        if section.is_binary and not run:
            (kind, run, tags), at = stream[at : at + 3], at + 3
        numbers.append(stream[at])
        if not section.is_binary:
            (kind, tags), at = stream[at + 1 : at + 3], at + 2
        first, run = at + 1 + tags, run - 1
        at = first + _type(kind)[1]
        kinds.append(kind)
        nodes += stream[first:at]
    if at > len(stream):
        raise FileError("has fewer elements than it says")
    known, index = np.unique(np.array(kinds, np.int64), return_inverse=True)
    types = np.array([vtk_type(*_TYPES[each]) for each in known], np.uint8)
    sizes = np.array([_TYPES[each][1] for each in known], np.int64)
    yield Elements(types[index], sizes[index], np.array(nodes, np.int64), np.array(numbers, np.int64))


def _elements_4(section: _Section, version: float) -> Iterator[Elements]:
    for _ in range(section.integers("size", 4 if version > 4 else 2)[0]):
        shape, size = _type(section.integers("int", 3)[2])
        (count,) = section.integers("size", 1)
        table = section.take("size" if version > 4 else "int", count * (1 + size)).reshape(-1, 1 + size)
        yield Elements.of_shape(shape, table[:, 1:], table[:, 0])


def _type(number: int) -> tuple[str, int]:
    if number not in _TYPES:
        raise FileError(f"has elements of Gmsh's type {number}, which cannot be read: lower their order")
    return _TYPES[number]
