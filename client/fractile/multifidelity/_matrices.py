"""Linear algebra on one small matrix for each cell. Matrices are (k, k, cells) and vectors (k, cells).

With the cells last, every step is one long loop in NumPy. `numpy.linalg` makes a LAPACK call for each cell,
which is ten times slower at these sizes.
"""

import numpy as np

from fractile.multifidelity.summary import Floats, Mask


def diagonal(matrices: Floats) -> Floats:
    result: Floats = np.einsum("iic->ic", matrices)
    return result


def identity(size: int) -> Floats:
    return np.eye(size)[:, :, None]


def both(mask: Mask) -> Mask:
    """The entries whose row and column are both in `mask`."""
    return mask[:, None] & mask[None]


def select(mask: Mask, chosen: Floats, otherwise: Floats | float) -> Floats:
    """`numpy.where`, at no cost in the usual case that `mask` is true everywhere. It may return `chosen`."""
    return chosen if mask.all() else np.where(mask, chosen, otherwise)


def inverse(matrices: Floats, mask: Mask) -> Floats:
    """The inverses over the rows and columns in `mask`, with 0 in the others."""
    return sweep(matrices, mask, first=0)


def sweep(matrices: Floats, mask: Mask, first: int) -> Floats:
    """Gauss-Jordan elimination on the rows from `first`. Rows and columns outside `mask` become 0.

    The matrices are positive definite, so it needs no pivoting. With `first=1`, a covariance matrix becomes
    the regression of its first variable on the others: the residual variance at [0, 0], the coefficients
    below it, and the inverse of the others' covariance at [1:, 1:].
    """
    inside = both(mask)
    result = select(inside, matrices, identity(len(mask))).copy()
    for step in range(first, len(mask)):
        pivot = 1 / result[step, step]
        result[step, step] = 1
        result[step] *= pivot
        for row in range(len(mask)):
            if row != step:
                change = result[row, step] * result[step]
                result[row, step] = 0
                result[row] -= change
    return select(inside, result, 0.0)


def dot(left: Floats, right: Floats) -> Floats:
    result: Floats = np.einsum("ic,ic->c", left, right)
    return result


def apply(matrices: Floats, vectors: Floats) -> Floats:
    result: Floats = np.einsum("ijc,jc->ic", matrices, vectors)
    return result


def quadratic_form(vectors: Floats, matrices: Floats) -> Floats:
    return dot(vectors, apply(matrices, vectors))


def trace_of_product(left: Floats, right: Floats) -> Floats:
    """For symmetric matrices."""
    result: Floats = np.einsum("ijc,ijc->c", left, right)
    return result
