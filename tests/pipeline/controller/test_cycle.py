"""Each home uses 1 kW, give or take 0.02. Power is dear, so a battery's plan is to cover its own home."""

from statistics import mean

import pytest
from pytest import approx

from flexops.core.signals import OWN_CONTROL
from flexops.pipeline.hourly import steps
from flexops.pipeline.run import ReplayRuns
from flexops.store.parquet import Store
from tests.plant.bench import linked
from tests.sites import DAY, at, battery, car, home, pv, reserve, tank

SELLING = {"reserve": reserve(baseline="gate", period_minutes=15)}


def homes(names="ab", **top):
    return linked(*(home(battery(capacity_kwh=60), id=name, load_kw=1) for name in names), **SELLING | top)


def planned(bench, site):
    (own := bench(site)).plan()
    return own


def is_steered(own, member="a", asset="battery"):
    return bool(own.homes.devices[member, asset].command)


def test_an_order_is_delivered_to_the_kilowatt_hour_through_a_change_of_load(bench):
    own = planned(bench, homes())
    own.order(-4)
    before = own.run(300)
    own.homes.loads_kw["b"] = 3
    assert mean(before + own.run(600)) == approx(-4, abs=0.03)


def test_a_steady_site_is_written_to_once_and_then_only_renewed(bench):
    own = planned(bench, homes())
    own.run(600)
    assert [one.commands_heard for one in own.homes.devices.values()] == [1, 1]
    assert is_steered(own)


@pytest.mark.parametrize("late", ["a/battery", "a/meter"])
def test_a_sensor_that_lags_the_other_does_not_make_the_meter_swing(bench, late):
    own = planned(bench, homes("a"))
    own.link.lags[late] = 2
    own.order(-2)
    own.run(120)
    assert own.run(400) == approx([-2.05] * 40, abs=0.25)


def test_a_site_that_may_not_write_is_shown_its_commands_and_bids_nothing(bench):
    own = bench(homes(control={"write": None}))
    assert own.plan()[1].bid_kw == {}
    own.run(120)
    assert own.seen("a", "battery").command.power_kw == approx(-1, abs=0.03) and not own.status.is_written
    assert not any(one.commands_heard for one in own.homes.devices.values())
    assert own.link.claimed is None and own.runs.hourly(own.now).rows("gate_baselines").is_empty()


def test_a_replays_plan_moves_nothing(bench):
    own = bench(homes())
    run = ReplayRuns(own.site, own.out).hourly(at(12))
    steps.observe(run), steps.reschedule(run), steps.publish(run)
    assert len(run.rows("dispatch"))
    own.restart()
    own.run(60)
    assert not is_steered(own) and "No live plan" in own.status.problems[0]


@pytest.mark.slow
def test_a_plan_expires_when_airflow_stops_and_airflow_is_asked_once_an_hour(bench):
    slow = {"cycle_seconds": 60, "expiry_seconds": 180, "stale_seconds": 180, "response_seconds": 180}
    own = planned(bench, homes(control=slow))
    own.run(134 * 60)
    assert is_steered(own)
    own.asked.clear()
    own.run(100 * 60)
    assert not is_steered(own) and "has expired" in own.status.problems[0]
    assert len(own.asked) == 2


def test_a_device_that_does_not_follow_is_covered_flagged_left_out_of_bids_and_tried_again(
    bench, monkeypatch
):
    own = bench(homes())
    assert own.plan()[1].bid_kw["up"] == approx(8, abs=0.1)
    stuck = own.homes.devices["a", "battery"]
    stuck.fields["power_kw"] = 0
    own.order(-2)
    nets_kw = own.run(200)
    assert own.seen("a", "battery").condition == "not following" and not is_steered(own)
    assert "but reads 0.00 kW after 60 s" in own.seen("a", "battery").problem
    assert mean(nets_kw + own.run(700)) == approx(-2, abs=0.1)
    flags = own.runs.hourly(own.now).rows("flags").filter(step="control")
    assert "not_followed" in flags["kind"] and at(12) < own.asked[-1] < at(12.06)

    assert own.plan()[1].bid_kw["up"] == approx(4, abs=0.1)
    own.restart()
    stuck.fields["power_kw"] = 5
    assert own.run(10) and not own.seen("a", "battery").is_biddable
    own.run(60)
    assert own.seen("a", "battery").is_biddable and own.seen("a", "battery").problem is None


