"""What `fractile push` makes of a NetCDF file's labels."""

import numpy as np
import pytest
import xarray

import fractile
from fractile_protocol.study import FieldSpec
from fractile_server.readers.labels import Labels
from fractile_server.readers.solver_output import Reading, StoredFile

SPEC = {"shape": [3], "dims": ["y"], "units": "K", "steps": [0, 10], "coordinates": {"y": [0, 0.1, 0.2]}}


def file(path, units="K", **coordinates):
    coordinates = {"step": [0, 10], "y": np.float32([0, 0.1, 0.2])} | coordinates
    values = np.zeros([len(values) for values in coordinates.values()])
    xarray.DataArray(values, coordinates, list(coordinates), "u", {"units": units}).to_netcdf(path)
    return path


def opened(*paths, **spec):
    field = FieldSpec.model_validate(SPEC | spec)
    reading = Reading("u", field, labels=Labels(field))
    return [StoredFile(path, reading) for path in paths]


def test_a_file_that_agrees(tmp_path):
    (stored,) = opened(file(tmp_path / "a.nc"))
    assert stored.describe() == "one member a file, variable u with cells along (y), steps along axis step"


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"units": "degC"}, "is in 'degC', and the study in 'K'"),
        ({"y": [0.2, 0.1, 0]}, r"y\[0\] is 0.2 in .*, and 0 in the study"),
        ({"step": [10, 0]}, "does not rise"),
        ({"step": [0, 20]}, "other steps"),
    ],
)
def test_a_file_that_does_not(tmp_path, change, words):
    with pytest.raises(fractile.UsageError, match=f"{words}.*--force"):
        opened(file(tmp_path / "a.nc", **change))


def test_files_must_agree_with_each_other(tmp_path):
    with pytest.raises(fractile.UsageError, match=r"b\.nc, and 0 in .*a\.nc"):
        opened(file(tmp_path / "a.nc"), file(tmp_path / "b.nc", y=[0.2, 0.1, 0]), coordinates={})


def test_times_are_not_taken_for_members(tmp_path):
    with pytest.raises(fractile.UsageError, match="would be taken for a member"):
        opened(file(tmp_path / "a.nc"), steps=1)
