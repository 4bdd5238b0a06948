from dataclasses import replace

import numpy as np
import pytest

from flexops.control.disturbances import Disturbances
from flexops.control.pricing import price_headroom
from flexops.control.simulator import follow, simulate
from flexops.model.headroom import Headroom, Targets
from flexops.site.control import SimulatorErrors
from tests.control.plants import hour, planned, tracked
from tests.sites import at, baseline_of, battery, car, fields, home, hourly, problem, pv, random_site, tank

BATTERY = ("home", "battery")
DISHES = {"id": "dishes", "type": "appliance", "power_kw": 2, "run_minutes": 90}
BOILER = {"id": "boiler", "type": "boiler", "heat_kw": 4, "efficiency": 1}
CHP = {"id": "chp", "type": "chp", "power_kw": 8, "electric_efficiency": 0.4, "heat_efficiency": 0.4}
STORE = battery(id="store", type="heat_store", capacity_kwh=4, power_kw=10)
GAS = {"buy": 0.2, "gas": 0.1}


def test_it_follows_set_points_until_a_limit_and_lets_pv_run():
    made = problem(fields(home(battery(soc_max=0.9), pv("sun"), load_kw=1)), sun=hourly(h10_13=3))
    done = follow(made, {BATTERY: hourly(h0_3=3), ("home", "pv"): hourly(np.nan, h11=-2, h12=-5)})
    assert done.net_kw == pytest.approx(hourly(1, h0=4, h1=2, h10=-2, h11=-1, h12=-2), abs=1e-6)
    assert (done.assets[BATTERY].asked_kwh, done.assets[BATTERY].refused_kwh) == pytest.approx((9, 5))


def test_driving_goes_below_the_range_and_what_the_battery_lacks_is_uncovered():
    trip = {"leave": "08:00", "back": "12:00", "kwh": 24}
    done = follow(problem(fields(home(car(soc_min=0.25, trips=[trip])))), {})
    assert done.meters["home"].uncovered_kwh == pytest.approx(hourly(h11=4))


@pytest.mark.parametrize(("price", "heating_kw"), [(None, hourly(1, h0_2=0)), (0.1, hourly(0))])
def test_a_thermostat_holds_comfort_only_where_that_has_no_price(price, heating_kw):
    heater = tank(start_c=47, comfort_c=45, draw_kw=1, discomfort_eur_per_k_h=price)
    assert follow(problem(fields(home(heater))), {}).net_kw == pytest.approx(heating_kw, abs=1e-6)


def test_an_on_off_thermostat_waits_and_then_runs_to_the_end_of_the_period():
    made = hour(home(tank(start_c=45, draw_kw=1, power_kw=3, on_off=True)))
    assert follow(made, {}).net_kw == pytest.approx(1)


@pytest.mark.parametrize(
    ("setpoints", "powers"),
    [
        (hourly(h3=0.5), hourly(h3=0.5, h4=2, h5=0.5)),
        (hourly(0), hourly(h7=1, h8=2)),
        (hourly(2), hourly(h2=2, h3=1)),
    ],
)
def test_an_appliance_starts_late_in_its_period_or_just_in_time_and_runs_once_without_a_pause(
    setpoints, powers
):
    made = problem(fields(home(DISHES | {"earliest": "02:00", "latest": "09:00"})))
    assert follow(made, {("home", "dishes"): setpoints}).net_kw == pytest.approx(powers)


def test_an_on_off_charger_rounds():
    done = follow(hour(home(car(on_off=True))), {("home", "car"): np.array([1.9, 2.1, 9, 0])})
    assert done.net_kw == pytest.approx([0, 4, 4, 0])


def test_heat_comes_from_the_store_then_the_boiler_and_last_from_what_moves_the_meter():
    made = hour(home(CHP, BOILER, STORE, heat_demand_kw="heat"), series={"heat": [8, 3, 6, 0]}, tariff=GAS)
    done = follow(made, {})
    assert done.net_kw == pytest.approx([0, 0, -2, 0], abs=1e-6)
    assert done.meters["home"].own_cost_eur == pytest.approx(0.025 * np.array([0, 3, 4 + 5, 0]), abs=1e-6)


