from dataclasses import replace

import numpy as np
import pytest
from pydantic import ValidationError

from flexops.assets.battery import Battery
from flexops.assets.cells import Cells
from flexops.assets.ev import EV
from flexops.assets.physics import Interval
from flexops.assets.storage import Storage
from flexops.model.block import Block, compiled
from flexops.model.model import Model
from flexops.model.problem import Surroundings
from flexops.solver.optimiser import Effort
from tests.sites import at, baseline_of, battery, car, fields, home, hourly, problem

STEPS = pytest.mark.parametrize("step_minutes", [15, 60])
POINTS = [{"power_kw": kw, "efficiency": share} for kw, share in ((1, 0.8), (3, 0.96), (5, 0.9))]
DEEP = [{"depth": 0.2, "eur_per_kwh": 0.05}, {"depth": 0.6, "eur_per_kwh": 0.3}]
HIGH = [{"soc": 0.5, "eur_per_kwh_h": 0.001}, {"soc": 0.8, "eur_per_kwh_h": 0.002}]


def curved(asset):
    return {name: value for name, value in asset.items() if "efficiency" not in name} | {"efficiency": POINTS}


def day(asset, solver="highs", step_minutes=60, buy=0.2, sell=0, load=0):
    site = fields(
        home(asset, load_kw="load"), tariff={"buy": "buy", "sell": "sell"}, step_minutes=step_minutes
    )
    return problem(site, solver=solver, buy=hourly(1) * buy, sell=hourly(1) * sell, load=hourly(1) * load)


def first_hours(made, hours, first=0):
    return replace(made, inputs=made.inputs.between(at(first), at(first + hours)))


def planned(made):
    schedule = baseline_of(made).schedule
    (plan,) = schedule.assets.values()
    return schedule.cost_eur, plan


