"""Conditional quantiles of a stochastic code, whose output is random even when its inputs are fixed.

A particle drifts with the groundwater and disperses at random. When does it pass each of four wells, given
the speed of the water? Every member has another speed, and no run is repeated.

    fractile serve stochastic.toml --state stochastic-state &
    python stochastic.py stochastic-state/connection.env
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy import stats

import fractile

WELLS = np.array([10.0, 20.0, 30.0, 40.0])  # distances from the source, m
DISPERSION = 0.5  # m²/day


def simulate(speed: float, rng: np.random.Generator) -> NDArray[np.float64]:
    """The day of first passage at each well. That of a drifting Brownian motion follows Wald's law."""
    legs = np.diff(WELLS, prepend=0.0)
    return np.cumsum(rng.wald(legs / speed, legs**2 / (2 * DISPERSION)))


def exact(speed: float, order: float) -> NDArray[np.float64]:
    shape = WELLS**2 / (2 * DISPERSION)
    return np.asarray(stats.invgauss.ppf(order, WELLS / speed / shape, scale=shape))


def plot(study: fractile.Study, path: Path) -> None:
    """The last well: some members, the exact quantile at each speed, and what the three views found."""
    figure = Figure(figsize=(6.5, 3.4), layout="constrained")
    axes, speeds, rng = figure.subplots(), np.linspace(0.5, 2.5, 800), np.random.default_rng(0)
    axes.plot(speeds, [simulate(speed, rng)[-1] for speed in speeds], ".", ms=3, color="0.75", label="runs")
    axes.plot(
        speeds, [exact(speed, 0.9)[-1] for speed in speeds], color="k", lw=1, label="exact 0.9 quantile"
    )
    views = study.info()["views"]
    found = [study.quantiles("arrival", orders=0.9, view=view["name"])[0, -1] for view in views]
    axes.plot([view["at"]["speed"] for view in views], found, "o", color="C1", label="conditional views")
    axes.set(xlabel="speed of the water (m/day)", ylabel="day of arrival at 40 m", xmargin=0)
    axes.legend()
    figure.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("server", help="the connection.env of a server of stochastic.toml")
    parser.add_argument("--members", type=int, default=5000)
    parser.add_argument("--plot", type=Path, help="a file for a picture of the result")
    options = parser.parse_args()

    for member in range(options.members):
        rng = np.random.default_rng(member)  # a rerun gives the same inputs and the same output
        speed = rng.uniform(0.5, 2.5)
        with fractile.connect(options.server, member, {"speed": speed}) as run:
            run.push("arrival", simulate(speed, rng))

    np.set_printoptions(precision=1, floatmode="fixed")
    with fractile.Study(options.server) as study:
        print(f"0.9 quantile of the day of arrival at {WELLS} m")
        print(f"any speed: {study.quantiles('arrival', orders=0.9)[0]}")
        for view in study.info()["views"]:
            speed = view["at"]["speed"]
            estimate = study.quantiles("arrival", orders=0.9, view=view["name"])[0]
            accepted = study.statistic("arrival", "count", view=view["name"])[0]
            print(f"{speed} m/day: {estimate} from {accepted:.0f} members; exact {exact(speed, 0.9)}")
        if options.plot:
            plot(study, options.plot)


if __name__ == "__main__":
    main()
