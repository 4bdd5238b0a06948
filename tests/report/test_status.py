import subprocess
import sys
from datetime import timedelta

import pytest

from flexops.report.overview import Row, overview_page, site_row
from flexops.report.runs import EndedRun, JobHistory
from flexops.report.status import day_status
from flexops.report.stored import last_site_in
from tests.report.pages import GATE, Day, answers, receipt
from tests.sites import DAY, at, reserve

EARLY, LATE = GATE - timedelta(hours=1), GATE + timedelta(hours=1)
ACCEPTED = receipt("accepted", margin=3600)


@pytest.mark.parametrize(
    ("receipts", "now", "offer", "severity"),
    [
        ([], EARLY, "not yet sent", None),
        ([], GATE - timedelta(minutes=10), "not yet sent", "error"),
        ([], LATE, "missed the gate", "error"),
        ([ACCEPTED], LATE, "sent", None),
        ([receipt("accepted", margin=60)], LATE, "sent", "warning"),
        ([receipt("rejected")], EARLY, "rejected", "error"),
        ([receipt("not sent: gate closed")], LATE, "missed the gate", "error"),
        ([receipt("not sent: below the minimum")], EARLY, "not yet sent", "warning"),
        ([ACCEPTED, receipt("rejected", revision=2)], LATE, "sent", "warning"),
        ([ACCEPTED, receipt("unknown", revision=2)], LATE, "in doubt", "error"),
        ([receipt("rejected"), ACCEPTED | {"revision": 2}], LATE, "sent", None),
        ([ACCEPTED, receipt("unknown", "energy", hour=at(3))], LATE, "sent", "warning"),
    ],
)
def test_the_offers_fate_follows_its_receipts_and_the_gate(tmp_path, receipts, now, offer, severity):
    Day(tmp_path).put("outlook", {"planned_at": at(-72)})
    status = day_status(Day(tmp_path).put("receipts", *receipts).stored, now)
    assert (status.offer, status.severity) == (offer, severity)


def test_both_products_must_stand_and_the_later_one_sets_the_margin(tmp_path):
    day = Day(tmp_path, reserve=reserve()).put("receipts", ACCEPTED)
    assert day_status(day.stored, LATE).offer == "partly sent"
    day.put("receipts", ACCEPTED, receipt("accepted", "reserve", margin=2000))
    status = day_status(day.stored, LATE)
    assert (status.offer, status.seconds_before_gate) == ("sent", 2000)


def test_no_gate_is_missed_by_a_replay_or_with_nothing_to_offer(tmp_path):
    day = Day(tmp_path)
    replayed = day_status(day.stored, LATE, replay=True)
    assert (replayed.offer, replayed.attention) == ("not sent", ())
    assert day_status(day.put("offers").stored, LATE).offer == "nothing to offer"


def test_worth_is_the_offer_then_the_award_then_the_settled_income(tmp_path):
    def step(window, price, kwh, group=None):
        return {"window": window, "price_eur_per_kwh": price, "energy_kwh": kwh, "exclusive_group": group}

    def worth():
        found = day_status(day.stored, EARLY).income
        return pytest.approx(found.eur), found.stage

    day = Day(tmp_path, reserve=reserve(capacity_price="capacity"), step_minutes=30)
    day.put("offers", step("a", 0.1, 5), step("a", 0.2, 10), step("b", 0.1, 30, "g"), step("c", 0.1, 40, "g"))
    day.put("inputs", *({"series": "capacity", "start": at(i / 2), "value": i / 100} for i in range(48)))
    day.put("reserve_offers", {"start": at(1), "up_kw": 3, "down_kw": 1})
    # a's top step, the better of b and c, and 4 kW at the mean of 0.02 and 0.03.
    assert worth() == (2 + 4 + 0.1, "offered")
    day.put("awards", {"energy_kwh": 10, "price_eur_per_kwh": 0.25})
    assert worth() == (2.5, "awarded")
    day.put("results", {"income_eur": 1.5})
    assert worth() == (1.5, "settled")


def test_the_stage_follows_the_tables_and_yesterdays_lookahead_is_no_operation(tmp_path):
    day = Day(tmp_path)
    for table, row, stage in (
        ("inputs", {}, "inputs read"),
        ("validation", {"outcome": "error"}, "failed validation"),
        ("validation", {"outcome": "passed"}, "inputs read"),
        ("baseline", {}, "planned"),
        ("outlook", {"planned_at": at(-1)}, "planned"),
        ("outlook", {"planned_at": at(0)}, "in operation"),
        ("results", {}, "settled"),
    ):
        assert day_status(day.put(table, row).stored, EARLY).stage == stage


def test_trouble_is_listed_worst_first_and_once_for_each_kind(tmp_path):
    flags = [("filled", "A gap."), ("new_kind", "Old."), ("new_kind", "New."), ("shortfall", "Short.")]
    day = Day(tmp_path).put(
        "flags", *({"at": at(i), "kind": k, "message": m} for i, (k, m) in enumerate(flags))
    )
    assert [(item.severity, item.message) for item in day_status(day.stored, EARLY).attention] == [
        ("error", "Short."),
        ("warning", "New. And 1 more like it."),
        ("note", "A gap."),
    ]


