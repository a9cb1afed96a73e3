"""What files have said about a field: its units, the names of its axes, its coordinates and its times.

The study keeps these. Later files are compared with them, and exports carry the coordinates.
"""

import io
import json
from dataclasses import dataclass, field, fields
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

STUDY = "the study"  # the origin of the labels that its file declares


@dataclass(frozen=True, eq=False)
class Coordinate:
    """Numbers or texts that label the positions along some axes."""

    name: str
    axes: tuple[int, ...]  # rising; none for a single level or time
    values: NDArray[Any]  # float64 or text, with one dimension for each of `axes`
    units: str = ""
    calendar: str = ""
    role: str = ""  # see `axis_roles`
    primary: bool = False  # whether it is the coordinate that its axis is named after
    origin: str = ""  # the file that it came from, for messages

    @property
    def is_text(self) -> bool:
        return self.values.dtype.kind == "U"

    @property
    def is_dated(self) -> bool:
        return " since " in self.units


@dataclass
class Labels:
    """The labels of one field. Axes are numbered as in the field's `array_shape`."""

    variable: str = ""
    units: str = ""
    units_origin: str = ""
    dims: list[str] = field(default_factory=list)  # "" for an axis that no file has named
    roles: list[str] = field(default_factory=list)
    coordinates: list[Coordinate] = field(default_factory=list)
    times: Coordinate | None = None  # one for each step, or NaN
    step_names: list[str] = field(default_factory=list)  # where steps are labelled by text, such as seasons
    mixed: list[str] = field(default_factory=list)  # coordinates, or "time", on which pooled files differ

    def encode(self) -> bytes:
        """An .npz archive. The same labels always give the same bytes."""
        held = [*self.coordinates, *filter(None, [self.times])]
        header = _plain(self, "coordinates") | {
            "times": self.times is not None,
            "coordinates": [_plain(each, "values") for each in held],
        }
        file = io.BytesIO()
        np.savez(file, np.array(json.dumps(header)), *(each.values for each in held))
        return file.getvalue()

    @classmethod
    def decode(cls, data: bytes) -> Self:
        """The inverse of `encode`. No bytes stand for no labels."""
        if not data:
            return cls()
        with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
            header = json.loads(str(arrays["arr_0"]))
            held = [
                Coordinate(**each | {"axes": tuple(each["axes"]), "values": arrays[f"arr_{number}"]})
                for number, each in enumerate(header["coordinates"], 1)
            ]
        times = held.pop() if header["times"] else None
        return cls(**header | {"coordinates": held, "times": times})


def _plain(record: Coordinate | Labels, left_out: str) -> dict[str, Any]:
    return {each.name: getattr(record, each.name) for each in fields(record) if each.name != left_out}