def test_a_demand_below_the_minimum_load_is_met_through_the_store():
    made = hour(home(BOILER | {"min_load": 1}, STORE | {"soc_start": 0}, heat_demand_kw=1), tariff=GAS)
    assert follow(made, {}).meters["home"].own_cost_eur.sum() == pytest.approx(0.1)


def test_a_worse_battery_fills_its_gauge_at_another_rate():
    errors = SimulatorErrors(efficiency_error=-0.1, capacity_error=-0.2)
    done = follow(hour(home(battery())), {BATTERY: np.array([4, 4, -3.6, 0])}, errors)
    assert done.assets[BATTERY].stored_kwh == pytest.approx(5 + np.array([0.9, 1.8, 0.8, 0.8]) / 0.8)


def test_noise_keeps_each_quarter_hours_mean():
    made, errors = hour(home(pv(3), load_kw=2)), SimulatorErrors(noise_share=0.2)
    assert follow(made, {}, errors).net_kw == pytest.approx(-1)
    load_kw = Disturbances(errors, "home", made.horizon).by_minute(np.full(4, 2.0), "load")
    assert load_kw.std() == pytest.approx(0.4, rel=0.25)


def test_devices_are_offline_for_their_share_of_the_time_in_spells_of_half_an_hour():
    weeks = replace(hour(home()).horizon, end=at(24 * 50))
    offline = np.array(Disturbances(SimulatorErrors(offline_share=0.1), "home", weeks).offline())
    assert offline.mean() == pytest.approx(0.1, abs=0.015)
    assert not (np.diff(np.flatnonzero(np.diff(offline))) % 30).any()


def test_an_offline_members_devices_rest_and_the_others_cover():
    made = hour(home(battery(capacity_kwh=99)), home(battery(capacity_kwh=99), id="b"), quarters=16)
    errors = {"offline_share": 0.2, "seed": 1}
    first, second = (
        np.array(Disturbances(SimulatorErrors(**errors), name, made.horizon).offline())
        for name in ("home", "b")
    )
    covered, has_stand_in = first.reshape(-1, 15).mean(axis=1), ~second.reshape(-1, 15).any(axis=1)
    assert covered[has_stand_in].any()
    plans = planned(made, up={"battery": -5, "b/battery": -5}, marginal_value={"b/battery": 0.3}, hold_kw=0)
    trace = tracked(made, plans, -3, **errors)
    assert trace.net_kw[has_stand_in] == pytest.approx(-3)
    assert trace.meters["b"].net_kw[has_stand_in] == pytest.approx(-3 * covered[has_stand_in])


def test_the_result_does_not_depend_on_how_the_time_is_sliced():
    made = hour(home(battery(), pv(2), load_kw=3), home(car(), id="b"), quarters=8)
    plans = planned(made, {"b/car": 2}, up={"battery": -5, "b/car": 0}, down={"battery": 5}, hold_kw=3)
    orders = [0, -6, 4, -6, 6, 0, -3, 3]
    errors = SimulatorErrors(
        capacity_error=-0.05, command_delay_minutes=2, offline_share=0.2, noise_share=0.2
    )
    whole = simulate(made, plans, orders, errors)
    first = simulate(replace(made, inputs=made.inputs.between(at(0), at(1))), plans[:5], orders[:5], errors)
    rest = replace(made, inputs=made.inputs.between(at(1), at(2)), start=first.states_after(-1))
    second = simulate(rest, plans[4:], orders[4:], errors, first.sent)
    assert [*first.net_kw, *second.net_kw] == pytest.approx(whole.net_kw, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_on_a_random_site_the_plan_is_followed_and_no_order_takes_a_meter_past_its_connection(seed):
    site, series = random_site(seed)
    day = problem(site | {"step_minutes": 15}, **series)
    day = replace(day, inputs=day.inputs.between(at(6), at(12)))
    schedule, free = baseline_of(day).schedule, np.full(24, np.nan)
    held = Targets(schedule.net_kw, schedule.net_kw, free, schedule.net_kw)
    plans = price_headroom(day, schedule, held, Headroom(quarters=24))
    assert tracked(day, plans).net_kw == pytest.approx(schedule.net_kw, abs=0.005)

    shaken = tracked(day, plans, np.random.default_rng(seed).uniform(-20, 20, 24))
    for member in day.members:
        assert np.abs(shaken.meters[member.id].net_kw).max() <= member.contracted_kw + 1e-6
