"""Converts the controls' rows of a format-1 checkpoint.

That format has sums of powers of the distance to a cell's first value, and a float for each counter. It has
no counts at mirrored orders, so a cell that has pairs is marked `UNMIRRORED`.
"""

import math
from collections.abc import Sequence
from itertools import product
from statistics import NormalDist

import numpy as np

from fractile.multifidelity.summary import Floats
from fractile_server.estimators.controls.layout import HALF, SPLIT, UNMIRRORED, PairGroup, StateLayout
from fractile_server.estimators.controls.readout import Words
from fractile_server.estimators.core.packing import COUNT
from fractile_server.estimators.quantiles.interpolation import probit


def convert(layout: StateLayout, rows: Sequence[str], stored: Words) -> Words:
    """`stored` is (..., rows, cells), and the result (..., the layout's rows, cells)."""
    old = _OldRows(rows, stored)
    summary, labels = layout.summary, layout.summary.labels
    paired = old.counter("joint:controls") << 1
    new: dict[str, Words | Floats] = {"joint:flags": np.where(paired, paired | SPLIT | UNMIRRORED, 0)}
    for place in range(0, len(labels), 2):
        new[f"gaps:{labels[place]}"] = old.counters([f"gaps:{label}" for label in labels[place : place + 2]])
    with np.errstate(all="ignore"):
        new |= {"field:count": old.counter("field:sum:count")} | old.moments("field", "y", 4)
        if layout.field_quantiles is not None:
            new |= old.quantiles("field:y", layout.names.quantiles)
        for group in (layout.joint, *layout.singles):
            new |= _group(layout, group, old)
        for batch in summary.batches:
            name = summary.batch_name(batch)
            new[f"{name}:count"] = old.counter(f"{name}:sum:count")
            for control in batch:
                new |= old.moments(name, labels[control + 1], 2)
        for label in labels[1:]:
            new |= old.quantiles(f"extra:{label}", layout.names.quantiles)
    return np.stack([new[row].view(np.uint64) for row in layout.rows], axis=-2)


def _group(layout: StateLayout, rows: PairGroup, old: "_OldRows") -> dict[str, Words | Floats]:
    names, name = layout.names, rows.group.name
    labels = [layout.summary.labels[channel] for channel in rows.group.channels]
    new: dict[str, Words | Floats] = {}
    for label in labels:
        new |= old.quantiles(f"{name}:{label}", names.quantiles) | old.moments(name, label, 4)
        new[f"{name}:{label}:repeats"] = old.counter(f"{name}:{label}:repeats")
        below = [f"{name}:below:{order!r}:{label}*{label}" for order in names.orders]
        for place, row in enumerate(names.events[1:]):
            new[f"{name}:{label}:{row}"] = old.counters(below[2 * place : 2 * place + 2])
    for i, j in rows.twos:
        two = f"{labels[i]}*{labels[j]}"
        for p, q in product((1, 2), repeat=2):
            new[f"{name}:{two}:c{p}{q}"] = old.central_sum(name, {labels[i]: p, labels[j]: q})
        for order in names.orders:
            new[f"{name}:{two}:below:{order!r}"] = old.counter(f"{name}:below:{order!r}:{two}")
    return new


class _OldRows:
    def __init__(self, rows: Sequence[str], stored: Words) -> None:
        self._rows: dict[str, Floats] = dict(
            zip(rows, np.moveaxis(stored.view(np.float64), -2, 0), strict=True)
        )
        self._zero = np.zeros_like(self._rows[rows[0]])

    def counter(self, row: str) -> Words:
        """A count as an integer; 0 for an order that was not tracked."""
        return self._rows.get(row, self._zero).astype(np.uint64)

    def counters(self, rows: list[str]) -> Words:
        halves = [self.counter(row) << HALF * half for half, row in enumerate(rows)]
        return np.asarray(np.bitwise_or.reduce(halves))

    def moments(self, name: str, label: str, highest: int) -> dict[str, Floats]:
        mean = self._rows[f"{name}:origin:{label}"] + self._mean(name, label)
        sums = {f"{name}:{label}:m{p}": self.central_sum(name, {label: p}) for p in range(2, highest + 1)}
        return {f"{name}:{label}:mean": mean} | sums

    def central_sum(self, name: str, powers: dict[str, int]) -> Floats:
        """The sum of a product of powers of deviations from the means, by the binomial theorem."""
        total = self._zero
        for lower in product(*(range(power + 1) for power in powers.values())):
            term = self._raw_sum(name, dict(zip(powers, lower, strict=True)))
            for (label, power), kept in zip(powers.items(), lower, strict=True):
                term = term * math.comb(power, kept) * (-self._mean(name, label)) ** (power - kept)
            total = total + term
        return total

    def quantiles(self, prefix: str, rows: Sequence[str]) -> dict[str, Floats]:
        """The rows of a quantile estimator. A knot that it lacked is interpolated on the probit scale."""
        start = f"{prefix}:q:"
        knots = [
            (float(row[len(start) :]), values) for row, values in self._rows.items() if row.startswith(start)
        ]
        count = self._rows[f"{prefix}:{COUNT.row}"].view(np.uint64) & COUNT.mask
        edge = 1 / (count + 1.0)
        points = [
            (probit(np.minimum(edge, knots[0][0] / 2)), self._rows[f"{prefix}:min"]),
            *((np.array(NormalDist().inv_cdf(order)), values) for order, values in knots),
            (-probit(np.minimum(edge, (1 - knots[-1][0]) / 2)), self._rows[f"{prefix}:max"]),
        ]
        found = {}
        for row in rows:
            if (values := self._rows.get(f"{prefix}:{row}")) is None:
                order = float(row.removeprefix("q:"))
                after = 1 + sum(known < order for known, _ in knots)
                (left, low), (right, high) = points[after - 1], points[after]
                values = low + (high - low) * np.clip((probit(np.array(order)) - left) / (right - left), 0, 1)
            found[f"{prefix}:{row}"] = values
        return found

    def _mean(self, name: str, label: str) -> Floats:
        return self._raw_sum(name, {label: 1}) / np.maximum(self._raw_sum(name, {}), 1)

    def _raw_sum(self, name: str, powers: dict[str, int]) -> Floats:
        """Sums are named after one or two factors, each a channel or its square, with the squares last."""
        plain = [label for label, power in powers.items() if power % 2]
        squares = [f"{label}^2" for label, power in powers.items() for _ in range(power // 2)]
        if not plain and len(squares) == 1:  # extra runs have only this spelling of a square
            plain, squares = [squares[0].removesuffix("^2")] * 2, []
        return self._rows[f"{name}:sum:{'*'.join([*plain, *squares]) or 'count'}"]
