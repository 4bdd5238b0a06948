from dataclasses import replace

import numpy as np
import pytest

from flexops.assets.asset import Asset, Firmness, Limit, Operation
from flexops.core.orders import Order
from flexops.planning.budget import Budget
from flexops.planning.commitments import Bidding, Commitments
from flexops.planning.real_time.reschedule import reschedule
from flexops.planning.uncertainty import PremiumTier, Uncertainty
from tests.sites import at, battery, car, fields, home, hourly, problem, pv, reserve


def order(direction, first, last, kw, product="reserve", shape="flat", price=0.01):
    span = {"start": at(first), "end": at(last), "energy_kwh": kw * (last - first)}
    return Order(
        product=product,
        window="w" if product == "curves" else None,
        direction=direction,
        shape=shape,
        price_eur_per_kwh=price,
        **span,
    )


BATTERY = ("home", "battery")
QUARTER_HOURS = {"period_minutes": 15, "baseline": "gate"}


def planned(
    *assets, orders=(), awards=(), bid_kw=0, market=None, price=0.2, load_kw=8, solver="highs", **unsure
):
    """From midnight, on a baseline of 8 kW. `bid_kw` stands each way in the first hour."""
    top = {
        "tariff": {"buy": "price", "sell": "price"},
        "reserve": reserve(**market or {}),
        "step_minutes": 15,
    }
    made = problem(fields(home(*assets, load_kw=load_kw), **top), solver=solver, price=hourly(1) * price)
    bidding = Bidding(at(0.25), at(1), each_way(hourly(h0=bid_kw).repeat(4)))
    commitments = Commitments(made.horizon, np.full(96, 8.0), orders, awards, bidding)
    return reschedule(made, commitments, Budget(60), Uncertainty(**unsure))


def each_way(kw):
    return dict.fromkeys(("up", "down"), kw * np.ones(96))


def headroom_kw(plan, direction):
    """In each quarter of the hour that is bid."""
    return plan.biddable[direction].headroom_kw[4:8]


def test_an_activation_is_delivered_exactly_whatever_the_price(solver):
    orders, price = [order("down", 0, 0.25, 3)], hourly(0.1, h0=2)
    plan = planned(battery(), orders=orders, price=price, solver=solver, margin_kw=each_way(1))
    assert plan.schedule.net_kw[0] == pytest.approx(8 + 3)
    assert plan.shortfall_kw == pytest.approx(0, abs=1e-6)


def test_a_curve_is_met_with_its_margin_still_in_the_battery():
    plan = planned(
        battery(soc_end=0, charge_efficiency=0.5),
        orders=[order("up", 1, 2, 3, "curves", price=1)],
        price=hourly(0.25, h0=0.3, h1=0.2),
        margin_kw=each_way(1),
    )
    stored_kwh = plan.schedule.assets[BATTERY].stored_kwh
    assert plan.schedule.net_kw[4:8] == pytest.approx(8 - 3)
    assert (stored_kwh[3], stored_kwh[7]) == pytest.approx((3 + 1, 1))
    assert plan.targets.ceiling_kw[4:8] == pytest.approx(8 - 3)


def test_what_cannot_be_delivered_is_a_shortfall_and_there_is_still_a_schedule():
    plan = planned(battery(), orders=[order("up", 0, 2, 4, "curves")])
    assert plan.shortfall_kw.sum() / 4 == pytest.approx(8 - 5)


def test_a_total_may_be_delivered_in_its_cheapest_hour():
    total = order("up", 0, 2, 2, "curves", "free")
    plan = planned(battery(wear_eur_per_kwh=0.5), orders=[total], price=hourly(0.2, h1=0.3))
    assert plan.schedule.net_kw[:8].reshape(2, 4).mean(axis=1) == pytest.approx([8, 4])


def test_headroom_is_kept_for_what_is_awarded_and_not_yet_activated(solver):
    peak = hourly(0.2, h0_6=0.3)
    free, bound = (
        planned(battery(), awards=awards, solver=solver, price=peak)
        for awards in ([], [order("up", 6, 7, 4)])
    )
    assert free.schedule.assets[BATTERY].stored_kwh[23] == pytest.approx(0, abs=1e-6)
    assert bound.schedule.assets[BATTERY].stored_kwh[23] == pytest.approx(4)


