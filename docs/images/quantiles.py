"""Draws methods.png, intervals.png and sketch.png, each from a study like the one that opens its page."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import fractile

HERE = Path(__file__).parent
ORDERS = (0.05, 0.25, 0.5, 0.75, 0.95)


def save(axes, name, xlabel, ylabel):
    axes.set(xlabel=xlabel, ylabel=ylabel)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    axes.figure.savefig(HERE / f"{name}.png", dpi=80, bbox_inches="tight")


def new_axes():
    return plt.subplots(figsize=(7, 3.4))[1]


def as_members_come():
    values = np.random.default_rng(0).normal(300, 10, size=600)
    counts, found, bounds = np.arange(10, 601, 5), [], []
    with fractile.serve({"fields": {"u": {"shape": []}}}) as study:
        for member, value in enumerate(values):
            with study.connect(member=member) as run:
                run.push("u", value)
            if member + 1 in counts:
                found.append(study.quantiles("u"))
                bounds.append(study.interval("u", orders=[0.95]))
    found, (lower, upper) = np.array(found), np.array(bounds)[..., 0].T

    axes = new_axes()
    axes.plot(values, ".", color="0.8", markersize=3, label="members, which are dropped")
    stored = [np.quantile(values[:count], ORDERS) for count in counts]
    axes.plot(counts, stored, "k:", linewidth=1)[0].set_label("quantiles if all were stored")
    axes.plot(counts, found, color="C0")[0].set_label("streamed quantiles, 5% to 95%")
    axes.set_ylim(270, 345)
    save(axes, "methods", "members", "temperature (K)")

    axes = new_axes()
    axes.fill_between(counts, lower, np.minimum(upper, 340), alpha=0.25, label="95% interval, open at first")
    axes.plot(counts, found[:, -1], label="streamed 0.95 quantile")
    axes.axhline(300 + 10 * 1.645, color="k", linestyle=":", label="true quantile")
    axes.set_ylim(304, 330)
    save(axes, "intervals", "members", "temperature (K)")


def hot_members_last():
    values = np.sort(np.random.default_rng(0).normal(300, 10, size=400))
    every = np.linspace(0.005, 0.995, 199)
    fields = {"sketched": {"shape": [], "estimator": "sketch"}, "default": {"shape": []}}
    with fractile.serve({"fields": fields}) as study:
        for member, value in enumerate(values):
            with study.connect(member=member) as run:
                for field in fields:
                    run.push(field, value)
        sketched, default = study.quantiles("sketched", orders=every), study.quantiles("default")

    axes = new_axes()
    axes.plot(np.quantile(values, every), every, color="0.8", linewidth=6, label="all 400 members, stored")
    axes.plot(sketched, every, color="C0", label="sketch")
    axes.plot(default, ORDERS, "o", color="C3", label="default estimator")
    save(axes, "sketch", "temperature (K)", "order of the quantile")


if __name__ == "__main__":
    as_members_come()
    hot_members_last()
