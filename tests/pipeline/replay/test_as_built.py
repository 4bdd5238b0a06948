"""Devices as they are built, from the site file to the bill."""

import numpy as np
import polars as pl
import pytest
from pytest import approx

import flexops
from tests.assets.test_as_built import BOILER, ENGINE, out
from tests.ledger.days import edit, live
from tests.runs import operate_live, plan_live, sandbox_of, settled
from tests.sites import DAY, PAST, at, battery, fields, home, hourly, pv, recorded, reserve, tank, window

pytestmark = pytest.mark.slow

QUARTER_HOURS = {"period_minutes": 15, "baseline": "gate"}
SUN = {"bands": [{"start": "09:00", "end": "15:00", "value": 3}], "otherwise": 0}
SHORT = {"control": {"horizon_hours": 6}}


def replayed(tmp_path, site, **series):
    """Gives a query of the day's tables."""
    folder = recorded(tmp_path / "site", site, **series)
    flexops.backtest(folder, DAY, DAY, strategies=["firm"], out=tmp_path / "out")
    return lambda sql: flexops.query(tmp_path / "out", sql).filter(day=DAY)


def week_then(usual, today):
    return np.concatenate([np.resize(usual, PAST), np.resize(today, 24), np.resize(usual, 24)]) * 1.0


def test_nothing_is_offered_or_bid_on_a_battery_that_is_out(tmp_path):
    market = reserve(reference_price=0.1, up_price=0.9, direction=1, **QUARTER_HOURS)
    site = fields(home(battery(outages=out("08:00", "16:00")), load_kw=6), reserve=market, **SHORT)
    table, is_out = replayed(tmp_path, site), pl.col("start").is_between(at(8), at(16), "left")
    for name, kw in (("reserve_offers", "up_kw + down_kw"), ("energy_bids", "power_kw")):
        offered = table(f"FROM {name} WHERE {kw} > 0")
        assert len(offered) and offered.filter(is_out).is_empty()
    assert table("FROM readings").filter(is_out)["net_kw"].to_numpy() == approx(6)
    results = table("FROM results").row(0, named=True)
    assert results["delivered_kwh"] == approx(results["called_kwh"])


def test_activations_use_up_the_days_cycles_and_all_are_delivered(tmp_path, solver):
    market = reserve(reference_price=0.1, up_price=0.9, direction="need", **QUARTER_HOURS)
    member, need = home(battery(max_cycles_per_day=1.2), load_kw=6), hourly(h6_9=1, h12_15=1, h18_21=1)
    site = fields(member, reserve=market, solver={"name": solver}, **SHORT)
    table = replayed(tmp_path, site, need=week_then(need, need))
    stored_kwh = table("FROM readings ORDER BY start")["stored_kwh"].to_numpy()
    assert -np.diff(stored_kwh, prepend=5).clip(max=0).sum() == approx(12, abs=0.05)
    results = table("FROM results").row(0, named=True)
    assert results["cycles"] == table("FROM usage")["cycles"].item() == approx(1.2, abs=0.005)
    # To a watt-hour, since CBC writes its solutions with few digits.
    assert results["delivered_kwh"] == approx(results["called_kwh"], abs=0.001)


def test_an_engine_bids_from_standstill_and_starts_only_where_a_quarter_hour_pays_for_it(tmp_path, solver):
    """Its 25 kWh must bring 5 EUR for the start and 0.05 each for the gas: a premium of 0.25."""
    market = reserve(up_price="up", direction="need", capacity_price=0, **QUARTER_HOURS)
    member = home(BOILER, ENGINE | {"min_load": 0.5, "start_eur": 5}, contracted_kw=500, heat_demand_kw=100)
    tariff = {"buy": 0.05, "sell": 0.05, "gas": 0.1}
    table = replayed(
        tmp_path,
        fields(member, tariff=tariff, reserve=market, solver={"name": solver}, **SHORT),
        up=week_then(0.05, hourly(0.05, h6=0.29, h12=0.31)),
        need=week_then(0, hourly(h6=1, h12=1)),
    )
    bids = table("FROM energy_bids WHERE direction = 'up'")
    assert bids["price_eur_per_kwh"].to_numpy() == approx(0.3, abs=1e-3) and set(bids["power_kw"]) == {100}
    assert table("FROM usage")["asset", "starts", "running_hours"].rows() == [("engine", 1, 1)]
    assert table("FROM results")["gain_eur"].item() == approx(100 * (0.26 - 0.05) - 5)


def test_an_engine_is_not_started_for_a_load_that_was_forecast_wrongly(tmp_path):
    market = reserve(capacity_price=0, **QUARTER_HOURS)
    engine = ENGINE | {"min_load": 0.5, "start_eur": 5}
    member = home(BOILER, engine, contracted_kw=500, heat_demand_kw=100, load_kw="load")
    site = fields(member, tariff={"buy": 0.05, "sell": 0.05, "gas": 0.1}, reserve=market, **SHORT)
    table = replayed(tmp_path, site, load=week_then(100, hourly(100, h12=130)))
    assert table("FROM usage")["starts"].to_list() == [0]


def test_under_less_sun_than_forecast_a_battery_still_takes_nothing_from_the_grid(tmp_path):
    member = home(battery(grid_charge=False, soc_start=0), pv("sun"), load_kw=1)
    site = fields(
        member, tariff={"buy": 0.3, "sell": 0.01}, reserve=reserve(capacity_price=0, **QUARTER_HOURS)
    )
    table = replayed(tmp_path, site, sun=week_then(hourly(h11_13=4), hourly(h11=2, h12=0.5)))
    assert table("FROM readings")["stored_kwh"].max() == approx(1, abs=1e-3)


