"""The controls' rows of the first release convert to today's, and go on from there.

The file has 300 members of a field with a rising and a falling control, and the rows, state and summary that
release 0.1.0 had after the first 150. Cell 1 has holes, cell 2 lacks a control, and cell 3 had no pair yet.
"""

from pathlib import Path

import numpy as np
import pytest

from control_streams import NO_WEIGHTS, Stream
from fractile.multifidelity.summary import Layout
from fractile_server.estimators import EstimatorConfig
from fractile_server.state.plan import CONTROLS, PLAIN

CONFIG = EstimatorConfig((0.25, 0.5, 0.95))
STORED = dict(np.load(Path(__file__).with_name("controls_format_1.npz")))


def fold(stream, members, banks=(PLAIN, CONTROLS)):
    for member in members:
        channels = int(STORED["channels"][member])
        values = STORED["values"][[channel for channel in range(3) if channels >> channel & 1], member]
        for name in banks:
            stream.banks[name].fold(0, 0, None, channels, values, NO_WEIGHTS)
    return stream


@pytest.fixture
def converted():
    stream = fold(Stream(2, 4, CONFIG), range(150), [PLAIN])
    bank = stream.banks[CONTROLS]
    bank.load((0, 1), (0, 4), bank.accumulator.convert(STORED["rows"].tolist(), STORED["state"][None, None]))
    return stream


def test_it_reads_as_it_did(converted):
    layout = Layout(2, CONFIG.orders)
    found, stored = layout.unpack(converted.read("multifidelity")), layout.unpack(STORED["summary"])
    for block in layout.blocks:
        if not block.endswith(".error"):  # these follow the intervals, which are free to improve
            np.testing.assert_allclose(found[block], stored[block], rtol=1e-9, atol=1e-9, err_msg=block)


def test_it_resumes_as_if_it_had_never_stopped(converted):
    resumed = fold(converted, range(150, 300)).estimators()
    whole = fold(Stream(2, 4, CONFIG), range(300)).estimators()
    for name in ("mean", "variance"):
        got, expected = getattr(resumed, name)(), getattr(whole, name)()
        np.testing.assert_allclose([got.value, got.stderr], [expected.value, expected.stderr], rtol=1e-8)
    got, expected = resumed.quantiles(), whole.quantiles()
    assert (abs(got.value - expected.value) < 2 * got.stderr).all() and not got.fallback[:2].any()
    # The pairs that came before were not counted at the falling control's orders.
    (ignored,) = (cells for reason, cells in got.reasons.items() if "'b' is not used: it falls" in reason)
    assert ignored[1].tolist() == [True, True, False, False] and got.coefficients["b"][1, 3] < 0
