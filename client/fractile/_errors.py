"""The errors that only the Python package raises."""

from typing import Any

from fractile_protocol.errors import FractileError


class ModelError(FractileError):
    """A model that `propagate` ran has failed. The message has the member's inputs and the traceback.

    The model's own exception is the `__cause__`, if it could be carried from its process.

    Attributes:
        member: The member's id.
        inputs: Its inputs, so that `model(**error.inputs)` fails again under a debugger.
        study: The `Study` of the members that were done by then. None if the very first run failed.
    """

    def __init__(self, message: str, member: int = 0, inputs: dict[str, Any] | None = None) -> None:
        super().__init__(message)
        self.member, self.inputs = member, inputs or {}
        self.study: Any = None
