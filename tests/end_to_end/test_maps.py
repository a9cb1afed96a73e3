"""The numbers that come out over HTTP."""

import io
import threading

import numpy as np
import pytest
import scipy.stats

import fractile

MOMENTS = 'statistics = ["mean", "variance", "min", "max", "skewness", "kurtosis"]\nthresholds = [0.5, 2]'
STUDY = f"""
name = "maps"
members = 203
[fields.u]
shape = [5, 7]
units = "K"
steps = [0, 5]
{MOMENTS}
[fields.scaled]
shape = [4, 20]
[fields.hard]
shape = [6]
[fields."débit <b>"]
shape = []
[fields.wide]
shape = [500_000]
"""
DATA = np.random.default_rng(0).lognormal(size=(200, 5, 7))
DATA[:, 0, 0] = np.nan
DATA[1:, 0, 1] = np.nan


@pytest.fixture(scope="module")
def server(serve_module):
    server = serve_module(STUDY, workers=2)
    server.push("u", DATA, step=5)
    return server


def problem(response, status):
    assert (response.status_code, response.headers["content-type"]) == (status, "application/problem+json")
    assert response.json()["status"] == status
    return response.json()["detail"]


def test_one_rank_to_one_worker_equals_three_ranks_to_two(serve, server):
    alone = serve(STUDY, workers=1)
    alone.push("u", DATA[:60], step=0)
    ids = np.random.default_rng(1).permutation(np.arange(35).reshape(5, 7)[1:, 3:].ravel())
    for member, values in enumerate(DATA[:60]):
        with server.connect(member) as one, server.connect(member) as two, server.connect(member) as three:
            one.push("u", values[0], 0, cells=slice(0, 7))
            two.push("u", values[1:, :3], 0, cells=np.s_[1:, :3])
            three.push("u", values.ravel()[ids], 0, cells=ids)
    for name in server.study.info()["fields"]["u"]["maps"]:
        np.testing.assert_array_equal(server.study.maps("u", name, 0), alone.study.maps("u", name, 0), name)


def test_statistics_equal_numpy_and_scipy(server):
    data = DATA[:, 1:]
    expected = {
        "mean": data.mean(axis=0),
        "variance": data.var(axis=0, ddof=1),
        "std": data.std(axis=0, ddof=1),
        "min": data.min(axis=0),
        "max": data.max(axis=0),
        "skewness": scipy.stats.skew(data),
        "kurtosis": scipy.stats.kurtosis(data),
        "exceedance": [(data > 0.5).mean(axis=0), (data > 2).mean(axis=0)],
    }
    for name, values in expected.items():
        np.testing.assert_allclose(server.study.statistic("u", name, 5)[..., 1:, :], values, rtol=1e-10)
    assert "SciPy" in server.http.get("/v1/fields/u/statistics/kurtosis?step=5").json()["convention"]


def test_maps_scale_and_shift_with_the_data(server):
    base = np.random.default_rng(2).normal(size=(150, 1, 20))
    scale, shift = np.array([[1], [1e-9], [1e9], [1]]), np.array([[0], [0], [0], [1e8]])
    server.push("scaled", base * scale + shift)
    quantiles = (server.study.quantiles("scaled") - shift) / scale
    for row in (1, 2, 3):
        np.testing.assert_allclose(quantiles[:, row], quantiles[:, 0], atol=1e-4)


def test_quantiles_hold_in_constant_dry_tied_and_wild_cells(server):
    generator = np.random.default_rng(3)
    data = generator.normal(size=(600, 6))
    data[:, 0] = 4.25
    data[:, 1] = np.where(generator.random(600) < 0.7, 0, generator.exponential(size=600))
    data[:5, 2] = 0.5
    data[0, 3] = 1e6
    data[:, 4] = np.nan
    data[:3, 4] = 1e9 + np.arange(3)
    server.push("hard", data)
    quantiles = server.study.quantiles("hard")
    assert (quantiles[:, 0] == 4.25).all()
    assert (quantiles[:3, 1] == 0).all()
    # The share of the values under an estimate is its order, within the 95% interval of that share.
    orders, estimates = np.array([[0.05], [0.25], [0.5], [0.75], [0.95]]), quantiles[:, 1:4]
    below, up_to = (
        compare(data[:, None, 1:4], estimates).mean(axis=0) for compare in (np.less, np.less_equal)
    )
    errors = (np.clip(orders, below, up_to) - orders) / np.sqrt(orders * (1 - orders) / len(data))
    assert abs(errors).max() < 1.96
    assert np.sqrt(np.mean(errors**2)) < 1
    assert (
        np.diff(np.vstack([np.nanmin(data, axis=0), quantiles, np.nanmax(data, axis=0)]), axis=0) >= 0
    ).all()
    assert server.study.statistic("hard", "variance")[4] == 1


def test_no_data_is_null_with_status_200(server):
    empty = server.http.get("/v1/fields/débit <b>/quantiles")
    assert (empty.status_code, empty.json()["values"], empty.json()["count_max"]) == (200, [None] * 5, 0)
    assert np.isnan(server.study.statistic("débit <b>", "mean"))
    row = server.http.get("/v1/fields/u/statistics/variance?step=5").json()["values"][0]
    assert row[:2] == [None, None]
    quantiles = server.study.quantiles("u", 5)
    assert np.isnan(quantiles[:, 0, 0]).all()
    assert (quantiles[:, 0, 1] == DATA[0, 0, 1]).all()


