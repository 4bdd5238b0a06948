import html
import json
import re
import shutil
import subprocess
from datetime import date
from pathlib import Path

import pytest

from flexops.report.day import day_page
from flexops.report.library import as_single_file
from tests.report.pages import Day, answers, charts, receipt, table
from tests.sites import DAY, at, battery, fields, home, reserve, window, write_site

NAME = '</script><a href="x">=R&D %{x}</a>'
STEPS = ((0, 0), (0.1, 4), (0.2, 10))
PROFILE = "The baseline against the chosen step"


def planned(folder, id="eve", **top):
    """1 kW all day, less each step's block from 18:00 to 20:00."""
    day = Day(folder, flexibility={"windows": [window(18, 20, "up", id=id)]}, **top)
    day.put("baseline", *({"start": at(h), "net_kw": 1} for h in range(24)))
    curve = [
        {"window": id, "step": i, "price_eur_per_kwh": p, "energy_kwh": e} for i, (p, e) in enumerate(STEPS)
    ]
    profiles = (
        s | {"start": at(h), "net_kw": 1 - s["energy_kwh"] / 2 * (h in (18, 19))}
        for s in curve
        for h in range(24)
    )
    return day.put("curves", *curve).put("step_profiles", *profiles)


def value_at(trace, clock):
    return trace["y"][trace["x"].index(clock)]


def test_a_day_that_failed_validation_shows_why(tmp_path):
    day = Day(tmp_path).put(
        "validation", {"outcome": "error", "message": "load.csv line 7: <b> is no number."}
    )
    page = day_page(day.stored, at(48))
    assert answers(page)["Did the offer leave?"] == "Missed the gate"
    assert "Failed validation" in page
    assert table(page, "findings") == [["error", "load.csv line 7: <b> is no number.", "0"]]
    assert not charts(page)


def test_the_chosen_step_is_the_awarded_one_and_otherwise_the_top(tmp_path):
    day = planned(tmp_path).put("receipts", receipt("accepted", margin=7000))
    assert value_at(charts(day_page(day.stored, at(48)))[PROFILE]["traces"]["Chosen step"], "19:45") == -4

    day.put("awards", {"product": "curves", "window": "eve", "energy_kwh": 3.999, "price_eur_per_kwh": 0.15})
    page = day_page(day.stored, at(48))
    chosen, curve = charts(page)[PROFILE]["traces"]["Chosen step"], charts(page)["Bidding curve"]["traces"]
    assert [value_at(chosen, clock) for clock in ("17:45", "18:00", "19:45", "20:00")] == [1, -1, -1, 1]
    assert (curve["Thresholds"]["x"], curve["Chosen step"]["y"]) == ([0, 0.1, 0.2], [4])
    assert answers(page) == {
        "Did the offer leave?": "Yes",
        "Margin to the gate": "1 h 56 min",
        "Worth, as awarded (simulated)": "0.60 EUR",
        "Needs attention": "Nothing",
    }


@pytest.mark.parametrize(
    ("when", "hours", "expected"),
    [
        (date(2024, 10, 27), 25, {"00:00": 0, "02:00 CEST": 2, "02:00 CET": 3, "03:00": 4, "23:45": 24}),
        (date(2024, 3, 31), 23, {"00:00": 0, "01:45": 1, "03:00": 2, "23:45": 22}),
    ],
)
def test_a_day_on_which_the_clocks_change_is_drawn_whole_in_local_time(tmp_path, when, hours, expected):
    day = Day(tmp_path, when, timezone="Europe/Berlin")
    day.put(
        "baseline", *({"start": start, "net_kw": i} for i, start in enumerate(day.site.horizon(when).starts))
    )
    [figure] = charts(day_page(day.stored, at(48))).values()
    assert len(set(figure["data"][0]["x"])) == hours * 4 + 1
    assert {clock: value_at(figure["data"][0], clock) for clock in expected} == expected


