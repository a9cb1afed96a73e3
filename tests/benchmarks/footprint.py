"""Peak server memory against the figure of `fractile plan`."""

import json
from pathlib import Path

import psutil
from workload import Work, push, serving, table

from servers import command

ROBUSTNESS = (
    '[inputs.K]\nlaw = "normal"\nmu = 0.0\nsigma = 1.0\n[robustness]\ndeltas = [0.1]\ndirections = 16'
)
CASES = {
    "the standard work": Work(),
    "the same from 10 ranks to 2 workers": Work(ranks=10, workers=2),
    "the same from 4 ranks, each cell to a random one": Work(ranks=4, layout="random"),
    "10 million cells, 2 steps": Work(cells=10_000_000, steps=2, members=5),
    "1,000 cells, 1,000 steps": Work(cells=1000, steps=1000),
    "one scalar, 5,000 members": Work(cells=1, steps=1, members=5000),
    "100,000 cells, 16 views": Work(cells=100_000, more=ROBUSTNESS),
}


def peak(pid):
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) << 10 for line in lines if line.startswith("VmHWM"))


def one(work):
    """Every process's own peak, added up, after the pushes, a whole map and a checkpoint."""
    with serving(work.study, workers=work.workers) as server:
        planned = json.loads(command("plan", server.study_file, "--workers", work.workers, "--json").stdout)
        push(server, work)
        server.study.quantiles("u", 0)
        server.study.checkpoint()
        coordinator = psutil.Process(server.process.pid)
        return planned, peak(coordinator.pid), [peak(worker.pid) for worker in coordinator.children()]


def measure():
    return {name: one(work) for name, work in CASES.items()}


def report(data):
    rows = []
    for name, (planned, coordinator, workers) in data.items():
        total = coordinator + sum(workers)
        sizes = planned["state"], coordinator, max(workers), total, planned["total"]
        rows.append([name, *(f"{size / 1e6:,.0f}" for size in sizes), f"{planned['total'] / total:.2f}"])
    return table(["Work, in MB", "State", "Coordinator", "A worker", "Peak", "Plan", "Plan / peak"], rows)
