"""Fan charts and other curves: along a line of cells, over the steps, or over the orders."""

from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from fractile._shared.geometry import Floats
from fractile_protocol.errors import UsageError
from fractile_server.results.plots.frame import INK, LINES, MEAN, OVERFLOW, panels, plain_log_ticks
from fractile_server.results.plots.subject import Subject, labelled, percent

_DECADES = 5  # the most that a log scale spans, unless limits are given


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
            panel.set_prop_cycle(color=LINES)
            orders = subject.orders(1 if "bound" in subject.map.axes else len(LINES))
            for name, values in zip(*read(request.statistic, orders), strict=True):
                _mark_overflow(subject, panel, along, values)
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


def _mark_overflow(subject: Subject, panel: Any, along: Floats, values: Floats) -> None:
    """A gap in a curve would read as no data, so an overflow gets a mark at the top of the chart."""
    if subject.map.overflows and (where := np.isinf(values)).any():
        top = np.full(where.sum(), 0.98)
        panel.plot(
            along[where], top, "^", color=OVERFLOW, transform=panel.get_xaxis_transform(), label="overflow"
        )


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
            panel.plot(along, values[place], color=INK, lw=2, marker=marker, ms=4, label=label)
    if "mean" in subject.spec.statistics and "/" not in (subject.request.view or ""):
        panel.plot(along, read("mean", [])[1][0], color=MEAN, lw=1.6, ls="--", label="mean")
    ends = sorted({orders[0], orders[-1]})
    bounds = read("interval", ends)[1]
    label = f"{percent(subject.request.confidence)} confidence on\n{' and '.join(map(percent, ends))}"
    for place, bound in enumerate(bounds[np.isfinite(bounds).any(axis=1)]):
        panel.plot(along, bound, color="#4b5563", lw=1, ls=":", label=None if place else label)
    _note_open(subject, bounds)


def _by_order(subject: Subject, panel: Any) -> None:
    name, orders = subject.request.statistic, subject.orders(199)
    if "order" not in subject.map.axes:
        names, values = subject.read(name)
        bars = panel.bar(names, np.where(np.isfinite(values), values, 0), 0.4, color=LINES[0], label=name)
        words = {"nan": "no value", "inf": "overflow", "-inf": "overflow"}
        panel.bar_label(bars, [words.get(f"{value:.5g}", f"{value:.5g}") for value in values])
        panel.set_xlim(-1, len(names))
        return
    if name in ("quantiles", "interval"):
        name, bounds = "quantiles", subject.read("interval", orders).values.reshape(2, -1)
        label = f"{percent(subject.request.confidence)} confidence"
        panel.vlines(orders, *np.where(np.isinf(bounds), np.nan, bounds), color="#9ecae1", lw=7, label=label)
        _note_open(subject, bounds)
    panel.plot(orders, subject.read(name, orders).values, color=INK, lw=2, marker="o", label=name)
    panel.set(xlabel="order", xlim=(0, 1))
    panel.xaxis.set_major_formatter(PercentFormatter(1))


def _note_open(subject: Subject, bounds: Floats) -> None:
    if np.isinf(bounds).any():
        subject.doubts.append("confidence bounds that are not drawn are infinite: there are too few members")
