"""What the `fractile` distribution adds to `fractile-client`.

Reading a state folder, starting a server and drawing figures all need the server's package. This package
does not import that one: the server registers those functions as entry points.
"""

import importlib
from collections.abc import Callable
from types import ModuleType
from typing import Any

from fractile_protocol.errors import UsageError


class NotInstalledError(UsageError, ImportError):
    """Only `fractile-client` is installed, and the caller asked for more than pushing."""

    def __init__(self, what: str) -> None:
        super().__init__(
            f"{what} needs the whole of Fractile, and fractile-client can only push: pip install fractile"
        )


def import_module(name: str, what: str) -> ModuleType:
    """A module of this package that needs more libraries than `fractile-client` installs."""
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        raise NotInstalledError(f"{what} cannot import {error.name}. It") from error


def load(group: str, name: str, what: str) -> Callable[..., Any]:
    """The server's function `name` of an entry point group. `what` is how an error speaks of it."""
    from importlib.metadata import entry_points

    for entry in entry_points(group=group, name=name):
        function: Callable[..., Any] = entry.load()
        return function
    raise NotInstalledError(what)
