"""Fan charts, and the curves of perturbed-law indices."""

from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from fractile._shared.geometry import Floats
from fractile_protocol.errors import UsageError, choices
from fractile_server.results.plots.frame import panels, plain_log_ticks
from fractile_server.results.plots.subject import Subject, labelled, measured, percent

_DECADES = 5  # of a log scale at most, unless limits are given
_INK, _MEAN = "#08306b", "#d95f02"
_LINES = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")  # of Okabe and Ito


def draw_fan(subject: Subject) -> Figure:
    """Along the one dim that is left; for a cell, over the steps; for a cell at a step, over the orders."""
    request, geometry, free = subject.request, subject.geometry, subject.selection.free
    series = not free and request.step is None and len(subject.steps) > 1
    figure, (panel,) = panels(subject.heading(series), 1, 1, (8.0, 3.6))
    if free:
        dim = geometry.dims[free[0]]
        along, label = geometry.coordinates[dim], labelled(dim, geometry.coordinate_units[dim])
    elif geometry.times is not None:
        along, label = geometry.times, labelled("time", geometry.time_units)
    else:
        along, label = np.array(subject.spec.steps, dtype=np.float64), "step"
    # Steps that a view does not keep would break its lines.
    kept = np.isin(subject.spec.steps, subject.steps) if series else slice(None)

    def read(name: str, orders: list[float]) -> tuple[list[str], Floats]:
        names, values = subject.read(name, orders, series)
        return names, values[:, kept] if values.ndim > 1 else values

    if not free and not series:
        _by_order(subject, panel)
    else:
        along = along[kept]
        if request.statistic == "quantiles":
            _fan(subject, panel, along, read)
        else:
            panel.set_prop_cycle(color=_LINES)
            orders = subject.orders(1 if request.statistic == "interval" else len(_LINES))
            for name, values in zip(*read(request.statistic, orders), strict=True):
                panel.plot(along, values, lw=2, marker="o" if len(along) <= 30 else "", ms=4, label=name)
        panel.set(xlabel=label, xmargin=0.01)
        if (along == along.round()).all():
            panel.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    if not subject.read("count", series=series).values.any():
        subject.doubts.append("there is no data here")
    panel.set_ylabel(subject.quantity())
    panel.grid(axis="y")
    if request.log:
        if not (panel.dataLim.y1 > 0 or request.limits):
            raise UsageError("--log needs values above 0, and this chart has none")
        panel.set_yscale("log")
        top = panel.dataLim.y1
        if panel.get_ylim()[0] < top / 10**_DECADES:
            panel.set_ylim(top / 10**_DECADES, top * 1.5)
    if request.limits:
        panel.set_ylim(request.limits)
    if request.log:
        plain_log_ticks(panel.yaxis, *panel.get_ylim())
    panel.legend(loc="upper left", bbox_to_anchor=(1.01, 1))
    return figure


def _fan(subject: Subject, panel: Any, along: Floats, read: Any) -> None:
    orders = subject.orders(9)
    names, values = read("quantiles", orders)
    bands = len(orders) // 2
    for band in range(bands):
        tint = matplotlib.colormaps["Blues"](0.22 + 0.42 * band / max(bands, 2))
        label = f"{percent(orders[band])} to {percent(orders[-1 - band])}"
        panel.fill_between(along, values[band], values[-1 - band], color=tint, lw=0, label=label)
    for place, order in enumerate(orders):
        if order == 0.5 or 2 * place + 1 == len(orders):
            marker = "o" if len(along) <= 30 else ""
            label = "median" if order == 0.5 else names[place]
            panel.plot(along, values[place], color=_INK, lw=2, marker=marker, ms=4, label=label)
    if "mean" in subject.spec.statistics and "/" not in (subject.request.view or ""):
        panel.plot(along, read("mean", [])[1][0], color=_MEAN, lw=1.6, ls="--", label="mean")
    ends = sorted({orders[0], orders[-1]})
    bounds = read("interval", ends)[1]
    label = f"{percent(subject.request.confidence)} confidence on\n{' and '.join(map(percent, ends))}"
    for place, bound in enumerate(bounds[np.isfinite(bounds).any(axis=1)]):
        panel.plot(along, bound, color="#4b5563", lw=1, ls=":", label=None if place else label)
    _note_open(subject, bounds)


