from dataclasses import replace
from math import exp

import numpy as np
import pytest
from pydantic import ValidationError

from flexops.assets.hvac import HVAC
from flexops.control.simulator import follow
from flexops.planning.budget import Budget
from flexops.planning.commitments import Commitments
from flexops.planning.real_time.reschedule import reschedule
from flexops.plant.state import read_state
from flexops.site.inputs import Inputs
from tests.sites import at, baseline_of, fields, home, hourly, problem

ROOM = ("home", "room")
WINTER = {"outdoor_c": 2, "start_c": 20}
SUMMER = {"outdoor_c": 34, "start_c": 24}
STEPS = pytest.mark.parametrize("step_minutes", [15, 60])


def room(**more):
    """Its time constant is 10 hours."""
    unit = {"heating_kw": 4, "cooling_kw": 4, "heating_cop": 3, "cooling_cop": 2}
    return {"id": "room", "type": "hvac", "resistance_k_per_kw": 2, "capacity_kwh_per_k": 5} | unit | more


def day(asset, solver="highs", step_minutes=60, price=0.2, **top):
    site = fields(home(asset, contracted_kw=200), tariff={"buy": "price"}, step_minutes=step_minutes, **top)
    return problem(site, solver=solver, price=hourly(1) * price)


def planned(*given, **named):
    schedule = baseline_of(day(*given, **named)).schedule
    return schedule, schedule.assets[ROOM]


@STEPS
@pytest.mark.parametrize(("season", "kw"), [(WINTER, (18 / 2 - 1) / 3), (SUMMER, (10 / 2 + 1) / 2)])
def test_holding_comfort_costs_the_loss_net_of_gains_over_the_cop(solver, step_minutes, season, kw):
    schedule, plan = planned(room(**season, gains_kw=1, count=3), solver, step_minutes)
    assert schedule.cost_eur == pytest.approx(3 * kw * 24 * 0.2)
    assert plan.temperature_c == pytest.approx(season["start_c"])


@STEPS
@pytest.mark.parametrize("capacity", [5, 0.01])
def test_left_alone_it_cools_exponentially_even_if_faster_than_a_step(step_minutes, capacity):
    asset = room(**WINTER, capacity_kwh_per_k=capacity, comfort_min_c=0, end_min_c=0)
    _, plan = planned(asset, step_minutes=step_minutes)
    hours = np.arange(1, len(plan.power_kw) + 1) * step_minutes / 60
    assert plan.temperature_c == pytest.approx(2 + 18 * np.exp(-hours / (2 * capacity)))


@pytest.mark.parametrize("discomfort", [None, 5])
def test_a_cold_room_is_heated_at_once_and_reported(solver, discomfort):
    asset = room(outdoor_c=2, start_c=17, discomfort_eur_per_k_h=discomfort)
    schedule, plan = planned(asset, solver, price=hourly(0.1, h0_5=1))
    # Full power would settle at 2 + 2 * 12 degrees.
    warming = [26 - 9 * exp(-hour / 10) for hour in (1, 2, 3, 4)]
    assert plan.temperature_c[:5] == pytest.approx([*warming, 20], abs=1e-5)
    assert [(short.field, short.forced) for short in schedule.shortfalls] == [
        ("comfort_min_c", not discomfort)
    ]


@pytest.mark.parametrize(("discomfort", "noon_c"), [(0.03, 2), (0.04, 20)])
def test_comfort_with_a_price_is_kept_only_if_it_is_worth_its_heat(discomfort, noon_c):
    # A kelvin costs 0.2 / 2 / 3 = 0.033 an hour in each room.
    asset = room(**WINTER, capacity_kwh_per_k=0.01, count=4, discomfort_eur_per_k_h=discomfort)
    assert planned(asset)[1].temperature_c[12] == pytest.approx(noon_c)


