"""Chooses the study's warnings that bear on a map, and raises those that come with one."""

import inspect
import warnings
from collections.abc import Iterable, Mapping
from urllib.parse import unquote


def bearing_on(lines: Iterable[str], fields: Iterable[str], field: str, groups: Iterable[str]) -> list[str]:
    """The warnings that are neither about another of the `fields` nor about one of the `groups`.

    A group is a table of the study file that starts its own warnings, such as "sensitivity". Warnings about
    the study as a whole, such as that of diverged members, bear on every map.
    """
    elsewhere = (
        *(f"the values of {name!r} " for name in fields if name != field),
        *(f"{group}:" for group in groups),
    )
    return [line for line in lines if not line.startswith(elsewhere)]


def raise_warnings(headers: Mapping[str, str]) -> None:
    """Warn of each reason to doubt the map in a response, at the line of the caller's own code."""
    for line in headers.get("Fractile-Warnings", "").split(","):
        if line:
            warnings.warn(unquote(line.strip()), stacklevel=_callers_level())


def _callers_level() -> int:
    level, frame = 0, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "fractile":
        level, frame = level + 1, frame.f_back
    return level
