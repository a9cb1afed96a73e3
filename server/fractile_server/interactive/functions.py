"""Carries the model and its controls to other processes, with closures and a notebook's own definitions."""

import inspect
import io
import marshal
import pickle
import random
import sys
import threading
from collections.abc import Callable, Collection, Mapping
from types import CodeType
from typing import Any

import cloudpickle
import numpy as np

from fractile_protocol.errors import UsageError
from fractile_server.interactive.fingerprint import Variable, module_variables, variable_digest

MODEL = ""  # the model's key among the functions; a control's name is never empty

Function = Callable[..., Any]

_unpacking = threading.local()


def title(name: str) -> str:
    return "the model" if name == MODEL else f"the control {name!r}"


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Notes the random generators that the functions hold."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.generators: list[object] = []

    def reducer_override(self, value: object) -> Any:
        if isinstance(value, CodeType):  # cloudpickle would drop the file's name, which tracebacks need
            return marshal.loads, (marshal.dumps(value),)
        if isinstance(value, np.random.BitGenerator | np.random.RandomState) or type(value) is random.Random:
            self.generators.append(value)
        return super().reducer_override(value)


def pack(functions: Mapping[str, Function], inputs: Collection[str], seed: int) -> bytes:
    """Check that each function takes the inputs, and pickle them all for `Functions`."""
    wants_id = {name for name, function in functions.items() if _takes_member(name, function, inputs)}
    variables = {variable: variable_digest(variable) for variable in module_variables(dict(functions))}
    file = io.BytesIO()
    pickler = _Pickler(file)
    try:
        pickler.dump((dict(functions), wants_id, seed, variables))
        pickler.dump(list(pickler.generators))  # these are references into the first pickle
    except Exception as error:
        raise UsageError(
            f"the model cannot be sent to other processes: {error}. Open files, locks and connections "
            "inside the function, not around it."
        ) from error
    return file.getvalue()


def refuse_during_import() -> None:
    """Each process would start processes of its own, without end, if importing the model ran the study."""
    if getattr(_unpacking, "active", False):
        raise UsageError(
            "propagate is called when the model's module is imported, and each process imports that module: "
            'put the call in a function, or under `if __name__ == "__main__":`'
        )


def _takes_member(name: str, function: Function, inputs: Collection[str]) -> bool:
    """Whether `function` asks for the member's id. Raises UsageError if it cannot take the inputs."""
    if not callable(function):
        raise UsageError(f"{title(name)} should be a function of the inputs, not {type(function).__name__}")
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # some compiled functions have none
        return False
    wanted = "member" in signature.parameters and "member" not in inputs
    try:
        signature.bind(**dict.fromkeys([*inputs, *["member"] * wanted]))
    except TypeError as error:
        raise UsageError(
            f"{title(name)} takes {signature}, and is called with the inputs by name "
            f"({', '.join(inputs) or 'there are none'}): {error}"
        ) from None
    return wanted


class Functions:
    """What `pack` made, where members run. Only in its `own_process` does it seed the global generators.

    Attributes:
        differing: The variables of the user's modules that have other values here than in the caller.
    """

    def __init__(self, packed: bytes, own_process: bool) -> None:
        unpickler = pickle.Unpickler(io.BytesIO(packed))
        _unpacking.active = True
        try:
            self._functions, self._wants_id, self._seed, digests = unpickler.load()
        finally:
            _unpacking.active = False
        self._generators, self._own_process = unpickler.load(), own_process
        imported = [variable for variable in digests if variable[0] in sys.modules]
        self.differing = tuple(
            f"{module}.{name}"
            for module, name in imported
            if not name.startswith("_") and variable_digest((module, name)) != digests[module, name]
        )
        if own_process:
            self._generators += [each for variable in imported for each in _generators_in(variable)]

    def seed(self, member: int) -> None:
        """Give the member random numbers of its own, which are the same in a rerun.

        Each process has a copy of a generator that the model holds. Left alone, all would repeat one stream.
        """
        if self._own_process:
            random.seed(f"{self._seed} {member}")
            np.random.seed([member, *divmod(self._seed % 2**64, 2**32)])
        for index, generator in enumerate(self._generators):
            if isinstance(generator, random.Random):
                generator.seed(f"{self._seed} {member} {index}")
            elif isinstance(generator, np.random.RandomState):  # it keeps a spare normal value
                generator.set_state({**generator.get_state(legacy=False), "has_gauss": 0})
            else:
                sequence = np.random.SeedSequence(self._seed, spawn_key=(member, index))
                generator.state = type(generator)(sequence).state

    def call(self, name: str, member: int, inputs: Mapping[str, Any]) -> Any:
        return self._functions[name](**inputs, **({"member": member} if name in self._wants_id else {}))


def _generators_in(variable: Variable) -> list[object]:
    module, name = variable
    value = vars(sys.modules[module]).get(name)
    if isinstance(value, np.random.Generator):
        return [value.bit_generator]
    if isinstance(value, np.random.RandomState):
        return [value._bit_generator, value]
    return [value] if type(value) is random.Random else []
