"""What `fractile.propagate` costs for a model that costs nothing, beside a loop written by hand."""

import time

import numpy as np
from workload import table

import fractile

MEMBERS = 10_000
LAW = {"law": "uniform", "bounds": [0, 1]}


def model(K):
    return K * np.ones(4)


def by_hand():
    """Only the loop is timed. The server's start and its last checkpoint are not."""
    with fractile.serve({"fields": {"output": {"shape": [4]}}}) as study:
        started = time.perf_counter()
        for member, K in enumerate(np.random.default_rng(0).random(MEMBERS).tolist()):
            with fractile.connect(study.folder, member, {"K": K}) as run:
                run.push("output", model(K))
        seconds = time.perf_counter() - started
        assert (study.statistic("output", "count") == MEMBERS).all()
    return seconds


def propagated(members, jobs):
    """The whole call is timed."""
    started = time.perf_counter()
    study = fractile.propagate(model, {"K": LAW}, members, jobs=jobs, progress=False)
    seconds = time.perf_counter() - started
    assert (study.statistic("output", "count") == members).all()
    return seconds


def measure():
    propagated(2, None)  # compiles the kernels, if they are not cached
    return {
        "loop": by_hand(),
        "default": propagated(MEMBERS, None),
        "one process": propagated(MEMBERS, 1),
        "fixed": propagated(2, None),
    }


def report(data):
    rows = [
        ["A loop of `connect`, `push` and `close`, with its server already up", "loop"],
        ["`propagate`, from the call to its return", "default"],
        ["The same with `jobs=1`", "one process"],
    ]
    return (
        table(
            [f"{MEMBERS:,} members of a trivial model", "Members a second", "Share of the loop's rate"],
            [[name, f"{MEMBERS / data[key]:,.0f}", f"{data['loop'] / data[key]:.2f}"] for name, key in rows],
        )
        + f"\n\nA call with 2 members takes {data['fixed']:.1f} s."
    )
