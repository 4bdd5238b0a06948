import pytest

from tests.sites import baseline_of, battery, fields, home, hourly, problem

PEAK = {"buy": "price", "sell": 0}


def planned(asset, solver="highs", step_minutes=60, load_kw=0, tariff=PEAK, **series):
    site = fields(home(asset, load_kw=load_kw), tariff=tariff, step_minutes=step_minutes)
    schedule = baseline_of(problem(site, solver=solver, **series)).schedule
    return schedule, schedule.assets["home", "battery"]


@pytest.mark.parametrize("step_minutes", [15, 30, 60])
def test_it_buys_what_the_peak_needs_plus_both_losses_and_pays_wear(solver, step_minutes):
    asset = battery(charge_efficiency=0.9, discharge_efficiency=0.8, wear_eur_per_kwh=0.02)
    series = {"price": hourly(0.1, h18=0.5), "load": hourly(h18=3)}
    schedule, _ = planned(asset, solver, step_minutes, "load", **series)
    assert schedule.cost_eur == pytest.approx(3 / 0.8 / 0.9 * 0.1 + 3 * 0.02)


@pytest.mark.parametrize("step_minutes", [15, 60])
def test_it_leaks_the_same_share_in_a_day_at_any_step(step_minutes):
    _, plan = planned(
        battery(loss_per_hour=0.01, soc_end=0), step_minutes=step_minutes, tariff={"buy": 1, "sell": -1}
    )
    assert plan.stored_kwh[-1] == pytest.approx(5 * 0.99**24)


def test_paid_to_consume_it_burns_no_energy_by_charging_and_discharging_at_once(solver):
    # It is full, and can neither export nor serve a load, so it can do nothing.
    asset = battery(soc_start=1, charge_efficiency=0.5, discharge_efficiency=0.5)
    schedule, plan = planned(asset, solver, tariff={"buy": "price", "sell": -9}, price=hourly(0.1, h12=-1))
    assert schedule.cost_eur == pytest.approx(0, abs=1e-6)
    assert plan.stored_kwh == pytest.approx(10)


@pytest.mark.parametrize(
    ("soc_start", "field", "stored"), [(0.05, "soc_min", [1.5, 2.5, 3]), (1, "soc_max", [9, 8, 7.5])]
)
def test_outside_its_limits_it_starts_from_the_true_value_and_returns_at_full_power(
    solver, soc_start, field, stored
):
    asset = battery(soc_start=soc_start, soc_min=0.3, soc_max=0.75, power_kw=1)
    dear = hourly(0.1, h0_3=5)
    schedule, plan = planned(asset, solver, tariff={"buy": "buy", "sell": "sell"}, buy=dear, sell=-dear)
    assert plan.stored_kwh[:3] == pytest.approx(stored, abs=1e-5)
    assert [(shortfall.field, shortfall.forced) for shortfall in schedule.shortfalls] == [(field, True)]
