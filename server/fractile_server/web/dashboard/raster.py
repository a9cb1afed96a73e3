"""Finds the triangle that shows in each pixel of an image."""

import numpy as np

from fractile_server.support.mesh_faces import Ids, expand
from fractile_server.support.types import Floats

_BATCH_PIXELS = 4_000_000  # bounds the memory that overlapping triangles take


def rasterise(corners: Floats, width: int, height: int) -> tuple[Ids, Floats]:
    """For each pixel, the nearest triangle that covers its centre (or -1), and that triangle's depth there.

    `corners` is `(triangles, 3, 3)`: across and up in pixels, and a depth that grows towards the viewer.
    Triangles that share an edge leave no pixel between them.

    >>> rasterise(np.array([[[0, 0, 0], [3, 0, 0], [0, 2.5, 0]]]), 3, 2)[0].tolist()
    [[0, 0, -1], [0, -1, -1]]
    """
    low, high = (_pixel(ends, np.array([width, height])) for ends in _extent(corners[..., :2]))
    areas = np.prod(high - low, axis=1)
    covering = np.flatnonzero(areas)
    batches = np.cumsum(areas[covering]) // _BATCH_PIXELS
    shown, depths = np.full(width * height, -1), np.full(width * height, -np.inf)
    for batch in np.split(covering, np.flatnonzero(np.diff(batches)) + 1):
        triangles, pixels, depth = _fragments(corners[batch], width, height)
        np.maximum.at(depths, pixels, depth)
        nearest = depth == depths[pixels]
        shown[pixels[nearest]] = batch[triangles[nearest]]
    return shown.reshape(height, width), depths.reshape(height, width)


def _extent(corners: Floats) -> tuple[Floats, Floats]:
    first, second, third = corners.swapaxes(0, 1)
    return np.minimum(np.minimum(first, second), third), np.maximum(np.maximum(first, second), third)


def _pixel(position: Floats, size: Ids | int) -> Ids:
    """The first pixel whose centre is at or after a position."""
    return np.asarray(np.clip(np.ceil(position - 0.5), 0, size), np.int64)


def _fragments(corners: Floats, width: int, height: int) -> tuple[Ids, Ids, Floats]:
    """Each pair of a triangle and a pixel that it covers, with its depth there, found row by row."""
    rising = np.take_along_axis(corners, corners[:, :, 1:2].argsort(axis=1), axis=1)
    first, stop = (_pixel(rising[:, corner, 1], height) for corner in (0, 2))
    triangles, places = expand(stop - first)
    rows = first[triangles] + places
    bottom, middle, top = rising[triangles].swapaxes(0, 1)
    up = rows[:, None] + 0.5

    def crossing(start: Floats, end: Floats) -> Floats:
        point: Floats = start + (up - start[:, 1:2]) / (end[:, 1:2] - start[:, 1:2]) * (end - start)
        return point

    below = up < middle[:, 1:2]
    one, other = (
        crossing(bottom, top),
        crossing(np.where(below, bottom, middle), np.where(below, middle, top)),
    )
    in_order = one[:, :1] <= other[:, :1]
    left, right = np.where(in_order, one, other), np.where(in_order, other, one)
    start = _pixel(left[:, 0], width)
    spans, places = expand(_pixel(right[:, 0], width) - start)
    columns = start[spans] + places
    share = (columns + 0.5 - left[spans, 0]) / (right[:, 0] - left[:, 0])[spans]
    depth = left[spans, 2] + share * (right[:, 2] - left[:, 2])[spans]
    return triangles[spans], rows[spans] * width + columns, depth
