"""Takes docs/picture.png from a report, in Chromium: `python scripts/picture.py REPORT [BUS]`."""

import shutil
import sys
from pathlib import Path
from typing import cast

from playwright.sync_api import FloatRect, sync_playwright

PICTURE = Path(__file__).resolve().parents[1] / "docs" / "picture.png"

if __name__ == "__main__":
    report, *bus = sys.argv[1:]
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1280, "height": 900})
        page.goto(f"{Path(report).resolve().as_uri()}#view=node&node={''.join(bus)}")
        page.wait_for_selector("body[aria-busy=false]")
        bottom = page.locator("#line").evaluate("line => line.getBoundingClientRect().bottom")
        top = {"x": 0, "y": 0, "width": 1280, "height": bottom}
        page.screenshot(path=PICTURE, full_page=True, clip=cast(FloatRect, top))
