"""Observing, storing a plan and reading the meters, with plans that are made by hand."""

import json
import re
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import polars as pl
import pytest
import time_machine

from flexops.control.pricing import price_headroom
from flexops.core.basis import Mode
from flexops.ledger.entry import Kind
from flexops.pipeline.hourly import core, steps
from flexops.pipeline.modelling import active_plan
from flexops.pipeline.settlement.closing import close_day
from flexops.planning.real_time.reschedule import Rescheduled
from flexops.planning.tables import states_from
from flexops.plant import bridge
from tests.control.plants import by_hand
from tests.runs import runs
from tests.sites import DAY, at, battery, car, fields, home, hourly, pv, reserve, write_site

pytestmark = pytest.mark.slow

BATTERY = ("home", "battery")
BOTH_WAYS = {"up": {"battery": -5}, "down": {"battery": 5}}
MEASURED = {"control": {"state": {"path": "now.json"}}}


@pytest.fixture
def site(tmp_path):
    def site(member, mode=Mode.REPLAY, series=None, **top):
        top["control"] = top.get("control", {}) | {"horizon_hours": 2}
        return runs(
            write_site(tmp_path / "site", fields(member, **top), **series or {}), tmp_path / "out", mode
        )

    return site


def hour(site, number, *given, reading=None, **plan):
    """Observe, and make a plan of two hours the active one."""
    run = site.hourly(at(number))
    if reading:
        row = {"member": "home", "time": run.at.isoformat()} | reading
        (run.site.folder / "now.json").write_text(json.dumps([row]))
    plans = []

    def planner(made, *_, **__):
        schedule, targets, headroom = by_hand(made, *given, **plan)
        plans.extend(price_headroom(made, schedule, targets, headroom))
        return Rescheduled(schedule, np.zeros(8), targets, headroom)

    with time_machine.travel(run.at), patch.object(core, "reschedule", planner):
        flags = steps.observe(run).flags
        steps.reschedule(run)
    return run, [flag.kind for flag in flags], plans


def states_of(run):
    return states_from(run.rows_of(run.draft(Kind.OBSERVE), "states"))


def activate(run, **kw_by_quarter):
    rows = [
        {
            "product": "reserve",
            "direction": "down" if kw > 0 else "up",
            "shape": "flat",
            "energy_kwh": abs(kw) / 4,
        }
        | {"start": at(int(name[1:]) / 4), "end": at((int(name[1:]) + 1) / 4), "price_eur_per_kwh": 0.1}
        for name, kw in kw_by_quarter.items()
    ]
    run.append(Kind.ORDERS, {"activations": pl.DataFrame(rows)})


def to_nine_decimals(plans):
    """Their text, with numbers as fine as the ledger keeps them."""
    return re.sub(r"-?\d+(\.\d+)?(e-\d+)?", lambda number: f"{float(number[0]):z.9f}", repr(plans))


def test_the_tables_give_back_the_plans_that_were_priced(site):
    own = site(home(battery(), pv(2), load_kw=1), pool={"price": 0.1, "fee": 0.03})
    plan = {"hold_kw": 1, "cap_kw": 9, "marginal_value": {"battery": 0.1}, **BOTH_WAYS}
    run, _, plans = hour(own, 0, {"battery": 2}, **plan)
    horizon = replace(run.site.quarters(DAY), end=at(2))
    stored = runs(own.site.file, own.out).hourly(at(0))
    found = active_plan(stored, stored.record().reschedules[-1], horizon).quarters(own.site, horizon)
    assert to_nine_decimals(found) == to_nine_decimals(plans)


@pytest.mark.parametrize("delay", [0, 2])
def test_orders_between_runs_are_delivered_with_late_commands_kept_from_run_to_run(site, delay):
    own = site(home(battery(), load_kw=1), reserve=reserve(), simulator={"command_delay_minutes": delay})
    activate(own.hourly(at(0)), q1=-5, q3=5, q4=-5, q5=2)
    for number in (0, 1, 1, 2):
        run, *_ = hour(own, number, hold_kw=1, **BOTH_WAYS)
    assert run.rows("readings")["net_kw"].to_list() == pytest.approx([1, -4, 1, 6, -4, 3, 1, 1])


def test_no_tracker_and_no_simulated_error_is_assumed_at_real_hardware(site):
    errors = {"offline_share": 1}
    own = site(home(battery(), load_kw=1), Mode.LIVE, reserve=reserve(), simulator=errors, **MEASURED)
    activate(own.hourly(at(0)), q1=-5)
    for number in (0, 1):
        run, *_ = hour(own, number, {"battery": 1}, hold_kw=2, **BOTH_WAYS)
    assert run.rows("readings")["net_kw", "origin"].rows() == [(pytest.approx(2), "estimated")] * 4


def test_the_webhook_gets_the_targets_and_the_priced_headroom(site, monkeypatch):
    own = site(home(battery(), load_kw=1), Mode.LIVE, control={"webhook": {"url": "http://127.0.0.1/plan"}})
    run, *_ = hour(own, 0, hold_kw=1, up={"battery": -5}, marginal_value={"battery": 0.1})
    posted = []
    monkeypatch.setattr(bridge, "exchange", lambda _url, _token, body: posted.append(json.loads(body)))
    steps.publish(run)
    (plan,), first = posted, {"start": "2024-05-15T00:00:00Z"}
    held = dict.fromkeys(("net_kw", "floor_kw", "ceiling_kw", "activation_base_kw"), 1)
    assert plan["targets"][0] == first | held | {"cap_kw": None, "pool_fee": None}
    assert plan["meters"][0] == first | {"member": "home", "net_kw": 1, "buy_price": 0.2, "sell_price": 0.05}
    room = [
        (step["direction"], step["to_setpoint_kw"], step["price_eur_per_kwh"], step["firm"])
        for step in plan["room"]
        if step["start"] == first["start"]
    ]
    assert room == [("down", 5, -0.1, False), ("up", -5, 0.1, True)]


