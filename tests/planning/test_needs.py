"""Hour by hour through the plan, the tracker and the simulator, with needs that can only just be met."""

from dataclasses import replace

import numpy as np
import pytest

from flexops.control.active_plan import ActivePlan
from flexops.control.simulator import simulate
from flexops.core.orders import Order
from flexops.pipeline.hourly.core import HourInputs, plan_hour
from flexops.planning.budget import Budget
from flexops.planning.commitments import Bidding, Commitments
from flexops.planning.needs import members_needs
from flexops.planning.uncertainty import PremiumTier, Uncertainty
from tests.sites import at, battery, car, fields, home, problem, reserve, tank

HOURS = 7
DUE = 24
"""The quarter-hour from 06:00, which begins a period of two hours in the first plans."""
SELLING = ("nothing", "paper", "gate", "day_ahead", "curve")
ROOM = {"id": "it", "type": "hvac", "resistance_k_per_kw": 50, "capacity_kwh_per_k": 3, "outdoor_c": 16}
PUMP = {"id": "pump", "type": "heat_pump", "heat_kw": 2, "source_c": 5}
STORE = {"id": "it", "type": "heat_store", "capacity_kwh": 30, "power_kw": 60, "soc_start": 0}


def during(first, last, value=1.0):
    return value * ((first <= np.arange(96)) & (np.arange(96) < last))


def needs(share):
    """Each takes this share of what its device can do until 06:00, within the next half hour."""
    trip = {"id": "it", "soc_start": 0, "plugged": "plugged", "driving_kw": "due"}
    away = {"plugged": 1 - during(8, DUE + 2)}
    leaving = {"leave": "06:10", "back": "06:40", "kwh": 1, "soc": 0.6 * share}
    comfort = {"comfort_min_c": "due", "start_c": 16, "heating_kw": 1}
    boiler = {"id": "boiler", "type": "boiler", "heat_kw": 1}
    return {
        "trip": (home(car(**trip)), away | {"due": during(DUE, DUE + 2, 16 * share)}),
        "trip with a battery's help": (
            home(car(**trip), battery(soc_start=0.4), contracted_kw=3),
            away | {"due": during(DUE, DUE + 2, 16 * share)},
        ),
        "departure": (home(car(id="it", soc_start=0, discharge_kw=4, trips=[leaving])), {}),
        "draw": (home(tank(id="it", start_c=45, draw_kw="due")), {"due": during(DUE, DUE + 2, 24 * share)}),
        "room": (home(ROOM | comfort), {"due": 16 + during(DUE, DUE + 2, 5.5 * share)}),
        "heat": (home(PUMP, STORE, heat_demand_kw="due"), {"due": during(DUE, DUE + 2, 22 * share)}),
        "heat with a boiler": (
            home(PUMP, boiler, STORE, heat_demand_kw="due"),
            {"due": during(DUE, DUE + 2, 33 * share)},
        ),
    }


def commitments_at(hour, horizon, selling):
    span = {"direction": "up", "price_eur_per_kwh": 0.5, "start": at(hour), "end": at(HOURS + 1)}
    sold = Order(product="reserve", energy_kwh=4 * (HOURS + 1 - hour), **span)
    baseline_kw, nothing = np.full(len(horizon), 1.0), np.zeros(len(horizon))
    if selling == "nothing":
        return Commitments(horizon, baseline_kw * np.nan)
    if selling == "curve":
        return Commitments(
            horizon, baseline_kw, [sold.model_copy(update={"product": "curves", "window": "w"})]
        )
    bidding = Bidding(at(hour + 0.25), at(hour + 1), {"up": nothing + 4, "down": nothing})
    return Commitments(horizon, baseline_kw, [], [sold], bidding)


def run(need, selling, seed):
    """Energy is cheapest once the need has come. Orders come unannounced, and ask for more than was bid."""
    rng = np.random.default_rng(seed)
    member, series = needs(rng.uniform(0.6, 0.95))[need]
    markets = {b: reserve(period_minutes=15, baseline=b) for b in ("gate", "day_ahead")} | {
        "paper": reserve()
    }
    top = {"tariff": {"buy": "price", "sell": 0, "gas": 0.5}, "reserve": markets.get(selling)}
    price = rng.uniform(0.3, 0.4, 24).repeat(4) - during(DUE, 96, 0.25)
    day = problem(fields(member | {"load_kw": 1}, step_minutes=15, **top), price=price, **series)
    states, traces = day.whole_start, []
    for hour in range(HOURS):
        ahead = replace(day, inputs=day.inputs.between(at(hour), at(HOURS + 3)), start=states)
        count = len(ahead.horizon)
        tiers = [PremiumTier(d, np.full(count, 0.4), np.full(count, 0.3)) for d in ("up", "down")]
        unsure = Uncertainty(tiers=tiers if selling in ("gate", "day_ahead") else ())
        commitments = commitments_at(hour, ahead.horizon, selling)
        tables = plan_hour(HourInputs(day.site, ahead, commitments, unsure, ActivePlan(), True)).tables
        now = replace(ahead, inputs=day.inputs.between(at(hour), at(hour + 1)))
        orders_kw = rng.choice([-20, -20, -20, -2, 0], 4) * (selling != "nothing")
        quarters = ActivePlan(at(hour), tables).quarters(day.site, now.horizon)
        traces.append(trace := simulate(now, quarters, orders_kw.tolist()))
        states = trace.states_after(-1)

    def joined(values):
        return np.concatenate([values(trace) for trace in traces])

    stored_kwh = joined(lambda trace: trace.assets["home", "it"].stored_kwh)
    if need == "departure":
        # It has driven for five of its thirty minutes by 06:15.
        return 40 * member["assets"][0]["trips"][0]["soc"] - 1 / 6 - stored_kwh[DUE]
    if need == "draw":
        return 45 - stored_kwh.min()
    if need == "room":
        return (series["due"][: 4 * HOURS] - stored_kwh / 3).max()
    if need.startswith("heat"):
        heat_kw = joined(lambda trace: sum(asset.heat_kw for asset in trace.assets.values()))
        return (series["due"][: 4 * HOURS] - heat_kw).max()
    return joined(lambda trace: trace.meters["home"].uncovered_kwh).sum()


@pytest.mark.parametrize(
    ("need", "selling"),
    [
        ("trip", "nothing"),
        ("trip", "paper"),
        ("trip with a battery's help", "curve"),
        ("departure", "gate"),
        ("draw", "day_ahead"),
        ("room", "gate"),
        ("heat", "paper"),
        ("heat with a boiler", "gate"),
    ],
)
def test_whatever_is_sold_and_ordered_a_known_need_is_met(need, selling):
    assert run(need, selling, seed=1) < 0.01


def test_a_car_must_hold_what_it_can_no_longer_charge_before_its_trip(solver):
    """It takes 1 kWh in each quarter-hour until 02:00, and then drives 6 kWh from 06:00."""
    member, series = needs(0.75)["trip"]
    made = problem(fields(member, step_minutes=15), solver=solver, **series)
    least = members_needs(made, Budget(60))["home", "it"].least
    assert least[: DUE + 2] == pytest.approx([0, 0, 1, 2, 3, 4, 5] + [6] * 17 + [3, 0], abs=1e-4)
