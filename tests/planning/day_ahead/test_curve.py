from datetime import date
from itertools import chain, pairwise, repeat

import numpy as np
import pytest

from flexops.planning.budget import Budget
from flexops.planning.day_ahead.curve import plan_curve
from tests.sites import (
    baseline_of,
    battery,
    car,
    curve_of,
    fields,
    home,
    hourly,
    net_cost,
    problem,
    pv,
    random_site,
    window,
)

PRICES = (0.02, 0.1, 0.3)


def offering(*members, windows, **more):
    top = {name: more.pop(name) for name in ("pool", "timezone", "step_minutes") if name in more}
    return fields(*members, flexibility={"windows": windows} | more, **top)


def points(curve):
    return [(round(step.price_eur_per_kwh, 6), round(step.energy_kwh, 4)) for step in curve.steps]


@pytest.mark.parametrize("step_minutes", [15, 60])
@pytest.mark.parametrize(
    ("shape", "expected"), [("free", [(0.05, 4), (0.2, 6)]), ("flat", [(0.05, 2), (0.125, 4)])]
)
def test_curtailing_costs_the_lost_sale_and_then_the_purchase(solver, step_minutes, shape, expected):
    # The surplus is 3 kW, then 1 kW. A block of 2 kW loses a sale in one hour and buys in the other.
    member = home(pv("sun"), load_kw=1)
    site = offering(member, windows=[window(11, 13, "down", shape)], step_minutes=step_minutes)
    curve = curve_of(problem(site, solver=solver, sun=hourly(h11=4, h12=2)))
    assert points(curve) == [(0, 0), *expected]
    assert curve.error_eur < 1e-5


@pytest.mark.parametrize(("tolerance", "energy"), [(0, 0), (0.1, 2.3), (None, 5)])
def test_the_tolerance_limits_how_much_can_be_made_up_outside_the_window(tolerance, energy):
    site = offering(
        home(battery(wear_eur_per_kwh=0.03), load_kw=6),
        windows=[window(12, 13, "up")],
        tolerance_kw=tolerance,
    )
    assert points(curve_of(problem(site))) == [(0, 0), (0.03, energy)][: 1 + (energy > 0)]


def test_an_asset_that_may_not_move_keeps_its_baseline():
    site = offering(home(pv("sun"), car()), windows=[window(12, 13, "down")], movable=["pv"])
    assert points(curve_of(problem(site, sun=hourly(h12=2)))) == [(0, 0), (0.05, 2)]


def test_a_curve_concedes_no_more_than_its_baseline_did():
    late = car(soc_start=0, trips=[{"leave": "02:00", "back": "03:00", "kwh": 0, "soc": 1}])
    assert points(curve_of(problem(offering(home(late), windows=[window(0, 2, "up")])))) == [(0, 0)]


def test_a_window_in_the_skipped_hour_offers_nothing():
    site = offering(home(battery()), windows=[window(2, 3, "down")], timezone="Europe/Berlin")
    assert points(curve_of(problem(site, day=date(2019, 3, 31)))) == [(0, 0)]


@pytest.mark.parametrize("shape", ["flat", "free"])
def test_no_member_pays_more_wastes_flexibility_until_the_loser_is_paid(solver, shape):
    # Curtailing costs the community 0.19 a kWh, but b, which moves nothing, would lose its cheap pool energy.
    members = home(pv("sun"), id="a"), home(id="b", load_kw=2)
    top = {
        "windows": [window(12, 13, "down", shape)],
        "pool": {"price": 0.1, "fee": 0.01},
        "price_step": 0.05,
    }
    free, fair = (
        curve_of(
            problem(offering(*members, no_member_pays_more=rule, **top), solver=solver, sun=hourly(h12=3))
        )
        for rule in (False, True)
    )
    assert points(free) == [(0, 0), (0.05, 1), (0.19, 3)]
    assert points(fair)[-1][1] == 1
    assert fair.error_eur is None


def test_when_time_runs_out_the_steps_found_so_far_are_kept(monkeypatch):
    site = offering(home(pv("sun"), load_kw=1), windows=[window(12, 13, "down")])
    made = problem(site, sun=hourly(h12=4))
    baseline, clock = baseline_of(made), chain([60, 60], repeat(0))
    monkeypatch.setattr(Budget, "left", property(lambda _: next(clock)))
    curve = plan_curve(made, baseline, made.site.flexibility.windows[0], Budget(60))
    assert (points(curve), curve.finished) == ([(0, 0), (0.0875, 4)], False)
    assert curve.error_eur >= 3 * (0.0875 - 0.05)