def test_a_cap_holds_while_the_battery_can_hold_it_and_the_breach_after_that_is_flagged(site):
    cap = {"id": "cap", "start": "00:00", "end": "02:00", "max_import_kw": 2}
    own = site(home(battery(), load_kw=6), services=[cap])
    for number in (0, 1, 2):
        run, *_ = hour(own, number, cap_kw=2)
    assert run.rows("readings")["net_kw"].to_list() == pytest.approx([2] * 5 + [6] * 3)
    assert run.rows("flags")["kind", "message"].rows() == [
        (
            "breach",
            "cap: max_import_kw was missed at the meter for 45 minutes, "
            "by up to 4.00 kW at 2024-05-15 01:15+00:00.",
        )
    ]


def test_a_connection_that_a_late_meter_shows_to_be_passed_is_flagged_when_the_day_is_closed(site):
    own = site(home(battery(), load_kw=1, meter="meter"), series={"meter": hourly(1, h7=23)})
    hour(own, 0)
    (flag,) = close_day(own.settlement(DAY)).flags
    assert flag.message.startswith(
        "home: contracted_kw was missed at the meter for 60 minutes, by up to 3.00 kW"
    )


def test_set_points_that_a_device_cannot_follow_are_flagged_and_uncovered_driving_is_counted(site):
    own = site(home(battery(soc_start=0), car(soc_start=0.05, plugged=0, driving_kw=4)))
    for number in (0, 1):
        run, *_ = hour(own, number, {"battery": -2})
    assert run.rows("flags")["kind"].to_list() == ["not_followed"]
    assert run.rows("readings")["uncovered_kwh"].to_list() == pytest.approx([0, 0, 1, 1])


def test_a_car_that_leaves_without_its_charge_is_flagged(site):
    own = site(home(car(trips=[{"leave": "01:00", "back": "09:00", "kwh": 9, "soc": 0.75}])))
    for number in (0, 1):
        run, *_ = hour(own, number, {"car": 4})
    # It has 20 kWh and takes 4, of the 30 that are wanted.
    assert run.rows("flags")["kind", "energy_kwh"].rows() == [("unmet_need", pytest.approx(6))]


def test_a_frozen_gauge_is_not_believed_from_when_the_prediction_parts_from_it_until_it_moves(site):
    own, seen = site(home(battery()), Mode.LIVE, **MEASURED), []
    for number, (soc, kw) in enumerate([(0.9, -0.3), (0.9, -0.3), (0.9, 0.6), (None, 0), (0.9, 0), (0.7, 0)]):
        reading = {"asset": "battery", "soc": soc}
        run, flags, _ = hour(own, number, {"battery": kw}, reading=reading)
        stored = round(states_of(run)[BATTERY]["stored_kwh"], 6)
        seen.append(
            (stored, "frozen_reading" in flags, BATTERY in steps.unreliable_in(run, run.draft(Kind.OBSERVE)))
        )
    sound, frozen = (False, False), (True, True)
    assert seen == [(9, *sound), (9, *sound), (8.4, *frozen), (9, *frozen), (9, *frozen), (7, *sound)]


def test_a_resting_batterys_steady_reading_is_believed(site):
    own = site(home(battery()), Mode.LIVE, **MEASURED)
    assert [hour(own, number, reading={"asset": "battery", "soc": 0.9})[1] for number in range(3)] == [[]] * 3


def test_a_car_that_reads_unplugged_is_flagged_takes_no_charge_and_is_away_only_while_it_says_so(site):
    own = site(home(car()), Mode.LIVE, **MEASURED)
    run, flags, _ = hour(own, 0, {"car": 4}, reading={"asset": "car", "plugged": False})
    assert (flags, states_of(run)["home", "car"]) == (
        ["unexpected"],
        {"stored_kwh": 20, "plugged": 0},
    )
    run, flags, _ = hour(own, 1)
    assert (flags, states_of(run)["home", "car"]) == (["missing_reading"] * 2, {"stored_kwh": 20})


@pytest.mark.parametrize(("known", "conditions"), [({"known": "after"}, [1, 0, 0, 1]), ({}, [None] * 4)])
def test_a_series_that_is_being_forecast_tells_where_the_car_last_was(site, known, conditions):
    own = site(home(car(plugged="plug")), sources=[{"path": "plug.csv"} | known])
    rows = [f"{at(h).isoformat()},{int(h not in (2, 3))}" for h in range(-24 * 14, 24)]
    (own.site.folder / "plug.csv").write_text("\n".join(["time,plug", *rows]))
    hours = [hour(own, number) for number in (2, 3, 4, 5)]
    assert [states_of(run)["home", "car"].get("plugged") for run, *_ in hours] == conditions
    assert ("unexpected" in hours[1][1]) == bool(known)


def test_the_charge_of_a_car_that_reads_plugged_in_is_still_missed(site):
    own = site(home(car()), Mode.LIVE, **MEASURED)
    assert hour(own, 0, reading={"asset": "car", "plugged": True})[1] == ["missing_reading"]
