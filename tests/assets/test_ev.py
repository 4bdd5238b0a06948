from dataclasses import replace
from datetime import date

import numpy as np
import pytest

from flexops.assets import EV
from flexops.assets.ev import Stay
from flexops.core.time import HOUR
from flexops.model.problem import Surroundings
from flexops.site.inputs import Inputs
from tests.sites import at, baseline_of, car, fields, home, hourly, problem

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


def test_a_trip_is_not_charged_after_it_in_the_same_hour():
    errand = car(soc_start=0, soc_end=0, trips=[{"leave": "08:00", "back": "08:30", "kwh": 2}])
    made = problem(fields(home(errand), tariff={"buy": "price"}), price=hourly(0.2, h8=0.01))
    assert baseline_of(made).schedule.cost_eur == pytest.approx(2 * 0.2)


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
    schedule = baseline_of(
        replace(whole, inputs=last_hour, start={("home", "car"): {"stored_kwh": 10}})
    ).schedule
    assert missed(schedule) == {("home", "soc_end"): 20 - 10 - 4}


def test_a_charge_only_car_above_its_limit_never_feeds_back():
    schedule = baseline_of(problem(fields(home(car(soc_start=0.9, soc_max=0.8))))).schedule
    assert schedule.assets["home", "car"].power_kw == pytest.approx(0, abs=1e-5)
    assert missed(schedule) == {("home", "soc_max"): 4}


def stay(arrive, leave, minutes=0, **more):
    return {"arrive": arrive, "leave": leave, "min_charge_minutes": minutes} | more


def test_with_stays_it_charges_only_then_and_a_stay_may_run_overnight():
    stays = [stay("23:00", "01:30"), stay("12:00", "14:00", days="weekends")]
    site = fields(home(car(stays=stays)), tariff={"buy": -0.1, "sell": -0.2})
    power_kw = baseline_of(problem(site)).schedule.assets["home", "car"].power_kw
    assert power_kw == pytest.approx(hourly(h0=4, h1=2, h23=4))


@pytest.mark.parametrize(("on_off", "cost"), [(False, 4 * 0.1 + 2 * 0.2), (True, 4 * 0.1 + 4 * 0.2)])
def test_an_on_off_charger_takes_whole_periods(solver, on_off, cost):
    site = fields(home(car(on_off=on_off, soc_end=0.65)), tariff={"buy": "price"})
    made = problem(site, solver=solver, price=hourly(0.3, h2=0.1, h5=0.2))
    assert baseline_of(made).schedule.cost_eur == pytest.approx(cost)


def test_an_on_off_charger_still_feeds_back_at_any_power():
    asset = car(on_off=True, discharge_kw=4, soc_end=0.475, stays=[stay("19:00", "20:00")])
    schedule = baseline_of(problem(fields(home(asset, load_kw="load")), load=hourly(h19=1))).schedule
    assert schedule.assets["home", "car"].power_kw == pytest.approx(hourly(h19=-1))


def test_one_hour_in_a_stay_of_four_is_a_quarter_in_each_hour_as_in_the_paper(solver):
    asset = car(on_off=True, stays=[stay("08:00", "12:00", 60)])
    site = fields(home(asset), tariff={"buy": "price"}, step_minutes=15)
    made = problem(site, solver=solver, price=np.tile([0.3, 0.3, 0.1, 0.3], 24))
    power_kw = baseline_of(made).schedule.assets["home", "car"].power_kw
    assert power_kw == pytest.approx(np.outer(hourly(h8_12=4), [0, 0, 1, 0]).ravel(), abs=1e-5)


@pytest.mark.parametrize(("on_off", "kwh_each_hour"), [(True, 1), (False, 2 / 3)])
def test_rescheduled_every_hour_a_stay_gets_its_minimum_once(on_off, kwh_each_hour):
    asset = car(on_off=on_off, soc_end=0, stays=[stay("08:00", "11:00", 30)])
    whole, stored = problem(fields(home(asset), step_minutes=15)), [20]
    for hour in range(7, 12):
        start = whole.horizon.start + hour * HOUR
        ahead = Inputs(replace(whole.horizon, start=start, end=start + 2 * HOUR), {})
        schedule = baseline_of(
            replace(whole, inputs=ahead, start={("home", "car"): {"stored_kwh": stored[-1]}})
        ).schedule
        stored.append(schedule.assets["home", "car"].stored_kwh[3])
    assert np.diff(stored) == pytest.approx([0, *[kwh_each_hour] * 3, 0], abs=1e-5)


