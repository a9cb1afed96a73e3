"""The page in a real browser. The `visit` fixture fails a test on any console error or outside request."""

import signal
import warnings

import meshio
import numpy as np
import psutil
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from playwright.sync_api import expect

pytestmark = pytest.mark.system


@pytest.fixture
def filled(site):
    if site.members < 60:
        site.run(30, extras=40)
    return site


def table_of(study, field, step, cell, **options):
    """What a cell's table should hold: each order's quantile and its two bounds."""
    given = {"cells": cell, **options}
    return np.c_[study.quantiles(field, step, **given), *study.interval(field, step, **given)].ravel()


def forgive_lost_connections(seen):
    """Chromium logs each request that fails."""
    seen.errors[:] = [line for line in seen.errors if not line.startswith("Failed to load resource")]


def test_the_page_follows_a_running_study_and_shows_the_apis_numbers(site, visit):
    seen, study = visit(site.server, "field=grid"), site.study
    page = seen.page
    if not site.members:
        expect(page.locator("#picture .veil")).to_have_text("No data yet.")
        expect(page.locator("#done")).to_have_text("0")
    site.run(20)
    count = int(site.server.count("grid", 10).max())
    with site.server.connect(99, {"<u>K": 3.0}) as run:
        expect(page.locator("#missing")).to_contain_text("1 running")
        run.push("grid", np.full(9, 7.0), 10, cells=slice(0, 9))
    expect(page.locator("#picture .subtitle")).to_contain_text(f"t = 4 s · {count} to {count + 1} members")
    progress = study.info()["progress"]
    expect(page.locator("#done")).to_have_text(str(progress["done"]))
    waiting, incomplete = progress["not_started"], progress["missing"] - progress["not_started"]
    expect(page.locator("#missing")).to_have_text(f"{waiting} not started · {incomplete} incomplete")
    expect(page.locator("#up")).to_have_text("2")
    expect(page.locator("#warnings li")).to_have_text(study.info()["warnings"])

    page.locator("#step").press("ArrowLeft")
    seen.choose(order=0.25)
    assert_array_equal(seen.traces("picture", "z")[0][0], study.quantiles("grid", 5, orders=0.25)[0])
    expect(page.locator("#picture .plot")).to_contain_text("grid (mg m⁻³)")
    expect(page.locator("#picture .annotation-text")).to_have_text("x (m)")

    seen.click(800, 400)  # y falls, so this is row 1
    expect(page.locator("#cell h2")).to_have_text("Cell 16")
    assert_array_equal(seen.numbers("cell"), table_of(study, "grid", 5, 16))
    *_, interval, q5, q25, q50, q75, q95 = (y for (y,) in seen.traces("cell", "y"))
    assert_array_equal([q5, q25, q50, q75, q95], study.series("grid", 16).T)
    lower, upper = study.series("grid", 16, "interval", orders=0.25)[..., 0].T
    assert_array_equal(interval[:-1], [*lower, *upper[::-1]])

    seen.choose(view="low", statistic="mean", scale="log")
    expected = study.statistic("grid", "mean", 5, view="low")
    assert_allclose(seen.traces("picture", "z")[0][0], np.log10(expected))
    address = page.url
    page.reload()
    seen.settle()
    assert page.url == address
    assert_array_equal(seen.traces("picture", "customdata")[0][0], expected)
    assert_array_equal(seen.numbers("cell"), table_of(study, "grid", 5, 16, view="low"))


def test_each_kind_of_field_is_drawn_and_clicked(filled, visit):
    seen, study = visit(filled.server, "field=cube&statistic=mean"), filled.study
    page = seen.page
    seen.settle()
    seen.choose(plane=1)
    page.locator("#cuts input").press("End")
    seen.settle()
    assert_array_equal(seen.traces("picture", "z")[0][0], study.statistic("cube", "mean")[:, 4].T)
    seen.click(3, 1)
    assert_array_equal(seen.numbers("cell"), table_of(study, "cube", 0, (3 * 5 + 4) * 7 + 1))

    seen.choose(field="mesh")
    seen.click(4, 3)
    assert_array_equal(seen.numbers("cell"), table_of(study, "mesh", 0, 4 * 5 + 3))

    seen.choose(field="scalar", statistic="quantiles")
    assert_array_equal([y for (y,) in seen.traces("picture", "y")[-5:]], study.series("scalar").T)
    seen.click(2, None)
    assert_array_equal(seen.numbers("cell"), table_of(study, "scalar", 2, 0))

    seen.choose(field="line", order=0.5)
    assert_array_equal([y for (y,) in seen.traces("picture", "y")[-5:]], study.quantiles("line", 1))
    seen.click(5, None)
    assert_allclose(seen.numbers("gain")[2], study.multifidelity("line", 1).mean().gain[5])
    expect(page.locator("#pli .veil")).to_contain_text("leaves out this cell")
    page.locator("#pli").get_by_role("button", name="cell 7").click()
    seen.settle()
    with warnings.catch_warnings(action="ignore"):
        pli = study.robustness("line", 1).sel(cell=7, order=0.5, input="<u>K")
    _, least, band, greatest = (y for (y,) in seen.traces("pli", "y"))
    assert_allclose([least[1:], greatest[1:]], [pli["pli_min"], pli["pli_max"]])
    assert_allclose(band[1 : len(greatest)], pli["pli_max"] + 2 * pli["pli_max_stderr"])
    expect(page.locator("#pli .legend")).to_have_text("<u>K")


