"""What controls cost the server: pairs and extra runs against plain values, and estimates against maps."""

import time

import numpy as np
from workload import cpu_seconds, serving, table

CELLS, PAIRS, EXTRAS, FETCHES = 1_000_000, 30, 10, 3
CONTROLS = {"plain": (), "one": ("a",), "three": ("a", "b", "c")}
_SPARE = 4096  # each push is another window on one random array


def _study(cells):
    return "".join(
        f"[fields.{name}]\nshape = [{cells}]\ncontrols = {list(controls)}\n"
        for name, controls in CONTROLS.items()
    )


def _push(server, cells):
    """Server CPU seconds for a cell of each field's pairs and extra runs. The fields take turns."""
    generator = np.random.default_rng(0)
    source = generator.normal(size=cells + _SPARE)
    spent = {}
    for member in range(PAIRS + EXTRAS):
        field, *noises = (source[at : at + cells] for at in generator.choice(_SPARE, 4, replace=False))
        paired = member < PAIRS
        for name, controls in CONTROLS.items():
            if paired or controls:
                brought = {
                    control: field + 0.2 * noise for control, noise in zip(controls, noises, strict=False)
                }
                before = cpu_seconds(server)
                with server.connect(member) as run:
                    run.push(name, field if paired else None, controls=brought or None)
                spent.setdefault((name, paired), []).append(cpu_seconds(server) - before)
    return {key: np.mean(seconds) / cells for key, seconds in spent.items()}


def _fetch(server):
    """The least of a few times, by the clock and in CPU time of the server and the client together."""
    study = server.study
    fetches = {"The five quantile maps": lambda: study.quantiles("plain")}
    for name in ("one", "three"):
        fetches[f"`multifidelity_mean`, {name}"] = lambda name=name: study.statistic(
            name, "multifidelity_mean"
        )
    fetches["`multifidelity(snapshot=False).mean()`, one"] = study.multifidelity("one", snapshot=False).mean
    snapshot = "`multifidelity().mean()`, one", lambda: study.multifidelity("one").mean()  # slow, so once
    seconds = {}
    for label, fetch in [*fetches.items()] * FETCHES + [snapshot]:
        before = np.array([time.perf_counter(), cpu_seconds(server) + time.process_time()])
        fetch()
        after = np.array([time.perf_counter(), cpu_seconds(server) + time.process_time()])
        seconds[label] = np.minimum(seconds.get(label, np.inf), after - before)
    return seconds


def measure(cells=CELLS):
    with serving(_study(cells)) as server:
        return {"pushes": _push(server, cells), "fetches": _fetch(server)}


def report(data):
    pushes, fetches = data["pushes"], data["fetches"]
    plain, maps = pushes["plain", True], next(iter(fetches.values()))
    costs = [
        [name, *(f"{pushes[name, paired] / plain:.1f}" for paired in (True, False))]
        for name in ("one", "three")
    ]
    times = [
        [label, f"{each[0]:.2f}", *(f"{ratio:.1f}" for ratio in each / maps)]
        for label, each in fetches.items()
    ]
    return "\n\n".join(
        [
            f"A plain value takes {plain * 1e9:.1f} ns of server CPU.",
            table(["Controls", "A pair, in plain values", "An extra run, in plain values"], costs),
            table(
                [
                    "Fetch, and number of controls",
                    "Seconds",
                    "Times the quantile maps",
                    "The same in CPU time",
                ],
                times,
            ),
        ]
    )
