"""Test functions with known Sobol' indices. Each takes its inputs as an array (members, inputs)."""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import stats


class Model(NamedTuple):
    function: Callable
    inputs: dict  # the tables of a study file
    laws: list  # the same laws from SciPy, as functions from uniform numbers to draws
    first: np.ndarray
    total: np.ndarray

    def draw(self, ranks):
        return np.column_stack([law(column) for law, column in zip(self.laws, ranks.T, strict=True)])

    def tables(self):
        """The `[inputs.NAME]` tables as TOML."""
        return "".join(
            f"[inputs.{name}]\n" + "".join(f"{key} = {value!r}\n" for key, value in table.items())
            for name, table in self.inputs.items()
        )


def _uniform(function, bounds, first, total):
    inputs = {f"x{i + 1}": {"law": "uniform", "bounds": [*map(float, ends)]} for i, ends in enumerate(bounds)}
    laws = [stats.uniform(low, high - low).ppf for low, high in bounds]
    return Model(function, inputs, laws, np.array(first), np.array(total))


def _normal(function, count, first, total):
    inputs = {f"x{i + 1}": {"law": "normal", "mu": 0.0, "sigma": 1.0} for i in range(count)}
    return Model(function, inputs, [stats.norm.ppf] * count, np.array(first), np.array(total))


def _product_indices(ratios):
    """The indices of a product of independent factors, from each factor's variance over its squared mean."""
    ratios = np.array(ratios)
    variance = np.prod(1 + ratios) - 1
    return ratios / variance, ratios / (1 + ratios) * (variance + 1) / variance


def _ishigami():
    a, b = 7.0, 0.1
    parts = np.array([(1 + b * np.pi**4 / 5) ** 2 / 2, a**2 / 8, 0.0])
    joint = 8 * b**2 * np.pi**8 / 225
    variance = parts.sum() + joint
    return _uniform(
        lambda x: np.sin(x[:, 0]) * (1 + b * x[:, 2] ** 4) + a * np.sin(x[:, 1]) ** 2,
        [(-np.pi, np.pi)] * 3,
        parts / variance,
        (parts + np.array([joint, 0, joint])) / variance,
    )


def _flood():
    """The water height of a river, with the laws of the flood example. The indices are by quadrature."""
    gumbel = stats.gumbel_r(1013, 558)
    low, high = gumbel.cdf([0, 3000])
    return Model(
        lambda x: (x[:, 1] / (300 * x[:, 0] * np.sqrt((x[:, 2] - x[:, 3]) / 5000))) ** 0.6,
        {
            "K": {"law": "normal", "mu": 30.0, "sigma": 7.5, "bounds": [15.0, 90.0]},
            "Q": {"law": "gumbel", "mu": 1013.0, "beta": 558.0, "bounds": [0.0, 3000.0]},
            "Zm": {"law": "triangular", "mode": 55.0, "bounds": [54.0, 56.0]},
            "Zv": {"law": "triangular", "mode": 50.0, "bounds": [49.0, 51.0]},
        },
        [
            stats.truncnorm(-2, 8, 30, 7.5).ppf,
            lambda u: gumbel.ppf(low + u * (high - low)),
            stats.triang(0.5, 54, 2).ppf,
            stats.triang(0.5, 49, 2).ppf,
        ],
        np.array([0.19176, 0.77894, 0.00540, 0.00540]),
        np.array([0.20922, 0.79713, 0.00609, 0.00609]),
    )


def _borehole():
    """The flow of water through a borehole. The indices are by quadrature."""

    def flow(x):
        radius, reach, upper, upper_head, lower, lower_head, length, conductivity = x.T
        log = np.log(reach / radius)
        resistance = 1 + 2 * length * upper / (log * radius**2 * conductivity) + upper / lower
        return 2 * np.pi * upper * (upper_head - lower_head) / (log * resistance)

    lows = 0.05, 100, 63070, 990, 63.1, 700, 1120, 9855
    highs = 0.15, 50000, 115600, 1110, 116, 820, 1680, 12045
    return _uniform(
        flow,
        list(zip(lows, highs, strict=True)),
        [0.82892, 0, 0, 0.04139, 0.00001, 0.04139, 0.03934, 0.00952],
        [0.86683, 0, 0, 0.05411, 0.00001, 0.05411, 0.05208, 0.01273],
    )