def test_html_in_names_and_units_stays_text(filled, visit):
    seen = visit(filled.server)
    page, units = seen.page, "<b>K</b><script>alert(2)</script>"
    seen.settle()
    seen.choose(field=filled.hostile)
    expect(page.locator("h1")).to_have_text("<i>site")
    expect(page.locator("#picture h2")).to_have_text(f"{filled.hostile}: quantile 0.95")
    expect(page.locator("#picture .cbtitle")).to_have_text(f"{filled.hostile} ({units})")
    expect(page.locator("#cell .ytitle")).to_have_text(f"{filled.hostile} ({units})")
    expect(page.locator("#picture .annotation-text")).to_have_text("<a href='x'>x (index)")
    page.mouse.move(*seen.pixel(2, 1))
    expect(page.locator("#picture .hovertext")).to_contain_text("<a href='x'>x 2, <b>y 1")
    assert page.locator("main img, main script, main a, main u, h1 i").count() == 0


def test_the_token_is_asked_for_and_travels_only_in_a_header(filled, visit):
    token = filled.server.env["FRACTILE_READ_TOKEN"]
    linked = visit(filled.server, "field=grid&step=7")
    expect(linked.page.locator("#notice")).to_contain_text("does not have (step 7)")
    assert token not in linked.page.url
    linked.page.close()

    seen = visit(filled.server, "field=scalar", token=False)
    expect(seen.page.locator("#sign-in")).to_be_visible()
    seen.page.fill("#token", "wrong")
    seen.page.press("#token", "Enter")
    expect(seen.page.locator("#refusal")).to_contain_text("did not accept")
    forgive_lost_connections(seen)
    seen.page.fill("#token", token)
    seen.page.press("#token", "Enter")
    expect(seen.page.locator("#picture h2")).to_have_text("scalar: quantiles")
    for request in linked.requests + seen.requests:
        assert token not in request.url + request.headers.get("referer", "")
    assert token not in filled.server.log.read_text()


def test_a_phone_needs_no_sideways_scrolling_and_a_tap_chooses_a_cell(filled, visit):
    phone = {"viewport": {"width": 360, "height": 740}, "has_touch": True, "is_mobile": True}
    seen = visit(filled.server, "field=grid", **phone)
    seen.settle()
    seen.page.touchscreen.tap(*seen.pixel(200, 100))
    expect(seen.page.locator("#cell h2")).to_have_text("Cell 37")
    for field in ("line", filled.hostile):
        seen.choose(field=field)
        assert seen.page.evaluate("document.documentElement.scrollWidth") <= 360


def test_the_api_page_needs_no_internet(site, visit):
    seen = visit(site.server, token=False, path="/docs")
    expect(seen.page.locator(".opblock", has_text="/v1/checkpoint")).to_be_visible()