def test_a_load_beyond_the_connection_is_reported_and_stops_no_schedule():
    plan = planned(pv(0), load_kw=25)
    assert {(short.field, round(short.amount.max())) for short in plan.schedule.shortfalls} == {
        ("contracted_kw", 5)
    }


def test_the_papers_market_bids_no_more_than_its_award():
    plan = planned(battery(capacity_kwh=40), awards=[order("up", 1, 2, 3)])
    assert headroom_kw(plan, "up") == pytest.approx(3)
    assert "down" not in plan.biddable


def test_stored_energy_is_worth_more_to_replace_than_to_get_rid_of(solver):
    # A kWh that leaves is bought back at a loss. One that comes in wears the battery when it is sold.
    asset = battery(capacity_kwh=40, charge_efficiency=0.8, wear_eur_per_kwh=0.03)
    marginal_value = planned(
        asset, awards=[order("up", 1, 2, 3), order("down", 1, 2, 3)], solver=solver
    ).headroom.marginal_value
    assert marginal_value["up"][BATTERY]["stored_kwh"] == pytest.approx(0.2 / 0.8, abs=1e-4)
    assert marginal_value["down"][BATTERY]["stored_kwh"] == pytest.approx(0.2 - 0.03, abs=1e-4)


def test_all_the_headroom_is_bid_without_an_award_less_the_margin(solver):
    worn = battery(capacity_kwh=40, wear_eur_per_kwh=0.02)
    plan = planned(worn, market=QUARTER_HOURS, solver=solver, margin_kw=each_way(0.5))
    assert [*headroom_kw(plan, "up"), *headroom_kw(plan, "down")] == pytest.approx([5 - 0.5] * 8)


def test_no_bid_counts_on_energy_that_the_standing_bids_may_take():
    # Of 5 kWh, the three quarter-hours that are not yet announced may take 3 kWh.
    plan = planned(battery(wear_eur_per_kwh=0.02), market=QUARTER_HOURS, bid_kw=4)
    assert headroom_kw(plan, "up").sum() / 4 == pytest.approx(5 - 3, abs=1e-4)


def test_the_baseline_that_stands_is_held_and_the_next_one_follows_the_price():
    plan = planned(battery(), market=QUARTER_HOURS, price=hourly(0.2, h0_2=0.3))
    assert plan.schedule.net_kw[:8] == pytest.approx([8] * 4 + [8 - 5] * 4)
    assert plan.targets.floor_kw[:8] == pytest.approx(plan.targets.ceiling_kw[:8])


@pytest.mark.parametrize(("premium", "charging_kw"), [(0.01, 0), (0.5, 5)])
def test_it_plans_to_charge_where_cancelling_that_is_expected_to_pay(premium, charging_kw):
    # Charging in the hour that is bid costs 0.05 more than later, and is cancelled half of the time.
    likely = PremiumTier("up", hourly(h1=0.5).repeat(4), np.full(96, premium))
    asset, price = battery(capacity_kwh=40, wear_eur_per_kwh=0.06), hourly(0.2, h1=0.25)
    plan = planned(asset, market=QUARTER_HOURS, price=price, tiers=[likely])
    assert plan.schedule.net_kw[4:8] == pytest.approx(8 + charging_kw)
    assert headroom_kw(plan, "up") == pytest.approx(5 + charging_kw)


def test_no_bid_takes_what_a_later_trip_needs():
    # Three hours at 4 kW are only just enough.
    leaving = car(soc_start=0, soc_end=0, trips=[{"leave": "03:00", "back": "12:00", "kwh": 12}])
    assert headroom_kw(planned(leaving, market=QUARTER_HOURS), "up") == pytest.approx(0, abs=1e-4)


def test_no_bid_counts_on_charging_after_the_trip_in_one_long_period():
    # Five hours at 4 kW follow the fixed baseline. The plan has one period from 06:00 to 08:00.
    leaving = car(soc_start=0, soc_end=0, trips=[{"leave": "06:00", "back": "07:00", "kwh": 20}])
    assert headroom_kw(
        planned(leaving, market=QUARTER_HOURS, price=hourly(0.2, h0_2=0.1)), "up"
    ) == pytest.approx(0, abs=1e-4)