def g_function(a):
    a = np.array(a, float)
    return _uniform(
        lambda x: np.prod((abs(4 * x - 2) + a) / (1 + a), axis=1),
        [(0, 1)] * len(a),
        *_product_indices(1 / (3 * (1 + a) ** 2)),
    )


def lognormal_product(spread):
    """A model with a heavy tail, on which a polynomial can look good and be wrong."""
    weights = spread * np.array([1, 0.5, 0.25])
    return _normal(lambda x: np.exp(x @ weights), 3, *_product_indices(np.expm1(weights**2)))


def _peak():
    """Genz's product peak."""
    widths, centres = np.array([5.0, 3.0, 2.0, 1.0, 0.5]), np.array([0.3, 0.6, 0.5, 0.2, 0.8])

    def factors(x):
        return 1 / (1 + (widths * (x - centres)) ** 2)

    grid = factors((np.arange(20_000)[:, None] + 0.5) / 20_000)
    ratios = grid.var(axis=0) / grid.mean(axis=0) ** 2
    return _uniform(lambda x: factors(x).prod(axis=1), [(0, 1)] * 5, *_product_indices(ratios))


def _bilinear():
    """Normal inputs, of which two act only together: x1 + x2 x3 + x4² / 2."""
    first, total = np.array([[1, 0, 0, 0.5], [1, 1, 1, 0.5]]) / 2.5
    return _normal(lambda x: x[:, 0] + x[:, 1] * x[:, 2] + x[:, 3] ** 2 / 2, 4, first, total)


def _wave():
    """Normal inputs again: sin x1 + x2 |x3| + exp(0.4 x4)."""
    wave, growth = -np.expm1(-2) / 2, np.exp(0.16) * np.expm1(0.16)
    first, total = np.array([[wave, 2 / np.pi, 0, growth], [wave, 1, 1 - 2 / np.pi, growth]]) / (
        wave + 1 + growth
    )
    return _normal(
        lambda x: np.sin(x[:, 0]) + x[:, 1] * abs(x[:, 2]) + np.exp(0.4 * x[:, 3]), 4, first, total
    )


def _greater():
    """The greater of two uniform inputs, which has a kink; a third input has no effect."""
    return _uniform(lambda x: x[:, :2].max(axis=1), [(0, 1)] * 3, [0.4, 0.4, 0], [0.6, 0.6, 0])


TUNING = {
    "Ishigami": _ishigami(),
    "flood": _flood(),
    "borehole": _borehole(),
    "g function": g_function([0, 1, 4.5, 9, 99, 99, 99, 99]),
    "bilinear": _bilinear(),
    "front": _uniform(
        lambda x: 1.0 * (x[:, 0] + x[:, 1] / 2 > 0.75),
        [(0, 1)] * 4,
        [2 / 3, 1 / 12, 0, 0],
        [11 / 12, 1 / 3, 0, 0],
    ),
}
"""The basis, the thresholds of the warnings and the width of the bounds were chosen on these functions and
on `lognormal_product`."""

HELD_OUT = {"product peak": _peak(), "wave": _wave(), "maximum": _greater()}
"""These played no part in any choice. Keep it so."""


def batch_fit(ranks, values):
    """The indices of stored members with three inputs, by NumPy's least squares on the 98 default terms."""
    degrees = np.array(sorted(product(range(13), repeat=3), key=lambda each: np.sqrt(each).sum())[:98])
    table = legvander(2 * ranks - 1, 12) * np.sqrt(2 * np.arange(13) + 1)
    terms = table[:, np.arange(3), degrees].prod(axis=2)
    coefficients, (squares,), *_ = np.linalg.lstsq(terms, values - values.mean())
    residual = squares / (len(values) - len(degrees))
    parts = (coefficients**2 - residual * np.linalg.inv(terms.T @ terms).diagonal())[1:]
    involves, variance = degrees[1:].T > 0, parts.sum() + residual
    first = np.clip((involves & (involves.sum(axis=0) == 1)) @ parts / variance, 0, 1)
    total = np.clip(involves @ parts / parts.sum(), first, 1)
    return {"first_order": first, "total": total, "unexplained": residual / variance}
