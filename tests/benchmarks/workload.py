"""Ensembles pushed over TCP at a real server, and what they cost it."""

import ctypes
import multiprocessing
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil

import fractile
from servers import Server

_SPARE = 4096  # each push is another window on one random array, so that making it costs nothing
REPEATS = 5  # of a comparison whose median and range are reported
TURNS = 10  # works that are compared take so many turns, since a shared machine's speed drifts within seconds


@dataclass(frozen=True)
class Work:
    """The defaults are the standard work."""

    cells: int = 1_000_000
    steps: int = 5
    members: int = 40
    ranks: int = 1
    layout: str = "range"
    workers: int = 1
    arguments: tuple[str, ...] = ()
    more: str = ""  # lines for the study file
    meanwhile: Callable = nullcontext  # gives the context, for a server, in which each turn runs

    @property
    def values(self):
        return self.cells * self.steps * self.members

    @property
    def study(self):
        return (
            f"members = {self.members}\n[fields.u]\nshape = [{self.cells}]\nsteps = {self.steps}\n{self.more}"
        )

    def cells_of(self, rank):
        """What a rank owns: a range, or ids in the order in which it holds them."""
        if self.layout == "range":
            return slice(self.cells * rank // self.ranks, self.cells * (rank + 1) // self.ranks)
        generator = np.random.default_rng(0)
        patch = {"patches": 100, "random": 1}[self.layout]
        owners = generator.integers(self.ranks, size=self.cells // patch).repeat(patch)
        return generator.permutation(np.flatnonzero(owners == rank))


@dataclass(frozen=True)
class Cost:
    values: int
    cpu: float  # seconds, of the coordinator and its workers
    wall: float
    ranks_cpu: float

    @property
    def rate(self):
        return self.values / self.cpu


@contextmanager
def serving(study, *arguments, workers=1):
    with tempfile.TemporaryDirectory() as folder:
        server = Server(Path(folder), study, *arguments, workers=workers)
        try:
            yield server
        finally:
            server.discard()


def cpu_seconds(server):
    parent = psutil.Process(server.process.pid)
    return sum(_cpu_clock(process.pid) for process in (parent, *parent.children()))


def _cpu_clock(pid):
    """All threads, user and system. psutil's figures come in ticks of 10 ms, too coarse for one turn."""
    clock = ctypes.c_int()
    assert ctypes.CDLL(None).clock_getcpuclockid(pid, ctypes.byref(clock)) == 0
    return time.clock_gettime(clock.value)


def _rank(connection, work, rank, turns, gate, spent):
    cells = work.cells_of(rank)
    size = cells.stop - cells.start if isinstance(cells, slice) else len(cells)
    generator = np.random.default_rng(rank)
    source = generator.normal(size=size + _SPARE)
    offsets = generator.integers(_SPARE, size=(work.members, work.steps))
    inputs = np.random.default_rng(1).normal(size=work.members)
    fractile.connect(connection, 0, {"K": inputs[0]}).close()
    for members in np.array_split(np.arange(work.members), turns):
        gate.wait()
        started = time.process_time()
        for member in members:
            with fractile.connect(connection, member, {"K": inputs[member]}) as run:
                for step, offset in enumerate(offsets[member]):
                    run.push("u", source[offset : offset + size], step, cells=cells)
        spent[rank] += time.process_time() - started
        gate.wait()
    gate.wait()


def pushing(server, work, turns):
    """Yields the cost so far: once the ranks are ready, and then after each turn.

    Each rank is a process, and pushes as fast as the server lets it.
    """
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["workload"])
    gate, spent = context.Barrier(work.ranks + 1, timeout=900), context.Array("d", work.ranks)
    ranks = [
        context.Process(target=_rank, args=(server.connection, work, rank, turns, gate, spent), daemon=True)
        for rank in range(work.ranks)
    ]
    for rank in ranks:
        rank.start()
    while gate.n_waiting < work.ranks:
        assert all(rank.is_alive() for rank in ranks)
        time.sleep(0.01)
    cpu = wall = 0.0
    for _ in range(turns):
        yield Cost(work.values, cpu, wall, sum(spent))
        with work.meanwhile(server):
            before, started = cpu_seconds(server), time.perf_counter()
            gate.wait()
            gate.wait()
            cpu, wall = cpu + cpu_seconds(server) - before, wall + time.perf_counter() - started
    gate.wait()
    for rank in ranks:
        rank.join()
    assert server.study.info()["progress"]["tallies"]["counted"] == work.values
    yield Cost(work.values, cpu, wall, sum(spent))


def push(server, work):
    *_, cost = pushing(server, work, 1)
    return cost


def side_by_side(*works, turns=TURNS):
    """The costs of works that take turns, each on a new server whose start-up is left out.

    In place of a work there may be a generator like `pushing`.
    """
    with ExitStack() as stack:

        def start(work):
            server = stack.enter_context(serving(work.study, *work.arguments, workers=work.workers))
            return pushing(server, work, turns)

        *_, costs = zip(*(start(work) if isinstance(work, Work) else work for work in works), strict=True)
        return costs


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def spread(figures, form):
    low, middle, high = (format(figure, form) for figure in np.quantile(figures, [0, 0.5, 1]))
    return middle if low == high else f"{middle} ({low} to {high})"
