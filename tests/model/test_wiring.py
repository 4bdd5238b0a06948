"""Wiring and device limits, each with a plan worked out by hand."""

import numpy as np
import pytest
from pytest import approx

from flexops.control.simulator import follow
from flexops.planning.concessions import ConflictError
from tests.sites import baseline_of, battery, car, fields, home, hourly, problem, pv, tank

SELL_AT_NOON = {"buy": 1, "sell": "sell"}


def followed_kw(day, schedule):
    return follow(day, {owner: plan.setpoint_kw for owner, plan in schedule.assets.items()}).net_kw


def test_a_feed_in_limit_leaves_import_alone(solver):
    site = fields(home(pv("sun"), load_kw="load", export_kw=3))
    day = problem(site, solver=solver, sun=hourly(h12=8), load=hourly(h18=10))
    assert baseline_of(day).schedule.cost_eur == approx(10 * 0.2 - 3 * 0.05)


@pytest.mark.parametrize("curtailable", [True, False])
def test_pv_and_a_battery_share_an_inverter(solver, curtailable):
    """Of 9 kW of sun, 5 pass, 2 are stored and sold an hour later, and 2 are lost."""
    assets = pv("sun", curtailable=curtailable), battery(power_kw=2, soc_start=0)
    member = home(*assets, inverters=[{"power_kw": 5, "assets": ["pv", "battery"]}])
    day = problem(
        fields(member, tariff=SELL_AT_NOON), solver=solver, sun=hourly(h12=9), sell=hourly(h12=0.3, h13=0.1)
    )
    schedule = baseline_of(day).schedule
    assert schedule.cost_eur == approx(-5 * 0.3 - 2 * 0.1)
    assert followed_kw(day, schedule) == approx(schedule.net_kw, abs=1e-6)
    assert follow(day, {("home", "battery"): hourly(h11=2, h12=-2)}).net_kw[12] == approx(-5)


def test_a_battery_that_may_not_feed_in_covers_only_its_own_load(solver):
    """It may spare the kWh that costs 0.40, but not the one at noon, which would free PV to sell at 0.30."""
    member = home(battery(grid_export=False, soc_start=0), pv("sun"), load_kw="load")
    series = {
        "buy": hourly(0.4, h3=0.1),
        "sell": hourly(h12=0.3),
        "sun": hourly(h12=2),
        "load": hourly(h12=1, h18=1),
    }
    day = problem(fields(member, tariff={"buy": "buy", "sell": "sell"}), solver=solver, **series)
    assert baseline_of(day).schedule.cost_eur == approx(0.1 - 1 * 0.3)


def cars(kwh, **top):
    ev = car(charge_kw=10, soc_start=0, soc_end=kwh / 40)
    return fields(home(ev, id="a"), home(ev, id="b"), tariff={"buy": "buy"}, **top)


def test_members_share_one_connection(solver):
    day = problem(cars(10, connection={"import_kw": 12}), solver=solver, buy=hourly(0.3, h3=0.1))
    assert baseline_of(day).schedule.cost_eur == approx(12 * 0.1 + 8 * 0.3)


def test_targets_give_way_to_a_shared_connection_and_a_load_cannot(solver):
    schedule = baseline_of(
        problem(cars(30, connection={"import_kw": 2}), solver=solver, buy=hourly(0.3))
    ).schedule
    assert schedule.net_kw == approx(2, abs=1e-4)
    assert sum(short.amount.sum() for short in schedule.shortfalls) == approx(60 - 48, abs=1e-3)
    with pytest.raises(ConflictError, match="connection: import_kw is missed by 1 kW at 2024-05-15 00:00"):
        baseline_of(problem(fields(home(load_kw=3), connection={"import_kw": 2}), solver=solver))


def test_a_charger_takes_its_least_power_or_nothing(solver):
    """For the 1 kWh that it needs, it must take an hour at 4 kW."""
    ev = car(charge_kw=11, min_charge_kw=4, soc_start=0, soc_end=1 / 40)
    day = problem(fields(home(ev), tariff={"buy": "buy"}), solver=solver, buy=hourly(0.3, h3=0.1))
    assert baseline_of(day).schedule.cost_eur == approx(0.4)
    assert follow(day, {("home", "car"): hourly(h1=1.9, h2=2.1)}).net_kw[1:3] == approx([0, 4])


@pytest.mark.parametrize(
    ("times", "cost_eur"), [({}, 0.4), ({"min_on_minutes": 120}, 0.8), ({"min_off_minutes": 120}, 0.8)]
)
def test_a_relay_keeps_its_least_times(solver, times, cost_eur):
    """It needs two hours at 2 kW. Those from 3 and from 5 cost 0.10, and the others 0.30."""
    heater = tank(on_off=True, draw_kw="draw", **times)
    day = problem(
        fields(home(heater), tariff={"buy": "buy"}),
        solver=solver,
        buy=hourly(0.3, h3=0.1, h5=0.1),
        draw=hourly(h20=4),
    )
    schedule = baseline_of(day).schedule
    assert schedule.cost_eur == approx(cost_eur)
    assert followed_kw(day, schedule) == approx(schedule.net_kw, abs=1e-6)


def test_a_unit_that_has_just_started_runs_on_in_the_next_plan_and_in_the_simulator(solver):
    chp = {"id": "chp", "type": "chp", "power_kw": 4, "min_load": 0.5, "min_on_minutes": 180}
    member = home(chp, {"id": "boiler", "type": "boiler", "heat_kw": 10}, heat_demand_kw=8)
    day = problem(fields(member, tariff={"buy": 0.1, "gas": 0.1}), solver=solver)
    day.start[owner := ("home", "chp")] = {"running": 1, "locked_minutes": 100}
    plan = baseline_of(day).schedule.assets[owner]
    assert plan.power_kw == approx(hourly(h0_2=-2), abs=1e-6)
    assert plan.state["locked_minutes"][:2] == approx([40, 0])
    assert follow(day, {owner: np.zeros(24)}).net_kw[:3] == approx([-2, -2 * 40 / 60, 0])
