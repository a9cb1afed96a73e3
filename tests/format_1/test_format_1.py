"""A state folder of format 1 opens, whole, and resumes. Never make `state` or `maps.npz` again.

`state` is what `fractile run study.toml --state state --workers 2 --jobs 1 --retries 0 -- python solver.py
--unfinished` left, less its logs and results. `maps.npz` is what `every_map` then gave.
"""

import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import fractile
from format_1 import solver
from fractile_server.state.plan import PLAIN
from fractile_server.storage.folder import StateFolder
from fractile_server.storage.journal import read_journal
from servers import command
from streams import Stream

HERE = Path(__file__).parent
UNFINISHED = {7: [0, 1], 8: [0, 2, 4]}  # the only cells of `grid` that these members pushed


def every_map(study):
    info, maps = study.info(), {}
    for field, kept in info["fields"].items():
        step = info["definition"]["fields"][field]["steps"][-1]
        for name in kept["maps"]:
            maps[f"{field} {name}"] = study.maps(field, name, step)
        for view in kept["views"]:
            maps[f"{field} quantiles {view}"] = study.quantiles(field, step, view=view)
    estimates = study.multifidelity("grid", 10)
    known = {"coarse": np.nan_to_num(maps["grid mean"])}
    return maps | {"multifidelity mean": estimates.mean(known=known).stderr}


def replayed_intervals(folder, field):
    """The intervals that today's release gives for the same pushes in the same order.

    Their formula has been corrected since format 1, so those in `maps.npz` are not the reference.
    """
    state = StateFolder.read(folder / "state")
    number = list(state.study.fields).index(field)
    cells = state.study.fields[field].cells
    sample = []
    for member, inputs, _ in read_journal(state.journal, 0)[0]:
        k = inputs["K"]
        values = np.array({"grid": solver.grid(k, 10), "rm": [k, -k, k * k], "rmm": [k]}[field])
        if field == "grid" and member in UNFINISHED:
            values[np.setdiff1d(range(cells), UNFINISHED[member])] = np.nan
        sample.append(values)
    return Stream(sample, state.plan[number][PLAIN].config).read("interval")


def exact(study, members):
    inputs = {item["member"]: item["inputs"]["K"] for item in study.members()}
    return np.array([solver.grid(inputs[member], 10) for member in members])


@pytest.fixture
def folder(tmp_path):
    return Path(shutil.copytree(HERE, tmp_path / "copy"))


def test_it_opens_whole(folder):
    (folder / "triangle.vtk").unlink()
    with fractile.Study(folder / "state") as study, np.load(HERE / "maps.npz") as stored:
        assert study.missing() == [7, 8]
        maps = every_map(study)
        for name, expected in stored.items():
            if name.endswith(" interval"):
                expected = replayed_intervals(folder, name.split()[0]).reshape(expected.shape)
            np.testing.assert_allclose(maps[name], expected, rtol=1e-9, err_msg=name)
        assert not any("suspect" in warning for warning in study.info()["warnings"])
        assert maps["grid count"].ravel().tolist() == [50, 49, 49, 48, 49, 0]
        assert maps["grid mean"][0, 0] == pytest.approx(exact(study, range(50))[:, 0].mean())
        with pytest.warns(UserWarning):  # of the missing members
            assert study.to_xarray(["rm"]).x.values.tolist() == [0, 1, 0]


@pytest.mark.system
def test_it_resumes(folder):
    result = command("run", "study.toml", "--state", "state", "--", sys.executable, "solver.py", cwd=folder)
    assert result.returncode == 0, result.stderr
    assert sorted(path.name for path in (folder / "state" / "logs").iterdir()) == [
        "member-7.log",
        "member-8.log",
    ]
    with fractile.Study(folder / "state") as study:
        values = exact(study, range(50))
        assert study.statistic("grid", "count", 10).ravel().tolist() == [50] * 5 + [0]
        np.testing.assert_allclose(
            study.statistic("grid", "variance", 10).ravel(), values.var(axis=0, ddof=1)
        )