def test_a_damaged_table_is_an_error_on_the_page_and_not_of_it(tmp_path):
    day = Day(tmp_path).put("validation", {})
    next(tmp_path.glob("ledger/*/*/*.zip")).write_text("not a ZIP")
    [item] = day_status(day.stored, EARLY).attention
    assert item.severity == "error"
    assert "is damaged" in item.message


def test_a_damaged_journal_is_an_error_of_its_own_site_alone(tmp_path):
    days = [Day(tmp_path, name=name).put("receipts", ACCEPTED) for name in "ab"]
    next(tmp_path.glob("ledger/site=a/*/journal.json.gz")).write_text("not a journal")
    damaged, sound = (site_row(day.store, day.site, at(1)) for day in days)
    assert "journal.json.gz is damaged" in overview_page([damaged, sound], lambda *_: None)
    assert (damaged.rank, sound.today.offer) == (0, "sent")
    assert last_site_in(days[0].store, tmp_path / "a" / "site.yaml") is None


def test_the_overview_puts_trouble_first_on_each_sites_clock_and_links_only_to_started_days(tmp_path):
    fine = Day(tmp_path, name="a <i>", timezone="Asia/Tokyo").put("receipts", ACCEPTED).put("baseline", {})
    rows = [site_row(fine.store, fine.site, at(-2)), Row("z", error="line 3: <b> is wrong")]
    page = overview_page(rows, lambda _, day: f"/report?day={day}")
    assert page.index("line 3: &lt;b&gt; is wrong") < page.index("a &lt;i&gt;")
    assert (page.count("<a href"), page.count('href="/report?day=2024-05-15"')) == (1, 1)
    assert answers(page) == {
        "Offers for today": "1 of 1 sent",
        "Offers for tomorrow": "0 of 1 sent",
        "Needs attention": "1 site",
    }
    assert len(page) < 20_000


@pytest.mark.slow
def test_the_overview_imports_no_solver_and_no_charts():
    heavy = "{'plotly', 'pyomo', 'highspy', 'great_expectations'} & set(sys.modules)"
    code = f"import sys, flexops.report.overview; print({heavy})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_once_settled_the_measured_shortfall_replaces_the_foreseen_one(tmp_path):
    day = Day(tmp_path).put("flags", {"kind": "shortfall", "message": "Foreseen."})
    day.put("delivery", {"penalty_eur": 0.6}).put("results", {"called_kwh": 10, "delivered_kwh": 7})
    [item] = day_status(day.stored, EARLY).attention
    assert item.message == "3.00 of the 10.00 kWh activated were not delivered. The penalty is 0.60 EUR."


@pytest.mark.parametrize(
    ("delivered", "on_target", "severity"), [(9.9, 4, "note"), (9.9, 3, "error"), (9.5, 4, "error")]
)
def test_a_slight_shortfall_on_a_day_that_was_on_target_is_only_a_note(
    tmp_path, delivered, on_target, severity
):
    row = {
        "called_kwh": 10,
        "delivered_kwh": delivered,
        "activated_quarters": 4,
        "on_target_quarters": on_target,
    }
    items = day_status(Day(tmp_path).put("results", row).stored, at(48)).attention
    assert [item.severity for item in items if "not delivered" in item.message] == [severity]


@pytest.mark.parametrize(
    ("first_run", "mode", "offer", "severity"),
    [
        (LATE, "live", "began after the gate", None),
        (EARLY, "replay", "began after the gate", None),
        (EARLY, "live", "missed the gate", "error"),
    ],
)
def test_only_a_site_that_was_running_can_miss_a_gate(tmp_path, first_run, mode, offer, severity):
    Day(tmp_path).put("receipts", receipt("accepted", "energy"))
    Day(tmp_path, DAY - timedelta(1)).put("outlook", {"planned_at": first_run, "mode": mode})
    status = day_status(Day(tmp_path).stored, LATE)
    assert (status.offer, status.severity) == (offer, severity)


@pytest.mark.parametrize(
    ("runs", "is_paused", "rank", "message"),
    [
        ({7: None, 8: None}, False, 2, ""),
        ({7: ["bid"], 8: ["observe"]}, False, 0, "failed at observe, as did 1 before it."),
        ({7: ["bid"], 8: None}, False, 1, "failed at bid. A later one succeeded."),
        ({6: None}, False, 0, "No hourly run has ended since"),
        ({8: None}, True, 0, "Its real_time DAG is paused"),
    ],
)
def test_sites_shows_hourly_runs_that_fail_or_do_not_come(tmp_path, runs, is_paused, rank, message):
    day = Day(tmp_path).put("outlook", {"planned_at": at(1), "mode": "live"})
    store, site = day.store, day.site
    history = JobHistory(
        "real_time", is_paused, [EndedRun(at(hour), tasks, "/run") for hour, tasks in runs.items()]
    )
    row = site_row(store, site, at(8.5), [history])
    assert row.rank == rank
    assert message in overview_page([row], lambda *_: None)
