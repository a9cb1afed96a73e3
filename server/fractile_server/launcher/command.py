"""A member's arguments and environment."""

import re
from collections.abc import Collection, Sequence

from fractile_protocol.errors import UsageError, choices
from fractile_server.launcher.design.decimals import exact
from fractile_server.launcher.design.design import Member

_OWN = ("member", "fidelity", "controls")
# {name}, {name:format} or {{name}}. After a $, it is a variable of a script.
_BRACES = re.compile(r"\{(\{[^{}]+\})\}|(?<!\$)\{([^{}]+)\}")


def mentioned(arguments: Sequence[str]) -> list[str]:
    """The names that are in braces."""
    return [match[2].partition(":")[0] for text in arguments for match in _BRACES.finditer(text) if match[2]]


class Command:
    """Arguments with placeholders. Each stays one argument whatever fills it, and no shell sees it."""

    def __init__(self, arguments: Sequence[str], inputs: Collection[str], controls: Collection[str]) -> None:
        for name in inputs:
            if "=" in name or not name.isprintable():
                raise UsageError(f"the input {name!r} cannot be part of a variable's name: rename it")
        for name in controls:
            if "," in name:
                raise UsageError(f"members get their controls separated by commas: rename {name!r}")
        self._arguments, self._inputs = arguments, inputs
        self._names = [*_OWN, *inputs]
        self.arguments(
            Member(0, dict.fromkeys(inputs, 0.5), "high", ())
        )  # mistakes show before anything runs

    def arguments(self, member: Member) -> list[str]:
        own = zip(_OWN, (member.id, member.fidelity, ",".join(member.controls)), strict=True)
        values: dict[str, object] = {**dict(own), **member.inputs}
        return [_BRACES.sub(lambda match: self._fill(match, values), text) for text in self._arguments]

    @staticmethod
    def environment(member: Member) -> dict[str, str]:
        return {
            "FRACTILE_MEMBER": str(member.id),
            "FRACTILE_FIDELITY": member.fidelity,
            "FRACTILE_CONTROLS": ",".join(member.controls),
            **{f"FRACTILE_INPUT_{name}": exact(value) for name, value in member.inputs.items()},
        }

    def _fill(self, match: re.Match[str], values: dict[str, object]) -> str:
        inner = match[2] or match[1][1:-1]
        name, _, spec = (inner, "", "") if inner in values else inner.partition(":")
        if match[1]:
            return match[1] if name in values or name.isidentifier() else match[0]
        if name not in values:
            # In a word it can only be a slip. In a script, braces have other uses.
            alike = name.casefold() in map(str.casefold, self._names)
            if alike or (name.isidentifier() and len(match.string.split()) == 1):
                raise UsageError(
                    f"the command has {match[0]}, but there is no such input. {choices(name, self._names)} "
                    f"Write {{{match[0]}}} for the braces themselves."
                )
            return match[0]
        if name in _OWN and name in self._inputs:
            raise UsageError(f"{{{name}}} may be the launcher's own or the input {name!r}: rename the input")
        value = values[name]
        try:
            return exact(value) if isinstance(value, float) and not spec else format(value, spec)
        except ValueError as error:
            raise UsageError(f"the command has {match[0]}, which cannot be filled: {error}") from None
