"""A site with no source at all: its own readings become its forecasts, its offers and its bills."""

from datetime import timedelta

import polars as pl
import pytest
from pytest import approx

from flexops.core.fields import Series
from flexops.core.time import DAY as ONE_DAY
from flexops.core.time import Horizon
from flexops.pipeline.day_ahead.plan_day import plan_day
from flexops.pipeline.run import LiveRuns
from flexops.report.day import day_page
from flexops.report.overview import overview_page, site_row
from flexops.report.stored import StoredDay
from flexops.site.file import load_site
from flexops.store.parquet import Store
from tests.plant.bench import linked
from tests.runs import sandbox_of, settled
from tests.sites import DAY, at, battery, car, home, pv, recorded, reserve

SLOW = {"cycle_seconds": 60} | dict.fromkeys(("expiry_seconds", "stale_seconds", "response_seconds"), 180)


def stored(own):
    return Store(own.out).rows("device_readings", "test", DAY).filter(pl.col("start") >= at(12))


def test_a_restart_loses_no_reading_and_a_long_gap_is_not_invented(bench):
    own = bench(linked(home(battery(), load_kw=1)))
    own.homes.loads_kw["home"] = 7
    own.run(400)
    own.run(30, controlled=False)
    own.restart()
    own.run(470 + 300)
    own.run(290, controlled=False)
    own.restart()
    own.run(310)
    meter = stored(own).filter(pl.col("asset").is_null())
    assert meter["read_share"].to_list() == approx([1, 600 / 900], abs=1e-5)
    # Under its own control the battery gives its 5 kW.
    assert meter["power_kw"].to_list() == approx([2, 2], abs=0.01)
    run = own.runs.hourly(own.now)
    metered = run.feed.metered(Horizon(at(12), at(12.5), 15, own.site.zone)).inputs.series["home/meter"]
    assert metered == approx([2, float("nan")], abs=0.01, nan_ok=True)


@pytest.mark.slow
def test_a_new_site_plans_on_a_first_guess_and_offers_nothing(bench):
    roof, ev = pv("roof"), car(plugged="there", driving_kw="trips")
    own = bench(linked(home(battery(), roof, ev), reserve=reserve()), at(9))
    plan_day(run := own.runs.day_ahead(DAY + ONE_DAY), "offer")
    guesses = dict(run.rows("inputs").select("series", "value").unique().rows())
    assert guesses == {"home/load": 2, "roof": 0, "there": 0, "trips": 0}
    (warning,) = run.rows("validation").filter(check="unready")["message"]
    assert warning == "Nothing is offered of home, because less than a day of load is on record."
    assert own.plan()[1].bid_kw == {}


def test_an_export_of_the_meter_wins_over_the_record(tmp_path):
    site = linked(home(meter="meter", load_kw=1))
    runs = LiveRuns(load_site(recorded(tmp_path, site, meter=[3.0] * (7 * 24 + 1))), tmp_path / "out")
    rows = {
        "start": [at(0.75), at(1)],
        "member": "home",
        "power_kw": 2.0,
        "read_share": 1.0,
        "steered_share": 0.0,
    }
    Store(tmp_path / "out").write("device_readings", "test", DAY, pl.DataFrame(rows))
    quarters = Horizon(at(0.75), at(1.25), 15, runs.site.zone)
    assert runs.hourly(at(2)).feed.metered(quarters).inputs.series["meter"] == approx([3, 2])


def test_a_trip_is_found_from_the_charge_that_a_car_comes_back_with(tmp_path):
    site = linked(home(car(plugged="there", driving_kw="trips"), load_kw=1))
    runs = LiveRuns(load_site(recorded(tmp_path, site)), tmp_path / "out")
    # It leaves with 30 kWh within a quarter-hour, and is away for 30 minutes. It then takes 0.5 kWh.
    rows = {
        "start": [at(quarter / 4) for quarter in range(6)],
        "plugged_share": [1, 0.5, 0, 0.5, 1, 0],
        "stored_kwh": [30, 30, None, 24.5, 24.5, None],
        "power_kw": [0.0, 0, 0, 2, 0, 0],
    }
    more = {"member": "home", "asset": "car", "read_share": 1.0, "steered_share": 0.0}
    Store(tmp_path / "out").write("device_readings", "test", DAY, pl.DataFrame(rows | more, strict=False))
    found = runs.hourly(at(2)).feed.past(at(1.5), 1, Series(series="trips"))[-6:]
    assert found[:5].sum() / 4 == approx(6) and found[[0, 4]] == approx(0)
    assert found[5] != found[5]


@pytest.mark.slow
@pytest.mark.parametrize("write", [True, False])
@pytest.mark.lengthy
def test_a_day_of_readings_gives_a_final_bill_and_the_next_offer(bench, tmp_path, write):
    members = home(battery(capacity_kwh=20), id="a", load_kw=2), home(pv("roof"), id="b")
    sold = reserve(baseline="gate", period_minutes=15, capacity_price=0.05)
    control = SLOW | {"write": write, "plan_expiry_minutes": 500}
    own = bench(linked(*members, reserve=sold, control=control), at(0))
    own.homes.loads_kw |= {"a": 2, "b": 0.5}
    cost_eur = 0
    for hour in range(24):
        own.homes.sun_kw = 0.25 * (8 <= hour < 16)
        if hour % 6 == 0:
            own.plan()
        for _ in range(60):
            own.run(60)
            cost_eur += max(own.homes.meters_kw["a"], 0) / 60 * (0.4 if 11 <= hour < 18 else 0.1)

    own.run(60)
    run = settled(own.runs)
    (result,) = run.rows("results").to_dicts()
    bills = dict(run.rows("bills").select("member", "retail_eur").rows())
    assert not result["provisional"] and set(run.rows("readings")["origin"]) == {"measured"}
    # b pays for 0.5 kW: 7 hours at 0.40 and 17 at 0.10, less the sun's 0.25 kW in 5 and 3 of them.
    assert bills == approx({"a": cost_eur, "b": 2.25 - 0.575}, abs=0.05)
    readings, reference = run.rows("readings"), run.rows("reference")
    assert readings["modelled_kw"].to_list() == approx(readings["net_kw"].to_list(), abs=0.02)
    # What flexops did not steer, it gets neither credit nor blame for.
    is_unchanged = ((readings["net_kw"] - reference["net_kw"]).abs() < 1e-6).all()
    assert is_unchanged == (result["gain_eur"] == 0) == (not write)

    with sandbox_of(tmp_path):
        plan_day(ahead := own.runs.day_ahead(DAY + 2 * ONE_DAY))
    inputs = dict(ahead.rows("inputs").group_by("series").agg(pl.mean("value")).rows())
    assert inputs == approx({"b/load": 0.5, "roof": 0.25 / 3}, abs=0.01)
    assert (ahead.rows("reserve_offers")["up_kw"].max() > 0) == write

    store = Store(own.out)
    assert "100.0% read" in day_page(StoredDay(store, own.site, DAY), own.now)
    assert "Devices: 4 of 4 sound" in overview_page([site_row(store, own.site, own.now)], lambda *_: None)
    later = site_row(store, own.site, own.now + timedelta(minutes=4))
    assert "Devices: no controller" in overview_page([later], lambda *_: None) and later.rank == 0
