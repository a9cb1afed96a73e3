"""One study with bad members, a vector, a sketch and a scalar, in every way that it can be shown."""

import base64
import csv
import json
import warnings

import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

import fractile
from fractile_server.results.export import export
from fractile_server.results.plots import figure
from servers import command

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

STUDY = """
members = 130

[fields.arrival]
shape = [3]
units = "days since 2000-01-01"
valid_range = [0.0, 100.0]

[fields.wind]
shape = [2, 3]
dims = ["y", "x"]
components = ["u", "v"]
units = "m s-1"

[fields.depth]
shape = [2]
estimator = "sketch"

[fields.height]
shape = []
"""
MEMBERS, WILD, DIVERGED = 128, 17, 128  # member 129 never starts
random = np.random.default_rng(0)
DATA = {
    "arrival": random.uniform(10, 20, (MEMBERS, 3)),
    "wind": random.normal(np.arange(12.0).reshape(2, 3, 2), 1, (MEMBERS, 2, 3, 2)),
    "depth": np.c_[random.normal(size=MEMBERS), random.integers(0, 3, MEMBERS)],
    "height": random.gumbel(size=MEMBERS),
}
DATA["wind"][WILD, 0, 0, 1] = 1e200
DATA["wind"][:, 1, 2, 1] = np.nan


@pytest.fixture(scope="module")
def server(serve_module):
    server = serve_module(STUDY)
    server.earlier = None
    for member in range(MEMBERS):
        with server.connect(member) as run:
            for name, values in DATA.items():
                run.push(name, values[member])
        if member + 1 == 64:
            server.earlier = server.study.quantiles("height"), *server.study.interval("height")
    with pytest.raises(fractile.DivergedError), server.connect(DIVERGED) as run:
        run.push("arrival", [1, 2, 1000])
    return server


@pytest.fixture(scope="module")
def dataset(server):
    return server.study.to_xarray()


def get(server, path, **query):
    response = server.http.get(path, params=query)
    assert response.status_code == 200, response.text
    unpack = lambda found: np.frombuffer(base64.b64decode(found["float64"])) if "float64" in found else found  # noqa: E731
    return json.loads(response.text, object_hook=unpack)


def picture(server, field, **query):
    return get(server, "/dashboard/panels/picture", field=field, step=0, **query)


def rows_of(server, path, **options):
    export(server.study, path, **options)
    with path.open() as file:
        return list(csv.DictReader(file))


def foot(drawn):
    return " ".join(" ".join(text.get_text() for text in drawn.texts).split())


@pytest.mark.parametrize(
    ("name", "units", "printed"), [("std", "days", "days"), ("variance", "(days)^2", "days²")]
)
def test_a_spread_of_dates_has_the_units_of_a_duration_everywhere(server, dataset, name, units, printed):
    expected = DATA["arrival"].var(axis=0, ddof=1) ** (0.5 if name == "std" else 1)
    document = get(server, f"/v1/fields/arrival/statistics/{name}")
    shown = picture(server, "arrival", statistic=name)
    panel = figure(server.study._client, "arrival", statistic=name).axes[0]
    for values in (
        document["values"],
        dataset[f"arrival_{name}"],
        shown["values"],
        panel.lines[0].get_ydata(),
    ):
        assert_allclose(values, expected)
    assert document["units"] == dataset[f"arrival_{name}"].units == units
    assert shown["statistic"]["units"] == printed
    assert panel.get_ylabel().endswith(f" ({printed})")


def test_every_route_of_a_map_counts_the_diverged_and_names_the_fields_suspects(server):
    for route in ("quantiles", "interval", "statistics/mean", "series", "distribution"):
        document = get(server, f"/v1/fields/wind/{route}")
        assert (document["members_diverged"], document["suspects"]) == (1, [WILD])
        assert any(f"member {DIVERGED} with 1000" in line for line in document["warnings"])
    headers = server.http.get("/v1/fields/wind/quantiles?format=npy").headers
    assert (headers["fractile-diverged"], headers["fractile-suspects"]) == ("1", str(WILD))
    other = get(server, "/v1/fields/height/history")
    assert (other["members_diverged"], other["suspects"], len(other["warnings"])) == (1, [], 1)


def test_reading_a_map_raises_its_warnings_at_the_callers_line(server):
    with warnings.catch_warnings(record=True, action="always") as caught:
        server.study.statistic("wind", "mean")
    assert [str(each.message) for each in caught] == get(server, "/v1/fields/wind/quantiles")["warnings"]
    assert {each.filename for each in caught} == {__file__}