@pytest.mark.parametrize("seed", [*range(7), 8])
@pytest.mark.slow
def test_every_step_balances_keeps_its_commitment_and_the_curve_never_falls(seed):
    site, series = random_site(seed)
    made = problem(site, **series)
    baseline = baseline_of(made)
    curve = curve_of(made, baseline=baseline)
    assert len(curve.steps) > 2
    for low, high in pairwise(curve.steps):
        assert high.price_eur_per_kwh > low.price_eur_per_kwh
        assert high.energy_kwh > low.energy_kwh
    for step in curve.steps:
        assert_balanced(made, step.schedule)
        assert step.schedule.cost_eur == pytest.approx(step.cost_eur, abs=1e-6)
        change = curve.window.sign * (step.schedule.net_kw - baseline.schedule.net_kw)
        delivered = 3 * change[11:14].min() if curve.window.shape == "flat" else change[11:14].sum()
        assert delivered >= step.energy_kwh - 1e-5
        assert np.abs(np.delete(change, range(11, 14))).max() <= made.site.flexibility.tolerance_kw + 1e-5


def assert_balanced(made, schedule):
    meters = schedule.meters
    assert sum(meter.net_kw for meter in meters.values()) == pytest.approx(schedule.net_kw, abs=1e-5)
    assert sum(meter.pool_in_kw - meter.pool_out_kw for meter in meters.values()) == pytest.approx(
        0, abs=1e-5
    )
    for member in made.site.members:
        meter, plans = meters[member.id], [schedule.assets[member.id, asset.id] for asset in member.assets]
        behind = made.inputs.values(member.load_kw) + sum(plan.power_kw for plan in plans)
        assert np.abs(meter.net_kw - behind).max() < 1e-5
        assert np.minimum(meter.buy_kw + meter.pool_in_kw, meter.sell_kw + meter.pool_out_kw).max() < 1e-5
        for asset, plan in zip(member.assets, plans, strict=True):
            if asset.type in ("battery", "ev"):
                # From the net power alone, which holds only if it never charges and discharges at once.
                kw = plan.power_kw
                gain = np.where(kw > 0, kw * asset.charge_efficiency, kw / asset.discharge_efficiency)
                gain -= made.inputs.values(getattr(asset, "driving_kw", 0))
                before = np.append(asset.soc_start * asset.capacity_kwh, plan.stored_kwh[:-1])
                assert np.abs(plan.stored_kwh - before * (1 - asset.loss_per_hour) - gain).max() < 1e-5


@pytest.mark.parametrize("seed", [2, 4, 8, 10])
@pytest.mark.slow
def test_more_tolerance_or_more_movable_assets_never_cost_more(seed):
    site, series = random_site(seed)
    narrowing = [
        {"tolerance_kw": 2},
        {"tolerance_kw": 0.2},
        {"tolerance_kw": 0.2, "movable": ["battery", "pv"]},
    ]
    curves = [
        curve_of(problem(site | {"flexibility": site["flexibility"] | rules}, **series))
        for rules in narrowing
    ]
    for price in PRICES:
        wide, narrow, few = (net_cost(curve, price) for curve in curves)
        assert wide <= narrow + 1e-5 <= few + 2e-5
    assert net_cost(curves[0], 0.3) < net_cost(curves[2], 0.3) - 0.01


@pytest.mark.parametrize("seed", [2, 4])
def test_a_curve_that_may_err_has_fewer_steps_and_stays_within_its_bound(seed):
    site, series = random_site(seed)
    exact, rough = (
        curve_of(problem(site | {"flexibility": site["flexibility"] | {"max_error": error}}, **series))
        for error in (0, 0.01)
    )
    assert len(rough.steps) < len(exact.steps)
    assert rough.error_eur <= 0.01 * (abs(exact.steps[0].cost_eur) + 0.3 * exact.steps[-1].energy_kwh)
    assert all(
        net_cost(rough, p) <= net_cost(exact, p) + rough.error_eur + 1e-6 for p in np.linspace(0, 0.3, 61)
    )
