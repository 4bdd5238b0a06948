"""Airflow's UI in a real browser: an API server alone, over runs made with no scheduler."""

import os
import shutil
import socket
import subprocess
import time
from contextlib import suppress
from datetime import UTC, datetime, timedelta

import pytest
import requests
from playwright.sync_api import expect, sync_playwright

from flexops.deploy.home import AIRFLOW, USER, Home
from flexops.deploy.launcher import sandbox_for
from flexops.deploy.processes import supervised
from flexops.examples import write_example
from tests.dags.test_dag import in_airflow
from tests.sites import battery, fields, write_site
from tests.sites import home as household

pytestmark = [pytest.mark.slow, pytest.mark.lengthy]

PATIENCE_SECONDS = 120
HOSTILE = '<b>"Mill"</b>/../1'
NO_TRAFFIC = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-sync"]
RUNS = """
from flexops.airflow.pages import app

def run(dag_id, **conf):
    bag.dags[dag_id].deadline = None
    return bag.dags[dag_id].test(run_conf=conf).run_id

result = {
    "day_ahead": run("day_ahead.homes", rehearse=True),
    "lead_time": run("lead_time.study", at="2024-06-01T07:00"),
    "routes": [route.path for route in app.routes],
}"""


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    return Home(tmp_path_factory.mktemp("ui"))


@pytest.fixture(scope="module")
def ran(home):
    sites = home.folder / "sites"
    write_example("four-homes", sites / "homes", "homes")
    site = fields(household(battery(), load_kw=10))
    study = {"day": "monday", "at": "07:00", "powers_kw": [1], "durations_h": [1], "leads_h": [0]}
    write_site(sites / "study", site | {"name": "study", "lead_time": study})
    write_site(sites / "mill", site | {"name": HOSTILE})
    broken = write_site(sites / "broken", site) / "site.yaml"
    broken.write_text(broken.read_text().replace("UTC", "Lisbon"))
    with sandbox_for(sites) as sandbox:
        home.configure(sites, home.folder / "out", sandbox.environment)
        subprocess.run([*AIRFLOW, "db", "migrate"], env=home.environment({}), check=True, capture_output=True)
        return in_airflow(home, RUNS)


@pytest.fixture(scope="module")
def url(home, ran):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    url, give_up = f"http://127.0.0.1:{port}", time.monotonic() + PATIENCE_SECONDS
    with supervised(home, home.environment({"AIRFLOW__API__BASE_URL": url})) as processes:
        processes.start("api-server", [*AIRFLOW, "api-server", "--apps", "core", "--port", str(port)])
        while True:
            processes.check()
            with suppress(requests.ConnectionError):
                get(f"{url}/api/v2/version")
                break
            assert time.monotonic() < give_up
            time.sleep(0.2)
        yield url


@pytest.fixture(scope="module")
def page(home, url):
    """Logged in."""
    if not (chromium := shutil.which("chromium")):
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("chromium is not on PATH")
    expect.set_options(timeout=PATIENCE_SECONDS * 1000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=NO_TRAFFIC)
        page = browser.new_page(viewport={"width": 1600, "height": 1000}, locale="en-GB")
        page.set_default_timeout(PATIENCE_SECONDS * 1000)
        page.goto(url)
        page.locator("input[name=username]").fill(USER)
        page.locator("input[name=password]").fill(home.password)
        page.locator("button[type=submit]").click()
        page.get_by_role("link", name="Sites").wait_for()
        yield page
        browser.close()


def get(url, **headers):
    with requests.Session() as session:
        session.trust_env = False
        return session.get(url, headers=headers, allow_redirects=False, timeout=PATIENCE_SECONDS)


def test_without_a_login_every_route_refuses(url, ran):
    real = {"{dag_id}": "day_ahead.homes", "{run_id:path}": ran["day_ahead"], "{day}": "2026-03-02"}
    assert len(ran["routes"]) == 3
    for route in ran["routes"]:
        address = f"{url}/flexops" + "/".join(real.get(part, part) for part in route.split("/"))
        assert get(address).status_code == 401
        assert get(address, Authorization="Bearer made-up").status_code in (401, 403)
    assert {get(f"{url}/flexops/{own}").status_code for own in ("docs", "redoc", "openapi.json")} == {404}


def test_a_runs_tab_shows_its_report_with_every_chart_drawn(page, url, ran, home):
    page.goto(f"{url}/dags/day_ahead.homes/runs/{ran['day_ahead']}")
    page.get_by_role("link", name="Report", exact=True).click()
    report = page.frame_locator("iframe")
    expect(report.locator(".answers .figure").first).to_have_text("Yes")
    expect(report.locator("figure .scatterlayer path").first).to_be_attached()
    expect(report.locator("figure:not(:has(.main-svg .trace))")).to_have_count(0)
    assert report.locator("figure").count() >= 4
    page.screenshot(path=home.folder / "tab.png")


def test_a_task_links_to_the_report_of_its_run(page, url, ran):
    page.goto(f"{url}/dags/lead_time.study/runs/{ran['lead_time']}/tasks/sweep/details")
    page.goto(page.locator("a[href$='/plugin/flexops-report'][target]").get_attribute("href"))
    expect(page.frame_locator("iframe").locator("figure .heatmaplayer image").first).to_be_attached()


def test_the_overview_lists_every_site_as_text_and_says_which_is_broken(page, url, home):
    page.goto(url)
    page.get_by_role("link", name="Sites").click()
    sites = page.frame_locator("iframe")
    expect(sites.locator("tbody th")).to_have_count(4)
    names = sites.locator("tbody th").all_inner_texts()
    assert set(names) == {"broken", "homes", "study", HOSTILE}
    expect(sites.locator("tr", has_text="Site file is broken")).to_contain_text("timezone")
    page.screenshot(path=home.folder / "overview.png")


def test_a_rehearsal_is_not_in_the_report_of_the_real_day(page, url):
    tomorrow = (datetime.now(UTC) + timedelta(days=1)).date()
    answer = page.request.get(f"{url}/flexops/days/day_ahead.homes/{tomorrow}")
    assert (answer.status, "Not started" in answer.text()) == (200, True)


@pytest.mark.parametrize(
    "route", ["runs/day_ahead.homes/none", "runs/site_error.broken/x", "days/day_ahead.<b>/2026-03-02"]
)
def test_what_has_no_report_says_so(page, url, route):
    answer = page.request.get(f"{url}/flexops/{route}")
    assert (answer.status, "has no report" in answer.text(), "<b>" in answer.text()) == (404, True, False)
