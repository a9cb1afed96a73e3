"""How robust is the 0.95 quantile of a river's height to the laws of its inputs? (Ketema et al. 2024)

From arrays, with no server:

    python flood.py

In transit, as for a solver whose output is too large to keep:

    fractile serve flood.toml --state flood-state &
    python flood.py --server flood-state/connection.env

Both print the least and greatest perturbed-law indices (PLI) and draw their curves in flood.png.
"""

import argparse
import tomllib
from pathlib import Path

import numpy as np
import xarray
from matplotlib.figure import Figure
from numpy.typing import NDArray

import fractile
from fractile import robustness

Array = NDArray[np.float64]

STUDY = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))
LAWS = {name: robustness.law(table.pop("law"), **table) for name, table in STUDY["inputs"].items()}


def height(inputs: dict[str, Array]) -> Array:
    """The Manning-Strickler formula, for a reach 5,000 m long and 300 m wide."""
    slope = (inputs["Zm"] - inputs["Zv"]) / 5000
    return np.asarray((inputs["Q"] / (300 * inputs["K"] * np.sqrt(slope))) ** 0.6)


def in_transit(server: str, inputs: dict[str, Array]) -> xarray.Dataset:
    for member, value in enumerate(height(inputs)):
        with fractile.connect(server, member, {name: x[member] for name, x in inputs.items()}) as run:
            run.push("height", value)
    with fractile.Study(server) as study:
        return study.robustness("height")


def plot(result: xarray.Dataset, path: Path) -> None:
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for axes, title, prefix in zip(
        panels, ("quantile", "superquantile"), ("", "superquantile_"), strict=True
    ):
        for number, name in enumerate(LAWS):
            for end in ("min", "max"):
                pli, stderr = (result[f"{prefix}pli_{end}{kind}"].sel(input=name) for kind in ("", "_stderr"))
                colour, label = f"C{number}", name if end == "max" else None
                axes.plot(result.delta, pli, "o-", ms=4, color=colour, label=label)
                axes.fill_between(
                    result.delta, pli - 2 * stderr, pli + 2 * stderr, color=colour, alpha=0.2, lw=0
                )
        axes.set(title=f"0.95 {title} of the height", xlabel="Fisher-Rao distance δ")
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("least and greatest PLI, ± 2 stderr")
    panels[0].legend(ncols=4, columnspacing=1)
    figure.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--server", help="the connection.env of a server of flood.toml")
    parser.add_argument("--members", type=int, default=STUDY["members"])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--plot", type=Path, default=Path("flood.png"))
    options = parser.parse_args()

    orders = np.random.default_rng(options.seed).random((options.members, len(LAWS)))
    inputs = {name: law.ppf(u) for (name, law), u in zip(LAWS.items(), orders.T, strict=True)}
    if options.server:
        result = in_transit(options.server, inputs)
    else:
        result = robustness.analyse(height(inputs), inputs, LAWS, **STUDY["robustness"])
    result = result.sel(order=0.95, drop=True)
    print(f"quantile {result.base_quantile:.3f} m, superquantile {result.base_superquantile:.3f} m")
    table = result[["pli_min", "pli_max", "pli_max_stderr", "effective_size", "law_max"]].to_dataframe()
    print(table.round({"pli_min": 3, "pli_max": 3, "pli_max_stderr": 4, "effective_size": 0}).to_string())
    plot(result, options.plot)


if __name__ == "__main__":
    main()
