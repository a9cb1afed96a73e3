"""`push`, `plan` and `status`, as a user types them."""

import json
import os
import warnings

import netCDF4
import numpy as np
import pytest
import scipy.stats

from servers import command, real_data

REAL = {"snowfall_canesm5": [6, 5], "sst_cesm_dple": [37, 26], "tas_cmip5_members": [156]}
MOMENTS = 'statistics = ["mean", "variance", "min", "max", "skewness", "kurtosis"]\nthresholds = [0.5, 2]'
STUDY = "".join(f"[fields.{name}]\nshape = {shape}\n{MOMENTS}\n" for name, shape in REAL.items())
STUDY += """
[fields.t]
shape = [2, 3]
dims = ["y", "x"]
steps = [0, 10]
[fields.files]
shape = [4]
"""


@pytest.fixture(scope="module")
def server(serve_module):
    return serve_module(STUDY, workers=2)


def push(server, *arguments):
    result = command("push", *arguments, "--server", server.connection)
    assert result.returncode == 0, result.stderr
    return result.stderr


@pytest.mark.system
@pytest.mark.parametrize("name", REAL)
def test_real_model_output(server, name):
    path = real_data(f"{name}.npy")
    push(server, path, "--field", name)
    data = np.load(path).astype(np.float64)
    with warnings.catch_warnings(action="ignore"):  # cells that are always NaN
        expected = {
            "count": np.isfinite(data).sum(axis=0),
            "min": np.nanmin(data, axis=0),
            "max": np.nanmax(data, axis=0),
            "mean": np.nanmean(data, axis=0),
            "variance": np.nanvar(data, axis=0, ddof=1),
            "skewness": scipy.stats.skew(data, nan_policy="omit"),
            "kurtosis": scipy.stats.kurtosis(data, nan_policy="omit"),
        }
        exact = np.nanquantile(data, [0.05, 0.25, 0.5, 0.75, 0.95], axis=0)
    for statistic, values in expected.items():
        served = server.http.get(f"/v1/fields/{name}/statistics/{statistic}").json()["values"]
        np.testing.assert_allclose(np.array(served, float), values, rtol=1e-9, err_msg=statistic)
    quantiles = server.study.quantiles(name)
    error = np.sqrt(np.nanmean((quantiles - exact) ** 2 / expected["variance"]))
    print(f"{name}: quantiles within {error:.4f} standard deviations RMS")
    if name.startswith("sst"):
        assert error <= 0.03
    if name.startswith("snow"):
        assert (exact[2] == 0).sum() == 24
        assert (quantiles[2][exact[2] == 0] == 0).all()
    warned = [warning for warning in server.study.info()["warnings"] if name in warning]
    uneven = len(set(expected["count"].flat) - {0}) > 1  # land is no gap, but a member that ends early is
    assert ["masked for some members" in warning for warning in warned] == [True] * uneven


def test_netcdf_with_a_member_dimension_and_fill_values(server, tmp_path):
    data = np.ma.masked_less(np.random.default_rng(0).normal(size=(7, 2, 2, 3)), -1)  # member, time, y, x
    with netCDF4.Dataset(tmp_path / "runs.nc", "w") as dataset:
        for name, size in {"time": 2, "x": 3, "case": 7, "y": 2}.items():
            dataset.createDimension(name, size)
        dataset.createVariable("other", "f4", ("x",))
        dataset.createVariable("T", "f8", ("time", "x", "case", "y"), fill_value=-999.0)[:] = data.transpose(
            1, 3, 0, 2
        )
    arguments = [tmp_path / "runs.nc", "--field", "t", "--member-dim", "case"]
    assert "Did you mean 'T'" in command("push", *arguments, "--server", server.connection).stderr
    assert "members along axis case, steps along axis time" in push(server, *arguments, "--variable", "T")
    np.testing.assert_allclose(server.study.statistic("t", "mean", 10), data[:, 1].mean(axis=0))
    assert server.count("t", 0).tolist() == data[:, 0].count(axis=0).tolist()


def test_one_file_a_member_and_a_second_batch(server, tmp_path):
    files = [tmp_path / f"{i}.npy" for i in range(4)]
    for i, file in enumerate(files):
        np.save(file, [i, i, i, -999])
    np.save(tmp_path / "wrong.npy", np.ones(5))
    wrong = command("push", *files, tmp_path / "wrong.npy", "--field", "files", "--server", server.url)
    assert (wrong.returncode, "wrong.npy has shape (5,)" in wrong.stderr) == (1, True)
    assert server.count("files").max() == 0
    options = ["--field", "files", "--fill-value", -999]
    assert "6 values counted, 2 skipped" in push(server, *files[:2], *options)
    again = command("push", *files[2:], *options, "--server", server.url)
    assert (again.returncode, "already has values. Give --first-member" in again.stderr) == (1, True)
    assert command("push", *files[2:], *options, "--first-member", 2, "--server", server.url).returncode == 0
    np.testing.assert_equal(server.study.statistic("files", "mean"), [1.5, 1.5, 1.5, np.nan])
    status = json.loads(command("status", "--json", "--server", server.state).stdout)
    assert [worker["state"] for worker in status["workers"]] == ["up", "up"]


def test_plan_and_a_study_that_cannot_fit(tmp_path):
    study = tmp_path / "study.toml"
    study.write_text('[fields."[bold]u"]\nshape = [1_000_000]\nsteps = 100_000')
    plan = json.loads(command("plan", study, "--workers", 4, "--json").stdout)
    cell = plan["fields"][0]["bytes_per_cell"]
    assert cell <= 88
    assert plan["state"] == pytest.approx(cell * 1e11, rel=1e-3)
    assert plan["state"] / 4 < plan["worker"] < plan["state"] / 3.9
    assert all(words in command("plan", study).stdout for words in ("[bold]u", "DOES NOT FIT"))
    refused = command("serve", study, "--state", tmp_path / "state", "--port", 0)
    assert (refused.returncode, "does not fit: it needs" in refused.stderr) == (1, True)
    assert not (tmp_path / "state" / "study.json").exists()


def test_a_name_that_the_terminal_cannot_show(tmp_path):
    (study := tmp_path / "study.toml").write_text('[fields."θ"]\nshape = []', encoding="utf-8")
    result = command("plan", study, env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert (result.returncode, "u03b8" in result.stdout) == (0, True)