def test_reserve_is_shown_as_offered_awarded_called_and_delivered_in_kw(tmp_path):
    order = {"product": "reserve", "direction": "up", "start": at(5), "end": at(6)}
    day = Day(tmp_path, reserve=reserve()).put("reserve_offers", {"start": at(5), "up_kw": 8})
    day.put("awards", order | {"energy_kwh": 6}).put("activations", order | {"energy_kwh": 4})
    day.put("delivery", *(order | {"start": at(5 + i / 4), "delivered_kwh": 0.5} for i in range(4)))
    page = day_page(day.stored, at(48))
    traces = charts(page)["Up above zero, down below it"]["traces"]
    powers = {name: (value_at(trace, "05:45"), value_at(trace, "06:00")) for name, trace in traces.items()}
    assert powers == {"Offered": (8, 0), "Awarded": (6, 0), "Activated": (4, 0), "Delivered": (2, 0)}
    assert table(page, "activations")[0][:6] == [
        "05:00 to 06:00 UTC",
        "Reserve",
        "up",
        "0.0000",
        "4.00",
        "2.00",
    ]


def test_each_quarter_hour_shows_its_order_against_the_meter_with_up_above_zero(tmp_path):
    beyond = {"order_kw": -8, "change_kw": -12, "delivered_kwh": 2, "excess_kwh": 1, "on_target": False}
    beyond |= {"start": at(5), "imbalance_kwh": -1, "imbalance_eur": -0.1}
    stray = {"start": at(5.25), "change_kw": 2, "stray_kwh": 0.5, "imbalance_kwh": 0.5, "imbalance_eur": 0.3}
    page = day_page(Day(tmp_path, reserve=reserve()).put("quarter_hours", beyond, stray).stored, at(48))
    traces = charts(page)["The metered change, split by its order"]["traces"]
    assert {name: (value_at(one, "05:00"), value_at(one, "05:15")) for name, one in traces.items()} == {
        "Order": (8, 0),
        "Metered": (12, -2),
        "Delivered": (8, None),
        "Excess": (4, None),
        "Stray": (None, -2),
        "Other deviation": (None, None),
    }
    first, _, total = table(page, "quarter-hours")
    assert first == ["05:00", "No", "0.00", "8.00", "12.00", "2.00", "1.00", "0.00", "-0.10"]
    assert total[-4:] == ["2.00", "1.00", "0.50", "0.20"]
    assert "On target in 0 of 1 activated quarter-hour." in page


def test_an_activation_is_drawn_from_the_baseline_that_stood_for_its_quarter_hour(tmp_path):
    day = Day(tmp_path, reserve=reserve(period_minutes=15, baseline="gate"))
    rows = (
        {"start": at(5 + q / 4), "net_kw": kw, "day_ahead_kw": 1, "origin": "gate"}
        for q, kw in enumerate((3, 7))
    )
    order = {"product": "reserve", "direction": "up", "start": at(5.25), "end": at(5.5), "energy_kwh": 0.5}
    page = day_page(day.put("submitted_baseline", *rows).put("activations", order).stored, at(48))
    traces = charts(page)["Net consumption through the day"]["traces"]
    assert {name: value_at(trace, "05:15") for name, trace in traces.items()} == {
        "Day-ahead baseline": 1,
        "Baseline as submitted": 7,
        "Activated": 5,
    }


def test_250_members_are_one_trace_for_each_type_and_one_row_each(tmp_path):
    ids = [f"m{i}" for i in range(250)]
    day = Day(tmp_path, members=[home(battery(), id=id) for id in ids])
    day.put("schedules", *({"member": id, "type": "battery", "power_kw": 2, "stored_kwh": 3} for id in ids))
    day.put("bills", *({"member": id, "retail_eur": 5, "bill_eur": 5} for id in ids)).put("results", {})
    page = day_page(day.stored, at(48))
    [power], [stored] = (figure["data"] for figure in charts(page).values())
    assert (value_at(power, "00:00"), value_at(stored, "01:00")) == (500, 750)
    *members, total = table(page, "members")
    assert (len(members), total[5]) == (250, "1,250.00")


def test_every_flag_and_stand_in_is_listed(tmp_path):
    day = Day(tmp_path, timezone="Europe/Berlin")
    day.put("flags", *({"at": at(h), "kind": "missed_hour", "message": f"No {h}."} for h in (1, 2)))
    origins = ("given", "filled", "filled")
    day.put(
        "inputs",
        *({"series": "load", "start": at(h), "value": 1, "origin": o} for h, o in enumerate(origins)),
    )
    page = day_page(day.stored, at(48))
    assert table(page, "flags and fallbacks") == [
        ["15 May 03:00 CEST", "missed hour", "No 1."],
        ["15 May 04:00 CEST", "missed hour", "No 2."],
    ]
    assert table(page, "series that .*?") == [["load", "filled", "15 May 03:00 CEST", "2", ""]]


