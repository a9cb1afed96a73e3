"""How far to trust a quantile: under other laws of the inputs, and from a sample of finite size.

>>> import numpy as np
>>> friction = law("normal", mu=30, sigma=7.5, bounds=(15, 90))
>>> k = friction.ppf(np.random.default_rng(0).random(20_000))
>>> result = analyse(k**-0.6, {"K": k}, {"K": friction}, deltas=0.1)
>>> round(result.pli_max.item(), 2)
0.02
"""

from fractile.robustness._arrays import analyse
from fractile.robustness._catalogue import law, law_from_spec
from fractile.robustness._family import Family, Law
from fractile.robustness._intervals import (
    asymptotic_interval,
    bootstrap_interval,
    finite_sample_interval,
    finite_sample_runs,
)
from fractile.robustness._spheres import Sphere, max_delta, spheres
from fractile.robustness._weighted import likelihood_ratio, weighted_quantile, weighted_superquantile
from fractile.robustness._wilks import wilks_bound, wilks_confidence, wilks_runs

__all__ = [
    "Family",
    "Law",
    "Sphere",
    "analyse",
    "asymptotic_interval",
    "bootstrap_interval",
    "finite_sample_interval",
    "finite_sample_runs",
    "law",
    "law_from_spec",
    "likelihood_ratio",
    "max_delta",
    "spheres",
    "weighted_quantile",
    "weighted_superquantile",
    "wilks_bound",
    "wilks_confidence",
    "wilks_runs",
]
