"""Where a standard error cannot be trusted, because the sample has probably missed the tail that sets it.

The samples whose intervals fail are those that lack large values, and they look less heavy-tailed than their
law is. So these rules react to mild signs.
"""

import numpy as np

from fractile.multifidelity._combine import Fit
from fractile.multifidelity._reasons import in_use
from fractile.multifidelity.summary import Blocks, Layout, Mask

_COCHRAN = 25  # a mean needs this many runs times the squared skewness (Cochran's rule)
_VARIANCE_RUNS = 10  # a variance needs this many runs times (kurtosis − 1)², which is 40 for a normal law
_TAIL_RUNS = 5  # a quantile needs this many runs beyond its order


def is_unreliable(statistic: str, layout: Layout, blocks: Blocks, fit: Fit) -> Mask:
    """For each map and cell, whether too few of the field's runs went into its standard error."""
    runs = np.where(in_use(fit.reasons).any(axis=1), fit.pairs, blocks["field.count"])
    skewness = blocks["field.skewness"] if layout.matched else 0.0
    variance = blocks["field.covariance"]
    if statistic == "mean":
        # A good control takes most of the skewness out of the error, along with the variance.
        needed = _COCHRAN * np.square(skewness) * np.sqrt(1 - fit.r2)
    elif statistic == "variance":
        # A small sample shows its skewness sooner than its kurtosis. This is the kurtosis of a gamma law.
        implied = 3 + 1.5 * np.square(skewness)
        kurtosis = np.fmax(1 + blocks["field.square_covariance"] / variance**2, implied)
        needed = _VARIANCE_RUNS * (kurtosis - 1) ** 2
    else:
        orders = np.array(layout.orders)[:, None]
        needed = _TAIL_RUNS / np.minimum(orders, 1 - orders) * (1 - 1e-9)
    return np.asarray((runs < needed) & (variance > 0))
