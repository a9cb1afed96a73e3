"""Raises the warnings that come with a map."""

import inspect
import warnings
from collections.abc import Mapping
from urllib.parse import unquote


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
