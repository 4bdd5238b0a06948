from datetime import timedelta

import pytest

from flexops.report.status import day_status
from tests.report.pages import GATE, Day, receipt
from tests.sites import DAY, at, battery, fields, home, tank, write_site


def lines(day):
    return [(item.severity, item.message) for item in day_status(day.stored, GATE - timedelta(1)).attention]


def flag(hour, kind, message, kwh=None, span=(), **more):
    times = dict(zip(("start", "until"), map(at, span), strict=False))
    return {"at": at(hour), "kind": kind, "message": message, "energy_kwh": kwh} | times | more


def test_the_largest_miss_leads_its_line_however_early_it_was_flagged(tmp_path):
    car = [flag(hour, "limit", f"Car {hour}.", kwh, subject="car") for hour, kwh in ((1, 4.8), (2, 4.7))]
    day = Day(tmp_path).put("flags", *car, flag(9, "limit", "Tank.", 0.05, subject="tank"))
    assert lines(day) == [("warning", "Car 1. And 1 more like it: 4.85 kWh in all.")]


@pytest.mark.parametrize(
    ("subject", "stays"),
    [
        ("home/car: trips.soc", False),
        ("home/tank: comfort_c", False),
        ("connection: import_kw", False),
        ("home/priced: comfort_c", True),
        ("home/washer: latest", True),
    ],
)
def test_settlement_ends_a_foreseen_miss_of_a_limit_that_it_measures(tmp_path, subject, stays):
    day = Day(tmp_path, members=[home(tank(id="tank"), tank(id="priced", discomfort_eur_per_k_h=0.1))])
    day.put("flags", flag(1, "limit", "Foreseen.", 3.3, subject=subject))
    assert lines(day) == [("warning", "Foreseen.")]
    assert lines(day.put("results", {})) == [("warning", "Foreseen.")] * stays


def test_a_shortfall_counts_once_however_many_runs_foresaw_it(tmp_path):
    evening = [flag(hour, "shortfall", "Evening.", 4.8, (19, 22)) for hour in range(10, 20)]
    rest = [flag(20, "shortfall", "Rest.", 3.2, (20, 22)), flag(21, "shortfall", "End.", 1.6, (21, 22))]
    day = Day(tmp_path).put("flags", *evening, *rest, flag(22, "shortfall", "Night.", 0.5, (22, 23)))
    assert lines(day) == [("error", "Evening. And 1 more like it: 5.30 kWh in all.")]


def test_hourly_breaches_add_up_unless_the_closing_has_counted_them_all(tmp_path):
    hours = [flag(h + 1, "breach", f"At {h}.", h, (h, h + 1), subject="a") for h in (1, 2)]
    assert lines(Day(tmp_path).put("flags", *hours)) == [
        ("warning", "At 2. And 1 more like it: 3.00 kWh in all.")
    ]
    whole = flag(30, "breach", "All day.", 3.5, (0, 24), subject="a")
    assert lines(Day(tmp_path).put("flags", *hours, whole)) == [("warning", "All day.")]


def test_what_stops_the_site_comes_first_then_losses_by_size_then_advice(tmp_path):
    day = Day(tmp_path).put("receipts", receipt("rejected"))
    day.put(
        "flags",
        flag(1, "bsp_unreachable", "No BSP."),
        flag(2, "limit", "4.8 kWh.", 4.8),
        flag(3, "shortfall", "0.5 kWh.", 0.5),
        flag(4, "breach", "0.05 kWh.", 0.05),
        flag(5, "ambiguous", "Advice."),
        flag(6, "not_followed", "3 EUR.", cost_eur=3),
        flag(7, "filled", "A gap."),
        flag(8, "tolerance", "Minor.", 0.01, minor=True),
    )
    assert lines(day) == [
        *(("error", text) for text in ("Curves: rejected.", "No BSP.", "3 EUR.", "4.8 kWh.", "0.5 kWh.")),
        *(("warning", text) for text in ("0.05 kWh.", "Advice.")),
        *(("note", text) for text in ("Minor.", "A gap.")),
    ]


