"""Feed a field and its controls to their banks, with no server."""

import numpy as np

from fractile.multifidelity import Multifidelity
from fractile_server.estimators import EstimatorConfig
from fractile_server.state.bank import StateArray
from fractile_server.state.multifidelity import read_multifidelity, row_labels
from fractile_server.state.plan import CONTROLS, PLAIN, BankPlan

DEFAULT = EstimatorConfig((0.05, 0.25, 0.5, 0.75, 0.95))
NO_WEIGHTS = np.empty(0)


class Stream:
    """The two banks of a field with controls, at one step."""

    def __init__(self, controls, cells, config=DEFAULT):
        self.names, self.cells, self.orders = tuple("abcdef"[:controls]), cells, config.orders
        plans = BankPlan(PLAIN, config, range(1)), BankPlan(CONTROLS, config, range(1), controls=self.names)
        self.banks = {plan.name: StateArray(plan, (0, cells)) for plan in plans}
        self.where = (0, 1), (0, 1), (0, cells)

    def fold(self, sent, values, start=0, ids=None):
        for bank in self.banks.values():
            bank.fold(0, start, ids, sum(1 << channel for channel in sent), values, NO_WEIGHTS)

    def feed(self, arrays, members=None):
        """Member i has the channels whose arrays have a row i."""
        for member in range(max(map(len, arrays))) if members is None else members:
            sent = [channel for channel, array in enumerate(arrays) if member < len(array)]
            self.fold(sent, np.array([arrays[channel][member] for channel in sent]))
        return self

    def state(self):
        bank = self.banks[CONTROLS]
        words = np.empty(bank.plan.shape((0, 1), (0, self.cells)), np.uint64)
        bank.dump((0, 1), (0, self.cells), words)
        return words[0, 0]

    def read(self, name="multifidelity_summary"):
        return read_multifidelity(self.banks, self.where, name)[0, 0]

    def rows(self, name="multifidelity_summary"):
        return dict(zip(row_labels(self.banks[CONTROLS].plan, name), self.read(name), strict=True))

    def plain(self, name):
        return self.banks[PLAIN].read(*self.where, name)[0, 0]

    def estimators(self):
        return Multifidelity(self.read(), self.names, self.orders)


def sample(seed, lengths, cells, holes=0.0):
    """A skewed field and its controls."""
    rng = np.random.default_rng(seed)
    common = rng.gamma(4, size=(max(lengths), cells))
    arrays = [(i + 1) * common[:n] + 0.4 * rng.normal(size=(n, cells)) for i, n in enumerate(lengths)]
    for array in arrays:
        lost = rng.random(array.shape) < holes
        array[lost] = rng.choice([np.nan, np.inf, -np.inf], lost.sum())
    return arrays
