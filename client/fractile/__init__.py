"""Push fields to a Fractile server and read its maps.

>>> with fractile.connect(member=17) as run:                  # doctest: +SKIP
...     run.push("temperature", u, step=3)
>>> fractile.Study().quantiles("temperature", step=3)         # doctest: +SKIP
"""

from typing import TYPE_CHECKING, Any

from fractile._push.run import Run, connect
from fractile_protocol.errors import (
    DeliveryError,
    FractileError,
    RefusedError,
    StateError,
    StudyError,
    UnavailableError,
    UsageError,
)

if TYPE_CHECKING:
    from fractile.study import Study

__all__ = [
    "DeliveryError",
    "FractileError",
    "RefusedError",
    "Run",
    "StateError",
    "Study",
    "StudyError",
    "UnavailableError",
    "UsageError",
    "connect",
]


def __getattr__(name: str) -> Any:
    """Load the query side on first use: every rank of every member imports this package only to push."""
    import importlib

    if name == "Study":
        return importlib.import_module("fractile.study").Study
    if name in ("multifidelity", "robustness"):
        return importlib.import_module(f"fractile.{name}")
    raise AttributeError(f"module 'fractile' has no attribute {name!r}")