def test_a_need_that_was_missed_comes_before_all_else(tmp_path):
    day = Day(tmp_path).put("receipts", receipt("rejected"))
    day.put("flags", flag(1, "shortfall", "90 kWh.", 90), flag(2, "unmet_need", "Cold.", 1, subject="tank"))
    day.put("readings", *({"member": "home", "start": at(h), "uncovered_kwh": 4.0} for h in (20, 20.25)))
    driving = "home: a car ran empty at 15 May 20:00 UTC, and 8.00 kWh of driving was not covered."
    assert lines(day) == [
        ("error", f"{driving} And 1 more like it: 9.00 kWh in all."),
        ("error", "Curves: rejected."),
        ("error", "90 kWh."),
    ]


@pytest.mark.parametrize(
    ("asset", "unit", "amount", "severity"),
    [
        (battery(capacity_kwh=10), "kWh", 0.05, "note"),
        (battery(capacity_kwh=10), "kWh", 4.8, "warning"),
        (battery(capacity_kwh=5000), "kWh", 4.8, "note"),
        (battery(capacity_kwh=5000), "kWh", 60, "warning"),
        (battery(capacity_kwh=5000), "kW", 0.1, "warning"),
        (tank(), "K", 0.4, "note"),
        (tank(), "K", 2, "warning"),
    ],
)
def test_a_miss_is_judged_by_its_own_asset_whatever_the_connection(tmp_path, asset, unit, amount, severity):
    day = Day(tmp_path, members=[home(asset, contracted_kw=5000)])
    miss = {"member": "home", "asset": asset["id"], "unit": unit, "amount": amount, "forced": True}
    assert [found for found, _ in lines(day.put("shortfalls", miss))] == [severity]


@pytest.mark.parametrize(
    ("kwh", "energy_eur", "severity"),
    [(4, 20, "note"), (4, 0, "warning"), (0.5, 0, "note"), (6, 900, "warning")],
)
def test_withholding_is_a_warning_if_it_is_much_of_the_award_or_costs_much_of_the_income(
    tmp_path, kwh, energy_eur, severity
):
    # Each kWh of the 100 loses 0.01 EUR, and is fined as much again.
    earned = {"capacity_eur": 0.01 * (100 - kwh), "reserve_eur": energy_eur}
    day = Day(tmp_path).put("results", {"awarded_kwh": 100, "withheld_kwh": kwh} | earned)
    day.put("capacity", {"withheld_kwh": kwh, "price_eur_per_kwh": 0.01, "penalty_eur": 0.01 * kwh})
    [(found, message)] = lines(day.put("flags", flag(1, "withheld", "2 kW at 03:00.", 2)))
    assert found == severity
    assert message.endswith(f"{0.02 * kwh:.2f} EUR in lost payment and penalty. At worst, 2 kW at 03:00.")


@pytest.mark.parametrize(("hours", "severity"), [(2, "note"), (3, "warning")])
def test_until_settlement_withholding_is_weighed_against_the_days_award(tmp_path, hours, severity):
    day = Day(tmp_path).put("awards", {"product": "reserve", "energy_kwh": 100})
    day.put("flags", *(flag(h, "withheld", "Short.", 2, (h + 1, h + 2), cost_eur=0.5) for h in range(hours)))
    total = f"{2 * hours:.2f} kWh and {hours / 2:.2f} EUR"
    assert lines(day) == [(severity, f"Short. And {hours - 1} more like it: {total} in all.")]


def test_the_command_line_ranks_as_the_page_does(tmp_path, flexops):
    folder = write_site(tmp_path / "site", fields(home(battery())))
    day = Day(tmp_path / "out")
    day.put("flags", flag(1, "limit", "Small.", 0.05, minor=True), flag(2, "breach", "Large.", 4.8))
    shown = flexops("report", folder, "--day", DAY, "--out", tmp_path / "out").err
    assert shown.splitlines() == ["Warning: Large.", "Note: Small."]
