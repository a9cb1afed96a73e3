"""Where the knots of "rm-density" are, and how each gets its slope from its neighbours."""

from __future__ import annotations

from statistics import NormalDist
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fractile_server.estimators.simd.vectors import Reals

_NORMAL = NormalDist()

# Distances between orders are on the probit scale. These two decide the rows of a stored state.
_HELPERS = (0.05, 0.25, 0.5, 0.75, 0.95)  # knots that are kept even if the user does not ask for them
_CLOSE = 0.35  # a helper is left out when one of the user's orders is this near

# These were chosen on the tuning laws of tests/laws.py.
_BASE = 0.3  # the least distance over which a secant is taken
TO_EXTREME = 1.6  # the distance from an outer knot to the extreme
_GAIN = 1.2  # It is above 1 because too small a gain costs far more than too large a one.
_OUTER_GAIN = 1.0
_MEAN, _LESSER, _GREATER = 0.55, 1.8, 0.18  # s = min(MEAN (a + b), LESSER min(a, b) + GREATER max(a, b))


class Spacing:
    """The knots for some orders. The other end of a secant is a knot's index, or None for the extreme."""

    def __init__(self, orders: tuple[float, ...]) -> None:
        asked = [_NORMAL.inv_cdf(order) for order in orders]
        helpers = [a for a in _HELPERS if all(abs(_NORMAL.inv_cdf(a) - z) > _CLOSE for z in asked)]
        self.knots = tuple(sorted({*orders, *helpers}))
        self.places = [_NORMAL.inv_cdf(order) for order in self.knots]

    def nearest(self, order: float) -> int:
        return min(range(len(self.knots)), key=lambda i: abs(self.knots[i] - order))

    def before(self, i: int, base: float = _BASE) -> int | None:
        return max((j for j in range(i) if self.places[i] - self.places[j] > base), default=None)

    def after(self, i: int, base: float = _BASE) -> int | None:
        return min(
            (j for j in range(i, len(self.knots)) if self.places[j] - self.places[i] > base), default=None
        )

    def secant(self, i: int, j: int, rise: Reals) -> Reals:
        return abs(rise) * (1 / abs(self.places[j] - self.places[i]))

    def slope(self, i: int, left: Reals, right: Reals) -> tuple[Reals, float]:
        """The slope at knot i, from the secants on its two sides, as two factors: the second is constant."""
        # This approximates their geometric mean, which suits a law that is skewed or bounded. It needs no
        # square root, and it is not 0 when one secant is, so a knot that has met its neighbour can leave it.
        both, extra = left + right, _LESSER - _GREATER
        shape = both.times_plus(_GREATER / extra, left.min(right)).min(both * (_MEAN / extra))
        gain = _OUTER_GAIN if self.before(i) is None or self.after(i) is None else _GAIN
        return shape, gain * extra / _NORMAL.pdf(self.places[i])
