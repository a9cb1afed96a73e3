"""What a value costs the server when pushes are small, or come from many ranks."""

from workload import Work, side_by_side, table

CASES = {
    "10,000 cells, 200 steps": Work(cells=10_000, steps=200),
    "1,000 cells, 200 steps": Work(cells=1000, steps=200, members=200),
    "the standard work on 100 ranks": Work(ranks=100),
}


def measure():
    """Each case takes turns with the standard work."""
    return {name: side_by_side(work, Work()) for name, work in CASES.items()}


def report(data):
    return table(
        ["Work", "Million values a server CPU second", "Cost of a value, times that of the standard work"],
        [[name, f"{c.rate / 1e6:.0f}", f"{usual.rate / c.rate:.2f}"] for name, (c, usual) in data.items()],
    )
