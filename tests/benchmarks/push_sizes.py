"""What a value costs the server when pushes are small, or come from many ranks, and what waiting costs."""

import os
import signal
import threading
import time

import numpy as np
from workload import REPEATS, Work, cpu_seconds, serving, side_by_side, spread, table

CASES = {
    "10,000 cells, 200 steps": Work(cells=10_000, steps=200),
    "1,000 cells, 200 steps": Work(cells=1000, steps=200, members=200),
    "the standard work on 100 ranks": Work(ranks=100),
}
WAIT = 5.0  # seconds


def waiting():
    """The shares of a core that an idle server takes, and a rank that waits for a paused worker."""
    work = Work(cells=100_000, steps=2)
    with serving(work.study) as server, server.connect(0) as run:
        run.push("u", np.zeros(work.cells), 0)
        run.flush()
        before = cpu_seconds(server)
        time.sleep(WAIT)
        idle = (cpu_seconds(server) - before) / WAIT
        (worker,) = server.worker_pids()
        os.kill(worker, signal.SIGSTOP)
        threading.Timer(WAIT, os.kill, (worker, signal.SIGCONT)).start()
        before = time.process_time()
        run.push("u", np.zeros(work.cells), 1)
        run.flush()
        return idle, (time.process_time() - before) / WAIT


def measure():
    """Each case takes turns with the standard work. Its rates are (the case, the standard work) by run."""
    runs = [
        [[cost.rate for cost in side_by_side(work, Work())] for work in CASES.values()]
        for _ in range(REPEATS)
    ]
    return {"rates": dict(zip(CASES, np.moveaxis(runs, 0, -1), strict=True)), "waiting": waiting()}


def report(data):
    idle, rank = data["waiting"]
    rows = [
        [name, spread(rates / 1e6, ".0f"), spread(usual / rates, ".2f")]
        for name, (rates, usual) in data["rates"].items()
    ]
    header = [
        "Work",
        "Million values a server CPU second",
        "Cost of a value, times that of the standard work",
    ]
    return (
        f"{table(header, rows)}\n\nAn idle server takes {idle:.1%} of a core, and a waiting rank {rank:.1%}."
    )
