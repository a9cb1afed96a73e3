"""Why a control was left out of a cell's estimate, what its use assumes, and when to doubt an interval."""

from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from fractile.multifidelity.summary import Mask

Codes = NDArray[np.int8]  # a `Reason` for each control and cell

UNRELIABLE = (
    "the standard error and the interval may be too small: "
    "the field has too few runs for a law with these tails"
)


class Reason(IntEnum):
    """The server sends these numbers, so none may change."""

    USED = 0
    UNPAIRED = 1
    FEW_PAIRS = 2
    CONSTANT = 3
    FLAT_FIELD = 4
    OUT_OF_RANGE = 5
    SPIKE = 6
    NO_EXTRAS = 7
    MISMATCH = 8
    DUPLICATE = 9
    UNCORRELATED = 10
    NO_GAIN = 11
    APART = 12
    TAIL = 13
    TIE = 14
    NEGATIVE = 15
    ZERO = 16
    OPPOSITE = 17
    ARRIVAL_ORDER = 18

    def about(self, control: str) -> str:
        return f"{control!r} is not used: {_CAUSES[self]}"


_CAUSES = {
    Reason.UNPAIRED: "no member brought it together with the field",
    Reason.FEW_PAIRS: "there are too few pairs to fit its coefficient",
    Reason.CONSTANT: "it is constant over the pairs",
    Reason.FLAT_FIELD: "the field is constant over the pairs",
    Reason.OUT_OF_RANGE: "the fourth powers of the deviations are outside the range of float64",
    Reason.SPIKE: "a single pair carries nearly all of the spread",
    Reason.NO_EXTRAS: "it has no known value and too few extra runs",
    Reason.MISMATCH: "its pairs are too far from its known value or from its extra runs to be of one law",
    Reason.DUPLICATE: "it is a duplicate or a linear combination of other controls",
    Reason.UNCORRELATED: "it is uncorrelated with the field, as far as the pairs can tell",
    Reason.NO_GAIN: "it would not lower the error",
    Reason.APART: "too few members brought it together with the other controls",
    Reason.TAIL: "there are too few pairs or extra runs beyond this order",
    Reason.TIE: "the field or the control has tied values, on which quantiles do not move smoothly",
    Reason.NEGATIVE: "the corrected variance would be negative",
    Reason.ZERO: "its coefficient, given or from the pilot, is zero",
    Reason.OPPOSITE: "it falls as the field rises, and this study was begun by a release that ignored that",
    Reason.ARRIVAL_ORDER: "the values follow the order of arrival, which misleads the quantiles of the pairs",
}


def exclude(reasons: Codes, where: Mask, reason: Reason) -> Codes:
    """Give `reason` to the controls in `where` that have none yet."""
    if not where.any():
        return reasons
    return np.where(where & in_use(reasons), np.int8(reason), reasons)


def in_use(reasons: Codes) -> Mask:
    return np.asarray(reasons == np.int8(Reason.USED))


def about_gaps(control: str | None) -> str:
    what = "the field" if control is None else repr(control)
    return f"{what} is missing from some pairs: the estimate assumes that this is unrelated to the values"
