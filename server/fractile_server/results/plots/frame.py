"""What all the pictures share: their style, their panels and the lines at their foot."""

import math
import textwrap
from typing import Any

from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # names and units are the user's text
    "font.size": 12,
    "figure.titlesize": 15,
    "figure.titleweight": "bold",
    "figure.constrained_layout.h_pad": 0.08,
    "figure.constrained_layout.w_pad": 0.08,
    "axes.titlesize": 13,
    "axes.titlepad": 8,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#6b7280",
    "axes.axisbelow": True,
    "axes.formatter.limits": (-4, 6),
    "xtick.color": "#374151",
    "ytick.color": "#374151",
    "grid.color": "#e5e7eb",
    "legend.frameon": False,
    "legend.fontsize": 11,
}
_SHOWN = 3  # warnings; the terminal has them all


def panels(
    heading: str, count: int, columns: int, size: tuple[float, float], **how: Any
) -> tuple[Figure, list[Any]]:
    """A figure with `count` panels, each of about `size` inches."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    width = columns * size[0] + 2
    figure = Figure((width, rows * (size[1] + 0.35) + 1.1), layout=how.pop("layout", "constrained"))
    figure.suptitle(textwrap.fill(heading, int(width * 8.5)))
    grid = figure.subplots(rows, columns, squeeze=False, **how).ravel()
    for index in range(count, len(grid)):
        grid[index].remove()
        grid[index - columns].tick_params(labelbottom=True)
    return figure, list(grid[:count])


def plain_log_ticks(axis: Axis, low: float, high: float) -> None:
    """Matplotlib's own labels are mathematical text, which is turned off."""
    if high > 3 * low:
        axis.set_major_locator(LogLocator(subs=(1,) if high > 50 * low else (1, 2, 5)))
    else:
        axis.set_major_locator(LogLocator(subs="all"))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def sign(figure: Figure, origin: str, warnings: list[str]) -> None:
    """A picture travels without its terminal, so it carries its own caveats."""
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    box, (width, height) = figure.get_tightbbox(), figure.get_size_inches()
    lines = [f"Warning: {line}" for line in warnings[:_SHOWN]]
    if len(warnings) > _SHOWN:
        lines.append(f"and {len(warnings) - _SHOWN} more")
    text = "\n".join(textwrap.fill(line, int(box.width * 15), max_lines=3) for line in lines)
    figure.text(box.x0 / width, (box.y0 - 0.1) / height, origin, va="top", size=10, color="#4b5563")
    if text:
        figure.text(box.x0 / width, (box.y0 - 0.32) / height, text, va="top", size=9, color="#b45309")
