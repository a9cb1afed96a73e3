import shutil

import meshio
import numpy as np
import pytest

STUDY = """
name = "<i>site"
members = 100

[fields.grid]
shape = [6, 9]
dims = ["y", "x"]
units = "mg m-3"
steps = [0, 5, 10]
coordinates.x = { start = 100, stop = 900, units = "m" }
coordinates.y = { start = 500, stop = 0, units = "m" }
times = { values = [0.0, 0.5, 4.0], units = "s" }

[fields.cube]
shape = [4, 5, 7]
dims = ["x", "y", "z"]

[fields.line]
shape = [12]
steps = 2
controls = ["coarse"]

[fields.scalar]
shape = []
steps = 4

[fields.mesh]
shape = [30]
mesh = { file = "FOLDER/flat.vtu", data = "point", units = "cm" }

[fields.solid]
shape = [40000]
mesh = { file = "FOLDER/solid.vtu", data = "point" }

[fields.wide]
shape = [500, 700]

[fields."<img src=x onerror=alert(1)>&amp;%{x}"]
shape = [2, 3]
dims = ["<b>y", "<a href='x'>x"]
units = "<b>K</b><script>alert(2)</script>"
steps = 2

[inputs."<u>K"]
law = "normal"
mu = 3.0
sigma = 0.5

[conditional.low]
at = { "<u>K" = 2.5 }
fields = ["grid"]
steps = [5, 10]

[robustness]
fields = ["line"]
deltas = [0.1, 0.3]
directions = 8
steps = [1]
cells = "3,7"
"""


class Site:
    """A secured server with a field of each kind, and members to push to it."""

    hostile = "<img src=x onerror=alert(1)>&amp;%{x}"

    def __init__(self, serve, folder):
        self.flat = np.array([(x, 2.0, z) for x in range(6) for z in range(5)], float)
        self.solid = np.random.default_rng(0).random((40_000, 3)) * [4, 3, 0.02]
        for name, points in (("flat", self.flat), ("solid", self.solid)):
            meshio.write(folder / f"{name}.vtu", meshio.Mesh(points, [("line", [[0, 1]])]))
        self.server = serve(STUDY.replace("FOLDER", str(folder)), "--secure", workers=2)
        self.study, self.http = self.server.study, self.server.http
        self.fields = self.study.info()["definition"]["fields"]
        self.members = 0

    def run(self, members, extras=0):
        """Cell c holds about 10 c, so that a value in the wrong place shows."""
        for member in range(self.members, self.members + members + extras):
            random = np.random.default_rng(member)
            k = random.normal(3, 0.5)
            with self.server.connect(member, {"<u>K": k}) as run:
                for name, spec in self.fields.items():
                    base = 10.0 * np.arange(np.prod(spec["shape"], dtype=int)).reshape(spec["shape"])
                    for step in spec["steps"]:
                        smooth = base + k * (1 + step)
                        paired = {"controls": {"coarse": smooth}} if spec["controls"] else {}
                        if member >= self.members + members:
                            if paired:
                                run.push(name, None, step, **paired)
                        elif base.size < 1000 or member < 2:
                            run.push(name, smooth + random.normal(0, 0.1, base.shape), step, **paired)
        self.members += members + extras


@pytest.fixture(scope="module")
def site(serve_module, tmp_path_factory):
    return Site(serve_module, tmp_path_factory.mktemp("meshes"))


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import expect, sync_playwright

    chromium = shutil.which("chromium")
    assert chromium, "these tests need Chromium: apt-get install chromium"
    expect.set_options(timeout=60_000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


class Visit:
    """A page, with all that it asked for and complained of."""

    def __init__(self, context, server):
        self.page, self.server = context.new_page(), server
        self.page.set_default_timeout(60_000)
        self.errors, self.requests = [], []
        self.page.on("console", lambda line: line.type == "error" and self.errors.append(line.text))
        self.page.on("pageerror", lambda error: self.errors.append(error.stack))
        self.page.on("dialog", lambda dialog: (self.errors.append("a script ran"), dialog.dismiss()))
        context.on("request", lambda request: self.requests.append(request))

    def settle(self):
        """Wait until each card shows what is chosen."""
        self.page.wait_for_selector("#cell[aria-busy=false]")
        self.page.wait_for_selector("#page:not(:has(.panel[aria-busy=true]:not([hidden])))")

    def choose(self, **options):
        for name, value in options.items():
            self.page.select_option(f"#{name}", str(value))
            self.settle()

    def traces(self, panel, *keys):
        script = "(plot, keys) => plot.data.map((trace) => keys.map((key) => trace[key]))"
        return self.page.locator(f"#{panel} .plot").evaluate(script, keys)

    def numbers(self, panel):
        """The table's numbers, which are checked against their rounded text."""
        script = "(all) => all.map((data) => [data.value, data.textContent])"
        found = self.page.locator(f"#{panel} table data").evaluate_all(script)
        exact = np.array([float(value) for value, _ in found])
        shown = [float(text.replace("−", "-").replace("∞", "inf")) for _, text in found]
        np.testing.assert_allclose(shown, exact, rtol=0.05 if panel == "gain" else 1e-3)
        return exact

    def pixel(self, x, y, panel="picture"):
        """Where a point of a figure is in the window."""
        plot = self.page.locator(f"#{panel} .plot")
        plot.scroll_into_view_if_needed()
        (left, right), (bottom, top) = plot.evaluate("({layout}) => [layout.xaxis.range, layout.yaxis.range]")
        box = plot.locator(".nsewdrag").bounding_box()
        up = 0.5 if y is None else (top - y) / (top - bottom)
        return box["x"] + box["width"] * (x - left) / (right - left), box["y"] + box["height"] * up

    def click(self, x, y, panel="picture"):
        before = self.page.url
        place = self.pixel(x, y, panel)
        self.page.mouse.move(*place)
        # Plotly looks up the point under the pointer on a timer, and takes two clicks within 300 ms for a
        # double click. A timer of the page fires after both of those have run out.
        self.page.evaluate("new Promise((resolve) => setTimeout(resolve, 301))")
        self.page.mouse.click(*place)
        self.page.wait_for_url(lambda url: url != before)
        self.settle()


@pytest.fixture
def visit(browser):
    """`visit(server, fragment)` opens the page. A console error or an outside request fails the test."""
    visits = []

    def open_page(server, fragment="", token=True, path="/", **options):
        context = browser.new_context(**{"viewport": {"width": 1400, "height": 900}} | options)
        visits.append(found := Visit(context, server))
        if token and "FRACTILE_READ_TOKEN" in server.env:
            fragment += f"&token={server.env['FRACTILE_READ_TOKEN']}"
        found.page.goto(f"{server.url}{path}#{fragment}")
        return found

    yield open_page
    for found in visits:
        found.page.context.close()
    for found in visits:
        assert found.errors == []
        own = (f"{found.server.url}/", f"blob:{found.server.url}/", "data:")
        assert [request.url for request in found.requests if not request.url.startswith(own)] == []