def test_an_overflow_is_told_apart_from_no_data(server, dataset, tmp_path):
    document = get(server, "/v1/fields/wind/statistics/variance")
    assert (document["values"][0][0][1], document["values"][1][2][1], document["overflowed"]) == (
        "Infinity",
        None,
        1,
    )
    assert_array_equal(np.array(document["values"], float), dataset.wind_variance)
    assert "its variance overflowed" in dataset.warnings
    rows = rows_of(server, tmp_path / "a.csv", fields=["wind"])
    assert (rows[1]["std"], rows[11]["std"]) == ("inf", "")
    shown = picture(server, "wind", statistic="std", component="v")
    assert (shown["statistic"]["overflows"], shown["values"][0], shown["empty"]) == (True, np.inf, 1)
    said = foot(figure(server.study._client, "wind", statistic="std", component="v"))
    assert "red marks the 1 of 6 cells whose value overflowed" in said
    assert "grey marks the 1 of 6" in said


@pytest.mark.system
def test_datasets_files_and_plots_say_which_members_are_at_fault(server, dataset, tmp_path):
    export(server.study, tmp_path / "a.nc")
    export(server.study, tmp_path / "a.zarr")
    export(server.study, tmp_path / "a.vtk")
    with xarray.open_dataset(tmp_path / "a.nc") as netcdf, xarray.open_zarr(tmp_path / "a.zarr") as zarr:
        stored = [netcdf.attrs, zarr.attrs, json.loads((tmp_path / "a.vtk/provenance.json").read_text())]
    for attrs in (dataset.attrs, *stored, rows_of(server, tmp_path / "a.csv")[0]):
        assert [int(attrs[f"members_{kind}"]) for kind in ("missing", "diverged", "suspect")] == [1, 1, 1]
        assert all(line in attrs["warnings"] for line in server.study.info()["warnings"])
    assert "1 with no push yet (129)" in dataset.warnings
    assert json.loads(dataset.suspects)[0]["member"] == dataset.member_suspect.argmax("member") == WILD
    assert dataset.member_state.flag_meanings.split()[int(dataset.member_state[DIVERGED])] == "diverged"
    said = foot(figure(server.study._client, "wind"))
    assert "128 members, 1 diverged" in said
    assert f"member {WILD} reaches 1e+200" in said


def test_a_vector_has_its_components_in_every_form(server, dataset, tmp_path):
    least = DATA["wind"].min(axis=0)
    assert get(server, "/v1/fields/wind/statistics/min")["components"] == ["u", "v"]
    assert dataset.wind_min.dims == ("y", "x", "component")
    assert_array_equal(dataset.wind_min.sel(component="v"), least[..., 1])
    rows = rows_of(server, tmp_path / "a.csv", fields=["wind"], probes=["x=1,y=1", "5"])
    found = [(row["component"], float(row["y"]), float(row["x"]), float(row["min"])) for row in rows]
    assert found == [("u", 1, 1, least[1, 1, 0]), ("v", 1, 1, least[1, 1, 1]), ("v", 0, 2, least[0, 2, 1])]
    shown = picture(server, "wind", statistic="min", component="v")
    assert_array_equal(shown["values"], least[..., 1].ravel())
    assert (shown["firsts"], shown["gap"]) == ([1, 7], 2)
    drawn = figure(server.study._client, "wind", statistic="min", component="v", at={"y": 0})
    assert_array_equal(drawn.axes[0].lines[0].get_ydata(), least[0, :, 1])
    assert drawn.axes[0].get_ylabel() == "wind v (m s⁻¹)"


def test_a_sketch_is_shown_at_any_order_and_threshold(server, tmp_path):
    study, above = server.study, (DATA["depth"][:, 1] > 0.5).mean()
    quantile = study.quantiles("depth", orders=0.99)[0]
    assert quantile[1] == 2
    assert get(server, "/v1/fields/depth/quantiles", order=0.99)["interpolated"] == [False]
    chosen = study.to_xarray("depth", orders=[0.99], thresholds=[0.5])
    assert_array_equal(chosen.depth_quantiles.sel(quantile=0.99), quantile)
    row = rows_of(server, tmp_path / "a.csv", fields=["depth"], orders=[0.99], thresholds=[0.5])[1]
    shown = picture(server, "depth", statistic="exceedance", threshold=0.5)
    drawn = figure(study._client, "depth", statistic="exceedance", threshold=0.5)
    shares = chosen.depth_exceedance[0, 1], float(row["exceedance_0.5"]), shown["values"][1]
    assert_allclose([*shares, drawn.axes[0].lines[0].get_ydata()[1]], above)
    assert_array_equal(picture(server, "depth", order=0.99)["fan"]["quantiles"][-1], quantile)
    with pytest.raises(fractile.UsageError, match="need a field with estimator"):
        study.to_xarray("wind", orders=[0.99])


