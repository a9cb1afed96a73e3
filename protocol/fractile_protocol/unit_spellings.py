"""Whether two labels name the same units. Nothing here converts values."""

import re
from collections import Counter
from functools import lru_cache

_SPELLINGS = {
    "m": "meter meters metre metres",
    "km": "kilometer kilometers kilometre kilometres",
    "cm": "centimeter centimeters centimetre centimetres",
    "mm": "millimeter millimeters millimetre millimetres",
    "s": "sec secs second seconds",
    "min": "minute minutes",
    "h": "hr hrs hour hours",
    "d": "day days",
    "yr": "year years",
    "kg": "kilogram kilograms",
    "g": "gram grams",
    "K": "kelvin kelvins degk deg_k degreek degree_k degreesk degrees_k",
    "degC": "celsius °c degc deg_c degreec degree_c degreesc degrees_c degree_celsius degrees_celsius",
    "degF": "fahrenheit °f degf deg_f degree_f degrees_f degree_fahrenheit degrees_fahrenheit",
    "Pa": "pascal pascals",
    "hPa": "mbar millibar millibars hectopascal hectopascals",
    "W": "watt watts",
    "J": "joule joules",
    "N": "newton newtons",
    "%": "percent",
    "rad": "radian radians",
    "degree": "° deg degrees",
    "degrees_north": "degree_north degree_n degrees_n degreen degreesn",
    "degrees_east": "degree_east degree_e degrees_e degreee degreese",
}
_SYMBOLS = {word: symbol for symbol, words in _SPELLINGS.items() for word in words.split()}
_PLAIN = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻·μ", "0123456789-.µ")
_FACTOR = re.compile(r"\s*(/?)\s*(?:([^\W\d]+|°\w?|%)(?:\^|\*\*)?([-+]?\d+)?|1(?![\d.e]))\s*[.*]?")
_DEGREES = re.compile(r"\b(deg|degrees?) +(c|k|f|celsius|fahrenheit|north|east)\b", re.IGNORECASE)
_ORIGIN = re.compile(
    r"(\d+)-(\d+)-(\d+)(?:[ T]+(\d+)(?::(\d+)(?::(\d+(?:\.\d*)?))?)?)? *(?:Z|UTC|[-+]0+(?::00)?)?"
)


def same_units(one: str, other: str) -> bool:
    """Whether two labels are spellings of the same units. An empty label agrees with any other.

    >>> same_units("m/s", "metres s**-1"), same_units("K", "degC")
    (True, False)
    """
    return not one.strip() or not other.strip() or _canonical(one) == _canonical(other)


def time_origin(units: str) -> tuple[str, tuple[float, ...]] | None:
    """The unit and the date of a label such as "days since 2000-1-1", or None for any other label.

    >>> time_origin("hours since 1970-01-01T06:00Z")
    ('h', (1970.0, 1.0, 1.0, 6.0, 0.0, 0.0))
    """
    unit, _, date = (part.strip() for part in units.partition(" since "))
    found = _ORIGIN.fullmatch(date)
    return found and (_SYMBOLS.get(unit.lower(), unit), tuple(float(part or 0) for part in found.groups()))


@lru_cache(256)
def _canonical(units: str) -> object:
    """The power of each symbol, or the label itself if it is not a product of powers."""
    if origin := time_origin(units):
        return origin
    text = _DEGREES.sub(r"\1_\2", units.strip().translate(_PLAIN))
    if text.lower() in ("-", "dimensionless", "unitless"):
        text = "1"
    # A divisor in brackets, as in W/(m2 K), divides by each of its factors.
    text = re.sub(
        r"/\s*\(([^()/]*)\)", lambda group: "/" + re.sub(r"\s+|\.|(?<!\*)\*(?!\*)", "/", group[1]), text
    )
    powers: Counter[str] = Counter()
    at = 0
    while at < len(text):
        factor = _FACTOR.match(text, at)
        if factor is None:
            return " ".join(text.split())
        divides, word, power = factor.groups()
        if word:
            powers[_SYMBOLS.get(word.lower(), word)] += int(power or 1) * (-1 if divides else 1)
        at = factor.end()
    return frozenset(item for item in powers.items() if item[1])
