"""The normal, lognormal and Gumbel families, each of which can be truncated.

Tails are handled through logarithms, because a geodesic may carry the centre far outside the bounds.
"""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np
from scipy import special

from fractile.robustness._family import NODES, Array, Family, covariance

_LOG_HALF = float(np.log(0.5))
_FAR = 36.0  # past this z, 1 - exp(-z) rounds to 1


class _LocationScale(Family):
    """The laws of `location + scale * Z`, given that this lies within `bounds`."""

    @abstractmethod
    def _log_density(self, z: Array) -> Array:
        """The logarithm of the density of Z."""

    @abstractmethod
    def _log_tails(self, z: Array) -> tuple[Array, Array]:
        """log P(Z ≤ z) and log P(Z > z)."""

    @abstractmethod
    def _from_tails(self, below: Array, above: Array) -> Array:
        """The inverse of `_log_tails`, from the smaller of the two, which is the precise one."""

    @abstractmethod
    def _scores(self, z: Array) -> Array:
        """The scores of location and scale at scale 1, up to constants, which truncation changes."""

    def logpdf(self, x: Array, theta: Array) -> Array:
        return self._logpdf_at(theta)(x)

    def ppf(self, u: Array, theta: Array) -> Array:
        low, high = self.bounds
        x = np.clip(theta[0] + theta[1] * self._standard_ppf(u, theta), low, high)
        return np.where(u == 0, low, np.where(u == 1, high, x))

    def scales(self, theta: Array) -> Array:
        return np.stack([theta[1], theta[1]])

    def fisher(self, theta: Array) -> Array:
        z = self._standard_ppf(NODES, theta[..., None])
        return covariance(self._scores(z) / theta[1][:, None])

    def _logpdf_at(self, theta: Array) -> Callable[[Array], Array]:
        location, scale = theta
        (below_low, above_low), (below_high, above_high) = self._ends(theta)
        with np.errstate(all="ignore"):
            log_mass = np.where(
                below_low < _LOG_HALF,
                below_high + np.log(-np.expm1(below_low - below_high)),
                above_low + np.log(-np.expm1(above_high - above_low)),
            )
        constant = np.log(scale) + log_mass
        return lambda x: self._log_density((x - location) / scale) - constant

    def _ends(self, theta: Array) -> list[tuple[Array, Array]]:
        with np.errstate(all="ignore"):
            return [self._log_tails((end - theta[0]) / theta[1]) for end in self.bounds]

    def _standard_ppf(self, u: Array, theta: Array) -> Array:
        (below_low, above_low), (below_high, above_high) = self._ends(theta)
        below = below_high + np.log(u + (1 - u) * np.exp(below_low - below_high))
        above = above_low + np.log(1 - u + u * np.exp(above_high - above_low))
        return self._from_tails(below, above)


class Normal(_LocationScale):
    parameters = ("mu", "sigma")

    def _log_density(self, z: Array) -> Array:
        return -0.5 * z * z - 0.9189385332046727  # log √(2π)

    def _log_tails(self, z: Array) -> tuple[Array, Array]:
        return special.log_ndtr(z), special.log_ndtr(-z)

    def _from_tails(self, below: Array, above: Array) -> Array:
        return np.copysign(special.ndtri_exp(np.minimum(below, above)), below - above)

    def _scores(self, z: Array) -> Array:
        return np.stack([z, z * z])


class Gumbel(_LocationScale):
    """The law of maxima, with mode `mu` and scale `beta`."""

    parameters = ("mu", "beta")

    def _log_density(self, z: Array) -> Array:
        return -z - np.exp(-z)

    def _log_tails(self, z: Array) -> tuple[Array, Array]:
        below = -np.exp(-z)
        return below, np.where(z > _FAR, -z, np.log(-np.expm1(below)))

    def _from_tails(self, below: Array, above: Array) -> Array:
        log_cdf = np.where(below < above, below, np.log1p(-np.exp(above)))
        return np.where(above < -_FAR, -above, -np.log(-log_cdf))

    def _scores(self, z: Array) -> Array:
        return np.stack([-np.exp(-z), -z * np.expm1(-z)])


class Lognormal(Family):
    """`mu` and `sigma` are those of the logarithm. A change of variable keeps the Fisher information."""

    parameters = ("mu", "sigma")

    def __init__(self, bounds: tuple[float, float] = (0.0, np.inf)) -> None:
        super().__init__(bounds)
        low, high = bounds
        self._normal = Normal((np.log(low) if low > 0 else -np.inf, np.log(high)))

    def logpdf(self, x: Array, theta: Array) -> Array:
        return np.where(x == 0, -np.inf, self._logpdf_at(theta)(x))

    def ppf(self, u: Array, theta: Array) -> Array:
        low, high = self.bounds
        x = np.clip(np.exp(self._normal.ppf(u, theta)), low, high)
        return np.where(u == 0, low, np.where(u == 1, high, x))

    def scales(self, theta: Array) -> Array:
        return self._normal.scales(theta)

    def fisher(self, theta: Array) -> Array:
        return self._normal.fisher(theta)

    def _logpdf_at(self, theta: Array) -> Callable[[Array], Array]:
        normal = self._normal._logpdf_at(theta)
        return lambda x: normal(np.log(x)) - np.log(x)
