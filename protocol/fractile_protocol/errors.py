"""The errors that Fractile raises. Each says whose fault it is and what to do."""

from collections.abc import Iterable


class FractileError(Exception):
    """The base of every error that Fractile raises."""


class UsageError(FractileError, ValueError):
    """The caller passed something that cannot be right. Nothing was changed."""


class StudyError(UsageError):
    """A study file is wrong."""


class RefusedError(FractileError):
    """The other side understood a message and turned it down; `code` is listed in SPEC.md."""

    def __init__(self, reason: str, code: str = "invalid") -> None:
        super().__init__(reason)
        self.code = code


class DivergedError(RefusedError):
    """A member pushed a value outside its field's `valid_range`. That push is not in the maps."""

    def __init__(self, reason: str, code: str = "diverged") -> None:
        super().__init__(reason, code)


class UnavailableError(FractileError):
    """The server, or one of its workers, cannot answer now. Trying again later may work."""


class DeliveryError(FractileError):
    """Some of what a run pushed is not in the maps. Running the member again fills the gaps."""


class StateError(FractileError):
    """A state folder cannot be read or written."""


# Statistics that are spelt like one of ours and are something else, with what to say in place of a guess.
_OTHER_STATISTICS = {
    "median": "The median is the quantile of order 0.5. ",
    "percentile": "A percentile is a quantile: the 95th has order 0.95. ",
    **dict.fromkeys(("mode", "range", "sum", "rms", "stderr", "covariance", "minmax"), ""),
}


def choices(given: object, valid: Iterable[object]) -> str:
    """The end of a message about an unknown name: the nearest valid one, then all of them."""
    import difflib  # only an error pays for it

    names = [str(name) for name in valid]
    if not names:
        return "There are none."
    folded = {name.lower(): name for name in names}
    near = difflib.get_close_matches(str(given).lower(), folded, n=1, cutoff=0.5)
    hint = f"Did you mean {folded[near[0]]!r}? " if near and isinstance(given, str) else ""
    if "mean" in names or "quantiles" in names:
        hint = _OTHER_STATISTICS.get(str(given).lower(), hint)
    shown = names if len(names) <= 20 else [*names[:10], "...", *names[-3:]]
    return f"{hint}Valid: {', '.join(shown)}."
