"""Runs the tutorial as it is written. With UPDATE_DOCS=1, its output and pictures are renewed first."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

PAGE = Path(__file__).parents[2] / "docs/tutorial/first-site.md"
STEP = re.compile(r"(```sh\n(?P<commands>[^`]*)```\n\n```text\n)(?P<shown>.*?)(?=```)", re.DOTALL)
REPORT = "reports/site=my-home/day=2025-05-14/day.html"
PICTURES = {"curve.png": ("out", "curves"), "day.png": ("past", "community")}
"""The store whose report each picture shows, and the section."""


def printed(commands, folder):
    """What a terminal of 100 columns would show, without the spaces that end its lines."""
    environment = {
        "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]),
        "HOME": str(folder),
        "COLUMNS": "100",
        "PYTHONUTF8": "1",
    }
    done = subprocess.run(
        ["bash", "-e", "-o", "pipefail", "-c", commands],
        cwd=folder,
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
    )
    assert done.returncode == 0, f"{commands}{done.stdout}"
    return "".join(f"{line.rstrip()}\n" for line in done.stdout.splitlines())


def take_pictures(folder):
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        quiet = ["--disable-background-networking"]
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=quiet)
        page = browser.new_page(viewport={"width": 1000, "height": 800}, offline=True)
        for name, (out, section) in PICTURES.items():
            page.goto((folder / out / REPORT).as_uri())
            page.wait_for_selector("figure .main-svg")
            top = page.locator(f"#{section}").bounding_box()["y"] - 8
            bottom = page.locator(f"#{section} ~ h2").first.bounding_box()["y"] - 8
            clip = {"x": 0, "y": top, "width": 1000, "height": bottom - top}
            page.screenshot(path=PAGE.with_name(name), clip=clip, full_page=True)


def test_every_command_is_followed_by_its_output():
    text = PAGE.read_text("utf-8")
    assert len(STEP.findall(text)) == text.count("```") / 4 > 0


@pytest.mark.slow
@pytest.mark.lengthy
def test_the_commands_print_what_the_page_shows(tmp_path):
    actual = STEP.sub(lambda step: step[1] + printed(step["commands"], tmp_path), PAGE.read_text("utf-8"))
    if os.environ.get("UPDATE_DOCS"):
        PAGE.write_text(actual, "utf-8")
        take_pictures(tmp_path)
    assert PAGE.read_text("utf-8") == actual, "Run this test with UPDATE_DOCS=1, and reread the page's prose."
