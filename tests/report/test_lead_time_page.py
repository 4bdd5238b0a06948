import json
import re
import shutil
import subprocess
from datetime import UTC, datetime

import polars as pl
import pytest

from flexops.report.lead_time import write_page
from flexops.site.schema import Site
from flexops.store.parquet import Store
from tests.sites import battery, fields, home, write_site

AT = datetime(2024, 5, 14, 22, tzinfo=UTC)
"""Already the next day in Berlin."""
LEADS = (0, 1, 4)
COSTS = {-20: (0.05, 0.05, 0.05), 10: (0.09, 0.02, 0.02), 20: (None, 0.11, 0.11), 30: (None, None, None)}
BEST = {-20: 0, 10: 1, 20: 1}
NAME = '</script><a href="x">=R&D %{x}</a>'


def page_of(folder, name="works", costs=COSTS, best=BEST):
    site, store = Site.model_validate(fields(home(), name=name, timezone="Europe/Berlin")), Store(folder)
    cells = pl.DataFrame(
        {"lead_h": lead, "power_kw": kw, "cost_eur_per_kwh": cost, "feasible": cost is not None}
        for kw, row in costs.items()
        for lead, cost in zip(LEADS, row, strict=True)
    ).with_columns(at=AT, duration_h=2, error_eur_per_kwh=0, solved=True)
    chosen = cells.filter([best.get(kw) == lead for kw, lead in cells["power_kw", "lead_h"].rows()] or False)
    for table, frame in (("lead_time", cells), ("best_notice", chosen)):
        store.write(table, name, AT.astimezone(site.zone).date(), frame, "2200")
    return write_page(store, site, AT)


def answers(page):
    return dict(re.findall(r'<dt>(.*?)</dt><dd class="figure">(.*?)</dd>', page.read_text()))


def charts(page):
    return [json.loads(text) for text in re.findall(r'"application/json">(.*?)</script>', page.read_text())]


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    return page_of(tmp_path_factory.mktemp("out"))


def test_the_page_is_filed_and_headed_by_local_time(page):
    assert page.parts[-4:] == ("reports", "site=works", "day=2024-05-15", "lead_time-0000.html")
    assert "Wednesday 15 May 2024, 00:00 CEST. 8 of 12 can be met." in page.read_text()


def test_it_opens_with_the_answers(page):
    assert answers(page) == {
        "Notice to ask for": "1 h",
        "Most that notice saves": "0.070 EUR/kWh",
        "Most power up": "20 kW",
        "Most power down": "20 kW",
    }


def test_the_heatmap_holds_each_cost_and_marks_each_unreachable_cell(page):
    costs, unreachable, best = charts(page)[0]["data"]
    assert (costs["x"], costs["y"]) == (["0", "1", "4"], ["-20", "+10", "+20", "+30"])
    assert costs["z"] == [list(row) for row in COSTS.values()]
    assert (unreachable["x"], unreachable["y"]) == (["0", "0", "1", "4"], ["+20", "+30", "+30", "+30"])
    assert (best["x"], best["y"]) == (["0", "1", "1"], ["-20", "+10", "+20"])


def test_curves_are_drawn_for_the_notices_that_matter_and_never_join_up_to_down(page):
    assert {curve["name"]: curve["y"] for curve in charts(page)[1]["data"]} == {
        "0 h": [0.05, None, 0.09, None, None],
        "1 h": [0.05, None, 0.02, 0.11, None],
    }


def test_one_unreachable_power_each_way_is_enough_to_show_the_limit(tmp_path):
    never = dict.fromkeys((-60, -50, 40), COSTS[30])
    heatmap = charts(page_of(tmp_path, costs=COSTS | never))[0]["data"][0]
    assert heatmap["y"] == ["-50", "-20", "+10", "+20", "+30"]


def test_a_study_in_which_nothing_can_be_met_says_so(tmp_path):
    page = page_of(tmp_path, costs={30: COSTS[30]}, best={})
    assert answers(page) == {"What can be offered": "Nothing"}
    assert len(charts(page)) == 1


def test_a_best_notice_at_the_edge_of_the_grid_is_not_passed_off_as_enough(tmp_path, page):
    edge = page_of(tmp_path, costs={10: (0.3, 0.2, 0.1)}, best={10: 4})
    assert "longest that was tried" in edge.read_text()
    assert "longest that was tried" not in page.read_text()


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
@pytest.mark.lengthy
def test_a_browser_with_no_network_draws_every_chart_and_shows_a_name_as_text(tmp_path):
    page = page_of(tmp_path, NAME)
    flags = ["--headless", "--no-sandbox", "--host-resolver-rules=MAP * ~NOTFOUND", "--dump-dom"]
    command = ["chromium", *flags, f"--user-data-dir={tmp_path / 'browser'}", page.as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=180, check=True).stdout
    shown = '&lt;/script&gt;&lt;a href="x"&gt;=R&amp;D %{x}&lt;/a&gt;'
    assert f'<p class="site">{shown}</p>' in dom
    assert dom.count(f">{shown}: 2 h from Wednesday 15 May 2024, 00:00 CEST</text>") == 2


@pytest.mark.slow
def test_the_command_prints_the_shortest_notices_and_the_path_of_its_page(tmp_path, flexops):
    # The battery can give 1 kW, but not 9.
    site = write_site(tmp_path / "site", fields(home(battery(charge_efficiency=0.8), load_kw=10)))
    grid = ("--powers", "1,9", "--durations", "1", "--leads", "0")
    done = flexops("lead-time", site, "--at", "2024-05-15T19:00", "--out", tmp_path, *grid)
    page = tmp_path / "reports/site=test/day=2024-05-15/lead_time-1900.html"
    assert (done.status, done.out.split()[-1]) == (0, str(page))
    assert re.search(r"1 kW up +0 h 0.\d{4}", done.out)
    assert answers(page)["Most power up"] == "1 kW"