@STEPS
def test_it_is_warm_when_office_hours_begin(step_minutes):
    office = {"bands": [{"start": "08:00", "end": "18:00", "value": 21}], "otherwise": 15}
    _, plan = planned(room(outdoor_c=2, start_c=15, comfort_min_c=office), step_minutes=step_minutes)
    on_the_hour = plan.temperature_c.reshape(24, -1)[:, -1]
    assert on_the_hour[7:18] == pytest.approx(21)
    assert on_the_hour[18] == pytest.approx(2 + 19 * exp(-0.1))


def test_it_cools_ahead_of_a_dear_hour(solver):
    _, plan = planned(room(**SUMMER), solver, price=hourly(0.1, h15=1))
    assert plan.temperature_c[14:16] == pytest.approx([34 - 10 * exp(0.1), 24])
    assert plan.power_kw[15] == pytest.approx(0, abs=1e-6)


def test_paid_to_consume_it_never_heats_and_cools_at_once(solver):
    asset = room(outdoor_c=14, start_c=20, comfort_max_c=20)
    assert planned(asset, solver, price=-1)[1].power_kw == pytest.approx(6 / 2 / 3)


@pytest.mark.parametrize(
    ("more", "end_c"),
    [
        ({"outdoor_c": 2}, 22),
        ({"outdoor_c": 34}, 22),
        ({"outdoor_c": 2, "end_min_c": 23}, 23),
        ({"outdoor_c": 34, "end_max_c": 21}, 21),
        ({"outdoor_c": 23, "cooling_kw": 0}, 23 - exp(-2.4)),
    ],
)
def test_it_borrows_neither_heat_nor_cold_from_tomorrow(more, end_c):
    schedule, plan = planned(room(start_c=22, **more))
    assert plan.temperature_c[-1] == pytest.approx(end_c)
    assert not schedule.shortfalls


@pytest.mark.parametrize("outdoor_c", [2, 34])
def test_the_hourly_plan_does_not_drain_a_large_building_either(outdoor_c):
    made = day(room(outdoor_c=outdoor_c, start_c=22, count=30))
    nothing = Commitments(made.horizon, np.full(24, np.nan))
    assert reschedule(made, nothing, Budget(60)).schedule.assets[ROOM].temperature_c[-1] == pytest.approx(22)


def test_a_negative_set_point_cools():
    plan = follow(day(room(outdoor_c=22)), {ROOM: hourly(h0=-1)}).assets[ROOM]
    assert (plan.power_kw[0], plan.stored_kwh[0] / 5) == pytest.approx((1, 18 + 4 * exp(-0.1)))


@pytest.mark.parametrize(("celsius", "stored"), [(19, {ROOM: 190}), (-2, {ROOM: -20}), (72, {})])
def test_a_thermometer_gives_its_state_unless_no_room_could_be_so_hot(tmp_path, celsius, stored):
    (tmp_path / "state").write_text(
        f"member,asset,time,temperature_c\nhome,room,2024-05-15T12:00Z,{celsius}\n"
    )
    site = day(room(**WINTER, count=2), control={"state": {"path": "state"}}).site
    states = read_state(site, tmp_path, at(12)).states
    assert {owner: state["stored_kwh"] for owner, state in states.items()} == stored


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ({"heating_kw": 0, "cooling_kw": 0}, "both 0"),
        ({"comfort_min_c": 25}, "above comfort_max_c of 24"),
        ({"end_min_c": 23, "end_max_c": 22}, "above end_max_c of 22"),
    ],
)
def test_a_room_that_contradicts_itself_is_refused(more, cause):
    with pytest.raises(ValidationError, match=cause):
        HVAC.model_validate(room(**WINTER, **more))


def test_a_stated_end_temperature_holds_at_a_midnight_inside_the_horizon():
    made = day(room(outdoor_c=2, start_c=20, end_min_c=21))
    inputs = Inputs(replace(made.horizon, start=at(12), end=at(36)), made.inputs.series)
    warmth = baseline_of(replace(made, inputs=inputs)).schedule.assets[ROOM].temperature_c
    assert (warmth[11], warmth[23]) == pytest.approx((21, 21))
