"""What a value costs as the work grows, and as ranks own scattered cells."""

from workload import Work, side_by_side, table

CASES = {
    "10 times the cells": Work(cells=10_000_000),
    "10 times the members": Work(members=400),
    "10 times the steps": Work(steps=50),
    "10 ranks": Work(ranks=10),
    "ids: one rank, all cells in random order": Work(layout="random"),
    "ids: 4 ranks, random patches of 100 cells": Work(ranks=4, layout="patches"),
    "ids: 2 ranks, each cell to a random one": Work(ranks=2, layout="random"),
    "ids: 4 ranks, each cell to a random one": Work(ranks=4, layout="random"),
    "ids: 10 ranks, each cell to a random one": Work(ranks=10, layout="random"),
}


def measure():
    """Each case takes turns with the standard work."""
    return {name: side_by_side(work, Work()) for name, work in CASES.items()}


def report(data):
    return table(
        ["Work", "Server CPU a value, ns", "Times the standard work", "Ranks' CPU a value, ns"],
        [
            [name, f"{1e9 / c.rate:.1f}", f"{usual.rate / c.rate:.2f}", f"{1e9 * c.ranks_cpu / c.values:.1f}"]
            for name, (c, usual) in data.items()
        ],
    )
