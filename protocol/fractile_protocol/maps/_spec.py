"""The record that describes one kind of map."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from fractile_protocol.units import difference_units, raised_units


@dataclass(frozen=True)
class MapSpec:
    """What a map is called, how it is laid out and labelled, and how it follows from others if it does.

    Attributes:
        name: As in study files, routes and the names of exported variables.
        title: In words, to stand in the middle of a sentence.
        power: Of the field's units. It is 0 for a pure number.
        spread: Whether it measures differences between values. A spread of dates is a duration.
        axes: Its own axes, which come before the field's, such as "order" or "threshold".
        convention: The definition, where several are in use.
        cell_method: Its name among the cell methods of the CF conventions.
        optional: Whether a study file may list it in a field's `statistics`.
        overflows: Whether an infinite value means that the map's sums overflowed.
        bank: The part of a field's state that it is read from. The views have the maps of "plain" too.
        needs: For a derived map, the stored maps that it is worked out from.
        formula: For a derived map, a function of one array for each of `needs`.
    """

    name: str
    title: str
    power: int = 1
    spread: bool = False
    axes: tuple[str, ...] = ()
    convention: str | None = None
    cell_method: str | None = None
    optional: bool = False
    overflows: bool = False
    bank: str = "plain"
    needs: tuple[str, ...] = ()
    formula: Callable[..., Any] | None = None

    def units(self, field_units: str) -> str:
        """Its units for a field in `field_units`. A pure number has none."""
        return raised_units(difference_units(field_units) if self.spread else field_units, self.power)

    def overflow_warning(self, field: str) -> str:
        """What to tell the reader of this map when it has overflowed."""
        return (
            f"the values of {field!r} are so large that its {self.title} overflowed, and is infinite in some "
            "cells: a member has probably diverged"
        )