@pytest.mark.parametrize(("field", "values"), [("depth", DATA["depth"][:, 0]), ("height", DATA["height"])])
def test_a_whole_distribution_agrees_with_the_members_values(server, field, values):
    found = get(server, f"/v1/fields/{field}/distribution")
    assert (found["whole"], found["count"]) == (True, MEMBERS)
    error = 0.5 / np.sqrt(MEMBERS)  # the standard error of a share of one half
    assert_allclose((values[:, None] <= found["quantiles"]).mean(axis=0), found["orders"], atol=error)
    assert_allclose(found["shares"], np.histogram(values, found["edges"])[0] / MEMBERS, atol=error)
    bars = figure(server.study._client, field, at=0).axes[0].patches
    assert_allclose([bar.get_height() * bar.get_width() for bar in bars], found["shares"])


def test_values_with_few_levels_have_an_exact_histogram(server):
    found = get(server, "/v1/fields/depth/distribution", cell=1)
    assert_allclose(
        [s for s in found["shares"] if s > 1e-9], np.bincount(DATA["depth"][:, 1].astype(int)) / MEMBERS
    )


def test_the_history_of_a_scalar_is_what_its_maps_were(server):
    found = get(server, "/v1/fields/height/history")
    assert (found["counts"][0], found["counts"][-1]) == (4, MEMBERS)
    curves = np.array([found[key] for key in ("quantiles", "lower", "upper")], float)
    assert_array_equal(
        curves[..., found["counts"].index(64)], np.where(np.isinf(server.earlier), np.nan, server.earlier)
    )
    assert_array_equal(curves[0, :, -1], server.study.quantiles("height"))
    assert server.http.get("/v1/fields/wind/history").status_code == 404


def test_the_self_check_reaches_datasets_tables_and_plots(server, dataset, tmp_path):
    check = server.study.info()["order_check"]
    row = rows_of(server, tmp_path / "a.csv", fields=["arrival"])[0]
    assert float(row["self_check"]) == check["arrival"]["ratio"]
    assert json.loads(dataset.order_check) == check == get(server, "/dashboard/status")["order_check"]
    assert f"self-check: {check['arrival']['ratio']:.2g}" in foot(figure(server.study._client, "arrival"))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"colour": "red"}, "no option 'colour'"),
        ({"component": "w"}, "no component 'w'. Valid: u, v"),
        ({"component": "u", "at": 1}, "cell 1 is of component 'v'"),
        ({"distribution": True}, "of one cell: choose it with --at"),
        ({"statistic": "median"}, "The median is the quantile of order 0.5"),
    ],
)
def test_a_wrong_option_of_a_figure_is_named(server, options, words):
    with pytest.raises(fractile.UsageError, match=words):
        figure(server.study._client, "wind", **options)


@pytest.mark.system
def test_a_stopped_study_keeps_its_history_and_a_rewound_one_its_excluded_members(serve, tmp_path):
    server = serve("[fields.height]\nshape = []")
    server.push("height", DATA["height"][:20])
    server.study.checkpoint()
    history = get(server, "/v1/fields/height/history")
    server.push("height", [1e30], first=20)
    server.stop()
    assert command("rewind", 20, "--state", server.state, "--exclude", "--yes").returncode == 0
    with fractile.Study(server.state) as study:
        with pytest.warns(UserWarning, match="1 member was excluded"):
            assert study.statistic("height", "max") == DATA["height"][:20].max()
        dataset, drawn = study.to_xarray(), study.plot()
    assert (dataset.members_excluded, dataset.members_done, dataset.members_missing) == (1, 20, 0)
    assert "20 members, 1 excluded" in foot(drawn)
    assert_array_equal([line.get_ydata() for line in drawn.axes[2].lines], history["quantiles"])
