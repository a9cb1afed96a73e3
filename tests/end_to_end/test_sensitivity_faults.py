"""Sensitivity maps stay exact through a killed worker, a resume on other workers, and a rewind."""

import numpy as np
import pytest

import fractile
from sensitivity_models import TUNING, batch_fit
from servers import command

pytestmark = [pytest.mark.system, pytest.mark.filterwarnings("ignore::UserWarning")]

ISHIGAMI = TUNING["Ishigami"]
MEMBERS, CELLS, WILD = 420, 2400, 415
STUDY = f"members = {MEMBERS}\nfields.u.shape = [{CELLS}]\n{ISHIGAMI.tables()}[sensitivity]\n"


def test_each_cell_equals_a_batch_fit_on_its_own_members(serve):
    generator = np.random.default_rng(5)
    ranks = generator.random((MEMBERS, 3))
    x = ISHIGAMI.draw(ranks)
    values = 300 + ISHIGAMI.function(x)[:, None] + np.outer(x[:, 2], np.linspace(0, 1, CELLS))
    values[:, ::200][generator.random((MEMBERS, CELLS // 200)) < 0.1] = np.nan
    server = serve(STUDY, workers=2)

    def run(members, cells=slice(None)):
        for member in members:
            with server.connect(member, dict(zip(ISHIGAMI.inputs, x[member], strict=True))) as pushing:
                pushing.push("u", values[member, cells], cells=np.arange(CELLS)[cells])

    def check(study, members_of):
        found = study.sensitivity("u")
        for cell in range(0, CELLS, 100):
            own = [member for member in members_of(cell) if np.isfinite(values[member, cell])]
            assert found["count"][cell] == len(own)
            for name, expected in batch_fit(ranks[own], values[own, cell]).items():
                np.testing.assert_allclose(found[name].values[..., cell], expected, atol=1e-6)

    run(range(360))
    server.study.checkpoint()
    run(range(360, 390))
    server.kill_worker(1)  # the second half of the cells goes back to the checkpoint
    check(server.study, lambda cell: range(390 if cell < CELLS // 2 else 360))

    run([390], slice(None, None, 200))  # a member of which only one rank has pushed
    server.stop()
    held = {
        cell: [*range(390 if cell < CELLS // 2 else 360), *[390] * (cell % 200 == 0)] for cell in range(CELLS)
    }
    with fractile.Study(server.state) as stopped:
        check(stopped, held.get)

    server.start(workers=3)
    check(server.study, held.get)
    run(member for member in server.study.missing() if member < 410)
    server.study.checkpoint()
    run(range(410, MEMBERS))
    check(server.study, lambda cell: range(MEMBERS))

    server.stop()
    rewound = command("rewind", WILD, "--state", server.state, "--exclude", "--yes")
    assert rewound.returncode == 0, rewound.stderr
    server.start(workers=1)
    run(server.study.missing())
    check(server.study, lambda cell: sorted(set(range(MEMBERS)) - {WILD}))
