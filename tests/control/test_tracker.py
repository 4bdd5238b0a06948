"""The tracker, on the simulated plant. The plan is made on one problem, and run on what really happened."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from flexops.control.pricing import price_headroom
from flexops.control.tracker import DeviceReading, Readings, track
from flexops.model.problem import Need
from tests.control.plants import by_hand, commands, hour, planned, tracked
from tests.sites import battery, car, home, pv, tank

DISHES = {"id": "dishes", "type": "appliance", "power_kw": 2, "earliest": "00:00", "latest": "09:00"}
BOTH_WAYS = {"up": {"battery": -5}, "down": {"battery": 5}}
POOL = {"price": 0.1, "fee": 0.03}


def changes(values):
    return sum(abs(a - b) > 1e-6 for a, b in pairwise(values))


def power(trace, asset, member="home"):
    return pytest.approx(trace.assets[member, asset].power_kw.tolist(), abs=1e-6)


def test_with_no_errors_each_order_is_met_exactly_by_one_steady_command():
    made = hour(home(battery(), load_kw=1))
    trace = tracked(made, planned(made, {"battery": 1}, hold_kw=2, **BOTH_WAYS), [0, -4, 3, 0])
    assert trace.net_kw == pytest.approx([2, -2, 5, 2], abs=1e-9)
    assert commands(trace, "battery") == pytest.approx(np.repeat([1, -3, 4, 1], 15))


def test_the_cheapest_firm_headroom_goes_first_and_the_rest_only_after_all_of_it():
    made = hour(home(battery(), battery(id="dear")))
    plans = planned(
        made, up={"battery": -2, "dear": -1}, marginal_value={"battery": 0.1, "dear": 0.3}, hold_kw=0
    )
    trace = tracked(made, plans, [-1, -2.5, -4, -9])
    assert power(trace, "battery") == [-1, -2, -3, -5]
    assert power(trace, "dear") == [0, -0.5, -1, -4]


def test_an_empty_battery_hands_over_to_the_next():
    made = hour(home(battery(soc_start=0.15), battery(id="dear")))
    trace = tracked(
        made, planned(made, up={"battery": -5, "dear": -5}, marginal_value={"dear": 0.3}, hold_kw=0), -4
    )
    assert (power(trace, "battery"), power(trace, "dear")) == ([-4, -2, 0, 0], [0, -2, -4, -4])


def test_a_held_baseline_is_kept_against_the_load_and_the_sun():
    forecast, real = (hour(home(battery(power_kw=1), pv(sun), load_kw=kw)) for sun, kw in ((2, 1), (5, 0.5)))
    trace = tracked(
        real, planned(forecast, down={"battery": 1, "pv": 0}, marginal_value={"battery": 0.1}, hold_kw=-1)
    )
    assert (power(trace, "battery"), power(trace, "pv")) == ([1] * 4, [-2.5] * 4)


def test_a_car_that_is_away_is_covered_by_the_battery():
    forecast, real = (hour(home(battery(), car(plugged=plugged))) for plugged in (1, 0))
    trace = tracked(real, planned(forecast, {"car": 4}, hold_kw=4, **BOTH_WAYS))
    assert power(trace, "battery") == [4] * 4


@pytest.mark.parametrize(("load_kw", "net_kw"), [(3, 3), (6, 4), (0, 1)])
def test_between_floor_and_ceiling_it_lets_be(load_kw, net_kw):
    forecast, real = (hour(home(battery(), load_kw=kw)) for kw in (2, load_kw))
    assert tracked(real, planned(forecast, floor_kw=1, ceiling_kw=4)).net_kw == pytest.approx(net_kw)


def test_the_cap_wins_over_an_order():
    made = hour(home(battery(), load_kw=1))
    assert tracked(made, planned(made, hold_kw=1, cap_kw=3, **BOTH_WAYS), 4).net_kw == pytest.approx(3)


def test_a_connection_holds_against_the_load_and_against_an_order():
    forecast, real = (
        hour(home(car(), load_kw=kw, contracted_kw=6), home(battery(), id="b")) for kw in (1, 4)
    )
    plans = planned(
        forecast, {"car": 3}, down={"car": 4, "b/battery": 5}, marginal_value={"car": 0.3}, hold_kw=4
    )
    trace = tracked(real, plans, 4)
    assert (trace.meters["home"].net_kw, trace.net_kw) == (pytest.approx(6), pytest.approx(8))


@pytest.mark.parametrize(
    ("marginal_value", "load_kw", "battery_kw"),
    [(0.1, 3, -2), (0.25, 3, 0), (0.1, 0.5, 0), (0.25, 0.5, 0.5), (0.1, 9, -3)],
)
def test_with_nothing_held_an_error_is_undone_only_in_firm_headroom_and_where_the_grid_is_dearer(
    marginal_value, load_kw, battery_kw
):
    forecast, real = (hour(home(battery(), load_kw=kw)) for kw in (1, load_kw))
    plans = planned(
        forecast, up={"battery": -3}, down={"battery": 3}, marginal_value={"battery": marginal_value}
    )
    assert power(tracked(real, plans), "battery") == [battery_kw] * 4


def test_sun_that_was_not_forecast_is_stored_as_far_as_it_would_be_fed_in_and_never_curtailed():
    forecast, real = (hour(home(battery(), pv(sun), load_kw=1)) for sun in (0, 3))
    trace = tracked(real, planned(forecast, down={"battery": 5, "pv": 0}, marginal_value={"battery": 0.1}))
    assert (power(trace, "battery"), set(commands(trace, "pv"))) == ([2] * 4, {None})


@pytest.mark.parametrize(("top", "battery_kw"), [({"pool": POOL}, -2), ({}, 0)])
def test_a_neighbours_error_is_undone_only_through_a_pool(top, battery_kw):
    forecast, real = (hour(home(battery()), home(id="next", load_kw=kw), **top) for kw in (1, 3))
    trace = tracked(real, planned(forecast, marginal_value={"battery": 0.1}, **BOTH_WAYS))
    assert power(trace, "battery") == [battery_kw] * 4


def test_a_device_without_a_reading_keeps_its_planned_set_point_and_the_others_cover():
    plan = planned(hour(home(battery(), car())), {"car": 4}, hold_kw=4, up={"battery": -5, "car": 0})[0]
    readings = Readings(0, 0, {"home": 0}, {("home", "battery"): DeviceReading(0, -5, 5)})
    assert track(plan, -1, readings).setpoints_kw == {("home", "battery"): 3, ("home", "car"): 4}


@pytest.mark.parametrize(("minute", "setpoint_kw"), [(5, -0.6), (12, -2), (14, -2)])
def test_a_debt_is_spread_over_the_minutes_left_but_over_no_fewer_than_three(minute, setpoint_kw):
    plan = planned(hour(home(battery())), hold_kw=0)[0]
    readings = Readings(minute, 0.1, {"home": 0}, {("home", "battery"): DeviceReading(0, -5, 5)})
    assert track(plan, 0, readings).setpoints_kw["home", "battery"] == pytest.approx(setpoint_kw)


def test_an_appliance_that_stops_within_a_quarter_hour_is_no_error():
    made = hour(home(battery(), DISHES | {"run_minutes": 40}))
    means = [0, 2, 2, 2 * 10 / 15]
    trace = tracked(made, planned(made, {"dishes": means}, hold_kw=means, **BOTH_WAYS))
    assert trace.net_kw == pytest.approx(means)
    assert commands(trace, "battery") == pytest.approx([0] * 60, abs=1e-6)


def test_a_lone_on_off_heater_meets_an_order_for_part_of_its_power_with_one_switch_a_quarter_hour():
    made = hour(home(tank(power_kw=3, on_off=True)))
    trace = tracked(made, planned(made, down={"tank": 3}, hold_kw=0), 1.2)
    assert trace.net_kw == pytest.approx(1.2, abs=3 / 15)
    assert changes(commands(trace, "tank")) <= 4


@pytest.mark.parametrize("seed", range(3))
def test_noise_at_the_edge_of_an_on_off_step_does_not_make_it_chatter(seed):
    made = hour(home(tank(power_kw=3, on_off=True), battery(), load_kw=2))
    plans = planned(
        made, down={"tank": 3, "battery": 5}, up={"battery": -5}, marginal_value={"tank": 0.1}, hold_kw=2
    )
    trace = tracked(made, plans, 3, noise_share=0.3, seed=seed)
    assert trace.net_kw == pytest.approx(5)
    assert changes(commands(trace, "tank")) <= 2


def test_a_cooled_room_sheds_load_by_raising_its_set_point():
    room = {"type": "hvac", "resistance_k_per_kw": 5, "capacity_kwh_per_k": 10, "outdoor_c": 30}
    made = hour(home({"id": "room", "cooling_kw": 2, "heating_kw": 2} | room))
    trace = tracked(made, planned(made, {"room": -1}, up={"room": 0}, hold_kw=1), [-0.6, -3, 0.5, 0])
    assert commands(trace, "room")[::15] == pytest.approx([-0.4, 0, -1.5, -1])
    assert trace.net_kw == pytest.approx([0.4, 0, 1.5, 1])


@pytest.mark.parametrize("delay", [1, 3, 7])
def test_late_commands_are_sent_early_so_that_even_the_whole_rating_is_delivered(delay):
    made = hour(home(battery()))
    trace = tracked(made, planned(made, hold_kw=0, **BOTH_WAYS), [-5, 5, -5, 2], command_delay_minutes=delay)
    assert trace.net_kw == pytest.approx([-5, 5, -5, 2])


def test_no_command_knows_of_an_order_sooner_than_seven_and_a_half_minutes_before_it():
    made = hour(home(battery()))
    trace = tracked(made, planned(made, hold_kw=0, **BOTH_WAYS), [0, 0, -5, 0], command_delay_minutes=10)
    # The first command that knows is sent at minute 23, and acts at minute 33.
    assert np.flatnonzero(commands(trace, "battery"))[0] == 33
    assert trace.net_kw[2] == pytest.approx(-5 * 12 / 15)


def under_a_peak(floor_kw):
    return {"tariff": {"buy": 0.2, "peak": {"price_per_kw": 4, "floor_kw": floor_kw}}}


@pytest.mark.parametrize(("load_kw", "minutes"), [(1, 15), (1.02, 14), (3, 7), (3.2, 6), (4.9, 0)])
def test_an_on_off_charger_runs_for_the_whole_minutes_that_fit_under_the_peak(load_kw, minutes):
    """A load of 3 kW leaves it a mean of 2, which is seven and a half minutes."""
    member = home(car(charge_kw=4, on_off=True), load_kw="load")
    expected, real = (hour(member, series={"load": kw}, **under_a_peak(5)) for kw in (1, load_kw))
    assert tracked(real, planned(expected, {"car": 4})).net_kw == pytest.approx(load_kw + 4 * minutes / 15)


@pytest.mark.parametrize(("limit", "car_kw"), [({"cap_kw": 2}, 4), ({"hold_kw": 2}, 4), ({}, 1)])
def test_only_a_fuse_stops_a_car_that_needs_all_its_charging(limit, car_kw):
    shared = {} if limit else {"connection": {"import_kw": 2}}
    made = hour(home(car(), load_kw=1), **shared)
    schedule, targets, headroom = by_hand(made, {"car": 4}, **limit)
    needs = {("home", "car"): Need("stored_kwh", np.array([21, 22, 23, 24]), np.full(4, np.inf))}
    plans = price_headroom(made, schedule, targets, replace(headroom, needs=needs))
    assert power(tracked(made, plans, -3), "car") == [car_kw] * 4


def test_with_no_reschedule_to_go_by_an_order_takes_from_a_battery_and_not_from_a_car():
    made = hour(home(battery(), car()))
    plans = planned(made, {"car": 4}, hold_kw=4)
    unpriced = [
        replace(p, meters=[replace(m, assets=[replace(a, headroom={}) for a in m.assets]) for m in p.meters])
        for p in plans
    ]
    trace = tracked(made, unpriced, -9)
    assert (power(trace, "battery"), power(trace, "car")) == ([-5] * 4, [4] * 4)


def test_a_tolerance_is_not_held_by_setting_a_peak_that_was_only_forecast():
    member = home(battery(), load_kw="load")
    expected, real = (hour(member, series={"load": kw}, **under_a_peak(2.5)) for kw in (4, 1))
    assert tracked(real, planned(expected, floor_kw=3.5, ceiling_kw=4.5)).net_kw == pytest.approx(2.5)
