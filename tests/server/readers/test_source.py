"""A field's `source`: the files that one member has written."""

import netCDF4
import numpy as np
import pytest

from fractile import StudyError, UsageError
from fractile_protocol.study import parse_study
from fractile_server.readers.source import read_source
from output_files import write


def steps(folder, source, **keys):
    field = parse_study({"fields": {"v": {"shape": [2], "steps": 3, "source": source} | keys}}).fields["v"]
    return {step: values.tolist() for step, values in read_source("v", field, folder)}


@pytest.mark.parametrize(
    "names", [["2", "10", "11"], ["0.25", "0.5", "1"], ["5e-05", "0.0001", "2"], ["1.1", "1.2", "1.10"]]
)
def test_a_file_a_step_in_natural_order(tmp_path, names):
    for step, name in enumerate(names):
        (tmp_path / name).mkdir()
        np.save(tmp_path / name / "v.npy", [step, 7])
    assert steps(tmp_path, "*/v.npy", steps=[0, 5, 10]) == {0: [0, 7], 5: [1, 7], 10: [2, 7]}


def test_times_in_the_files_come_before_their_names(tmp_path):
    write(tmp_path / "a.nc", [[2, 2]], "time x", {"time": ([0], {"units": "days since 2000-01-03"})})
    write(
        tmp_path / "b.nc", [[0, 0], [1, 1]], "time x", {"time": ([0, 1], {"units": "days since 2000-01-01"})}
    )
    assert steps(tmp_path, "*.nc") == {0: [0, 0], 1: [1, 1], 2: [2, 2]}


def test_the_keys_that_settle_axes_and_gaps(tmp_path):
    np.save(tmp_path / "out[1].npy", [[0, 1, 2], [-1, 4, 5]])
    with pytest.raises(UsageError, match=r"^out\[1\].npy has shape \(2, 3\).*source.step_dim"):
        steps(tmp_path, "out[1].npy")
    found = steps(tmp_path, {"files": "out[1].npy", "step_dim": "1", "fill_value": -1})
    np.testing.assert_array_equal(list(found.values()), [[0, np.nan], [1, 4], [2, 5]])


def test_missing_short_and_misshapen_output_names_the_file(tmp_path):
    (tmp_path / "log").touch()
    with pytest.raises(UsageError, match=r"^v_\*.npy is missing.*Its folder has log"):
        steps(tmp_path, "v_*.npy")
    np.save(tmp_path / "v_0.npy", [1, 2])
    np.save(tmp_path / "v_1.npy", [1, 2])
    with pytest.raises(UsageError, match=r"^v_0.npy to v_1.npy is cut short: it has 2 of the 3 steps of 'v'"):
        steps(tmp_path, "v_*.npy")
    for shape in (3,), (4, 3, 2):
        np.save(tmp_path / "v_2.npy", np.ones(shape))
        with pytest.raises(UsageError, match=r"^v_2.npy has shape"):
            steps(tmp_path, "v_*.npy")


def test_a_solver_that_stopped_early_fails_its_member(tmp_path):
    write(tmp_path / "a.nc", np.ones((2, 2)), "time x", {"time": [0, 1]})
    with pytest.raises(
        UsageError, match=r"^a.nc is cut short: it lacks 1 of the 3 steps of 'v', from step 2"
    ):
        steps(tmp_path, "a.nc", times=[0, 1, 2])
    write(tmp_path / "b.nc", [[1, 1], [1, 1], [netCDF4.default_fillvals["f8"]] * 2], "time x")
    with pytest.raises(UsageError, match=r"^b.nc is cut short: its step number 3 was never written"):
        steps(tmp_path, "b.nc")


@pytest.mark.parametrize("files", ["../a.nc", "/a.nc", "."])
def test_a_source_stays_inside_the_members_folder(tmp_path, files):
    with pytest.raises(StudyError, match=r"fields.v.source.files: .* is not inside the member's folder"):
        steps(tmp_path, files)