def test_a_service_that_cannot_be_met_is_an_error_and_scenarios_name_what_they_miss(tmp_path):
    day = Day(tmp_path).put(
        "services", {"service": "cap", "field": "max_import_kw", "asked_kw": 2, "possible_kw": 3}
    )
    day.put("scenarios", {"scenario": "cold", "probability": 0.25}, {"scenario": "mild", "probability": 0.75})
    day.put("scenario_shortfalls", {"scenario": "cold", "field": "comfort_c"})
    page = day_page(day.stored, at(48), replay=True)
    assert answers(page)["Needs attention"] == "1 error"
    assert table(page, "services")[0][:5] == ["cap", "Import cap", "Not met", "2.00", "3.00"]
    assert [row[:3] for row in table(page, "scenarios")] == [
        ["cold", "comfort_c", "25.00"],
        ["mild", "None", "75.00"],
    ]


_AS_A_USER = """<script>
const $ = css => document.querySelector(css), members = $('[aria-label=members]');
const rows = () => [...members.tBodies[0].rows].filter(row => !row.hidden);
const shown = () => rows().map(row => row.cells[0].textContent);
$('select').selectedIndex = 1; $('select').dispatchEvent(new Event('change'));
const pay = members.querySelectorAll('button')[5]; pay.click(); pay.click();
const dearest = shown()[0];
$('input').value = 'r&d'; $('input').dispatchEvent(new Event('input'));
const step = $('figure').data.at(-1).y, drawn = document.querySelectorAll('.js-plotly-plot').length;
document.title = JSON.stringify({step, dearest, found: shown(), drawn, name: $('h3').textContent});
</script>"""


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
@pytest.mark.lengthy
def test_offline_a_user_can_choose_a_step_sort_and_search_and_names_stay_text(tmp_path):
    ids = [NAME, *(f"m{i}" for i in range(1, 13))]
    day = planned(tmp_path, NAME, name=NAME, members=[home(id=id) for id in ids])
    day.put("bills", *({"member": id, "bill_eur": 100 * i} for i, id in enumerate(ids))).put("results", {})
    (file := tmp_path / "day.html").write_text(as_single_file(day_page(day.stored, at(48))) + _AS_A_USER)
    flags = ["--headless", "--no-sandbox", "--host-resolver-rules=MAP * ~NOTFOUND", "--dump-dom"]
    command = ["chromium", *flags, f"--user-data-dir={tmp_path / 'browser'}", file.as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=180, check=True).stdout
    seen = json.loads(html.unescape(re.search("<title>(.*?)</title>", dom)[1]))
    assert seen == {"step": [4], "dearest": "m12", "found": [NAME], "drawn": 3, "name": NAME}


@pytest.mark.slow
def test_plan_and_report_print_the_same_page_and_an_empty_day_is_refused(tmp_path, flexops):
    site = fields(home(battery(), load_kw=2), flexibility={"windows": [window(18, 20, "up")]})
    where = (write_site(tmp_path / "site", site), "--day", DAY, "--out", tmp_path / "out")
    refused = flexops("report", *where)
    assert (refused.status, "holds nothing of test" in refused.err) == (2, True)
    page = Path(flexops("plan", *where).out.split()[-1])
    first = page.read_text()
    page.unlink()
    assert flexops("report", *where).out.split()[-1] == str(page)
    assert answers(page.read_text()) == answers(first)
    assert (answers(first)["Did the offer leave?"], "Bidding curve" in charts(first)) == ("Not sent", True)

    assert page.stat().st_size < 100_000
    sent = tmp_path / "sent.html"
    for chosen in ((), ("--page", "day")):
        assert flexops("report", *where, *chosen, "--to", sent).status == 0
        assert answers(sent.read_text()) == answers(first)
        assert "<script src" not in sent.read_text() and "* plotly.js v" in sent.read_text()
        sent.unlink()
    assert "It has: day." in flexops("report", *where, "--page", "backtest", "--to", sent).err
    assert flexops("report", *where, "--to", where[0] / "site.yaml").status == 2
