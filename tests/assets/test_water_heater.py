import numpy as np
import pytest

from tests.sites import baseline_of, fields, home, hourly, problem, tank


def planned(asset, solver="highs", step_minutes=60, price=0.2):
    site = fields(home(asset), tariff={"buy": "price"}, step_minutes=step_minutes)
    schedule = baseline_of(problem(site, solver=solver, price=hourly(1) * price)).schedule
    return schedule, schedule.assets["home", "tank"]


@pytest.mark.parametrize("step_minutes", [15, 30, 60])
def test_a_shower_costs_the_heat_in_its_litres(step_minutes):
    schedule, _ = planned(tank(draws=[{"at": "07:10", "litres": 60, "tap_c": 42}]), step_minutes=step_minutes)
    assert schedule.cost_eur == pytest.approx(60 * 4.186 * (42 - 12) / 3600 * 0.2)


def test_holding_comfort_costs_the_standing_loss():
    schedule, _ = planned(tank(start_c=50, comfort_c=50, loss_w_per_k=2))
    assert schedule.cost_eur == pytest.approx(0.002 * 30 * 24 * 0.2)


@pytest.mark.parametrize("discomfort", [None, 5])
def test_a_cold_tank_is_heated_at_once_and_reported(solver, discomfort):
    asset = tank(start_c=40, comfort_c=45, power_kw=2, discomfort_eur_per_k_h=discomfort)
    schedule, plan = planned(asset, solver, price=hourly(0.1, h0_3=1))
    assert plan.temperature_c[:4] == pytest.approx([42, 44, 45, 45], abs=1e-5)
    (shortfall,) = schedule.shortfalls
    assert shortfall.amount[:3] == pytest.approx([3, 1, 0], abs=1e-5)
    assert shortfall.forced is (discomfort is None)


@pytest.mark.slow
def test_an_on_off_element_heats_in_whole_periods(solver):
    schedule, plan = planned(tank(on_off=True, power_kw=2, draw_kw=0.125), solver)
    assert set(np.round(plan.power_kw, 6)) == {0, 2}
    assert schedule.cost_eur == pytest.approx(4 * 0.2)  # 3 kWh are drawn, which takes two whole hours.
