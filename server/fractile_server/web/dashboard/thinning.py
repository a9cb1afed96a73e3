"""Chooses the places that a picture shows. They are real cells, never averages, and only they are read.

A place is a flat index into the field's `shape`. A vector field has a cell for each component at each place.
"""

import math
from functools import lru_cache

import numpy as np

from fractile_server.web.dashboard.layout import Axis, FieldAxes, Ids

Range = tuple[float, float] | None

_SIDE = 1500  # cells along one axis: about the pixels of a wide plot


def within(axis: Axis, zoom: Range) -> range:
    """The indices whose coordinates are in a range, and one more at each end to reach its edges."""
    if zoom is None:
        return range(axis.size)
    low, high = sorted(zoom)
    if axis.given is None:
        start, stop = math.ceil(low), math.floor(high) + 1
    else:
        sign = 1 if axis.given[0] <= axis.given[-1] else -1
        low, high = sorted((sign * low, sign * high))
        rising = sign * axis.given
        start, stop = int(rising.searchsorted(low)), int(rising.searchsorted(high, "right"))
    return range(min(max(start - 1, 0), axis.size - 1), max(min(stop + 1, axis.size), 1))


def thin(indices: range, most: int) -> range:
    return indices[:: -(-len(indices) // most)]


def line_places(layout: FieldAxes, zoom: Range, most: int) -> tuple[Ids, int]:
    """The places that are drawn, and the number within the zoom."""
    whole = within(layout.axes[layout.long[0]], zoom)
    return np.array(thin(whole, min(most, _SIDE))), len(whole)


def grid_places(
    layout: FieldAxes, plane: tuple[int, int], at: list[int], zoom: tuple[Range, Range], most: int
) -> tuple[Ids, Ids, Ids, int]:
    """The columns and rows of a slice that are drawn, their places, and the number within the zoom."""
    wide, high = (within(layout.axes[axis], part) for axis, part in zip(plane, zoom, strict=True))
    stride = max(1, math.isqrt(len(wide) * len(high) // most))
    while True:
        # A short side is left whole for longer: there is little to save on it, and much to lose.
        columns, rows = (
            thin(side, min(_SIDE, max(-(-len(side) // stride), min(len(side), math.isqrt(most)))))
            for side in (wide, high)
        )
        if len(columns) * len(rows) <= most:
            break
        stride += 1 + stride // 16
    shape = layout.spec.shape
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    corner = sum(at[axis] * strides[axis] for axis in range(len(shape)) if axis not in plane)
    across, up = (strides[axis] for axis in plane)
    places = corner + np.add.outer(np.array(rows) * up, np.array(columns) * across)
    return np.array(columns), np.array(rows), places, len(wide) * len(high)


@lru_cache(8)  # each refresh of a page asks for the same, and it takes a pass over the whole mesh
def point_places(
    layout: FieldAxes, plane: tuple[int, int], at: tuple[int, ...], zoom: tuple[Range, Range], most: int
) -> tuple[Ids, int]:
    """The points of a slab that are drawn, and the number within the zoom.

    If they are too many, one is taken from each tile of the picture, so that coarse regions keep theirs.
    """
    assert layout.points is not None
    points = layout.points
    inside = np.isfinite(points).all(axis=1)
    for axis in set(layout.long) - set(plane):
        inside &= layout.slab(axis, np.nan_to_num(points[:, axis])) == at[axis]
    for axis, part in zip(plane, zoom, strict=True):
        if part is not None:
            inside &= (points[:, axis] >= min(part)) & (points[:, axis] <= max(part))
    ids = np.flatnonzero(inside)
    among = len(ids)
    if among > most:
        x, y = (points[ids, axis] - points[ids, axis].min() for axis in plane)
        width, height = float(x.max()) or 1.0, float(y.max()) or 1.0
        columns = int(np.clip(math.sqrt(most * width / height), 1, most))
        rows = most // columns
        column, row = x * (columns / width), y * (rows / height)
        tiles = np.minimum(row.astype(np.int64), rows - 1) * columns
        tiles += np.minimum(column.astype(np.int64), columns - 1)
        distance = np.abs(column - tiles % columns - 0.5) + np.abs(row - tiles // columns - 0.5)
        least = np.full(rows * columns, np.inf)
        np.minimum.at(least, tiles, distance)
        central = np.flatnonzero(distance == least[tiles])
        ids = np.sort(ids[central[np.unique(tiles[central], return_index=True)[1]]])
    return ids, among
