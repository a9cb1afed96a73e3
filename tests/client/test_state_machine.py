"""The client's logic, with no sockets."""

import tracemalloc

import numpy as np
import pytest

from fractile._push.link import RunState
from fractile._push.machine import ClientStateMachine
from fractile_protocol import limits
from fractile_protocol.messages import Ack, Grant, Push, Refusal, Welcome
from fractile_protocol.slices import Slice

BUDGET = 4 << 20
FIELD = {"name": "u", "shape": [], "dims": [], "steps": 10**6, "controls": [], "owners": [[0, 1]]}
WORKER = {"address": "tcp://*:1", "epoch": "e", "key": ""}


class Transport:
    address = "tcp://127.0.0.1:1"

    def __init__(self):
        self.sent = []

    def to_coordinator(self, message):
        self.sent.append(message)

    def dial_worker(self, epoch, address, key):
        return lambda message, payload: self.sent.append(message)


def opened(welcomed=True):
    transport, run = Transport(), RunState("r", 0, {}, "", 60)
    machine = ClientStateMachine(transport, BUDGET)
    machine.open(run)
    if welcomed:
        machine.from_coordinator(Welcome(transport.sent.pop().seq, "s", b"t", [], "l", [FIELD], [WORKER]))
    return machine, transport, run


def push_scalar(machine, run, step):
    link, piece = machine.cut(Slice(0, step, 0, None, 1, [np.ones(1)]), 0)
    link.add(run, piece, 0.0)
    link.advance()


def test_scalars_at_a_silent_worker_stay_within_the_budget():
    machine, _, run = opened()
    tracemalloc.start()
    for step in range(100_000):
        if not machine.buffers.has_room(8):
            break
        push_scalar(machine, run, step)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert BUDGET / 2 < held <= BUDGET


def test_pushes_are_gathered_while_the_worker_is_busy_and_stay_within_the_limits():
    machine, transport, run = opened()
    link = machine.links["e"]
    for step, size in enumerate([1000] * 50 + [1] * 2000):
        link.add(run, Slice(0, step, 0, None, 1, [np.ones(size)]), 0.0)
        link.advance()
    machine.flush(run)
    steps = []
    while transport.sent:
        message = transport.sent.pop(0)
        if isinstance(message, Push):
            steps.append([entry[1] for entry in message.slices])
        reply = Ack(message.seq, "e", 1) if isinstance(message, Push) else Grant(message.seq)
        machine.from_worker("e", reply, late=False)
    assert [len(each) for each in steps] == [1, limits.SLICES, limits.SLICES, 1]
    assert [step for each in steps for step in each] == list(range(2050))


def test_acknowledgements_give_all_the_budget_back():
    machine, transport, run = opened()
    for step in range(3000):
        push_scalar(machine, run, step)
    machine.flush(run)
    while transport.sent:
        message = transport.sent.pop(0)
        assert isinstance(message, Push)
        machine.from_worker("e", Ack(message.seq, "e", message.seq), late=False)
    assert (run.unacknowledged, machine.buffers.used) == (0, 0)


@pytest.mark.parametrize("peer", ["coordinator", "worker"])
def test_a_refusal_of_an_unreadable_header_fails_the_run_at_once(peer):
    machine, _, run = opened(welcomed=peer == "worker")
    refusal = Refusal(0, "limit", "the header is too long")
    if peer == "worker":
        push_scalar(machine, run, 0)
        machine.from_worker("e", refusal, late=False)
    else:
        machine.from_coordinator(refusal)
    assert (run.error.code, "too long" in str(run.error)) == ("limit", True)
