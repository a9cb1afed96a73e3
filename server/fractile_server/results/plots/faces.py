"""The polygons by which a mesh is drawn."""

import dataclasses

import numpy as np
from numpy.typing import NDArray

from fractile._shared.geometry import Mesh

Ids = NDArray[np.int64]

_POLYGON = 7
# By VTK's types, the corners of each face. Elements of higher order list their corners first.
_FLAT = {(5, 22, 34, 69): ["012"], (9, 23, 28, 70): ["0123"], (8,): ["0132"]}
_SOLID = {
    (10, 24, 71): ["012", "013", "023", "123"],
    (12, 25, 29, 33, 72): ["0123", "4567", "0154", "1265", "2376", "3047"],
    (13, 26, 32, 73): ["012", "345", "0143", "1254", "2035"],
    (14, 27): ["0123", "014", "124", "234", "304"],
}


def is_solid(mesh: Mesh) -> bool:
    return any(np.isin(mesh.types, types).any() for types in _SOLID)


def outer_faces(mesh: Mesh, cut: dict[int, float]) -> tuple[Ids, Ids]:
    """The nodes of each face that can be seen, with the last repeated to fill the row, and its element.

    Elements whose centres lie beyond `cut`, positions by axis, are taken away.
    """
    sizes = np.diff(mesh.offsets, prepend=0)
    starts, kept = mesh.offsets - sizes, np.ones(len(sizes), dtype=bool)
    for axis, at in cut.items():
        kept &= dataclasses.replace(mesh, on_nodes=False).points[:, axis] <= at
    polygons = np.flatnonzero(kept & (mesh.types == _POLYGON))
    width = int(sizes[polygons].max(initial=4))

    def gather(table: dict[tuple[int, ...], list[str]]) -> tuple[Ids, Ids]:
        faces, owners = [], []
        for types, shapes in table.items():
            elements = np.flatnonzero(kept & np.isin(mesh.types, types))
            for corners in shapes:
                places = [int(corner) for corner in corners.ljust(width, corners[-1])]
                faces.append(mesh.connectivity[starts[elements, None] + places])
                owners.append(elements)
        return np.concatenate(faces), np.concatenate(owners)

    flat, flat_owners = gather(_FLAT)
    solid, solid_owners = gather(_SOLID)
    # A face that two solids share is inside. They may list its corners in any order, and repeat another.
    keys = np.sort(solid[:, :4], axis=1)
    keys[:, 1:][keys[:, 1:] == keys[:, :-1]] = -1
    keys.sort(axis=1)
    order = np.lexsort(keys.T)
    twin = (keys[order[1:]] == keys[order[:-1]]).all(axis=1)
    outer = np.ones(len(order), dtype=bool)
    outer[order[1:][twin]] = outer[order[:-1][twin]] = False
    many = mesh.connectivity[starts[polygons, None] + np.minimum(np.arange(width), sizes[polygons, None] - 1)]
    return np.concatenate([flat, many, solid[outer]]), np.concatenate(
        [flat_owners, polygons, solid_owners[outer]]
    )