def test_two_batteries_follow_each_other(tmp_path):
    """Each is emptied, filled and emptied once more."""
    night = {"bands": [{"start": "01:00", "end": "06:00", "value": 0.12}], "otherwise": 0.32}
    lossy = {"capacity_kwh": 8, "power_kw": 4, "charge_efficiency": 0.95, "discharge_efficiency": 0.95}
    member = home(battery(**lossy), battery(id="second", **lossy), load_kw=1.5)
    assert replayed(tmp_path, fields(member, tariff={"buy": night}))("FROM results")["starts"].item() <= 6


def test_an_outage_after_the_gate_names_the_awards_that_it_puts_at_risk_until_it_is_taken_back(tmp_path):
    site = fields(
        home(battery(), BOILER, load_kw=6),
        tariff={"buy": 0.2, "sell": 0.05, "gas": 0.1},
        reserve=reserve(capacity_price=0.3),
        flexibility={"max_price": 1, "windows": [window(19, 20, "up")]},
        **SHORT,
    )
    folder = recorded(tmp_path / "site", site)

    def at_risk(hour, boiler=(), **more):
        edit(folder, members=[home(battery(**more), BOILER | {"outages": list(boiler)}, load_kw=6)])
        operate_live(live(folder), [hour])
        return run.rows("flags").filter(kind="award_at_risk")

    with sandbox_of(folder):
        run = plan_live(live(folder))
        assert at_risk(-3, boiler=out("18:30", "20:00")).is_empty()
        flags = at_risk(-2, outages=out("18:30", "20:00"))
        awards = run.rows("awards").filter(pl.col("start") < at(20), pl.col("end") > at(18.5))
        assert set(awards["product"]) == {"curves", "reserve"}
        assert sorted(flags["start", "energy_kwh"].rows()) == sorted(awards["start", "energy_kwh"].rows())
        assert all("home/battery would be out" in message for message in flags["message"])
        assert at_risk(-1).is_empty()


def test_cycles_are_kept_for_a_curve_that_lies_beyond_a_short_horizon(tmp_path):
    market = reserve(reference_price=0.1, up_price=0.9, direction="need", capacity_price=0, **QUARTER_HOURS)
    flexibility = {"max_price": 1, "windows": [window(18, 19, "up")]}
    member, need = home(battery(max_cycles_per_day=0.5), load_kw=6), hourly(h4_8=1)
    site = fields(member, reserve=market, flexibility=flexibility, **SHORT)
    curve = replayed(tmp_path, site, need=week_then(need, need))("FROM delivery WHERE product = 'curves'")
    assert curve["called_kwh", "delivered_kwh"].sum().row(0) == approx((5, 5))


def test_an_appliance_beside_a_tank_stops_no_reserve_offer(tmp_path):
    dishes = {"id": "dishes", "type": "appliance", "power_kw": 2, "run_minutes": 60, "earliest": "20:00"}
    member = home(dishes | {"latest": "23:00"}, tank(draw_kw=1))
    folder = recorded(tmp_path, fields(member, reserve=reserve(capacity_price=0.3)))
    assert flexops.plan(folder, DAY).reserve_offers["down_kw"].max() > 0


def test_the_expected_offer_has_no_roof_that_is_out_and_no_charging_from_the_grid(tmp_path):
    member = home(pv(SUN, outages=out("08:00", "12:00")), battery(grid_charge=False, soc_start=0), load_kw=1)
    folder = recorded(tmp_path, fields(member, reserve=reserve(method="expected")))
    offers = flexops.plan(folder, DAY).reserve_offers
    assert offers.filter(pl.col("start") < at(12))["up_kw", "down_kw"].sum().row(0) == (0, 0)
    assert offers["down_kw"].max() == approx(2)


def test_an_engine_that_gets_a_start_cost_while_it_runs_pays_no_start(tmp_path):
    def plant(**more):
        return [home(BOILER, ENGINE | {"min_load": 0.5} | more, contracted_kw=500, heat_demand_kw=100)]

    folder = recorded(
        tmp_path / "site", fields(*plant(), tariff={"buy": 0.15, "sell": 0.15, "gas": 0.1}, **SHORT)
    )
    operate_live(live(folder), [0])
    edit(folder, members=plant(start_eur=40))
    operate_live(live(folder), range(2, 24, 5))
    assert settled(live(folder)).rows("results")["own_cost_eur"].item() == approx(24 * 200 * 0.1)


@pytest.mark.parametrize("shines", [False, True])
def test_a_roof_may_read_nothing_while_it_is_out_and_nothing_else(tmp_path, shines):
    sun, outages = hourly(h9=1, h10=2, h11=3, h12=3.5, h13=2.5, h14=1.5, h15=0.5), [{"from": "2024-05-15"}]
    site = fields(home(pv("sun", outages=outages), load_kw=1), **SHORT)
    folder = recorded(
        tmp_path / "site", site, sun=np.append(np.resize(sun, PAST), np.resize(sun * shines, 48))
    )
    operate_live(live(folder), [0])
    run = settled(live(folder))
    assert run.rows("results")["retail_eur", "provisional"].row(0) == (approx(4.8), shines)
    assert ("home/pv/power_kw read power during an outage" in "".join(run.rows("flags")["message"])) == shines
