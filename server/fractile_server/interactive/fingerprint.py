"""A digest of a Python function that is the same each time Python starts, unless the function changes.

A pickle would not do: it holds file names and line numbers, which differ each time a notebook is run.
"""

import dis
import functools
import hashlib
import site
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

_LIBRARIES = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())


def fingerprint(function: object) -> str:
    """It covers the code, and the functions and data that the code names. A library counts by its name."""
    digest = hashlib.sha256()
    pending: list[Any] = [function]
    visited: dict[int, object] = {}  # the objects are kept, so that no id is used twice
    while pending:
        value = pending.pop()
        if isinstance(value, bytes):
            digest.update(value)
        elif value is None or isinstance(value, str | int | float | complex | range | Path | np.generic):
            digest.update(f"{value!r},".encode(errors="replace"))
        elif isinstance(value, tuple):  # equal ones may or may not be one object
            pending += value
        elif id(value) not in visited:
            visited[id(value)] = value
            pending += [type(value).__name__, *_parts(value)]
    return digest.hexdigest()


def _parts(value: Any) -> Iterator[Any]:
    """What `value` is made of."""
    if isinstance(value, list):
        yield from value
    elif isinstance(value, dict):
        yield from value.items()
    elif isinstance(value, set | frozenset):
        yield from sorted(repr(item) for item in value if isinstance(item, str | int | float))
    elif isinstance(value, CodeType):
        yield from (value.co_code, value.co_names, value.co_varnames, value.co_consts)
    elif isinstance(value, functools.partial):
        yield from (value.func, value.args, value.keywords)
    elif isinstance(value, MethodType):
        yield from (value.__func__, value.__self__)
    elif isinstance(value, ModuleType):
        yield value.__name__
        if _is_users(value.__name__):
            with suppress(OSError, TypeError, AttributeError):
                yield Path(value.__file__).read_bytes()  # type: ignore[arg-type]
    elif isinstance(value, FunctionType | type):
        yield from _definition(value)
    elif hasattr(type(value), "__array__"):
        with suppress(Exception):  # a lazy or sparse array may refuse
            array = np.asarray(value)
            yield from (array.shape, array.tolist() if array.dtype.hasobject else array.tobytes())
    elif _is_users(type(value).__module__):
        yield from (type(value), getattr(value, "__dict__", None))
    elif hasattr(value, "__dict__"):  # such as a function under a library's decorator, or a frozen law
        yield from (vars(value).get(name) for name in ("__wrapped__", "pyfunc", "args", "kwds"))
    elif " at 0x" not in (text := repr(value)):  # such as a date; an address would differ each time
        yield text


def _definition(value: FunctionType | type) -> Iterator[Any]:
    if not _is_users(value.__module__):
        yield value.__qualname__
    elif isinstance(value, type):
        own = {name: item for name, item in vars(value).items() if callable(item) or not name.startswith("_")}
        yield from (*own.items(), *value.__bases__)
    else:
        yield from (value.__code__, value.__defaults__, value.__kwdefaults__)
        for cell in value.__closure__ or ():
            with suppress(ValueError):  # it is still empty
                yield cell.cell_contents
        yield from (value.__globals__.get(name) for name in _global_names(value.__code__))


def _global_names(code: CodeType) -> Iterator[str]:
    yield from (each.argval for each in dis.get_instructions(code) if each.opname == "LOAD_GLOBAL")
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _global_names(constant)


def _is_users(module: str | None) -> bool:
    """Whether a module is the user's own, unlike those of Python and of installed packages."""
    if module in (None, "__main__") or module not in sys.modules:
        return True
    file = getattr(sys.modules[module], "__file__", None)
    return isinstance(file, str) and not file.startswith(_LIBRARIES)
