"""What the solver pays: the wait in a push, start-up, and small members and pushes."""

import os
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from statistics import median

import numpy as np
import zmq
from workload import serving, table

CELLS, PUSHES, SCALARS, SMALL = 1_000_000, 100, 3000, 20_000
STUDY = f"""
[fields.large]
shape = [{CELLS}]
[fields.scalar]
shape = []
[fields.small]
shape = [10]
steps = {SMALL}
"""


def seconds(action, *arguments):
    started = time.perf_counter()
    action(*arguments)
    return time.perf_counter() - started


def push_wait(server):
    """Both the push and the copy follow a solver's step and a fold, so that they find the same caches."""
    values, spare = np.random.default_rng(0).normal(size=CELLS), np.ones(CELLS)
    pushes, copies = [], []
    for member in range(PUSHES):
        with server.connect(member) as run:
            values += 1
            pushes.append(seconds(run.push, "large", values))
        values += 1
        copies.append(seconds(np.copyto, spare, values))
    return median(pushes), median(copies)


def start_up(server):
    """Timed inside a new process, so that the interpreter's own start does not flatter the ratio."""

    def timed(code):
        script = f"import time; t = time.perf_counter(); {code}; print(time.perf_counter() - t)"
        return float(subprocess.check_output([sys.executable, "-c", script], env=os.environ | server.env))

    pairs = [
        (timed("import fractile; fractile.connect(member=0)"), timed("import numpy, zmq")) for _ in range(15)
    ]
    return [median(times) for times in zip(*pairs, strict=True)]


def scalar_members(server, first):
    for member in range(first, first + SCALARS):
        with server.connect(member) as run:
            run.push("scalar", member % 17)


@contextmanager
def echoes():
    """Sockets to two processes that send each message back."""
    program = (
        "import zmq; s = zmq.Context().socket(zmq.ROUTER);"
        "print(s.bind_to_random_port('tcp://127.0.0.1'), flush=True)\n"
        "while True: s.send_multipart(s.recv_multipart())"
    )
    with zmq.Context() as context, ExitStack() as stack:
        sockets = [stack.enter_context(context.socket(zmq.DEALER)) for _ in range(2)]
        for socket in sockets:
            echo = stack.enter_context(
                subprocess.Popen([sys.executable, "-c", program], stdout=subprocess.PIPE)
            )
            stack.callback(echo.kill)
            socket.connect(f"tcp://127.0.0.1:{int(echo.stdout.readline())}")
        yield sockets


def round_trips(sockets):
    """What a member cannot do without: one to the coordinator, and one to a worker."""
    for socket in sockets * SCALARS:
        socket.send(b"")
        socket.recv()


def member_rates(server):
    with echoes() as sockets:
        pairs = [
            (seconds(scalar_members, server, i * SCALARS), seconds(round_trips, sockets)) for i in range(5)
        ]
    return SCALARS / np.median(pairs, axis=0)


def small_pushes(server, member):
    values = np.arange(10.0)
    with server.connect(member) as run:
        for step in range(SMALL):
            run.push("small", values, step)


def measure():
    with serving(STUDY) as server:
        data = {
            "wait": push_wait(server),
            "start": start_up(server),
            "members": member_rates(server),
            "pushes": SMALL / median(seconds(small_pushes, server, member) for member in range(5)),
        }
        assert (server.count("scalar"), server.count("small", SMALL - 1).min()) == (5 * SCALARS, 5)
    return data


def report(data):
    (push, copy), (ours, bare), (members, trips) = data["wait"], data["start"], data["members"]
    return table(
        ["In the solver", "Measured", "Against"],
        [
            ["A push of 8 MB", f"{push * 1e3:.2f} ms", f"{push / copy:.2f} copies of the array"],
            ["Importing and connecting", f"{ours * 1e3:.0f} ms", f"{ours / bare:.2f} times NumPy and pyzmq"],
            [
                "One-scalar members: connect, push, close",
                f"{members:,.0f} a second",
                f"{trips:,.0f} pairs of bare ZeroMQ round trips",
            ],
            ["Pushes of 10 values in one run, to its close", f"{data['pushes']:,.0f} a second", ""],
        ],
    )