def followed(made, kw):
    """The equations, as near these set-points as they allow. The physics must agree, period by period."""
    (asset,) = made.site.members[0].assets
    setpoints = np.repeat(kw, len(made.horizon) // len(kw)).astype(float)
    model, m = Model(replace(made, end_targets=False)), Block(made)
    over, under = m.variables("over_kw"), m.variables("under_kw")
    m.equal("error", model.community.operations["home", asset.id].power_kw - setpoints, over - under)
    model.program.add(m)
    distance = compiled(over + under).sum(np.linspace(2, 1, len(setpoints)))
    schedule = model.schedule(model.optimiser.minimise(distance + 1e-4 * model.cost_eur, Effort(60, 5)).x)
    plan, own_eur = schedule.assets["home", asset.id], schedule.meters["home"].own_cost_eur

    state, hours = made.start_of(("home", asset.id), asset), made.horizon.hours
    advance = asset.physics(Surroundings(made.inputs, state))
    for t, setpoint in enumerate(setpoints):
        motion = advance(Interval(t, hours, hours), state, setpoint)
        state, expected = motion.state, (plan.power_kw[t], plan.stored_kwh[t], own_eur[t])
        assert (motion.power_kw, state["stored_kwh"], motion.cost_eur) == pytest.approx(expected, abs=1e-5)
    return schedule.cost_eur, plan


def test_without_detail_it_compiles_to_the_matrices_of_a_plain_store(monkeypatch):
    site = problem(fields(home(battery(charge_efficiency=0.9), car(discharge_kw=4, driving_kw=0.5))))
    detailed = Model(site)
    monkeypatch.setattr(Cells, "cycle", lambda *given: Storage.cycle(*given[:5]))
    plain = Model(site)
    ours, theirs = detailed.program.matrices, plain.program.matrices
    assert np.array_equal(ours.matrix.toarray(), theirs.matrix.toarray())
    for part in ("lower", "upper", "row_lower", "row_upper", "integer"):
        assert np.array_equal(getattr(ours, part), getattr(theirs, part))
    assert np.array_equal(*(model.cost_eur.coefficients(ours.columns) for model in (detailed, plain)))
    assert np.array_equal(detailed.program.choices.first, plain.program.choices.first)


@STEPS
def test_each_power_has_its_own_efficiency_both_ways(solver, step_minutes):
    made = first_hours(day(curved(battery(capacity_kwh=40, power_kw=6)), solver, step_minutes), 5)
    _, plan = followed(made, [0.5, 2, 6, -3, -0.5])
    gains = np.diff(plan.stored_kwh.reshape(5, -1)[:, -1], prepend=20)
    assert gains == pytest.approx([0.5 * 0.8, (0.8 + 2.88) / 2, 6 * 0.9, -3 / 0.96, -0.5 / 0.8])


@pytest.mark.parametrize("asset", [curved(battery()), battery(cycle_ageing=DEEP)])
def test_the_simulator_follows_a_set_point_even_at_a_negative_price(solver, asset):
    kw = np.random.default_rng(0).uniform(-5, 5, 8)
    made = first_hours(day(asset | {"capacity_kwh": 40}, solver, buy=-1), 8)
    assert followed(made, kw)[1].power_kw == pytest.approx(kw)


def test_a_car_plugged_in_for_half_a_period_works_at_twice_the_mean_power():
    _, plan = followed(first_hours(day(curved(car(plugged=0.5))), 1), [1.5])
    assert plan.stored_kwh == pytest.approx(20 + 1.5 * 0.96)


@STEPS
@pytest.mark.slow
def test_it_charges_at_its_most_efficient_power(solver, step_minutes):
    made = first_hours(day(curved(battery(soc_start=0, soc_end=0.288)), solver, step_minutes), 2)
    assert planned(made)[0] == pytest.approx(3 * 0.2)


def test_paid_to_consume_it_cannot_pick_the_lossy_pieces(solver):
    # 2.88 kWh of space take 3 kW. The first and last piece alone would take 1 + 2 and store only 2.42.
    made = first_hours(day(curved(battery(soc_start=0.712)), solver, buy=-1, sell=-9), 1)
    assert planned(made)[0] == pytest.approx(-3)


@STEPS
def test_above_the_knee_each_period_closes_a_share_of_the_gap(solver, step_minutes):
    asset = battery(soc_start=0.8, taper={"from_soc": 0.8})
    _, plan = followed(first_hours(day(asset, solver, step_minutes), 1), [5])
    # The power is 5 kW * the gap at the period's end / 2 kWh.
    periods = 60 // step_minutes
    assert 10 - plan.stored_kwh[-1] == pytest.approx(2 / (1 + 2.5 / periods) ** periods)


def test_below_the_knee_it_takes_its_rating_and_a_floor_lets_it_fill():
    asset = battery(soc_start=0, power_kw=4, taper={"from_soc": 0.8, "share_when_full": 0.25})
    _, plan = followed(first_hours(day(asset), 4), [4] * 4)
    assert plan.power_kw == pytest.approx([4, 4, 1.6, 0.4])


@STEPS
def test_it_discharges_only_as_deep_as_the_peak_pays_for(solver, step_minutes):
    asset = battery(soc_start=1, soc_end=0, power_kw=10, cycle_ageing=DEEP)
    cost, plan = planned(first_hours(day(asset, solver, step_minutes, buy=0.3, load=10), 1))
    assert plan.stored_kwh[-1] == pytest.approx(4)
    assert cost == pytest.approx(4 * 0.3 + 4 * 0.05)


def test_a_day_ages_it_as_much_as_its_hours_one_by_one(solver):
    made, kw = day(battery(cycle_ageing=DEEP, calendar_ageing=HIGH), solver, buy=0), [-3, 1, -1, 5, 2, -3]
    whole, _ = followed(first_hours(made, 6), kw)
    # It holds 2, 3, 2, 7, 9 and 6 kWh.
    assert whole == pytest.approx((3 + 1 + 2) * 0.05 + (2 + 1) * 0.3 + (2 + 4 + 1) * 0.001 + 0.002)
    starts = [replace(made, start={("home", "battery"): {"stored_kwh": kwh}}) for kwh in (5, 2, 3, 2, 7, 9)]
    hours = [followed(first_hours(start, 1, hour), [kw[hour]])[0] for hour, start in enumerate(starts)]
    assert sum(hours) == pytest.approx(whole)


@STEPS
def test_time_at_a_high_charge_costs_each_kwh_above_each_level(solver, step_minutes):
    asset = battery(soc_start=0.9, power_kw=0, calendar_ageing=HIGH)
    assert planned(day(asset, solver, step_minutes))[0] == pytest.approx(24 * (4 * 0.001 + 1 * 0.002))


def test_v2g_lowers_the_cost_and_ageing_takes_part_of_that_back(solver):
    def cost(**more):
        return planned(day(car(**more), solver, buy=hourly(0.1, h18=0.5), load=hourly(h18=3)))[0]

    assert cost() == pytest.approx(3 * 0.5)
    assert cost(discharge_kw=4) == pytest.approx(3 * 0.1)
    assert cost(discharge_kw=4, cycle_ageing=DEEP) == pytest.approx(3 * (0.1 + 0.05))
    assert cost(discharge_kw=4, cycle_ageing=[{"depth": 0, "eur_per_kwh": 1}]) == pytest.approx(3 * 0.5)


@pytest.mark.parametrize("seed", range(3))
def test_ageing_never_lowers_the_cost(seed):
    buy = np.random.default_rng(seed).uniform(-0.1, 0.5, 24)
    details = ({}, {"cycle_ageing": DEEP}, {"cycle_ageing": DEEP, "calendar_ageing": HIGH})
    costs = [planned(first_hours(day(battery(**more), buy=buy, sell=buy - 0.05), 8))[0] for more in details]
    assert costs == sorted(costs)


@pytest.mark.parametrize(
    ("kind", "asset", "cause"),
    [
        (Battery, battery(efficiency=POINTS), "also set by efficiency"),
        (Battery, curved(battery()) | {"efficiency": POINTS[::-1]}, "rising power"),
        (EV, curved(car()) | {"efficiency": [POINTS[0], {"power_kw": 2, "efficiency": 0.3}]}, "less energy"),
        (EV, car(on_off=True, taper={"from_soc": 0.8}), "on_off forbids"),
        (EV, car(taper={"from_soc": 80}), "Did you mean 0.8"),
    ],
)
def test_detail_that_contradicts_itself_is_refused(kind, asset, cause):
    with pytest.raises(ValidationError, match=cause):
        kind.model_validate(asset)
