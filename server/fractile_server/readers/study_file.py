"""Reading a study file."""

import tomllib
from pathlib import Path

from fractile._shared.text import read_text
from fractile_protocol.errors import StudyError
from fractile_protocol.study import StudySpec, parse_study


def read_study(path: Path) -> StudySpec:
    """The study, with the paths of its meshes made absolute. The meshes themselves are not read."""
    text = read_text(path)
    try:
        study = parse_study(tomllib.loads(text))
    except tomllib.TOMLDecodeError as error:
        odd = {"\u00a0": "non-breaking spaces", "\u201c": "curly quotes", "\u2018": "curly quotes"}
        hint = next(
            (f". It has {what}: use plain ones" for letter, what in odd.items() if letter in text), ""
        )
        raise StudyError(f"{path} is not valid TOML: {error}{hint}") from None
    except StudyError as error:
        raise StudyError("\n".join(f"{path}: {line}" for line in str(error).splitlines())) from None
    fields = dict(study.fields)
    for name, field in fields.items():
        if field.mesh:
            mesh = field.mesh.model_copy(update={"file": str(path.absolute().parent / field.mesh.file)})
            fields[name] = field.model_copy(update={"mesh": mesh})
    return study.model_copy(update={"fields": fields})
