"""The files of OpenFOAM's `probes` function: a row for each time, and a value or a vector for each probe."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from fractile_server.readers.variables import FileError, Request, Variable

NAME = "OpenFOAM probes"
_PROBE = re.compile(r"^# Probe \d+ \(([^)]*)\)", re.MULTILINE)
_NOT_FOUND = -1e300  # the value of a probe that lies outside the mesh


def recognises(path: Path, head: bytes) -> bool:
    return head.startswith(b"# Probe 0 (")


@contextmanager
def open_file(path: Path, request: Request) -> Iterator[dict[str, Variable]]:
    text = path.read_text(errors="replace")
    places = np.array([place.split() for place in _PROBE.findall(text)], np.float64)
    lines = [line for line in text.splitlines() if line.strip() and not line.startswith("#")]
    if not lines or not text.endswith("\n"):
        raise FileError("is cut short: it has no values, or its last line has no end")
    table = np.array([re.sub(r"[()]", " ", line).split() for line in lines], np.float64)
    dims = ("time", "probe", "component") if "(" in lines[0] else ("time", "probe")
    values = table[:, 1:].reshape((len(table), len(places), -1)[: len(dims)])
    coordinates = {axis: Variable(along, ("probe",)) for axis, along in zip("xyz", places.T, strict=True)}
    coordinates["time"] = Variable(table[:, 0], ("time",))
    yield {"": Variable(values, dims, {"_FillValue": _NOT_FOUND}, coordinates)}
