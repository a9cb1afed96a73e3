"""Input decks of Abaqus and CalculiX, with included files, and parts that are placed by instances.

Each instance has its own numbers. Here a number has the instance's position in its upper 32 bits, so that
values go instance by instance, and then to the nodes of the assembly itself.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fractile_server.readers.raw_mesh import Elements, RawMesh
from fractile_server.readers.variables import FileError
from fractile_server.support.types import Floats

NAME = "an Abaqus deck"
_DEEPEST_INCLUDE = 10
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPORT", "SYMMETRICMODELGENERATION")
_SURFACES = {3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"}
_SOLIDS = {
    **{4: "tetra", 10: "tetra", 5: "pyramid", 13: "pyramid", 6: "wedge", 15: "wedge"},
    **dict.fromkeys((8, 20, 27), "hexahedron"),
}
# The first pattern that fits a type gives its shapes. Its group is the number of nodes, or a beam's order.
_FAMILIES = [
    (r"(?:B|PIPE|FRAME)[23]([123D])|(?:D?SAX|MG?AX)([12])", None),
    (r"(?:T[23]D|DCC?1D|AC1D|R2D|RAX|RB[23]D)([23])", {2: "line", 3: "line"}),
    (r"(?:D?S|STRI|M3D|R3D|SFM3D|CP[SE]G?|[A-Z]*2D|[A-Z]*AX|CINP[SE])([34689])", _SURFACES),
    (r"(?:[A-Z]+3D|SC|CSS)(\d+)", _SOLIDS),
]


class _Card(NamedTuple):
    keyword: str
    options: dict[str, str]
    lines: list[str]


@dataclass
class _Body:
    """The nodes and elements of a part, an instance, or the rest of the deck."""

    nodes: list[list[float]] = field(default_factory=list)  # each is its number and its place
    blocks: list[Elements] = field(default_factory=list)
    placement: list[list[float]] = field(default_factory=list)


def recognises(path: Path, head: bytes) -> bool:
    return path.suffix.lower() == ".inp" or head.lstrip().upper().startswith((b"*NODE", b"*HEADING"))


def read(path: Path) -> RawMesh:
    parts: dict[str, _Body] = {}
    instances: list[_Body] = []
    body = rest = _Body()
    for card in _cards(path):
        name = card.options.get("NAME", "").upper()
        if card.keyword == "PART":
            body = parts[name] = _Body()
        elif card.keyword == "INSTANCE":
            part = parts.get(card.options.get("PART", "").upper())
            if part is None:
                raise FileError(f"has the instance {name} of a part that it does not define")
            body = _Body([*part.nodes], [*part.blocks], list(map(_numbers, card.lines)))
            instances.append(body)
        elif card.keyword in ("ENDPART", "ENDINSTANCE"):
            body = rest
        elif card.keyword == "NODE" and card.options.get("SYSTEM", "R").upper() == "R":
            body.nodes += [[*_numbers(line), 0, 0][:4] for line in card.lines]
        elif card.keyword == "ELEMENT":
            body.blocks += _elements(card)
        elif card.keyword in ("NODE", *_GENERATORS) or (card.keyword == "SYSTEM" and card.lines):
            raise FileError(
                f"has nodes or elements that *{card.keyword} generates or moves, so they cannot be placed: "
                "write the mesh out in full, in Cartesian coordinates"
            )
    if body is not rest:
        raise FileError("is cut short within a part or an instance")
    return _assemble([*(instances or parts.values()), rest])


def _assemble(bodies: list[_Body]) -> RawMesh:
    numbers, places, blocks = [], [], []
    for position, body in enumerate(bodies):
        table, first = np.array(body.nodes).reshape(-1, 4), position << 32
        numbers.append(first + table[:, 0].astype(np.int64))
        places.append(_placed(table[:, 1:], body.placement))
        for block in body.blocks:
            assert block.numbers is not None
            blocks.append(
                block._replace(connectivity=first + block.connectivity, numbers=first + block.numbers)
            )
    return RawMesh.numbered(np.concatenate(places), np.concatenate(numbers), Elements.join(blocks))


def _placed(nodes: Floats, placement: list[list[float]]) -> Floats:
    """An instance is shifted, and then turned by some degrees about the axis through two points."""
    for row in placement:
        if len(row) == 7:
            from scipy.spatial.transform import Rotation

            start, axis = np.array(row[:3]), np.subtract(row[3:6], row[:3])
            turn = Rotation.from_rotvec(axis / np.linalg.norm(axis) * row[6], degrees=True)
            nodes = start + (nodes - start) @ turn.as_matrix().T
        else:
            nodes = nodes + np.array([*row, 0, 0][:3])
    return nodes


def _elements(card: _Card) -> list[Elements]:
    kind = card.options.get("TYPE", "").upper()
    shape, size = _shape(kind)
    rows = [line.replace(",", " ").split() for line in card.lines]
    if shape in ("", "line"):
        if not shape and any(len(row) > 3 for row in rows):
            raise FileError(f"has elements of type {kind}, whose shape is not known")
        # Masses, springs and connectors. Those that join instances carry no field, and are left out.
        # A beam may list one more node, for its orientation, and has its middle node between its ends.
        tables = [np.array([row[: 1 + (size or 2)]], np.int64) for row in rows if all(map(str.isdigit, row))]
        tables = [table[:, [0, 1, 3, 2]] if size == 3 else table for table in tables]
        return [Elements.of_shape("line" if t.size > 2 else "vertex", t[:, 1:], t[:, 0]) for t in tables]
    stream = np.array([word for row in rows for word in row], np.int64)
    if len(stream) % (1 + size):
        raise FileError(f"has {kind} elements that do not all have {size} nodes: it may be cut short")
    table = stream.reshape(-1, 1 + size)
    return [Elements.of_shape(shape, table[:, 1:], table[:, 0])]


def _shape(kind: str) -> tuple[str, int]:
    for pattern, shapes in _FAMILIES:
        if found := re.match(pattern, kind):
            digits = found[found.lastindex or 0]
            if shapes is None:
                return "line", 3 if digits == "2" else 2
            if int(digits) in shapes:
                return shapes[int(digits)], int(digits)
    return "", 0


def _numbers(line: str) -> list[float]:
    return [float(word.strip().lower().replace("d", "e") or 0) for word in line.rstrip(", ").split(",")]


def _cards(path: Path) -> Iterator[_Card]:
    card = _Card("", {}, [])
    for line in _lines(path, path.parent, 0):
        if line.startswith("*"):
            yield card
            card = _keyword(line)
            if "INPUT" in card.options and card.keyword in ("NODE", "ELEMENT"):
                card.lines.extend(_lines(path.parent / card.options["INPUT"], path.parent, 1))
        else:
            card.lines.append(line)
    yield card


def _keyword(line: str) -> _Card:
    keyword, *settings = line[1:].split(",")
    pairs = (setting.partition("=") for setting in settings)
    options = {key.strip().upper(): value.strip().strip('"') for key, _, value in pairs}
    return _Card(keyword.replace(" ", "").upper(), options, [])


def _lines(path: Path, folder: Path, depth: int) -> Iterator[str]:
    """Those of a file and of the files that it includes, without comments, and with each keyword on one."""
    if depth > _DEEPEST_INCLUDE:
        raise FileError(f"includes {path.name} within itself")
    if not path.is_file():
        raise FileError(f"includes {path}, which is not there")
    start = ""
    for text in path.read_bytes().decode("utf-8-sig", errors="replace").splitlines():
        line = text.strip()
        if not line or line.startswith("**"):
            continue
        if start and "=" in line and not line.startswith("*"):  # the keyword goes on in this line
            line = start + line
        elif start:
            yield start
        start = line if line.startswith("*") and line.endswith(",") else ""
        if line.upper().startswith("*INCLUDE") and not start:
            yield from _lines(folder / _keyword(line).options["INPUT"], folder, depth + 1)
        elif not start:
            yield line
