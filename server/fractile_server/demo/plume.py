"""A pollutant plume: 2-D advection and diffusion from a stack, by explicit finite volumes.

The wind's speed and direction, the turbulent diffusivity, the rate of release and the pollution that is in
the air already are uncertain. In perfectly clean air, a few members would make up all the variance at the
plume's edge, and 300 members could not give Sobol' indices there.
"""

import math
from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import NDArray

import fractile

SHAPE = (80, 160)
SPACING = 25.0  # m
STEPS = 10
INTERVAL = 100.0  # s between outputs
STACK = (40, 12)
# The demo keeps the raw values of these cells, to check the streamed quantiles against exact ones.
PROBES = (40, 30), (40, 70), (46, 50), (32, 90)
_MIXING_HEIGHT = 100.0  # m

STUDY = f"""\
name = "plume"
members = {{members}}

[fields.concentration]
shape = {list(SHAPE)}
dims = ["y", "x"]
units = "mg m-3"
steps = {STEPS}
thresholds = [1.0]

[fields.concentration.coordinates.x]    # downwind of the stack
start = {-SPACING * STACK[1]}
stop = {SPACING * (SHAPE[1] - 1 - STACK[1])}
units = "m"

[fields.concentration.coordinates.y]
start = {-SPACING * STACK[0]}
stop = {SPACING * (SHAPE[0] - 1 - STACK[0])}
units = "m"

[fields.concentration.times]
start = {INTERVAL}
stop = {INTERVAL * STEPS}
units = "s"

[inputs.speed]          # m/s
law = "uniform"
bounds = [2.5, 3.5]

[inputs.direction]      # degrees from the x axis
law = "uniform"
bounds = [-11.0, 11.0]

[inputs.diffusivity]    # m2/s
law = "uniform"
bounds = [30.0, 60.0]

[inputs.release]        # g/s
law = "loguniform"
bounds = [140.0, 280.0]

[inputs.background]     # mg/m3
law = "uniform"
bounds = [0.1, 0.3]

[sensitivity]           # which input drives each cell
steps = {list(range(1, STEPS, 2))}
"""


def solve(inputs: Mapping[str, float]) -> Iterator[NDArray[np.float64]]:
    """The concentration at each output step."""
    angle = math.radians(inputs["direction"])
    along, across = (inputs["speed"] * part / SPACING for part in (math.cos(angle), math.sin(angle)))
    mixing = inputs["diffusivity"] / SPACING**2
    outflow = along + abs(across) + 4 * mixing  # the share of a cell's content that leaves in a second
    # The concentration stays positive as long as less than all of it leaves in one time step.
    substeps = math.ceil(INTERVAL * outflow / 0.9)
    dt = INTERVAL / substeps
    source = 1000 * inputs["release"] * dt / (SPACING**2 * _MIXING_HEIGHT)
    padded = np.zeros((SHAPE[0] + 2, SHAPE[1] + 2))  # the stack's part alone, which is 0 on the border
    inner = padded[1:-1, 1:-1]
    for _ in range(STEPS):
        for _ in range(substeps):
            inner[...] = (
                (1 - dt * outflow) * inner
                + dt * (mixing + along) * padded[1:-1, :-2]
                + dt * mixing * padded[1:-1, 2:]
                + dt * (mixing + max(across, 0)) * padded[:-2, 1:-1]
                + dt * (mixing + max(-across, 0)) * padded[2:, 1:-1]
            )
            inner[STACK] += source
        yield inner + inputs.get("background", 0.0)


def run_member(server: str, member: int, inputs: dict[str, float]) -> list[float]:
    """Run one simulation and push it. Returns its last values at the probes."""
    with fractile.connect(server, member, inputs) as run:
        for step, concentration in enumerate(solve(inputs)):
            run.push("concentration", concentration, step=step)
    return [concentration[probe] for probe in PROBES]
