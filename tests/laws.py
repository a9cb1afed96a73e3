"""Laws with known quantiles, to test estimators against. Each is given by its quantile function."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special, stats


@dataclass(frozen=True)
class Law:
    quantile: Callable[[np.ndarray], np.ndarray]
    draw: Callable[[np.random.Generator, tuple[int, ...]], np.ndarray] | None = None

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        return self.draw(rng, shape) if self.draw else self.quantile(rng.random(shape))

    def quantiles(self, orders) -> np.ndarray:
        return self.quantile(np.asarray(orders, dtype=float))


def mixture(*modes: tuple[float, float, float]) -> Law:
    """Normal modes, each as (share, mean, standard deviation)."""
    shares, means, sds = np.array(modes).T

    def quantile(orders):
        grid = np.sort((means + sds * np.linspace(-7, 7, 20001)[:, None]).ravel())
        return np.interp(orders, special.ndtr((grid[:, None] - means) / sds) @ shares, grid)

    def draw(rng, shape):
        mode = rng.choice(len(shares), shape, p=shares)
        return rng.normal(means[mode], sds[mode])

    return Law(quantile, draw)


def mostly_zero(share: float, rest: Law) -> Law:
    return Law(lambda u: np.where(u > share, rest.quantile(np.maximum(u - share, 1e-300) / (1 - share)), 0.0))


def mirrored(law: Law) -> Law:
    return Law(lambda u: -law.quantile(1 - u), lambda rng, shape: -law.sample(rng, shape))


def student(freedom: float) -> Law:
    return Law(stats.t(freedom).ppf, lambda rng, shape: rng.standard_t(freedom, shape))


def lognormal(sigma: float) -> Law:
    return Law(lambda u: np.exp(sigma * special.ndtri(u)), lambda rng, shape: rng.lognormal(0, sigma, shape))


def discrete(law) -> Law:
    """A SciPy law on 0, 1, 2, ..."""
    return Law(lambda u: np.searchsorted(law.cdf(np.arange(200)), u).astype(float))


_EXPONENTIAL = Law(lambda u: -np.log1p(-u))

NINE = {
    "normal": Law(special.ndtri, lambda rng, shape: rng.standard_normal(shape)),
    "uniform": Law(lambda u: u),
    "lognormal": lognormal(1.0),
    "exponential": _EXPONENTIAL,
    "Student 3": student(3),
    "two modes": mixture((0.7, 0.0, 1.0), (0.3, 6.0, 0.5)),
    "70% zeros": mostly_zero(0.7, _EXPONENTIAL),
    "Pareto 2.5": Law(lambda u: (1 - u) ** (-1 / 2.5)),
    "arcsine": Law(lambda u: np.sin(np.pi * u / 2) ** 2),
}
"""The usual yardstick."""

TUNING = NINE | {
    "even modes": mixture((0.5, -2.0, 1.0), (0.5, 2.0, 1.0)),
    "modes 60:40": mixture((0.6, 0.0, 1.0), (0.4, 6.0, 1.0)),
    "modes 80:20": mixture((0.8, 0.0, 1.0), (0.2, 5.0, 1.0)),
    "modes 30:70": mixture((0.3, -3.0, 0.5), (0.7, 2.0, 1.0)),
    "modes 90:10": mixture((0.9, 0.0, 1.0), (0.1, 8.0, 1.0)),
    "lognormal 2.5": lognormal(2.5),
    "lognormal 5": lognormal(5.0),
    "lognormal 10": lognormal(10.0),
    "front": Law(lambda u: special.ndtr(3 * special.ndtri(u) - 5)),
    "40% zeros, lognormal 5": mostly_zero(0.4, lognormal(5.0)),
    "70% zeros, lognormal 5": mostly_zero(0.7, lognormal(5.0)),
    "20% zeros": mostly_zero(0.2, _EXPONENTIAL),
    "92% zeros": mostly_zero(0.92, _EXPONENTIAL),
    "57% zeros, both signs": Law(
        lambda u: np.minimum(np.log(u / 0.28), 0) + np.maximum(-np.log((1 - u) / 0.15), 0)
    ),
    "0.5% wild values": mixture((0.995, 0.0, 1.0), (0.005, 0.0, 300.0)),
    "plume": Law(lambda u: np.exp(-2 * special.ndtri(1 - u / 2) ** 2)),
    "Poisson 4": discrete(stats.poisson(4)),
}
"""The laws on which the default estimator's constants were chosen."""

HELD_OUT = {
    "Gumbel": Law(lambda u: -np.log(-np.log(u))),
    "Laplace": Law(stats.laplace.ppf, lambda rng, shape: rng.laplace(size=shape)),
    "gamma 0.5": Law(stats.gamma(0.5).ppf, lambda rng, shape: rng.gamma(0.5, size=shape)),
    "beta 5, 2": Law(stats.beta(5, 2).ppf, lambda rng, shape: rng.beta(5, 2, shape)),
    "triangular": Law(stats.triang(0.3).ppf, lambda rng, shape: rng.triangular(0, 0.3, 1, shape)),
    "Weibull 0.7, mirrored": mirrored(Law(lambda u: (-np.log1p(-u)) ** (1 / 0.7))),
    "three modes": mixture((0.35, -4.0, 1.0), (0.45, 0.0, 0.6), (0.2, 3.0, 0.8)),
    "40% zeros, lognormal": mostly_zero(0.4, lognormal(0.8)),
    "clipped normal": Law(lambda u: np.clip(special.ndtri(u), -1.0, 0.5)),
    "log-uniform, 12 decades": Law(lambda u: 10 ** (12 * u)),
    "gamma 0.1": Law(stats.gamma(0.1).ppf, lambda rng, shape: rng.gamma(0.1, size=shape)),
    "Weibull 0.2, mirrored": mirrored(Law(lambda u: (-np.log1p(-u)) ** 5)),
    "geometric 0.15": discrete(stats.geom(0.15)),
    "binomial 30, 0.4": discrete(stats.binom(30, 0.4)),
}
"""Laws that played no part in choosing any constant."""

LAWS = TUNING | HELD_OUT

SMOOTH = ("normal", "uniform", "lognormal", "exponential", "Student 3", "Gumbel", "Laplace", "beta 5, 2")
"""Laws with one mode and no ties, on which an interval has no reason to be wider than it says."""


def truncated(law, low: float, high: float) -> Law:
    """A SciPy law, cut to a range."""
    first, last = law.cdf([low, high])
    return Law(lambda u: law.ppf(first + (last - first) * u))


BOUNDED = {
    "truncated Gumbel": truncated(stats.gumbel_r(1013, 558), 500, 3000),
    "normal cut at 2": truncated(stats.norm(), -2, 2),
    "normal cut at -1 and 3": truncated(stats.norm(), -1, 3),
    "truncated exponential": truncated(stats.expon(), 0, 4),
    "truncated lognormal": truncated(stats.lognorm(1), 0.2, 8),
    "beta 0.5, 3": Law(stats.beta(0.5, 3).ppf, lambda rng, shape: rng.beta(0.5, 3, shape)),
} | {name: LAWS[name] for name in ("uniform", "arcsine", "triangular", "beta 5, 2", "plume")}
"""Laws whose support ends next to an outer order."""
