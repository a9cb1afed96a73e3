"""The cards on sensitivity, in a real browser. The model is simple enough for the fit to be exact."""

import meshio
import numpy as np
import pytest
from numpy.testing import assert_allclose
from playwright.sync_api import expect

pytestmark = [pytest.mark.system, pytest.mark.filterwarnings("ignore::UserWarning")]

HOSTILE = "<img src=x onerror=alert(1)>"
STUDY = f"""
fields.grid = {{ shape = [4, 6], dims = ["y", "x"], units = "K", steps = 3 }}
fields.line = {{ shape = [6], steps = 3 }}
fields.scalar = {{ shape = [], steps = 3 }}
fields.mesh = {{ shape = [6], steps = 3, mesh = {{ file = "FOLDER/strip.vtu", data = "cell" }} }}
fields.plain = {{ shape = [2] }}
inputs."{HOSTILE}" = {{ law = "uniform", bounds = [0.0, 1.0] }}
inputs.load = {{ law = "uniform", bounds = [0.0, 1.0] }}
inputs.soil = {{ law = "categorical", values = ["sand", "clay"] }}
sensitivity = {{ fields = ["grid", "line", "scalar", "mesh"], steps = [0, 2], terms = 20 }}
"""
ALONG = np.linspace(0, 1, 6)
# The variance that each input gives to each cell of a row, at the last step.
PARTS = np.array([(1 - ALONG) ** 2 / 12, ALONG**2 / 12, np.full(6, 0.01 / 4)])
SHARES = PARTS / PARTS.sum(axis=0)


def row(first, load, soil, step=2):
    return (1 - ALONG) * first + ALONG * load * step / 2 + 0.1 * soil


@pytest.fixture(scope="module")
def server(serve_module, tmp_path_factory):
    folder = tmp_path_factory.mktemp("strip")
    nodes = [(x, y, 0.0) for x in range(4) for y in range(2)]
    triangles = [[at, at + 1, at + 2] for at in range(6)]
    meshio.write_points_cells(folder / "strip.vtu", np.array(nodes, float), [("triangle", triangles)])
    server = serve_module(STUDY.replace("FOLDER", str(folder)))
    generator = np.random.default_rng(0)
    for member in range(80):
        inputs = *generator.random(2), member % 2
        with server.connect(member, dict(zip((HOSTILE, "load", "soil"), inputs, strict=True))) as run:
            for step in range(3):
                values = row(*inputs, step)
                grid = np.vstack([values, values, values, generator.random(6)])  # the last row is noise
                for field, pushed in (
                    ("grid", grid),
                    ("line", values),
                    ("mesh", values),
                    ("scalar", values[4]),
                ):
                    run.push(field, pushed, step)
    return server


def opened(visit, server, fragment):
    seen = visit(server, fragment)
    seen.settle()
    return seen


def test_the_maps_show_each_input_and_the_one_that_matters_most(visit, server):
    seen = opened(visit, server, "field=grid&cell=1")
    ((names,),) = seen.traces("dominant", "customdata")
    assert [name == "load" for name in names[0]] == [False] * 3 + [True] * 3
    expect(seen.page.locator("#dominant .legend")).to_contain_text(HOSTILE)
    expect(seen.page.locator("#dominant .notes")).to_contain_text("In 6 of the cells drawn: the fit leaves")
    drawn = seen.page.locator("#sobol figure .plot").evaluate_all("(all) => all.map((plot) => plot.data[0])")
    assert_allclose([trace["customdata"][0] for trace in drawn], [*SHARES, np.zeros(6)], atol=1e-6)
    assert min(drawn[0]["z"][0]) >= 0 > max(drawn[0]["z"][3])  # the noisy row takes the pale colours

    seen.click(4, 1, "dominant")
    shown = seen.page.locator("#shares table data").evaluate_all("(all) => all.map((data) => +data.value)")
    assert_allclose(shown, np.repeat(SHARES[:, 4], 2), atol=1e-6)
    assert_allclose([y[-1] for (y,) in seen.traces("shares", "y")], [*SHARES[:, 4], 0, 0], atol=1e-6)
    seen.page.select_option("#sobol select", "first_order")
    expect(seen.page.locator("#sobol h2")).to_contain_text("first-order")


def test_the_sliders_move_the_predicted_field(visit, server):
    seen = opened(visit, server, "field=grid&step=1")  # the fit is kept at the steps on either side
    expect(seen.page.locator("#surrogate .subtitle")).to_contain_text("step 2")
    sliders = seen.page.locator("#surrogate input")
    for slider, percentile in zip(sliders.all(), ("10", "80", "90"), strict=True):
        slider.fill(percentile)
    seen.page.wait_for_url(lambda url: "percentiles=10,80,90" in url)
    seen.settle()
    assert seen.page.locator("#surrogate label b").all_text_contents() == ["0.1", "0.8", "clay"]
    assert_allclose(seen.traces("surrogate", "z")[0][0][0], row(0.1, 0.8, 1), atol=1e-9)


def test_lines_scalars_and_meshes_get_the_cards_that_suit_them(visit, server):
    seen = opened(visit, server, "field=line")
    cards = "#dominant, #shares, #sobol, #surrogate"

    def shown():
        return [card.get_attribute("id") for card in seen.page.locator(cards).all() if card.is_visible()]

    assert shown() == ["dominant", "shares", "surrogate"]
    assert_allclose([y for (y,) in seen.traces("dominant", "y")][:3], SHARES, atol=1e-6)
    seen.choose(field="scalar")
    assert shown() == ["shares", "surrogate"]
    assert_allclose(
        seen.traces("surrogate", "y")[0][0], [row(0.5, 0.5, 0, step)[4] for step in (0, 2)], atol=1e-9
    )
    seen.choose(field="mesh")
    assert shown() == ["dominant", "shares", "sobol", "surrogate"]
    expect(seen.page.locator("#sobol .imagelayer image")).to_have_count(4)
    seen.choose(field="plain")
    assert shown() == []
