"""The temperature along a rod, from a fine solver and two cheap ones (after Mycek 2024).

From arrays, with no server:

    python heat.py

In transit:

    fractile serve heat.toml --state heat-state &
    python heat.py --server heat-state/connection.env

A pilot gives a plan for the budget. The study then estimates a field, the temperature at t = 0.5, and a
scalar, its integral. It draws the field's maps and their gain in heat.png.

The coarse solver of the lecture is 35 times cheaper than the fine one. It lacks the short waves, which cancel
in the integral but not at a point, so it is an excellent control for the scalar and a weak one for the field.
The medium solver is 12 times cheaper and has the waves that matter.

The lecture's slides swap the definitions of G and I and omit the factor 2 of the Fourier coefficients. Both
are corrected here, which gives the mean that the slides state, 41.98.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

import fractile
from fractile.multifidelity import Multifidelity, Plan, from_arrays, plan

Array = NDArray[np.float64]

TIME = 0.5
POINTS = np.linspace(0, 1, 100)[1:-1]  # where the field is given; it is 0 at both ends


def draw(rng: np.random.Generator, *shape: int) -> Array:
    """The seven uncertain inputs, on the last axis."""
    low = [-np.pi, -np.pi, -np.pi, 0.001, -1, -1, -1]
    high = [np.pi, np.pi, np.pi, 0.009, 1, 1, 1]
    return rng.uniform(low, high, (*shape, 7))


@dataclass(frozen=True)
class Solver:
    """A sine series cut after `modes` terms, with integrals by the trapezoid rule on `nodes` points."""

    modes: int
    nodes: int

    @property
    def cost(self) -> int:
        return self.modes * self.nodes

    def temperature(self, inputs: Array) -> Array:
        return self._amplitudes(inputs) @ self._sines(POINTS)

    def heat(self, inputs: Array) -> Array:
        grid = np.linspace(0, 1, self.nodes)
        return np.asarray(self._amplitudes(inputs) @ np.trapezoid(self._sines(grid), grid))

    def mean_heat(self) -> float:
        """The exact mean of `heat`, which is linear in G and I: their means are 50 and 49/4."""
        grid = np.linspace(0, 1, self.nodes)
        rates = self._waves**2 * TIME
        decay = (np.exp(-0.001 * rates) - np.exp(-0.009 * rates)) / (0.008 * rates)
        return float(np.array([50, 49 / 4]) @ self._initial() * decay @ np.trapezoid(self._sines(grid), grid))

    @property
    def _waves(self) -> Array:
        return np.pi * np.arange(1, self.modes + 1, dtype=np.float64)

    def _sines(self, x: Array) -> Array:
        return np.sin(self._waves[:, None] * x)

    def _initial(self) -> Array:
        """The Fourier coefficients of the two profiles that make up the initial temperature."""
        x = np.linspace(0, 1, self.nodes)
        first, second, third, ninth, last = (np.sin(k * np.pi * x) for k in (1, 2, 3, 9, 21))
        profiles = np.array([first, second + third + 50 * (ninth + last)])
        return np.asarray(2 * np.trapezoid(profiles[:, None] * self._sines(x), x))

    def _amplitudes(self, inputs: Array) -> Array:
        x1, x2, x3, diffusivity = np.moveaxis(inputs[..., :4], -1, 0)
        g = 50 * np.prod(4 * np.abs(inputs[..., 4:]) - 1, axis=-1)
        i = 3.5 * (np.sin(x1) + 7 * np.sin(x2) ** 2 + 0.1 * x3**4 * np.sin(x1))
        decay = np.exp(-np.multiply.outer(diffusivity, self._waves**2) * TIME)
        return np.asarray(np.stack([g, i], axis=-1) @ self._initial() * decay)


FINE, COARSE = Solver(modes=21, nodes=100), Solver(modes=3, nodes=20)
CONTROLS = {"medium": Solver(modes=9, nodes=20), "coarse": COARSE}


def runs_of(best: Plan) -> dict[str, int]:
    """How many members run each control. The pairs come first, and run them all."""
    return {name: best.pairs + best.extras.get(name, 0) for name in CONTROLS}


def in_transit(server: str, inputs: Array, best: Plan) -> list[Multifidelity]:
    runs = runs_of(best)
    for member, x in enumerate(inputs):
        with fractile.connect(server, member) as run:
            for field, solve in (("temperature", Solver.temperature), ("heat", Solver.heat)):
                controls = {
                    name: solve(solver, x) for name, solver in CONTROLS.items() if member < runs[name]
                }
                run.push(field, solve(FINE, x) if member < best.pairs else None, controls=controls)
    with fractile.Study(server) as study:
        return [study.multifidelity("temperature"), study.multifidelity("heat")]


def in_memory(inputs: Array, best: Plan) -> list[Multifidelity]:
    return [
        from_arrays(
            solve(FINE, inputs[: best.pairs]),
            {name: solve(CONTROLS[name], inputs[:count]) for name, count in runs_of(best).items()},
        )
        for solve in (Solver.temperature, Solver.heat)
    ]


def plot(temperature: Multifidelity, path: Path) -> None:
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    band, gain = figure.subplots(1, 2, width_ratios=[3, 2])
    mean, quantiles = temperature.mean(), temperature.quantiles()
    band.fill_between(
        POINTS, *temperature.mean(coefficients={}).interval(), color="0.8", lw=0, label="fine runs alone"
    )
    band.fill_between(POINTS, *mean.interval(), color="C0", lw=0, label="with the cheap runs")
    band.set(title="95% interval of the mean temperature", xlabel="x", xmargin=0)
    band.legend(ncols=2, loc="lower center")
    band.set_ylim(bottom=1.4 * band.get_ylim()[0])
    gain.plot(POINTS, mean.gain, label="mean")
    gain.plot(POINTS, quantiles.gain[temperature.orders.index(0.5)], label="median")
    gain.set(title="Gain: the ratio of the variances", xlabel="x", xmargin=0, ylim=(0, 1.3 * mean.gain.max()))
    gain.legend(ncols=2, loc="upper center")
    figure.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--server", help="the connection.env of a server of heat.toml")
    parser.add_argument("--budget", type=float, default=500, help="in runs of the fine solver")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--plot", type=Path, default=Path("heat.png"))
    options = parser.parse_args()
    rng = np.random.default_rng(options.seed)

    trial = draw(rng, 50)
    pilot = from_arrays(
        FINE.temperature(trial), {name: one.temperature(trial) for name, one in CONTROLS.items()}
    )
    costs = {name: solver.cost / FINE.cost for name, solver in CONTROLS.items()}
    best = plan(pilot, costs, budget=options.budget, min_pairs=int(options.budget / 5))
    print(
        f"plan: {best.pairs} pairs and extra runs {best.extras}, for a gain of {best.gain:.1f} at equal cost"
    )

    inputs = draw(rng, max(runs_of(best).values()))
    temperature, heat = (
        in_transit(options.server, inputs, best) if options.server else in_memory(inputs, best)
    )
    print(f"mean heat: exactly {FINE.mean_heat():.3f}")
    for label, estimate in (
        ("fine runs alone", heat.mean(coefficients={})),
        ("with the cheap runs", heat.mean()),
        (
            "with their exact means",
            heat.mean(known={name: one.mean_heat() for name, one in CONTROLS.items()}),
        ),
    ):
        print(f"  {label:24}{estimate.value:8.3f} ± {estimate.stderr:.3f}")

    print("temperature: the median gain along the rod, over the same fine runs alone")
    for name in ("mean", "variance", "quantiles"):
        print(f"  {name:24}{np.median(getattr(temperature, name)().gain):8.1f}")
    plot(temperature, options.plot)


if __name__ == "__main__":
    main()
