"""The standard work end to end, and what queries, encryption and checkpoints take from it."""

import threading
import time
from contextlib import contextmanager
from functools import partial

import numpy as np
from kernel import iterative_stats
from workload import REPEATS, TURNS, Work, cpu_seconds, push, serving, side_by_side, spread, table

STANDARD = Work()
WAYS = {"Fractile over TCP": STANDARD, "with CURVE": Work(arguments=("--secure",))}
PEER = "iterative-stats, in process"
MEMBERS, LONG_TURNS = 400, 8  # a turn lasts for several fetches or checkpoints


@contextmanager
def every(seconds, action, server):
    stop = threading.Event()

    def repeat():
        due = time.monotonic() + seconds / 2
        while not stop.wait(max(due - time.monotonic(), 0)):
            action(server.study)
            due += seconds

    thread = threading.Thread(target=repeat)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


def fetch(orders, study):
    study.quantiles("u", 0, orders=orders)


def checkpoint(study):
    study.checkpoint()


DISTURBANCES = {
    "a map of one order fetched each second": partial(every, 1, partial(fetch, 0.95)),
    "a map of five orders fetched each second": partial(every, 1, partial(fetch, None)),
    "a checkpoint always being written": partial(every, 0, checkpoint),
}


def one_checkpoint():
    with serving(STANDARD.study) as server:
        push(server, STANDARD)
        cpu, started = cpu_seconds(server), time.perf_counter()
        server.study.checkpoint()
        wall = time.perf_counter() - started
        return server.study.info()["checkpoint"]["bytes"], cpu_seconds(server) - cpu, wall


def disturbed():
    works = {"undisturbed": Work(members=MEMBERS)}
    works |= {name: Work(members=MEMBERS, meanwhile=each) for name, each in DISTURBANCES.items()}
    return dict(zip(works, side_by_side(*works.values(), turns=LONG_TURNS), strict=True))


def measure():
    rates = []
    for _ in range(REPEATS):
        peer = iterative_stats(STANDARD.cells, STANDARD.members, TURNS)
        rates.append([cost.rate for cost in side_by_side(*WAYS.values(), peer)])
    return {
        "rates": dict(zip([*WAYS, PEER], np.transpose(rates), strict=True)),
        "costs": disturbed(),
        "checkpoint": one_checkpoint(),
    }


def report(data):
    costs, rates = data["costs"], data["rates"]
    calm = costs["undisturbed"].wall
    size, cpu, wall = data["checkpoint"]
    return "\n\n".join(
        [
            table(
                ["Standard work", "Million values a server CPU second", "Times iterative-stats"],
                [
                    [name, spread(each / 1e6, ".0f"), spread(each / rates[PEER], ".1f")]
                    for name, each in rates.items()
                ],
            ),
            table(
                [f"{MEMBERS} members", "Million values a second", "Slower by"],
                [
                    [name, f"{cost.values / cost.wall / 1e6:.0f}", f"{1 - calm / cost.wall:.0%}"]
                    for name, cost in costs.items()
                ],
            ),
            f"One checkpoint of {size / 1e6:.0f} MB takes {wall:.2f} s, and {cpu:.2f} s of server CPU.",
        ]
    )
