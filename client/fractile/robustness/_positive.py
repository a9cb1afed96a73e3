"""The Weibull family, and the family in which a log-uniform law is perturbed."""

import numpy as np
from scipy import special

from fractile.robustness._family import Array, Family
from fractile.robustness._shapes import Beta


class Weibull(Family):
    """Truncated to `bounds`. It is written with the cumulative hazard `(x / scale) ** shape`."""

    parameters = ("shape", "scale")

    def __init__(self, bounds: tuple[float, float] = (0.0, np.inf)) -> None:
        super().__init__(bounds)

    def logpdf(self, x: Array, theta: Array) -> Array:
        shape, scale = theta
        start, mass = self._truncation(theta)
        kernel = special.xlogy(shape - 1, x / scale) + start - (x / scale) ** shape
        return np.asarray(kernel + np.log(shape / scale / mass))

    def ppf(self, u: Array, theta: Array) -> Array:
        (shape, scale), (low, high) = theta, self.bounds
        start, mass = self._truncation(theta)
        x = np.clip(scale * (start - np.log1p(-u * mass)) ** (1 / shape), low, high)
        return np.where(u == 0, low, np.where(u == 1, high, x))

    def scales(self, theta: Array) -> Array:
        return theta

    def _truncation(self, theta: Array) -> tuple[Array, Array]:
        """The hazard at the lower bound, and the probability of ending below the upper one from there."""
        shape, scale = theta
        start, stop = ((end / scale) ** shape for end in self.bounds)
        return start, -np.expm1(start - stop)


class LogBeta(Family):
    """The logarithm follows a beta law between those of `bounds`. A log-uniform law is logbeta(1, 1)."""

    parameters = ("alpha", "beta")

    def __init__(self, bounds: tuple[float, float]) -> None:
        super().__init__(bounds)
        self._beta = Beta((np.log(bounds[0]), np.log(bounds[1])))

    def logpdf(self, x: Array, theta: Array) -> Array:
        low, high = self._beta.bounds
        # The logarithm of a value next to a bound may round onto it, where there is no likelihood ratio.
        logs = np.clip(np.log(x), np.nextafter(low, high), np.nextafter(high, low))
        return np.asarray(self._beta.logpdf(logs, theta) - logs)

    def ppf(self, u: Array, theta: Array) -> Array:
        low, high = self.bounds
        x = np.clip(np.exp(self._beta.ppf(u, theta)), low, high)
        return np.where(u == 0, low, np.where(u == 1, high, x))

    def scales(self, theta: Array) -> Array:
        return theta

    def fisher(self, theta: Array) -> Array:
        return self._beta.fisher(theta)  # a change of variable keeps the Fisher information