def test_a_wrong_sign_is_named(bench):
    own = planned(bench, linked(home(battery(device={"power_sign": -1}), load_kw=1)))
    own.run(150)
    assert "Check power_sign" in own.seen("home", "battery").problem


@pytest.mark.parametrize(
    ("topic", "edit", "condition", "seconds"),
    [
        ("a/battery", {"soc": "unavailable"}, "unavailable", 10),
        ("a/battery", {"soc": 55}, "unavailable", 10),
        ("a/battery", {"power_kw": -1000}, "unavailable", 10),
        ("a/battery", {"time": "2024-05-15T11:00:00Z"}, "stale", 10),
        ("a/battery", {"override": "on"}, "overridden", 10),
        ("a/meter", {"power_kw": None}, "no meter", 10),
        ("a/meter", {"power_kw": 0.5}, "no meter", 120),
    ],
)
def test_no_device_is_driven_or_bid_from_a_bad_reading_or_against_its_owner(
    bench, topic, edit, condition, seconds
):
    own = planned(bench, homes("a"))
    own.order(-1)
    own.run(30)
    assert is_steered(own)
    own.link.edits[topic] = edit
    own.run(seconds)
    assert (own.seen("a", "battery").condition, is_steered(own)) == (condition, False)
    own.plan()
    run = own.runs.hourly(own.now)
    assert steps.unreliable_in(run, run.record().observations[-1]) == {("a", "battery")}
    own.link.edits.clear()
    own.run(20)
    assert is_steered(own)


def test_a_gauge_is_frozen_once_the_measured_power_should_have_moved_it(bench):
    own = planned(bench, linked(home(battery(capacity_kwh=2), load_kw=1)))
    own.link.edits["home/battery"] = {"soc": 0.5}
    own.homes.devices["home", "battery"].fields["capacity_kwh"] = 100
    own.homes.loads_kw["home"] = 3
    # 5 % is 0.1 kWh, which takes two minutes at 3 kW.
    assert own.run(100) and own.seen("home", "battery").condition == "steered"
    assert own.run(60) and own.seen("home", "battery").condition == "frozen"


def test_charge_now_takes_what_the_connection_has_left_in_whole_amperes(bench):
    own = planned(bench, linked(home(car(charge_kw=11), load_kw=1, contracted_kw=8)))
    assert own.run(30)[-1] == approx(1, abs=0.03)
    own.link.edits["home/car"] = {"charge_now": True}
    own.run(30)
    # 7 kW on three phases of 230 V is 10.1 A.
    assert own.seen("home", "car").command[1:] == (6.9, 10, True)
    assert own.run(10) == approx([7.9], abs=0.03)


def test_a_battery_covers_what_a_relay_and_a_chargers_least_current_leave(bench):
    assets = car(charge_kw=11), tank(on_off=True), battery(wear_eur_per_kwh=0.2)
    own = planned(bench, linked(home(*assets, load_kw=1), **SELLING))
    own.order(3)
    nets_kw, base_kw = own.run(900), own.runs.hourly(at(12)).rows("outlook")["activation_base_kw"][0]
    assert mean(nets_kw) == approx(base_kw + 3, abs=0.1)
    assert own.seen("home", "car").command.amperes in (0, *range(6, 17))
    assert own.seen("home", "tank").command.power_kw in (0, 2)


def test_pv_is_capped_for_an_order_and_what_it_could_have_given_is_recorded(bench):
    own = planned(bench, linked(home(pv(1), load_kw=1), **SELLING))
    assert own.run(10) and own.seen("home", "pv").command == OWN_CONTROL
    own.order(0.6)
    assert mean(own.run(890)[2:]) == approx(0.6, abs=0.1)
    (row,) = Store(own.out).rows("device_readings", "test", DAY).filter(asset="pv", start=at(12)).to_dicts()
    assert (row["available_kw"], row["power_kw"]) == approx((1, -0.4), abs=0.05)


