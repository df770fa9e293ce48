"""Run the tutorials and keep their pictures. Needs pandapower, Playwright and Chromium."""

import contextlib
import re
import shutil
import tempfile
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright

HERE = Path(__file__).resolve().parent


def run(tutorial: str) -> None:
    page = (HERE.parent / tutorial).read_text(encoding="utf-8")
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), {})


def first_screen(report: Path, picture: str) -> None:
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        tab = browser.new_page(viewport={"width": 1280, "height": 720})
        tab.goto(report.resolve().as_uri())
        tab.wait_for_selector("body[data-step]")
        tab.screenshot(path=picture)


with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
    run("distribution.md")
    run("transmission.md")
    first_screen(Path("oberrhein.html"), "report.png")
    for picture in Path().glob("*.png"):
        with Image.open(picture) as drawn:  # a palette makes the file a third as large
            drawn.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(HERE / picture)
