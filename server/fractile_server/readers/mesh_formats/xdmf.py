"""Unstructured grids in XDMF 2 or 3. Of a time series the first is taken, and of a spatial collection all."""

import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from fractile_server.readers.element_types import vtk_type
from fractile_server.readers.raw_mesh import Elements, RawMesh
from fractile_server.readers.variables import FileError

NAME = "XDMF"
_SHAPES = {  # by how the name of a topology starts: the shape, and its nodes unless the name ends in them
    **{"polyv": ("vertex", 1), "polyl": ("line", 2), "edge": ("line", 2), "polyg": ("polygon", 0)},
    **{"tri": ("triangle", 3), "quad": ("quad", 4), "tet": ("tetra", 4), "pyr": ("pyramid", 5)},
    **{"wedge": ("wedge", 6), "hex": ("hexahedron", 8)},
}
_MIXED = {  # the names of the types in a mixed topology. After those up to 3 comes the number of nodes.
    **dict(enumerate(("polyv", "polyl", "polyg", "tri", "quad", "tet", "pyr", "wedge", "hex"), 1)),
    **dict(enumerate(("edge3", "quad9", "tri6", "quad8", "tet10", "pyr13", "wedge15", "wedge18"), 34)),
    **dict(enumerate(("hex20", "hex24", "hex27"), 48)),
}


def recognises(path: Path, head: bytes) -> bool:
    return path.suffix.lower() in (".xdmf", ".xmf")


def read(path: Path) -> RawMesh:
    root = ElementTree.parse(path).getroot()
    grids = next(filter(None, map(_pieces, root.iterfind("Domain/Grid"))), None)
    if not grids:
        raise FileError("has no grid with a topology and a geometry")
    places: list[NDArray[Any]] = []
    blocks = []
    for topology, geometry in grids:
        block = _elements(topology, [_data(item, root, path) for item in topology.iterfind("DataItem")])
        first = sum(map(len, places)) - int(topology.get("BaseOffset", 0))
        blocks.append(block._replace(connectivity=first + block.connectivity))
        arrays = [_data(item, root, path) for item in geometry.iterfind("DataItem")]
        width = len(geometry.get("GeometryType") or geometry.get("Type") or "XYZ")
        places.append(np.column_stack(arrays) if len(arrays) > 1 else arrays[0].reshape(-1, width))
    return RawMesh(np.concatenate(places).astype(np.float64), Elements.join(blocks))


def _pieces(grid: Element) -> list[tuple[Element, Element]]:
    topology, geometry = grid.find("Topology"), grid.find("Geometry")
    if topology is not None and geometry is not None and len(topology) + len(geometry):
        return [(topology, geometry)]
    inner = list(filter(None, map(_pieces, grid.iterfind("Grid"))))
    is_series = grid.get("CollectionType", "").lower() == "temporal"
    return [piece for pieces in inner[: 1 if is_series else None] for piece in pieces]


def _elements(topology: Element, arrays: list[NDArray[Any]]) -> Elements:
    name = topology.get("TopologyType") or topology.get("Type") or ""
    if name.lower() != "mixed":
        shape, size = _shape(name)
        size = int(topology.get("NodesPerElement") or size or arrays[0].shape[-1])
        return Elements.of_shape(shape, arrays[0].reshape(-1, size))
    stream, at = arrays[0].astype(np.int64).ravel().tolist(), 0
    types, sizes, nodes = [], [], []
    known: dict[tuple[int, int], tuple[int, int]] = {}
    while at < len(stream):
        code, count = stream[at], stream[at + 1] if stream[at] <= 3 else 0
        if (code, count) not in known:
            shape, size = _shape(_MIXED.get(code, f"number {code}"))
            known[code, count] = vtk_type(shape, count or size), count or size
        kind, size = known[code, count]
        at += 1 + (code <= 3) + size
        types.append(kind)
        sizes.append(size)
        nodes += stream[at - size : at]
    if at > len(stream):
        raise FileError("is cut short within its last element")
    return Elements(np.array(types, np.uint8), np.array(sizes, np.int64), np.array(nodes, np.int64))


def _shape(name: str) -> tuple[str, int]:
    for start, (shape, size) in _SHAPES.items():
        if name.lower().startswith(start):
            return shape, int(re.sub(r"\D", "", name) or size)
    raise FileError(f"has a topology of type {name}, which cannot be read: for a grid, give `coordinates`")


def _data(item: Element, root: Element, path: Path) -> NDArray[Any]:
    text = (item.text or "").strip()
    if reference := item.get("Reference"):
        target = root.find((text if reference == "XML" else reference).replace("/Xdmf", ".", 1))
        if target is None or target.get("Reference"):
            raise FileError(f"refers to {text or reference}, which holds no data")
        return _data(target, root, path)
    if item.get("ItemType", "Uniform") != "Uniform":
        raise FileError(f"has data of the kind {item.get('ItemType')}, which cannot be read")
    shape = [int(size) for size in item.attrib["Dimensions"].split()]
    if item.get("Format", "XML") == "XML":
        return np.array(text.split(), np.float64).reshape(shape)
    name, _, dataset = text.rpartition(":") if item.get("Format") == "HDF" else (text, "", "")
    if not (path.parent / name).is_file():
        raise FileError(f"has its data in {name}, which is not there")
    if dataset:
        import h5py

        with h5py.File(path.parent / name, "r") as file:
            return np.asarray(file[dataset]).reshape(shape)
    kind = {"Int": "i", "UInt": "u"}.get(item.get("NumberType") or item.get("DataType") or "", "f")
    dtype = f"{'>' if item.get('Endian') == 'Big' else '<'}{kind}{item.get('Precision', 4)}"
    return np.fromfile(
        path.parent / name, dtype, int(np.prod(shape)), offset=int(item.get("Seek", 0))
    ).reshape(shape)