def test_a_second_controller_only_watches_until_the_first_is_gone(bench):
    own = planned(bench, homes("a"))
    own.run(30)
    heard = own.homes.devices["a", "battery"].commands_heard
    own.restart("another")
    own.run(30)
    assert "Another controller" in own.status.problems[0]
    assert own.homes.devices["a", "battery"].commands_heard == heard
    own.run(60)
    assert own.status.is_written and is_steered(own)


def test_a_lost_command_is_repeated_and_the_one_before_it_is_not_prolonged(bench, monkeypatch):
    own = planned(bench, homes("a"))
    own.run(10)
    device, hear = own.homes.devices["a", "battery"], own.homes.hear
    monkeypatch.setattr(own.homes, "hear", lambda topic, payload: "lease" in topic and hear(topic, payload))
    own.order(-9)
    expires = device.expires
    own.run(30)
    assert device.expires == expires
    monkeypatch.undo()
    own.run(20)
    assert device.command["power_kw"] == -5


def test_a_dead_controller_takes_every_asset_out_of_the_bids(bench):
    own = bench(homes())
    own.run(70, controlled=False)
    observed, replanned = own.plan()
    assert (
        replanned.bid_kw == {} and "The controller last ran at 2024-05-15 12:00" in observed.flags[0].message
    )


def test_two_owners_who_ask_to_charge_now_share_the_connection_and_stay_put(bench):
    assets = car(charge_kw=11), car(id="van", charge_kw=11), tank(on_off=True)
    own = planned(bench, linked(home(*assets, load_kw=1, contracted_kw=13.5)))
    own.link.edits = {f"home/{asset['id']}": {"charge_now": True} for asset in assets}
    assert own.run(600)[1:] == approx([12] * 59, abs=0.05)
    assert [one.commands_heard for one in own.homes.devices.values()] == [1, 1, 1]


def test_a_reading_that_comes_and_goes_is_flagged_and_makes_no_charger_flap(bench):
    own = planned(bench, linked(home(car(charge_kw=11), load_kw=1)))
    for _ in range(20):
        own.link.edits = {"home/meter": {"power_kw": None}}
        own.run(10)
        own.link.edits = {}
        own.run(20)
    assert own.homes.devices["home", "car"].commands_heard <= 2
    assert "missing_reading" in own.runs.hourly(own.now).rows("flags").filter(step="control")["kind"]
    assert own.run(60) and is_steered(own, "home", "car")


@pytest.mark.parametrize("trouble", ["slow gauge", "takes less"])
def test_a_charger_keeps_its_limit_when_its_car_is_out_of_order(bench, trouble):
    own = planned(
        bench, linked(home(car(charge_kw=11, capacity_kwh=10, soc_start=0.1), load_kw=1, contracted_kw=9))
    )
    own.link.edits["home/car"] = {"charge_now": True} | ({"soc": 0.1} if trouble == "slow gauge" else {})
    if trouble == "takes less":
        own.homes.devices["home", "car"].fields["charge_kw"] = 3
    own.run(20)
    assert max(own.run(900)) <= 9 and own.seen("home", "car").command.amperes == 11
    assert own.seen("home", "car").problem


def test_an_inverter_that_sleeps_at_night_gives_nothing_and_is_no_fault(bench):
    own = planned(bench, linked(home(pv(0), load_kw=1)))
    own.homes.sun_kw = 0
    own.run(10)
    own.homes.devices["home", "pv"].is_dead = True
    own.run(200)
    own.restart()
    assert own.run(10) and (own.seen("home", "pv").condition, own.seen("home", "pv").values) == (
        "asleep",
        {"power_kw": 0},
    )


def test_with_nothing_bid_no_sun_is_curtailed_and_a_battery_follows_its_meter(bench):
    """A new site's first guess is 2 kW of load and no sun."""
    own = bench(linked(home(battery(), pv("roof")), **SELLING))
    own.plan()
    own.homes.sun_kw = 0.5
    assert own.run(120)[-1] == approx(0, abs=0.1) and own.seen("home", "pv").command == OWN_CONTROL