@pytest.mark.parametrize(("on_off", "taken_kwh"), [(True, 1), (False, 1.6)])
def test_the_minimum_gives_way_when_the_car_is_full_and_is_reported(solver, on_off, taken_kwh):
    asset = car(on_off=on_off, soc_start=0.96, stays=[stay("08:00", "09:00", 45)])
    schedule = baseline_of(problem(fields(home(asset), step_minutes=15), solver=solver)).schedule
    assert schedule.assets["home", "car"].power_kw.sum() / 4 == pytest.approx(taken_kwh, abs=1e-4)
    assert missed(schedule) == {("home", "stays.min_charge_minutes"): 3 - taken_kwh}


def test_a_minimum_longer_than_the_stay_is_refused():
    with pytest.raises(ValueError, match="is 150, but the stay lasts 120 minutes"):
        Stay.model_validate(stay("23:00", "01:00", 150))


def diary(measured, start=0, plugged=None, **more):
    """The share plugged in and the driving, by the hour from `start` to midnight."""
    series = {} if plugged is None else {"plug": plugged}
    day = problem(fields(home(car(**more, plugged="plug" if series else 1))), **series)
    world = Surroundings(day.inputs.between(at(start), at(24)), {"plugged": measured})
    return [[0] * start + values.tolist() for values in day.members[0].assets[0].diary(world)[:2]]


DAILY_TRIP = {"leave": "08:00", "back": "17:30", "kwh": 19}


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({}, hourly(0)),
        ({"trips": [DAILY_TRIP]}, hourly(h17=0.5, h18_24=1)),
        (
            {"stays": [{"arrive": "00:00", "leave": "03:00"}, {"arrive": "20:00", "leave": "22:00"}]},
            hourly(h20_22=1),
        ),
        ({"plugged": hourly(0.9, h3=0.8, h10_15=0.2)}, hourly(h15_24=0.9)),
    ],
)
def test_a_car_that_is_measured_away_stays_away_until_the_next_arrival(given, expected):
    assert diary(0, **given)[0] == pytest.approx(expected)


def test_a_car_that_is_measured_at_its_charger_is_there_for_this_hour_and_not_driving():
    plugged, driving = diary(1, start=10, trips=[DAILY_TRIP])
    assert (plugged[10:12], driving[10:12]) == ([1, 0], [0, 2])
    assert diary(1, start=8, trips=[DAILY_TRIP | {"leave": "08:30"}])[0][8] == 0.5


@pytest.mark.parametrize(
    ("shares", "plugged"), [((1, 1), 1), ((0, 0), 0), ((0, 0.2), 1), ((1, 0.8), 0), ((0.7, 0.7), 1)]
)
def test_the_last_quarter_hours_of_a_series_tell_whether_the_car_came_or_went(shares, plugged):
    assert EV(**car()).conditions_after(lambda _: np.array(shares)) == {"plugged": plugged}


@pytest.mark.parametrize(("spare_kwh", "first_hours_kwh"), [(10, [8, 12, 14, 14]), (99, [8, 12, 16, 20])])
def test_spare_energy_is_charged_at_once_though_power_is_cheaper_later(spare_kwh, first_hours_kwh):
    ev = car(soc_start=0.1, soc_min=0.1, soc_max=0.5, spare_kwh=spare_kwh)
    day = problem(
        fields(home(ev), tariff={"buy": "price"}), price=hourly(0.1, h0_6=0.3 - np.arange(6) / 1000)
    )
    stored = baseline_of(day).schedule.assets["home", "car"].stored_kwh
    assert (stored[:4].tolist(), stored[-1]) == (
        pytest.approx(first_hours_kwh),
        pytest.approx(first_hours_kwh[-1]),
    )


def test_spare_energy_is_the_most_driven_in_any_24_hours_unless_it_is_given_or_the_driving_is_known():
    driving_kw = np.zeros(28 * 96)
    driving_kw[:500], driving_kw[[1000, 1095, 1096]] = np.nan, (40, 20, 8)
    assert EV(**car()).informed_by(lambda _: driving_kw).spare_kwh == 15
    assert EV(**car(spare_kwh=0)).informed_by(lambda _: driving_kw).spare_kwh == 0
    assert EV(**car()).informed_by(lambda _: None).spare_kwh is None
