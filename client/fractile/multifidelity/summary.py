"""The per-cell summary from which every estimate is made. Shared with the server; not a public interface.

The server fills it from its state and `from_arrays` from stored samples, so both share the same estimators.
A channel is the field or one of its controls. Channel 0 is the field, called `y`; channel i + 1 is control i,
called `z<i>`.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache
from itertools import combinations, combinations_with_replacement
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]
Blocks = dict[str, Floats]  # related rows of a summary by name, each (rows, cells)

_triangle = cache(np.triu_indices)


class Group(NamedTuple):
    """The members that bring the field together with these controls."""

    name: str
    controls: tuple[int, ...]

    @property
    def channels(self) -> list[int]:
        return [0, *(control + 1 for control in self.controls)]


class Layout:
    """The names and the order of the summary's rows.

    Args:
        matched: Whether each order α of the field is matched with order 1 − α of a control that falls as the
            field rises. The rows `quantile`, `error` and `agreement` of a group then hold that order in the
            cells where the group's covariance is negative. Such a summary also has the extra runs' quantiles
            at 1 − α and the field's skewness.

    Attributes:
        groups: First the joint group: the members that have the field and every control that was ever paired
            in the cell. With several controls, a group for each one follows.
        batches: Every combination of controls that an extra run (one without the field) can bring. Batch b
            has the controls whose bits are set in b + 1.
        blocks: The names of the rows of each block.
    """

    def __init__(self, controls: int, orders: Sequence[float], *, matched: bool = False) -> None:
        self.controls = controls
        self.orders = tuple(float(order) for order in orders)
        self.matched = matched
        self.labels = ("y", *(f"z{control}" for control in range(controls)))
        every = tuple(range(controls))
        singles = [Group(f"with_z{control}", (control,)) for control in every if controls > 1]
        self.groups = (Group("joint", every), *singles)
        self.batches = tuple(tuple(c for c in every if bits >> c & 1) for bits in range(1, 1 << controls))
        self.blocks = self._name_blocks()
        self.rows = tuple(f"{block}.{row}" for block, rows in self.blocks.items() for row in rows)

    def batch_name(self, batch: Iterable[int]) -> str:
        return "extra_" + "_".join(self.labels[control + 1] for control in batch)

    def pack(self, blocks: Mapping[str, NDArray[Any]], out: Floats | None = None) -> Floats:
        """One array (rows, cells). Cells are on the last axis of each block too."""
        parts = [
            blocks[name].reshape(len(rows), blocks[name].shape[-1]) for name, rows in self.blocks.items()
        ]
        return np.concatenate(parts, dtype=np.float64) if out is None else np.concatenate(parts, out=out)

    def unpack(self, summary: Floats) -> Blocks:
        """The reverse of `pack`. The blocks are views of `summary`."""
        blocks, start = {}, 0
        for name, rows in self.blocks.items():
            blocks[name] = summary[start : start + len(rows)]
            start += len(rows)
        return blocks

    def _name_blocks(self) -> dict[str, list[str]]:
        def by_order(names: Sequence[str]) -> list[str]:
            return [f"{name}@{order!r}" for order in self.orders for name in names]

        blocks: dict[str, list[str]] = {}
        for group in (Group("field", ()), *self.groups):
            names = [self.labels[channel] for channel in group.channels]
            products = ["*".join(pair) for pair in combinations_with_replacement(names, 2)]
            blocks |= {
                f"{group.name}.count": ["members"],
                f"{group.name}.mean": names,
                f"{group.name}.covariance": products,
                f"{group.name}.square_covariance": products,
                f"{group.name}.quantile": by_order(names),
                f"{group.name}.error": by_order(names),
            }
            if group.controls:
                blocks[f"{group.name}.agreement"] = by_order(
                    ["*".join(two) for two in combinations(names, 2)]
                )
        blocks |= {"field.range": ["min", "max"], "gaps": list(self.labels)}
        for batch in self.batches:
            name, names = self.batch_name(batch), [self.labels[control + 1] for control in batch]
            blocks |= {f"{name}.count": ["members"], f"{name}.mean": names, f"{name}.scatter": names}
        blocks["extra.quantile"] = by_order(self.labels[1:])
        if self.matched:
            blocks |= {"extra.mirrored_quantile": by_order(self.labels[1:]), "field.skewness": ["y"]}
        return blocks


def mirror_of(order: float, orders: Sequence[float]) -> int | None:
    """The position of 1 − `order` among `orders`, allowing for rounding."""
    return next((place for place, other in enumerate(orders) if abs(order + other - 1) < 1e-12), None)


def upper(matrices: Floats, offset: int = 0) -> Floats:
    """The upper triangles of matrices (..., k, k, cells), row by row."""
    rows, columns = _triangle(matrices.shape[-2], offset)
    return matrices[..., rows, columns, :]


def symmetric(triangles: Floats, size: int, offset: int = 0) -> Floats:
    """The reverse of `upper`. With `offset=1` the diagonal is 1."""
    places = np.zeros((size, size), np.intp)
    rows, columns = _triangle(size, offset)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    matrices = triangles.take(places, axis=-2)
    if offset:
        matrices[..., range(size), range(size), :] = 1
    return matrices


def quantile_error(
    quantiles: Floats, interval: Callable[[float], Floats], confidences: Sequence[float], *, ties: bool
) -> Floats:
    """The standard errors of quantiles (orders, cells), from the widths of their confidence intervals.

    `interval(confidence)` gives all the lower bounds, then all the upper ones. Each error comes from the
    first of `confidences` whose interval is bounded. With `ties`, a quantile on one of its bounds gets 0.
    """
    error = np.full(quantiles.shape, np.inf)
    for confidence in confidences:
        if np.isfinite(error).all():
            break
        below, above = np.split(interval(confidence), 2)
        found = (above - below) / (2 * NormalDist().inv_cdf((1 + confidence) / 2))
        if ties:
            found[(below == quantiles) | (above == quantiles)] = 0
        error = np.where(np.isfinite(error), error, found)
    return error


def stepped(repeats: Floats, count: Floats) -> Mask:
    """Whether values come in steps, as counts do, that are as large as the error of a corrected quantile.

    `repeats` is how often `count` members took the same value twice in a row, between the extremes. It grows
    as the count times the size of a step, while the error falls as the square root of the count.
    """
    return np.asarray(repeats >= np.maximum(3, 0.3 * np.sqrt(count)))


def agreement(scatter: Floats) -> Floats:
    """The correlations of the events "at most its quantile", from their scatter matrices (..., k, k, cells).

    In a tail two channels may never have been seen to disagree, which does not prove that they cannot. So one
    disagreement is added to those counted.
    """
    spread = np.sqrt(np.einsum("...iic->...ic", scatter) + 0.5)
    return upper(scatter / (spread[..., :, None, :] * spread[..., None, :, :]), 1)
