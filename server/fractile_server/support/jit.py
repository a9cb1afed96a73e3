"""Compiling with numba, through its disk cache wherever that works."""

from collections.abc import Callable
from contextlib import suppress
from pickle import UnpicklingError
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


def compiled(*signatures: Any) -> Callable[[F], F]:
    """A decorator that compiles or loads a function now, for these signatures and no others."""

    def decorate(function: F) -> F:
        kernel = numba.njit(nogil=True, error_model="numpy")(function)
        with suppress(RuntimeError):  # no folder is writable, so each process compiles for itself
            kernel.enable_caching()
        try:
            for signature in signatures:
                kernel.compile(signature)
        except (OSError, EOFError, UnpicklingError):  # a full disk or a damaged cache must not stop a study
            kernel = numba.njit(list(signatures), nogil=True, error_model="numpy")(function)
        kernel.disable_compile()
        return cast(F, kernel)

    return decorate
