from dataclasses import replace
from datetime import date

import pytest

from flexops.site.inputs import Inputs
from flexops.site.time import HOUR
from tests.sites import baseline_of, car, fields, home, hourly, problem

COMMUTE = {"leave": "08:00", "back": "17:30", "kwh": 9.5, "days": "weekdays"}


def missed(schedule):
    return {
        (short.owner[0], short.field): pytest.approx(short.amount.max(), abs=1e-4)
        for short in schedule.shortfalls
    }


@pytest.mark.parametrize("step_minutes", [15, 30, 60])
def test_a_trip_is_charged_at_home_however_cheap_the_hours_away(step_minutes):
    site = fields(home(car(trips=[COMMUTE])), tariff={"buy": "price"}, step_minutes=step_minutes)
    schedule = baseline_of(problem(site, price=hourly(0.2, h8_17=0.01))).schedule
    assert schedule.cost_eur == pytest.approx(9.5 * 0.2)


def test_a_weekday_trip_does_not_happen_on_saturday():
    site = fields(home(car(trips=[COMMUTE])))
    assert baseline_of(problem(site, day=date(2024, 5, 18))).schedule.cost_eur == pytest.approx(0)


@pytest.mark.parametrize(("discharge_kw", "cost"), [(0, 3 * 0.5), (2, 0.5 + 2 * 0.1)])
def test_it_serves_the_home_only_with_v2g(solver, discharge_kw, cost):
    site = fields(home(car(discharge_kw=discharge_kw), load_kw="load"), tariff={"buy": "price"})
    made = problem(site, solver=solver, price=hourly(0.1, h19=0.5), load=hourly(h19=3))
    assert baseline_of(made).schedule.cost_eur == pytest.approx(cost)


def test_a_target_out_of_reach_is_charged_at_full_power_and_others_are_planned_as_usual(solver):
    early = car(trips=[{"leave": "03:00", "back": "04:00", "kwh": 12, "soc": 0.9}])
    site = fields(home(early, id="a"), home(car(soc_end=0.6), id="b"), tariff={"buy": "price"})
    schedule = baseline_of(problem(site, solver=solver, price=hourly(0.3, h12=0.1))).schedule
    assert schedule.assets["a", "car"].power_kw[:3] == pytest.approx(4, abs=1e-5)
    assert missed(schedule) == {("a", "trips.soc"): 36 - 20 - 3 * 4}
    assert schedule.assets["b", "car"].power_kw == pytest.approx(hourly(h12=4))


def test_a_trip_beyond_its_range_is_reported_and_stops_no_plan():
    site = fields(home(car(trips=[{"leave": "10:00", "back": "11:00", "kwh": 55}])))
    assert missed(baseline_of(problem(site)).schedule) == {("home", "driving_kw"): 55 - 40}


def test_with_an_hour_left_and_the_target_out_of_reach_there_is_a_plan_and_a_shortfall():
    whole = problem(fields(home(car())))
    last_hour = Inputs(replace(whole.horizon, start=whole.horizon.end - HOUR), {})
    schedule = baseline_of(replace(whole, inputs=last_hour, start_kwh={("home", "car"): 10})).schedule
    assert missed(schedule) == {("home", "soc_end"): 20 - 10 - 4}


def test_a_charge_only_car_above_its_limit_never_feeds_back():
    schedule = baseline_of(problem(fields(home(car(soc_start=0.9, soc_max=0.8))))).schedule
    assert schedule.assets["home", "car"].power_kw == pytest.approx(0, abs=1e-5)
    assert missed(schedule) == {("home", "soc_max"): 4}
