"""The speed of the kernel, in CPU time and without any transport."""

import logging
import time
from collections import defaultdict
from contextlib import nullcontext
from unittest.mock import patch

import numpy as np
from workload import Cost

from fractile_server.estimators import Accumulator, EstimatorConfig
from fractile_server.estimators.accumulator import _statistics
from fractile_server.estimators.compiler import specialise
from fractile_server.estimators.compiler.kernel import build
from fractile_server.estimators.simd.loops import Passes

ORDERS = (0.05, 0.25, 0.5, 0.75, 0.95)
_APART = 1024  # members are windows on one array of random numbers, this far apart


def _members(cells, members):
    pool = np.random.default_rng(0).standard_normal(cells + _APART * members)
    return [pool[_APART * member :][:cells] for member in range(members)]


def _seconds(function, *arguments):
    start = time.process_time()
    function(*arguments)
    return time.process_time() - start


def _states(accumulator, steps):
    states = [accumulator.empty() for _ in range(steps)]
    for state in states:
        state.fill(0)  # so that no page is first touched while the clock runs
    return states


def iterative_stats(cells, members, turns):
    """Yields the cost so far, like `workload.pushing`, of that package in process for our default statistics.

    It gets one step only: its steps are independent, and fewer can only help its caches.
    """
    from iterative_stats.iterative_extrema import IterativeExtrema
    from iterative_stats.iterative_quantile import IterativeQuantile
    from iterative_stats.iterative_variance import IterativeVariance

    logging.getLogger().setLevel(logging.WARNING)  # importing it turns on debugging output
    seconds, fields = 0.0, _members(cells, members)
    statistics = [IterativeQuantile(cells, alpha=order, max_it=members) for order in ORDERS]
    statistics += [IterativeVariance(cells), IterativeExtrema(cells)]  # the variance keeps the mean
    yield Cost(cells * members, seconds, seconds, 0.0)
    for turn in np.array_split(np.arange(members), turns):
        for member in turn:
            for statistic in statistics:  # it keeps the first array, and writes to it
                seconds += _seconds(statistic.increment, fields[member] if member else fields[0].copy())
        yield Cost(cells * members, seconds, seconds, 0.0)


def _rates(cells, steps, members):
    """The kernel takes turns with the bare pass, so that both meet the same load."""
    accumulator = Accumulator(EstimatorConfig(ORDERS), cells)
    accumulator.prepare()
    states, kernel, bare = _states(accumulator, steps), 0.0, 0.0
    for values in _members(cells, members):
        kernel += sum(_seconds(accumulator.update, state, 0, None, values) for state in states)
        for words in (state.view(np.uint64) for state in states):
            bare += _seconds(np.add, words, np.uint64(0), words)
    read = min(_seconds(accumulator.read, state[0], 0, cells, "quantiles") for state in states)
    total = cells * steps * members
    return {"kernel": total / kernel, "bare": total / bare, "read": read, "bytes": 8 * len(accumulator.rows)}


def _other_fields(cells, members):
    """Seconds a value for fields that leave the fastest path. They take turns with a normal one."""
    generator = np.random.default_rng(1)
    coasts = np.where(np.arange(cells) // 300 % 3, 1.0, np.nan)
    holes = np.where(generator.random(cells + members) < 0.01, np.nan, 1.0)
    fields = {
        "normal": lambda normal, member: normal,
        "lognormal": lambda normal, member: np.exp(normal),
        "70% zeros": lambda normal, member: np.maximum(normal - 0.524, 0),
        "spanning decades (lognormal, σ = 5)": lambda normal, member: np.exp(5 * normal),
        "a third masked, in stretches of 300 cells": lambda normal, member: normal * coasts,
        "1% NaN, elsewhere in each member": lambda normal, member: normal * holes[member:][:cells],
    }
    accumulator, seconds = Accumulator(EstimatorConfig(ORDERS), cells), defaultdict(float)
    states = _states(accumulator, len(fields))
    for member, normal in enumerate(_members(cells, members)):
        for state, (name, field) in zip(states, fields.items(), strict=True):
            seconds[name] += _seconds(accumulator.update, state, 0, None, field(normal, member))
    return {name: total / cells / members for name, total in seconds.items()}


def _without_each_device(cells, members):
    """The kernel's time with one of the compiler's optimisations off, over its time with all of them."""
    config = EstimatorConfig(ORDERS)
    statistics = _statistics(config)
    patches = {
        "nothing": nullcontext(),
        "stages": patch.object(statistics[2], "count_breakpoints", ()),
        "prefetching the state": patch.object(specialise, "prefetch", lambda *arguments: None),
        "constants hidden from the optimiser": patch.object(Passes, "constant", lambda self, value: value),
        "short passes": patch.object(Passes, "next_pass", lambda *arguments: None),
    }
    accumulators = {name: Accumulator(config, cells) for name in patches}
    for name, context in patches.items():
        with context:
            accumulators[name]._fold = build(statistics, f"the benchmark's kernel without {name}")
    states, seconds = _states(accumulators["nothing"], len(patches)), defaultdict(float)
    for values in _members(cells, members):
        for state, (name, accumulator) in zip(states, accumulators.items(), strict=True):
            seconds[name] += _seconds(accumulator.update, state, 0, None, values)
    whole = seconds.pop("nothing")
    return {name: total / whole for name, total in seconds.items()}


def _one_cell(members=50_000):
    accumulator = Accumulator(EstimatorConfig(ORDERS), 1)
    state, sample = accumulator.empty(), list(np.random.default_rng(2).standard_normal((members, 1)))
    return _seconds(lambda: [accumulator.update(state, 0, None, values) for values in sample]) / members


def measure(cells=1_000_000, steps=5, members=40):
    """Plain data for `report`: rates in values per CPU second, and times in CPU seconds."""
    return _rates(cells, steps, members) | {
        "work": [cells, steps, members],
        "fields": _other_fields(cells, members),
        "one_cell": _one_cell(),
        "without": _without_each_device(cells, members),
    }


def report(data):
    """Markdown tables."""
    cells, steps, members = data["work"]
    work = f"{cells:,} cells × {steps} steps × {members} members"
    rates = {
        f"Fractile's kernel, {data['bytes']} bytes a cell": data["kernel"],
        "A bare read-and-write pass over the same state": data["bare"],
    }
    lines = [
        f"| {work} | Million values per CPU second | Kernel ÷ this |",
        "|---|---|---|",
        *(f"| {name} | {rate / 1e6:.0f} | {data['kernel'] / rate:.2f} |" for name, rate in rates.items()),
        "",
        "| The field is | Nanoseconds a cell in the kernel | Times a normal one |",
        "|---|---|---|",
        *(
            f"| {name} | {seconds * 1e9:.1f} | {seconds / data['fields']['normal']:.1f} |"
            for name, seconds in data["fields"].items()
        ),
        "",
        "| The kernel without | Times as long |",
        "|---|---|",
        *(f"| {name} | {ratio:.2f} |" for name, ratio in data["without"].items()),
        "",
        "| Call | CPU time |",
        "|---|---|",
        f"| Update one cell | {data['one_cell'] * 1e6:.1f} µs |",
        f"| Read five quantile maps of {cells:,} cells | {data['read'] * 1e3:.0f} ms |",
    ]
    return "\n".join(lines)
