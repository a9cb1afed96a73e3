"""Numbers as spreadsheets write them, with a decimal point or a decimal comma."""

import math
import re
from decimal import Decimal

from fractile_protocol.laws import Value

MARKS = {".": "point", ",": "comma"}
EXACT_INTEGERS = 2**53  # a float holds every whole number up to this

_PLAIN = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"})


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<gap>[{other} '])\d{{3}}(?:(?P=gap)\d{{3}})*"
    fraction = rf"(?:[{mark}]\d*)?"
    # Thousands are never grouped before an exponent. Fortran writes that with a D.
    plain = rf"(?:\d+{fraction}|[{mark}]\d+)(?:[ed][+-]?\d+)?"
    return re.compile(rf"[+-]?(?:{plain}|{grouped}{fraction})", re.ASCII | re.IGNORECASE)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def readings(text: str) -> dict[str, float]:
    """What `text` means under each decimal mark that makes it a finite number.

    A whole number that a float could round, such as a 64-bit seed, is an int.

    >>> readings("1,5"), readings("1.234")
    ({',': 1.5}, {'.': 1.234, ',': 1234.0})
    """
    text = text.translate(_PLAIN)
    found = {}
    for mark, pattern in _PATTERNS.items():
        if match := pattern.fullmatch(text):
            digits = text.replace(match["gap"], "") if match["gap"] else text
            if math.isfinite(value := float(digits.replace(",", ".").lower().replace("d", "e"))):
                whole = (
                    re.fullmatch(r"([+-]?\d+)(?:[.,]0*)?", digits) if abs(value) >= EXACT_INTEGERS else None
                )
                found[mark] = int(Decimal(whole[1])) if whole else value
    return found


def exact(value: Value) -> str:
    """The shortest text that reads back as `value`. A whole number has no point, so `int` reads it too."""
    if isinstance(value, bool):
        return str(value).lower()
    return value if isinstance(value, str) else repr(value).removesuffix(".0")
