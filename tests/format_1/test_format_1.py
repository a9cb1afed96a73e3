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
from servers import command

HERE = Path(__file__).parent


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


def check_interval(bounds, stored, quantiles):
    """Intervals come from the same rows by a formula that has been corrected, so the bounds move a little."""
    np.testing.assert_array_equal(np.isfinite(bounds), np.isfinite(stored))
    assert not ((bounds[0] > quantiles) | (bounds[1] < quantiles)).any()
    closed = np.isfinite(stored).all(axis=0)
    bounds, stored = bounds[:, closed], stored[:, closed]
    assert (abs(bounds - stored) <= (stored[1] - stored[0]) / 3 + 1e-12).all()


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
                check_interval(maps[name], expected, maps[name.replace(" interval", " quantiles")])
            else:
                np.testing.assert_allclose(maps[name], expected, rtol=1e-9, err_msg=name)
        assert maps["grid count"].ravel().tolist() == [50, 49, 49, 48, 49, 0]
        assert maps["grid mean"][0, 0] == pytest.approx(exact(study, range(50))[:, 0].mean())
        with pytest.warns(UserWarning):  # of the missing members
            assert study.to_xarray(["rm"]).x.values.tolist() == [0, 1, 0]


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
