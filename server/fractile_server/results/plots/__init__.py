"""A study's results as pictures: maps, fan charts and PLI curves."""

import sys
import warnings
from pathlib import Path

import matplotlib.style
from matplotlib.figure import Figure

from fractile.study import Study
from fractile_protocol.errors import UsageError
from fractile_server.results.export.target import replacing
from fractile_server.results.plots.curves import draw_fan, draw_pli
from fractile_server.results.plots.frame import STYLE, sign
from fractile_server.results.plots.maps import draw_maps
from fractile_server.results.plots.subject import PlotOptions, Subject

__all__ = ["PlotOptions", "draw", "plot"]

_SUFFIXES = (".png", ".pdf", ".svg")


def plot(study: Study, path: Path, request: PlotOptions) -> None:
    """Write a picture. The warnings at its foot are printed in full on standard error."""
    if path.suffix.lower() not in _SUFFIXES:
        raise UsageError(f"the name {path} does not tell the format: end it in one of {', '.join(_SUFFIXES)}")
    with (
        warnings.catch_warnings(action="ignore", category=UserWarning),  # ours are printed below, once
        matplotlib.style.context(["default", STYLE]),
        replacing(path) as draft,
    ):
        figure, said = draw(study, request)
        figure.savefig(draft, dpi=160, bbox_inches="tight", pad_inches=0.2)
    for line in said:
        print(f"Warning: {line}", file=sys.stderr)


def draw(study: Study, request: PlotOptions) -> tuple[Figure, list[str]]:
    """The picture that suits what `request.at` leaves of the field, and the warnings about it."""
    subject = Subject(study, request)
    if request.pli:
        figure = draw_pli(subject)
    elif len(subject.selection.free) == 2 or (subject.geometry.mesh and subject.selection.free):
        figure = draw_maps(subject)
    else:
        figure = draw_fan(subject)
    said = subject.warnings()
    sign(figure, subject.origin(), said)
    return figure, said
