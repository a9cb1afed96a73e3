"""A monotone quantile function through a few knots."""

import numpy as np

from fractile_server.estimators.core.statistic import Array
from fractile_server.estimators.quantiles.log_scale import LONG_TAIL, MANY_TIES, SPREAD

_STEEPEST = 6.0  # With only two knots, the slope at each is at most this multiple of the secant between them.
_PEAK, _MOST_PEAK = 1 / 12, 1.2  # The exponent is that of a cubic through the logarithms of four secants.
_TREND = 0.6  # The growth of the secants goes on to an outer knot with this exponent.
_LEAST_TREND, _MOST_TREND = 0.93, 1.6  # These multiples of that extrapolation limit the slope there.


def probit(orders: Array) -> Array:
    from scipy.special import ndtri

    return np.asarray(ndtri(orders), dtype=np.float64)


class Scale:
    """The scale to interpolate on: in cells that span decades, a logarithm of the distance to an extreme.

    `values` is as for `Curve`, `lower` and `upper` are the quartiles, and `ties` the shares on the extremes.
    """

    def __init__(self, values: Array, lower: Array, upper: Array, ties: tuple[Array, Array]) -> None:
        rising = values[-2] - values[0] > (lower - values[0]) * SPREAD
        falling = values[-1] - values[1] > (values[-1] - upper) * SPREAD
        extent, far = values[-1] - values[0], np.where(rising, values[-2] - values[0], values[-1] - values[1])
        dry = np.where(rising, *ties) + 1e-9 >= MANY_TIES
        wide = (rising | falling) & np.isfinite(extent) & (~dry | (extent > far * LONG_TAIL))
        self._cells = cells = np.flatnonzero(wide)
        self._ends = values[0, cells], values[-1, cells]
        self._origin = np.where(rising[cells], *self._ends)
        self._sign = np.where(rising[cells], 1.0, -1.0)
        # The logarithm levels off below the nearest knot, so that it can reach the extreme: sooner at ties.
        distances = np.abs(values[:, cells] - self._origin)
        farthest = distances.max(axis=0)
        nearest = np.where(distances > 0, distances, farthest).min(axis=0)
        second = np.where(distances > nearest, distances, farthest).min(axis=0)
        self._unit = np.maximum(
            nearest * (nearest / second) ** np.where(dry[cells], 1, 2.5),
            np.maximum(farthest * 1e-300, 5e-324),
        )

    def of(self, values: Array) -> Array:
        scaled = values.copy()
        scaled[:, self._cells] = self._sign * np.log1p(
            np.abs(values[:, self._cells] - self._origin) / self._unit
        )
        return scaled

    def back(self, row: Array) -> Array:
        distances = self._unit * np.expm1(np.abs(row[self._cells]))
        row[self._cells] = np.clip(self._origin + self._sign * distances, *self._ends)
        return row


def _outer_slope(slope: Array, orders: Array, places: Array, values: Array) -> Array:
    """Limits the slope at an outer knot. The rows are the extreme and the three knots next to it.

    The extreme says little of that slope. An outlier makes its secant far too steep. A bound of the support
    makes it ever flatter as members come, since the extreme stays put while its probit grows.
    """
    rises = np.abs(np.diff(values, axis=0))
    _, near, far = rises / np.abs(np.diff(places, axis=0))
    trend = near * np.fmin(np.fmax(near / far, 0.5), 4) ** _TREND  # as the inner secants extrapolate
    # On the plain scale of orders a bound stays put. This is the slope of a hyperbola through the three.
    shares = np.abs(np.diff(orders, axis=0))
    plain = rises[0] / (rises[0] + rises[1]) * rises[1] * (1 / shares[0] + 1 / shares[1])
    bounded = plain * np.exp(-(places[1] ** 2) / 2) / np.sqrt(2 * np.pi)
    return np.asarray(np.fmin(np.fmax(slope, np.fmin(_LEAST_TREND * trend, bounded)), _MOST_TREND * trend))


class Curve:
    """A monotone rational spline (Gregory and Delbourgo) on the probit scale, where a normal law is straight.

    The slope at a knot is a geometric mean of its two secants, which suits tails that flatten against a bound
    as well as tails that grow. Unlike a cubic, this spline stays monotone with any such slopes.

    `values` has a row for each knot and a column for each cell. `orders` has the same rows, and one column
    if all cells agree. Neither decreases down a column.
    """

    def __init__(self, orders: Array, values: Array) -> None:
        self._places = probit(orders)
        self._values = values
        widths = np.diff(self._places, axis=0)
        self._widths = widths = np.where(widths > 1e-9, widths, 0.0)
        self._secants = secants = np.where(widths > 0, np.diff(values, axis=0) / widths, 0.0)
        left, right = secants[:-1], secants[1:]
        # Lean towards the nearer knot, but not all the way: a short secant is a noisy one.
        lean = np.clip(widths[1:] / (widths[:-1] + widths[1:]), 0.25, 0.75)
        inner = left**lean * right ** (1 - lean)
        if len(secants) > 3:
            # Where the secants fall away on both sides, the slope has a peak that they average out.
            peak = (secants[1:-2] / secants[:-3] * (secants[2:-1] / secants[3:])) ** _PEAK
            inner[1:-1] *= np.fmin(np.fmax(peak, 1), _MOST_PEAK)
            for end, inwards in ((0, slice(None)), (-1, slice(None, None, -1))):
                parts = (rows[inwards][:4] for rows in (orders, self._places, values))
                inner[end] = _outer_slope(inner[end], *parts)
        else:  # One outlier must not set the slope next to it.
            inner[0] = np.minimum(inner[0], _STEEPEST * right[0])
            inner[-1] = np.minimum(inner[-1], _STEEPEST * left[-1])
        # Where tied values end the curve has a corner, and it leaves along its secant.
        inner = np.where((left > 0) & (right > 0), inner, left + right)
        self._slopes = np.vstack([secants[0], inner, secants[-1]])  # `__call__` replaces those at the ends

    def __call__(self, order: Array) -> Array:
        """The value in each cell at one order, or at one for each cell. It is flat beyond the end knots."""
        place = probit(np.clip(order, 0, 1))
        piece = (self._places[1:-1] <= place).sum(axis=0)

        def knot(rows: Array, offset: int = 0) -> Array:
            if piece.size == 1:
                return np.asarray(rows[piece[0] + offset])
            return np.take_along_axis(rows, piece[None] + offset, axis=0).reshape(-1)

        width, low, high = knot(self._widths), knot(self._values), knot(self._values, 1)
        past = place - knot(self._places)
        t = np.where(width > 0, np.clip(past / width, 0, 1), past >= 0)
        # The slopes at the two ends are taken relative to the secant, or a huge outlier would overflow them.
        secant = knot(self._secants)
        first, second = knot(self._slopes) / secant, knot(self._slopes, 1) / secant
        first = np.where(piece == 0, 1 / second, first)
        second = np.where(piece == len(self._secants) - 1, 1 / first, second)
        done, left = t * (t + (1 - t) * first), (1 - t) * (1 - t + t * second)
        # It is measured from the nearer end, since the other may be a huge outlier.
        step = (high - low) / (done + left)
        between = np.where(done > left, high - step * left, np.where(done > 0, low + step * done, low))
        return np.where(t < 1, np.fmax(low, np.minimum(between, high)), high)
