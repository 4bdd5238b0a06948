"""Plans under a sharing key, netting and dates, each worked out by hand."""

import pytest
from pytest import approx

from flexops.control.simulator import follow
from flexops.planning.budget import Budget
from flexops.planning.commitments import Commitments
from flexops.planning.real_time.reschedule import reschedule
from tests.sites import baseline_of, battery, car, curve_of, fields, home, hourly, problem, pv, tank, window

TARIFF = {"buy": 0.3, "sell": 0.05}
NOON = "2024-05-15 12:00"


def costs(day):
    return {id: round(meter.cost_eur.sum(), 4) for id, meter in baseline_of(day).schedule.meters.items()}


def test_a_car_charges_only_as_fast_as_its_fixed_share_of_the_sun(solver):
    """Its quarter of 4 kW is 4 kWh in all. The fifth comes at night, which is cheaper than by day."""
    members = home(pv("sun"), id="roof"), home(car(soc_start=0, soc_end=5 / 40), id="A"), home(id="b")
    pool = {"price": 0.1, "key": "fixed", "shares": {"A": 0.25, "b": 0.75}}
    site = fields(*members, pool=pool, tariff={"buy": "buy", "sell": 0.05})
    day = problem(site, solver=solver, sun=hourly(h10_14=4), buy=hourly(0.3, h2=0.2))
    assert costs(day) == {"A": approx(0.4 + 0.2), "b": 0, "roof": approx(-0.4 - 12 * 0.05)}
    assert baseline_of(day).solve.cost_eur == approx(-0.4)


def test_a_battery_does_not_serve_a_dear_tariff_that_a_proportional_key_gives_little(solver):
    """A kWh that costs 0.20 would spare 0.40 by the optimal key, but only 0.13 in proportion."""
    members = (
        home(battery(soc_start=0), id="owner", tariff={"buy": 0.2}),
        home(id="dear", load_kw="load", tariff={"buy": 0.4}),
        home(id="cheap", load_kw={"series": "load", "scale": 9}, tariff={"buy": 0.1}),
    )
    for key, eur in (("optimal", 0.2 + 0.9), ("proportional", 0.4 + 0.9)):
        day = problem(fields(*members, pool={"price": 0.1, "key": key}), solver=solver, load=hourly(h18=1))
        assert sum(costs(day).values()) == approx(eur)


def test_a_mid_price_is_halfway_between_the_sites_prices(solver):
    members = home(pv("sun"), id="roof"), home(id="flat", load_kw="sun", tariff={"buy": 0.5})
    day = problem(fields(*members, pool={"price": "Mid"}, tariff=TARIFF), solver=solver, sun=hourly(h12=2))
    assert costs(day) == {"flat": 0.35, "roof": -0.35}


def test_a_battery_need_not_even_out_what_is_netted_anyway(solver):
    quarters = {"load": [4, 0, 0, 0] * 24, "sun": [0, 0, 0, 4] * 24}
    member = home(battery(wear_eur_per_kwh=0.01), pv("sun", curtailable=False), load_kw="load")
    day = problem(
        fields(member, step_minutes=15, tariff=TARIFF | {"netting_minutes": 60}), solver=solver, **quarters
    )
    schedule = baseline_of(day).schedule
    assert schedule.cost_eur == approx(0, abs=1e-6)
    assert schedule.net_kw[:4] == approx([4, 0, 0, -4]) == schedule.meters["home"].net_kw[:4]


def test_a_tariff_changes_at_its_hour_and_keeps_what_it_does_not_name(solver):
    tariff = [
        TARIFF,
        {"from": NOON, "buy": 0.4},
        {"from": "2024-05-15 20:00", "until": "2024-05-15 22:00", "buy": 0},
    ]
    day = problem(fields(home(pv("sun"), load_kw=1, tariff=tariff)), solver=solver, sun=hourly(h13=3))
    assert costs(day) == {"home": approx(12 * 0.3 + 9 * 0.4 - 2 * 0.05)}


def test_a_key_changes_at_its_hour_and_nobody_takes_the_share_of_one_who_has_left(solver):
    pool = [{"price": 0.1, "key": "fixed"}, {"from": NOON, "shares": {"a": 0.25, "b": 0.75}}]
    members = (
        home(pv("sun"), id="roof"),
        home(id="a", load_kw="sun"),
        home(id="b", load_kw="sun", until="2024-05-15 13:00"),
    )
    schedule = baseline_of(
        problem(fields(*members, pool=pool), solver=solver, sun=hourly(h11_14=12))
    ).schedule
    assert [schedule.meters[id].pool_in_kw[11:14].tolist() for id in "ab"] == [
        approx([6, 3, 3]),
        approx([6, 9, 0]),
    ]


@pytest.mark.parametrize("hourly_plan", [False, True])
def test_an_asset_comes_with_its_starting_state_and_leaves_without_a_shortfall(solver, hourly_plan):
    """The tank is drawn on, and so heated, only for the six hours in which it is there."""
    dates = {"from": NOON, "until": "2024-05-15 18:00"}
    day = problem(fields(home(tank(draw_kw=1.5, **dates)), step_minutes=15), solver=solver)
    plan = (
        reschedule(day, Commitments(day.horizon, day.inputs.values(float("nan"))), Budget(60))
        if hourly_plan
        else baseline_of(day)
    )
    power_kw = plan.schedule.net_kw
    assert (power_kw[:48].sum(), power_kw.sum() / 4, plan.schedule.shortfalls) == (0, approx(9, abs=1e-4), [])
    stored_kwh = follow(day, {("home", "tank"): power_kw}).assets["home", "tank"].stored_kwh
    assert stored_kwh[[0, 47, 71, 95]] == approx(55, abs=1e-4)


def test_nothing_is_offered_of_a_member_who_has_left(solver):
    members = home(battery(), id="stays", load_kw=6), home(battery(), id="leaves", load_kw=6, until=NOON)
    site = fields(*members, flexibility={"max_price": 1, "windows": [window(18, 19, "up")]})
    day = problem(site, solver=solver)
    assert costs(day) == {"leaves": approx(12 * 6 * 0.2), "stays": approx(24 * 6 * 0.2)}
    assert curve_of(day).steps[-1].schedule.meters["leaves"].net_kw[12:] == approx(0)