def _by_order(subject: Subject, panel: Any) -> None:
    name, orders = subject.request.statistic, subject.orders(199)
    if name not in ("quantiles", "interval", "superquantile"):
        names, values = subject.read(name)
        panel.bar_label(panel.bar(names, values, 0.4, color=_LINES[0], label=name), fmt="%.5g")
        panel.set_xlim(-1, len(names))
        return
    if name != "superquantile":
        name, bounds = "quantiles", subject.read("interval", orders).values.reshape(2, -1)
        label = f"{percent(subject.request.confidence)} confidence"
        panel.vlines(orders, *np.where(np.isinf(bounds), np.nan, bounds), color="#9ecae1", lw=7, label=label)
        _note_open(subject, bounds)
    panel.plot(orders, subject.read(name, orders).values, color=_INK, lw=2, marker="o", label=name)
    panel.set(xlabel="order", xlim=(0, 1))
    panel.xaxis.set_major_formatter(PercentFormatter(1))


def _note_open(subject: Subject, bounds: Floats) -> None:
    if np.isinf(bounds).any():
        subject.doubts.append("confidence bounds that are not drawn are infinite: there are too few members")


def draw_pli(subject: Subject) -> Figure:
    """A panel for each input: the least and the greatest PLI on each sphere, against its radius."""
    found = subject.study.robustness(subject.name, subject.step)
    subject.doubts += found.attrs["warnings"].splitlines()
    cells = subject.selection.cells().ravel()
    confined = subject.results.definition.scopes["robustness"].cells is not None
    covered = found["cell"].values if confined else np.arange(subject.spec.cells)
    if len(covered) == 1 and subject.request.at is None:
        cells = covered
    if len(cells) > 1 or cells[0] not in covered:
        valid = choices(0, covered) if confined else ""
        raise UsageError(f"PLI curves are of one cell that has the views: choose it with --at. {valid}")
    subject.select_cell(int(cells[0]))
    subject.read("count")
    word = "superquantile" if subject.request.statistic == "superquantile" else "quantile"
    prefix, place = "superquantile_" * (word != "quantile"), int(covered.searchsorted(cells[0]))
    low, high = (found[f"{prefix}pli_{end}"].values for end in ("min", "max"))
    low, high = (each.reshape(*each.shape[:3], -1)[..., place] for each in (low, high))
    base = found[f"base_{word}"].values.reshape(len(subject.spec.quantiles), -1)[:, place]
    deltas, inputs, orders = [0, *found["delta"].values], found["input"].values, subject.orders(1)
    size = (7.5, 3.8) if len(inputs) == 1 else (3.6, 3.2)
    figure, axes = panels(subject.heading(), len(inputs), 4, size, sharex=True, sharey=True)
    for index, (panel, name) in enumerate(zip(axes, inputs, strict=True)):
        for number, (order, row) in enumerate(zip(orders, subject.tracked(orders, "indices"), strict=True)):
            tint, ends = _LINES[number % len(_LINES)], [[0, *each[index, :, row]] for each in (low, high)]
            label = f"{percent(order)} {word}: {measured(float(f'{base[row]:.4g}'), subject.spec.units)}"
            panel.fill_between(deltas, *ends, color=tint, alpha=0.15 * (len(orders) == 1), lw=0)
            panel.plot(deltas, ends[1], color=tint, lw=2, marker="o", ms=4, label=None if index else label)
            panel.plot(deltas, ends[0], color=tint, lw=2, marker="o", ms=4)
        panel.axhline(0, color="#6b7280", lw=0.8)
        panel.set(title=str(name), xlabel="Fisher-Rao distance δ", xlim=(0, deltas[-1] * 1.03))
        panel.set_ylabel("least and greatest PLI" if index % 4 == 0 else "")
        panel.yaxis.set_major_formatter(PercentFormatter(1))
        panel.grid(axis="y")
    if subject.request.limits:
        axes[0].set_ylim(subject.request.limits)
    axes[:4][-1].legend(*axes[0].get_legend_handles_labels(), loc="upper left", bbox_to_anchor=(1.01, 1))
    reasons = found[f"{prefix}reason"].values.reshape(*low.shape, -1)[
        :, :, subject.tracked(orders, ""), place
    ]
    subject.doubts[:0] = [f"a PLI is not drawn: {reason}" for reason in np.unique(reasons) if reason]
    return figure
