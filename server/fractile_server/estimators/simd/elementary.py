"""Approximate elementary functions that need no call to the C library. `log` and `exp` give seven digits."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fractile_server.estimators.simd.vectors import Reals

_ONE, _ROOT_HALF = 0x3FF0000000000000, 0x3FE6A09E667F3BCD  # the bits of 1 and of √½
_ROOT_BIAS = 0x0000900000000000  # It centres the error of `rough_sqrt`.
_MANTISSA = (1 << 52) - 1


def log(x: Reals) -> Reals:
    """For positive x. It gives about −709 for 0 and 710 for infinity."""
    shifted = x.bits() + (_ONE - _ROOT_HALF)
    exponent = (shifted >> 52).number() - 1023
    mantissa = ((shifted & _MANTISSA) + _ROOT_HALF).bits()  # between √½ and √2
    z = (mantissa - 1) / (mantissa + 1)
    series = (z * z).times_plus(2 / 7, 2 / 5).times_plus(z * z, 2 / 3).times_plus(z * z, 2)
    return exponent.times_plus(math.log(2), series * z)


def rough_sqrt(x: Reals) -> Reals:
    """Within 4% for positive x, by halving the exponent. The exact root takes ten times as long."""
    return ((x.bits() >> 1) + (_ONE // 2 - _ROOT_BIAS)).bits()


def exp(x: Reals) -> Reals:
    """Arguments beyond ±700 are taken as ±700."""
    x = x.clip(-700, 700)
    rounded = x * (1 / math.log(2)) + (2.0**52 + 1023)  # Its lowest bits are now the exponent of the result.
    rest = (rounded - (2.0**52 + 1023)).times_plus(-math.log(2), x)
    series = x.constant(1 / math.factorial(7))
    for power in range(6, -1, -1):
        series = series.times_plus(rest, 1 / math.factorial(power))
    return series * (rounded.bits() << 52).bits()