def test_json_and_binary_maps_agree(server):
    document = server.http.get("/v1/fields/u/quantiles?step=5").json()
    binary = np.load(io.BytesIO(server.http.get("/v1/fields/u/quantiles?step=5&format=npy").content))
    np.testing.assert_array_equal(np.array(document["values"], float), binary)
    described = [document[key] for key in ("orders", "shape", "axes", "units", "count_min", "count_max")]
    assert described == [[0.05, 0.25, 0.5, 0.75, 0.95], [5, 7], ["order"], "K", 0, 200]


@pytest.mark.parametrize("cells", [slice(10, 30), slice(None, None, 4), [34, 2, 17, 17], 20])
def test_some_cells(server, cells):
    whole = server.study.quantiles("u", 5).reshape(5, -1)
    np.testing.assert_array_equal(server.study.quantiles("u", 5, cells=cells), whole[:, cells].reshape(5, -1))


def test_one_of_the_declared_thresholds(server):
    document = server.http.get("/v1/fields/u/statistics/exceedance?step=5&threshold=2&cells=7:").json()
    assert document["thresholds"] == [2]
    np.testing.assert_allclose(document["values"], [(DATA[:, 1:] > 2).mean(axis=0).ravel()])


def test_one_cell_over_the_steps(server):
    document = server.http.get("/v1/fields/u/series?cell=20&order=0.5").json()
    assert (document["steps"], document["axes"]) == ([0, 5], ["step", "order"])
    assert document["values"][1] == [server.study.quantiles("u", 5)[2].flat[20]]


def test_an_order_between_tracked_ones_is_interpolated_and_marked(server):
    document = server.http.get("/v1/fields/u/quantiles?step=5&order=0.9&order=0.75&cells=7:").json()
    assert document["interpolated"] == [True, False]
    between, tracked = np.array(document["values"])
    assert (tracked < between).all()
    assert abs(np.mean(between) / scipy.stats.lognorm.ppf(0.9, 1) - 1) < 0.1
    binary = server.http.get("/v1/fields/u/quantiles?step=5&order=0.9&format=npy")
    assert binary.headers["fractile-interpolated"] == "0.9"


@pytest.mark.parametrize(
    ("path", "status", "words"),
    [
        ("u/quantiles?step=5&order=0.99", 422, "outside the tracked range of 'u', 0.05 to 0.95"),
        ("u/quantiles?step=5&order=nan", 422, "between 0 and 1"),
        ("u/quantiles?step=5&orders=0.5", 422, "unknown parameter 'orders'. Did you mean 'order'"),
        ("u/quantiles", 422, "several steps, so give one. Valid: 0, 5"),
        ("u/quantiles?step=1", 404, "no step 1. Valid: 0, 5"),
        ("u/quantiles?step=x", 422, "step: "),
        ("u/quantiles?step=5&cells=0:36", 422, "0:35"),
        ("u/quantiles?step=5&view=rough", 404, "no view 'rough'"),
        ("uu/quantiles", 404, "Did you mean 'u'"),
        ("hard/statistics/skewness", 404, "does not keep 'skewness'"),
        ("hard/statistics/median", 404, "'median'. The median is the quantile of order 0.5. Valid"),
        ("u/statistics/exceedance?step=5&threshold=1", 422, "not among the `thresholds` of 'u'"),
        ("u/statistics/mean?step=5&threshold=2", 422, "goes with the map 'exceedance'"),
        pytest.param(
            "wide/statistics/mean?format=npy&cells=" + ",".join(":" * 2000), 422, "overlap", id="again"
        ),
        ("hard/multifidelity", 404, "has no controls"),
        ("wide/quantiles", 413, "over the limit of 2,000,000: use format=npy"),
        ("u", 404, "no route"),
    ],
)
def test_errors_are_problem_documents(server, path, status, words):
    assert words in problem(server.http.get(f"/v1/fields/{path}"), status)


def test_an_index_is_not_taken_for_cell_ids(server):
    with pytest.raises(fractile.UsageError, match="ravel_multi_index"):
        server.study.quantiles("u", 0, cells=(1, 2))


def test_the_sdk_raises_the_servers_words(server):
    with pytest.raises(fractile.UsageError, match="Did you mean 'mean'"):
        server.study.statistic("u", "maen", 5)


def test_queries_answer_while_members_push(server):
    rows = (np.full(500_000, member) for member in range(40))
    pusher = threading.Thread(target=server.push, args=("wide", rows))
    pusher.start()
    seen = [0]
    while pusher.is_alive() or seen[-1] < 40:
        seen.append(int(server.count("wide").min()))
    pusher.join()
    assert seen == sorted(seen)
    assert len(set(seen)) > 2


def test_members_are_listed_in_pages(serve):
    server = serve("members = 4\n[fields.u]\nshape = []\nsteps = 2")
    for member, steps in ((1, 2), (2, 1), (2**53 - 1, 1)):
        with server.connect(member, {"K": 0.5}) as run:
            for step in range(steps):
                run.push("u", 1.0, step)
    with server.connect(3):
        first = server.http.get("/v1/members?limit=4").json()
    assert [item["state"] for item in first["members"]] == ["absent", "done", "incomplete", "running"]
    assert (first["total"], first["next"], first["members"][1]["inputs"]) == (5, 2**53 - 1, {"K": 0.5})
    assert server.study.missing() == [0, 2, 3, 2**53 - 1]
    metrics = dict(
        line.rsplit(" ", 1) for line in server.http.get("/metrics").text.splitlines() if line[0] != "#"
    )
    assert float(metrics['fractile_counted_values{worker="0"}']) == 4
    assert float(metrics["fractile_members_done"]) == 1
