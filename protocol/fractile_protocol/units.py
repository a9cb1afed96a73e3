"""Units as text: those of a map, and how they are printed."""

import re

# A digit is a power only after one of these symbols. That of "ppm CO2" or "Bq H-3" is part of a name.
_SYMBOL = r"(?:[GMkhdcmuµμn]?(?:m|g|s|L|l|mol|Pa|J|W|Hz|Bq|Gy|Sv)|K|h|d|ha|min|day|yr|year|rad|sr)"
_BARE_POWER = re.compile(rf"(?<![^\s(/.*·])({_SYMBOL})(-?[1-9])(?![^\s)/.*·])(?!\.\d)")
_MARKED_POWER = re.compile(r"(?:\^|\*\*)(-?\d+)(?!\w|\.\d)")
_ONE_SYMBOL_RAISED = re.compile(r"^\(([^\W\d]+)\)(?=\^)")
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def difference_units(units: str) -> str:
    """The units of a difference between two values. A difference of dates is a duration.

    >>> difference_units("days since 2000-01-01")
    'days'
    """
    return units.partition(" since ")[0]


def raised_units(units: str, power: int) -> str:
    """Units to a power, as UDUNITS reads them.

    >>> raised_units("m s-1", 2), raised_units("m s-1", 0)
    ('(m s-1)^2', '')
    """
    if power == 0 or not units:
        return ""
    return units if power == 1 else f"({difference_units(units)})^{power}"


def typeset(units: str) -> str:
    """Units as plots and the dashboard print them.

    >>> typeset("mg m-3"), typeset("(K)^2"), typeset("Bq H-3")
    ('mg m⁻³', 'K²', 'Bq H-3')
    """
    units = _ONE_SYMBOL_RAISED.sub(r"\1", units)
    units = _MARKED_POWER.sub(lambda found: found[1].translate(_SUPERSCRIPTS), units)
    return _BARE_POWER.sub(lambda found: found[1] + found[2].translate(_SUPERSCRIPTS), units)
