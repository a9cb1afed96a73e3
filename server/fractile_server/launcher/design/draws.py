"""Draws inputs from their laws: Monte Carlo, Latin hypercubes and scrambled Sobol' sequences."""

import hashlib
import warnings
from collections.abc import Mapping

import numpy as np

from fractile_protocol.errors import StudyError
from fractile_protocol.inputs import InputSpec
from fractile_server.support.types import Floats

_BITS = 52
_BELOW_ONE = 1 - 2.0**-53


def _stream(*key: object) -> np.random.PCG64:
    """NumPy keeps the raw streams of its bit generators the same from release to release."""
    return np.random.PCG64(int.from_bytes(hashlib.sha256(repr(key).encode()).digest()))


def uniforms(stop: int, *key: object) -> Floats:
    """The start of the stream named `key`. No number is 0 or 1, where a law's quantile may be infinite."""
    whole = _stream(*key).random_raw(stop) >> np.uint64(64 - _BITS)
    return np.asarray((whole + 0.5) / 2.0**_BITS, np.float64)


def draw(laws: Mapping[str, InputSpec], design: str, seed: int, pool: str, start: int, stop: int) -> Floats:
    """Rows `start` to `stop` of a design, with a column for each law in the order of their names.

    Monte Carlo and Sobol' rows do not depend on `start` and `stop`. A Latin hypercube is one of its own over
    just these rows. Different pools are independent.
    """
    names = sorted(laws)
    if not names or start >= stop:
        return np.empty((max(stop - start, 0), len(names)))
    from fractile.robustness import law_from_spec

    if design == "sobol":
        orders = list(_sobol(len(names), start, stop, seed, pool).T)
    elif design == "lhs":
        orders = [_strata(stop - start, seed, pool, name, start) for name in names]
    else:
        orders = [uniforms(stop, seed, pool, name)[start:] for name in names]
    columns = [law_from_spec(laws[name]).ppf(u) for name, u in zip(names, orders, strict=True)]
    for name, column in zip(names, columns, strict=True):
        if not np.isfinite(column).all():
            raise StudyError(f"inputs.{name}: its law gives values that are not finite: check its parameters")
    return np.column_stack(columns)


def _strata(size: int, *key: object) -> Floats:
    shuffled = np.argsort(uniforms(size, "strata", *key), kind="stable")
    orders: Floats = np.minimum((shuffled + uniforms(size, "within", *key)) / size, _BELOW_ONE)
    return orders


def _sobol(dimension: int, start: int, stop: int, *key: object) -> Floats:
    from scipy.stats import qmc

    sequence = qmc.Sobol(dimension, bits=_BITS, seed=np.random.Generator(_stream("sobol", *key)))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")  # any size is valid, if not the best
        return np.asarray(sequence.random(stop)[start:] + 2.0 ** -(_BITS + 1), np.float64)
