"""`fractile init` writes a study file that reads its own sample."""

import meshio
import numpy as np
import pytest
import xarray
from numpy.testing import assert_array_equal

from fractile import UsageError
from fractile_server.cli.init import init
from fractile_server.readers.grid_file import read_grid
from fractile_server.readers.mesh_file import read_meshes
from fractile_server.readers.source import read_source
from fractile_server.readers.study_file import read_study
from output_files import read, write
from servers import real_data


def fields_for(folder, *sample, **options):
    init(list(sample), folder / "study.toml", **options)
    return read_study(folder / "study.toml").fields


def through_source(fields, name, folder):
    said = []
    steps = [values for _, values in read_source(name, fields[name], folder, say=said.append)]
    assert not said
    return steps


def test_a_curvilinear_sample_with_a_calendar(tmp_path):
    values, lat = np.arange(72.0).reshape(3, 1, 4, 2, 3), np.arange(6.0).reshape(2, 3)
    coords = {
        "time": ([15, 45, 75], {"units": "days since 2000-01-01", "calendar": "360_day"}),
        "depth": (np.float32([0.1, 0.2, 0.5, 1]), {"units": "m"}),
        "nav_lat": ("y x", lat, {"units": "degrees_north"}),
    }
    sample = write(tmp_path / "a.nc", values, "time one depth y x", coords, units='m "s"\n[x]')
    fields = fields_for(tmp_path, sample)
    (field,) = fields.values()
    assert (field.shape, field.dims, field.units) == ((4, 2, 3), ("depth", "y", "x"), 'm "s"\n[x]')
    assert (field.times.start, field.times.stop, field.times.calendar) == (15, 75, "360_day")
    assert field.coordinates["depth"].values == (0.1, 0.2, 0.5, 1)
    assert [(each.axes, each.values.tolist()) for each in read_grid("v", field)] == [((1, 2), lat.tolist())]
    assert_array_equal(through_source(fields, "v", tmp_path), values[:, 0])
    assert "\n# The time of each step." in (tmp_path / "study.toml").read_text()
    with pytest.raises(UsageError, match=r"study.toml: File exists"):
        fields_for(tmp_path, sample)


def test_vtk_files_of_several_steps_give_a_mesh_and_a_vector(tmp_path):
    points = np.array([[0.0, 0, 0], [1, 0, 0], [0, 1, 0]])
    for step in 5, 10:
        data = {"point_data": {"U": step * points}, "cell_data": {"p": [[1.0 * step]]}}
        meshio.Mesh(points, [("triangle", [[0, 1, 2]])], **data).write(tmp_path / f"flow_{step}.vtu")
    fields = fields_for(tmp_path, *tmp_path.glob("*.vtu"))
    assert (fields["U"].components, fields["U"].source.files) == (("x", "y", "z"), "flow_*.vtu")
    assert_array_equal(dict(read_meshes(fields))["U"].points, points[:, :2])
    assert_array_equal(through_source(fields, "U", tmp_path), [5 * points, 10 * points])
    assert through_source(fields, "p", tmp_path) == [5, 10]


def test_a_table_and_an_array_with_no_names(tmp_path):
    (tmp_path / "a.csv").write_text("time [s],lift [N],drag/q\n0.5,1,2\n1,3,4\n")
    fields = fields_for(tmp_path, tmp_path / "a.csv")
    assert (list(fields), fields["lift"].units, fields["lift"].times.values) == (["lift", "q"], "N", (0.5, 1))
    assert through_source(fields, "q", tmp_path) == [2, 4]
    (tmp_path / "study.toml").unlink()
    np.save(tmp_path / "u.npy", np.eye(3, 2))
    assert_array_equal(
        through_source(fields_for(tmp_path, tmp_path / "u.npy", step_dim="1"), "u", tmp_path), np.eye(2, 3)
    )


@pytest.mark.parametrize(
    ("name", "variable"),
    [
        ("BCCAQv2+ANUSPLIN300_CNRM-CM5_historical+rcp45_r1i1p1_1970-2050_tg_mean_YS.nc", "tg_mean"),
        ("forecast_monthly_ukmo_last_start.nc", "t2m"),
        ("sst.fesom.1948.nc", "sst"),
        ("tas_Amon_HadGEM2-ES_rcp85_r1i1p1_200512-203011.nc", "tas"),
        ("tas_Amon_HadGEM2-ES_rcp85_r1i1p1_203012-205511.nc", "tas"),
    ],
)
def test_real_files_read_as_xarray_reads_them(tmp_path, name, variable):
    path = real_data(f"files/{name}")
    fields = fields_for(tmp_path, path)
    assert list(fields) == [variable]
    expected = xarray.load_dataset(path, decode_times=False, decode_timedelta=False)[variable].values
    plain = {"shape": fields[variable].shape, "steps": fields[variable].steps}
    for spec in fields[variable].model_dump(), plain:
        found = read(path, spec)
        assert_array_equal(found.values.reshape(expected.shape), expected)
        assert found.warnings == ""


def test_real_decades_are_told_apart(tmp_path):
    files = sorted(real_data("files").glob("tas_Amon_*.nc"))
    assert "2030-12-16 to 2055-11-16" in read(files, {"shape": [2, 2], "steps": 300}).doubts
    with pytest.raises(UsageError, match="and the study of 2005-12-16 to 2030-11-16 in the 360_day calendar"):
        read(files, fields_for(tmp_path, files[0])["tas"].model_dump())
