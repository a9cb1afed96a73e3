"""Where a field is found among the files that a member writes."""

from pathlib import PurePosixPath
from typing import Annotated

from pydantic import Field, field_validator, model_validator

from fractile_protocol.schema import Distinct, Number, Table

Text = Annotated[str, Field(strict=True, min_length=1)]


class SourceSpec(Table):
    """A field's `source`. Bare text stands for `files`."""

    files: Text  # a name or a pattern, from the member's folder
    variable: Annotated[tuple[Text, ...], Distinct] = ()  # several are stacked along a last axis
    step_dim: Text | None = None  # the file's axis of steps, by name or number
    dims: Annotated[tuple[Text, ...], Distinct] | None = (
        None  # the file's axes of cells, in the field's order
    )
    fill_value: Number | None = None

    @model_validator(mode="before")
    @classmethod
    def _bare_pattern(cls, data: object) -> object:
        if not isinstance(data, str | dict | cls):
            raise ValueError('give a file name, or a table such as { files = "flow_*.vtu", variable = "U" }')
        return {"files": data} if isinstance(data, str) else data

    @field_validator("variable", mode="before")
    @classmethod
    def _one_name(cls, names: object) -> object:
        return (names,) if isinstance(names, str) else names

    @field_validator("files")
    @classmethod
    def _inside_the_folder(cls, pattern: str) -> str:
        path = PurePosixPath(pattern)
        if path.is_absolute() or ".." in path.parts or not path.parts or "\0" in pattern:
            raise ValueError(f"{pattern!r} is not inside the member's folder: give a path that starts there")
        return pattern