class Electrolyser(Asset):
    """Makes a kilogram from 50 kWh, at up to 4 kW."""

    by_six_kg: float = 0
    end_kg: float = 0

    def start_state(self):
        return {"tank_kg": 0}

    def operate(self, m):
        power, tank = m.variables("power_kw", 0, 4), m.variables("tank_kg")
        m.equal("balance", tank, m.before(tank, m.start["tank_kg"]) + m.periods.hours * power / 50)
        floor = np.where(m.periods.share(at(5), at(6)) > 0, self.by_six_kg, np.nan)
        m.keep_above(Limit("by_six_kg", "kg", Firmness.NEED), tank, floor)
        m.end_above(Limit("end_kg", "kg", Firmness.TARGET), tank, self.end_kg, kwh_per_unit=50)
        return Operation(power, {"tank_kg": tank})

    def physics(self, world):
        raise NotImplementedError


def with_electrolyser(**settings):
    made = problem(fields(home(load_kw=8), reserve=reserve(**QUARTER_HOURS), step_minutes=15))
    member = made.members[0].model_copy(update={"assets": (Electrolyser(id="it", type="it", **settings),)})
    made = replace(made, site=made.site.model_copy(update={"members": (member,)}))
    bidding = Bidding(at(0), at(0), each_way(0))
    return reschedule(made, Commitments(made.horizon, np.full(96, 8.0), bidding=bidding), Budget(60))


def test_no_bid_takes_what_a_state_in_another_unit_needs_later():
    assert headroom_kw(with_electrolyser(by_six_kg=6 * 4 / 50), "up") == pytest.approx(0, abs=1e-3)


def test_an_end_target_in_another_unit_is_worth_its_energy():
    assert (with_electrolyser(end_kg=1).schedule.net_kw - 8).sum() / 4 == pytest.approx(50, abs=1e-3)


def test_a_curve_in_the_evening_takes_no_headroom_from_the_night():
    evening = [order("up", 18, 19, 3, "curves")]
    plan = planned(battery(), orders=evening, bid_kw=2, market=QUARTER_HOURS)
    for direction in ("up", "down"):
        assert plan.biddable[direction].headroom_kw[1:4] == pytest.approx(2, abs=1e-4)


def test_a_car_counts_for_its_available_share_and_an_unreliable_battery_for_nothing():
    unsure = {"unavailable_share": {("home", "car"): np.full(96, 0.25)}, "unreliable": frozenset([BATTERY])}
    plan = planned(car(), battery(wear_eur_per_kwh=0.02), market=QUARTER_HOURS, **unsure)
    assert headroom_kw(plan, "down") == pytest.approx(0.75 * 4)


def test_of_equally_cheap_plans_the_last_one_is_kept():
    made = problem(fields(home(car(soc_end=0.6)), step_minutes=15))
    nothing = Commitments(made.horizon, np.full(96, np.nan))
    for last_kw, wanted in (None, [4] * 4 + [0] * 4), (hourly(h1=4).repeat(4), [0] * 4 + [4] * 4):
        last = {} if last_kw is None else {("home", "car"): last_kw}
        assert reschedule(made, nothing, Budget(60), last_kw=last).schedule.net_kw[:8] == pytest.approx(
            wanted
        )


@pytest.mark.parametrize(("peak", "most_kw"), [(None, 5), ({"price_per_kw": 1, "floor_kw": 2.5}, 2.5)])
def test_a_curves_tolerance_is_held_unless_that_would_set_a_peak(solver, peak, most_kw):
    """The baseline took 6 kW from two to four, and the load now takes only 2."""
    top = {"tariff": {"buy": 0.2, "peak": peak}, "flexibility": {"tolerance_kw": 1}, "step_minutes": 15}
    made = problem(fields(home(battery(capacity_kwh=50), load_kw=2), **top), solver=solver)
    baseline_kw, sold = hourly(2, h2_4=6).repeat(4), [order("up", 18, 19, 1, "curves")]
    plan = reschedule(
        made, Commitments(made.horizon, baseline_kw, sold, tolerated_around_kw=baseline_kw), Budget(60)
    )
    assert plan.schedule.net_kw[8:16] == pytest.approx(most_kw, abs=0.01)
    assert plan.shortfall_kw == pytest.approx(0, abs=1e-6)
