"""The multifidelity estimates of a field that has controls, as variables."""

from collections.abc import Iterator, Sequence

import numpy as np

from fractile._results.variables import FieldReader, Ids, Source, order_axis
from fractile._shared.geometry import Floats
from fractile_protocol.errors import RefusedError
from fractile_protocol.maps import MAPS
from fractile_protocol.units import difference_units


def multifidelity_sources(reader: FieldReader) -> Iterator[Source]:
    field = reader.spec
    if not field.controls:
        return
    from fractile.multifidelity import Multifidelity
    from fractile.multifidelity.summary import Layout

    rows = reader.info["fields"][reader.name]["multifidelity"]
    if tuple(rows) != Layout(len(field.controls), field.quantiles).rows:
        raise RefusedError(f"the server runs Fractile {reader.info['release']}: use the same here", "version")
    variables = []
    for spec in (MAPS["mean"], MAPS["variance"], MAPS["quantiles"]):
        label, title = f"multifidelity_{spec.name}", f"multifidelity {spec.title}"
        axes, units = (order_axis(field.quantiles),) if spec.axes else (), reader.units(spec)
        variables += [
            reader.variable(label, title, axes, units, controls=", ".join(field.controls)),
            reader.variable(
                f"{label}_stderr", f"standard error of the {title}", axes, difference_units(units)
            ),
            reader.variable(f"{label}_gain", f"variance reduction factor of the {title}", axes, "1"),
        ]
    reasons: list[dict[str, None]] = [{}, {}, {}]

    def read(steps: Sequence[int], cells: Ids | None) -> list[Floats]:
        size = field.cells if cells is None else len(cells)
        arrays = [np.empty((*variable.sizes, len(steps), size)) for variable in variables]
        for place, part in reader.parts("multifidelity", len(rows), steps, cells, set(steps)):
            summary = Multifidelity(part, field.controls, field.quantiles)
            for index, found in enumerate((summary.mean(), summary.variance(), summary.quantiles())):
                for offset, values in enumerate((found.value, found.stderr, found.gain)):
                    arrays[3 * index + offset][..., *place] = values
                reasons[index] |= dict.fromkeys(found.reasons)
                if reasons[index]:
                    variables[3 * index].attrs["comment"] = "\n".join(["In some cells:", *reasons[index]])
        return arrays

    yield Source(variables, read, field.steps)
