"""Every page with charts or wide tables, from its folder, in Chromium at a phone's width and offline."""

import shutil
from datetime import timedelta

import pytest

from flexops.report import backtest
from flexops.report.day import day_page
from flexops.report.library import save_page
from flexops.report.overview import Row, overview_page, site_row
from tests.report import test_lead_time_page
from tests.report.test_backtest_page import COSTS, benefit_of
from tests.report.test_day_page import planned
from tests.sites import DAY, at, home

pytestmark = [
    pytest.mark.slow,
    pytest.mark.lengthy,
    pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium"),
]

WIDTH = 390
LONG = "Energiegemeinschaft_Oberammergau_Nord_Haus_12a_Dachgeschoss"
FAULTS = """() => {
  const box = node => node.getBoundingClientRect(), width = document.documentElement.clientWidth;
  const shown = (css, root = document) =>
    [...root.querySelectorAll(css)].filter(node => node.checkVisibility({visibilityProperty: true}));
  const meet = (a, b) => a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom;
  for (const folded of shown("details")) folded.open = true;
  const faults = document.documentElement.scrollWidth > width ? ["the page scrolls sideways"] : [];
  for (const node of shown("td, th, select, .badge, .gtitle, .legendtext")) {
    if (box(node).right > width || node.scrollWidth > node.clientWidth + 1 && node.matches("td")) {
      faults.push(`cut off: ${node.textContent}`);
    }
  }
  for (const figure of shown("figure")) {
    const texts = shown(".xtick text, .xtitle, .gtitle, .legendtext", figure);
    if (shown(".xtick text", figure).length < 3) faults.push(`too few labels: ${figure.ariaLabel}`);
    texts.forEach((one, i) => texts.slice(i + 1).filter(other => meet(box(one), box(other)))
      .forEach(other => faults.push(`overprinted: ${one.textContent}, ${other.textContent}`)));
  }
  return faults;
}"""


@pytest.fixture(scope="module")
def phone():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        quiet = ["--disable-background-networking"]
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=quiet)
        yield browser.new_page(viewport={"width": WIDTH, "height": 800}, offline=True)


@pytest.fixture
def day(tmp_path):
    settled = planned(tmp_path, LONG, name=LONG, members=[home(id=LONG), home(id="b")])
    settled.put("bills", {"member": LONG, "retail_eur": 1234.5, "bill_eur": 1234.5}, {"member": "b"}).put(
        "results", {}
    )
    day = settled.put("flags", {"message": f"{LONG} is late."})
    store, site = day.store, day.site
    return save_page(store, "day", site.name, DAY, day_page(settled.stored, at(48)))


def faults(phone, file):
    phone.goto(file.as_uri())
    return phone.evaluate(FAULTS)


def test_a_day_fits_and_shows_what_each_member_is_to_pay(phone, day):
    assert faults(phone, day) == []
    labels = phone.locator("figure").nth(1).locator(".xtick text:visible").all_text_contents()
    assert labels == ["00:00", "06:00", "12:00", "18:00", "24:00"]
    due = phone.get_by_label("members").get_by_text("1,234.50").nth(1)
    assert due.evaluate("cell => getComputedStyle(cell, '::before').content") == '"To pay (EUR)"'


def test_a_page_that_was_parted_from_its_library_says_so_and_its_tables_still_sort(phone, day, tmp_path):
    phone.goto(day.rename(tmp_path / "alone.html").as_uri())
    assert "flexops report --to" in phone.locator("figure").first.inner_text()
    phone.get_by_role("button", name="To pay").click()
    assert phone.get_by_label("members").locator("tbody td").first.inner_text() == "b"


def test_a_backtest_of_twelve_days_fits(phone, tmp_path):
    days = [DAY + timedelta(i) for i in range(12)]
    assert faults(phone, backtest.write_page(*benefit_of(tmp_path, *COSTS, days=days))) == []


def test_a_lead_time_study_fits(phone, tmp_path):
    assert faults(phone, test_lead_time_page.page_of(tmp_path)) == []


def test_the_list_of_sites_fits(phone, tmp_path):
    day = planned(tmp_path, name=LONG)
    store, site = day.store, day.site
    rows = [site_row(store, site, at(20)), Row("broken", error=f"/srv/{LONG}/site.yaml line 3: no name.")]
    (file := tmp_path / "sites.html").write_text(overview_page(rows, lambda *_: "day"))
    assert faults(phone, file) == []
