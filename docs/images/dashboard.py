"""Makes dashboard.png, a screenshot of the demo as it ends. It needs Playwright and Chromium."""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from playwright.sync_api import sync_playwright

CARDS_ARE_DRAWN = "#page:not([hidden], :has(.panel[aria-busy=true]:not([hidden])))"


def take_screenshot(url: str) -> None:
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1400, "height": 900})
        page.set_default_timeout(200_000)
        page.goto(url)
        for card in ("#picture .subtitle", "#cell .notes"):
            page.locator(card, has_text=re.compile(r"(?<!to )300 members")).wait_for()
        page.wait_for_selector(CARDS_ARE_DRAWN)
        box = page.locator("#picture").bounding_box()
        assert box
        page.set_viewport_size({"width": 1400, "height": round(box["y"] + box["height"] + 10)})
        page.screenshot(path=Path(__file__).with_suffix(".png"))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "fractile_server", "demo", "--folder", folder, "--stay"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as demo:
            assert demo.stdout
            try:
                take_screenshot(
                    next(line.split()[1] for line in demo.stdout if line.startswith("Dashboard:"))
                )
            finally:
                demo.terminate()