def test_six_million_cells_take_under_2_mb_a_refresh(serve, visit):
    shapes = {"grid": [2000, 3000], "cube": [2, 1500, 2000], "line": [6_000_000]}
    fields = [f"[fields.{n}]\nshape = {s}\nquantiles = [0.5]\nstatistics = []\n" for n, s in shapes.items()]
    server = serve("".join(fields), workers=2)
    values = np.random.default_rng(0).random(6_000_000)  # noise, which nothing could compress
    seen = visit(server, "field=line")
    page, moved = seen.page, []
    page.on("requestfinished", lambda request: moved.append(request))
    seen.settle()
    for member, (name, shape) in enumerate(reversed(shapes.items())):
        seen.choose(field=name)
        page.wait_for_event("requestfinished", lambda request: "status" in request.url)
        server.push(name, [values.reshape(shape)], first=member)
        expect(page.locator("#picture .subtitle")).to_contain_text("1 member in each cell")
        expect(page.locator("#picture .notes")).to_contain_text("Thinned to")
        expect(page.locator("#picture .notes")).not_to_contain_text("No data")
        # A refresh asks each route at most once: add up the largest answer of each.
        sizes = {}
        for request in (request for request in list(moved) if "/static/" not in request.url):
            route = request.url.partition("?")[0]
            sizes[route] = max(sizes.get(route, 0), sum(request.sizes().values()))
        moved.clear()
        print(f"{name}: {sum(sizes.values()):,} bytes")
        assert 40_000 < sum(sizes.values()) < 2_000_000

    grid = values.reshape(2000, 3000)
    seen.click(1200, 700)
    cell = int(page.locator("#cell h2").inner_text().removeprefix("Cell "))
    assert_allclose(divmod(cell, 3000), (700, 1200), atol=10)
    assert seen.numbers("cell")[0] == values[cell]
    page.get_by_label("Index along dim_1").fill("1201")
    page.keyboard.press("Enter")
    expect(page.locator("#cell h2")).to_have_text(f"Cell {cell // 3000 * 3000 + 1201}")
    assert seen.numbers("cell")[0] == grid[cell // 3000, 1201]

    page.mouse.move(*seen.pixel(1000, 1000))
    page.mouse.down()
    page.mouse.move(*seen.pixel(1300, 1250), steps=3)
    page.mouse.up()
    expect(page.locator("#picture .notes")).not_to_contain_text("Thinned")
    ((x, y, z),) = seen.traces("picture", "x", "y", "z")
    assert_allclose([x[0], x[-1], y[0], y[-1]], [1000, 1300, 1000, 1250], atol=10)
    assert_array_equal(z, grid[np.ix_(y, x)])
    page.click("#unzoom")
    expect(page.locator("#picture .notes")).to_contain_text("Thinned")


def test_a_million_triangles_take_under_2_mb_a_refresh(serve, visit, tmp_path):
    """The nodes and the triangles are numbered at random, which leaves the least to compress."""
    random, side = np.random.default_rng(0), 709
    nodes = np.stack(np.meshgrid(*[np.arange(side, dtype=float)] * 2), -1).reshape(-1, 2)
    corners = np.arange(side**2).reshape(side, side)[:-1, :-1].reshape(-1, 1)
    triangles = random.permutation(
        np.r_[corners + np.array([0, 1, side]), corners + np.array([1, side + 1, side])]
    )
    meshio.Mesh(np.pad(nodes, [(0, 0), (0, 1)]), [("triangle", triangles)]).write(
        tmp_path / "a.vtu", compression=None
    )
    server = serve(f"[fields.u]\nshape = [{len(triangles)}]\nmesh = '{tmp_path}/a.vtu'")
    values = random.random(len(triangles))
    server.push("u", [values])
    seen, sizes = visit(server), {}
    seen.settle()
    for request in (request for request in seen.requests if "/dashboard/" in request.url):
        if "/static/" not in request.url:
            sizes[request.url] = sum(request.sizes().values())
    print(f"mesh: {sum(sizes.values()):,} bytes")
    assert 500_000 < sum(sizes.values()) < 2_000_000 < 2 * len(triangles)
    expect(seen.page.locator("#picture .notes")).to_contain_text("Thinned")
    seen.click(300, 200)
    cell = int(seen.page.locator("#cell h2").inner_text().removeprefix("Cell "))
    assert_allclose(nodes[triangles[cell]].mean(axis=0), (300, 200), atol=5)
    assert seen.numbers("cell")[0] == values[cell]


def test_a_map_is_not_shown_as_current_while_a_worker_or_the_server_is_down(serve, visit):
    server = serve("[fields.u]\nshape = [2, 3]", workers=2)
    server.push("u", np.ones((3, 2, 3)))
    server.study.checkpoint()
    server.push("u", np.ones((2, 2, 3)), first=3)
    seen = visit(server, "statistic=count")
    page = seen.page
    expect(page.locator("#picture .subtitle")).to_have_text("5 members in each cell")

    worker = psutil.Process(server.worker_pids()[1])
    worker.send_signal(signal.SIGSTOP)
    expect(page.locator("#picture .veil")).to_contain_text("Not current")
    expect(page.locator("#banner")).to_contain_text("Worker 1 is down")
    expect(page.locator("#up")).to_have_text("1")
    worker.kill()
    expect(page.locator("#picture .subtitle")).to_have_text("3 to 5 members in each cell")
    expect(page.locator("#picture .veil")).to_be_hidden()
    assert seen.traces("picture", "z") == [[[[5, 5, 5], [3, 3, 3]]]]

    server.kill()
    expect(page.locator("#state")).to_have_text("Server gone")
    for panel in ("picture", "cell"):
        expect(page.locator(f"#{panel} .veil")).to_contain_text("Not current: the server does not answer")
    server.start()
    expect(page.locator("#picture .subtitle")).to_have_text("3 members in each cell")
    expect(page.locator("#banner")).to_be_hidden()
    forgive_lost_connections(seen)
