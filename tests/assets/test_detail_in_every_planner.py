from dataclasses import replace

import pytest

from flexops.control.simulator import follow
from flexops.core.orders import Order
from flexops.planning.budget import Budget
from flexops.planning.commitments import Commitments
from flexops.planning.day_ahead.window import CurveSales
from flexops.planning.real_time.reschedule import reschedule
from flexops.planning.reserve.firm import plan_firm
from flexops.planning.uncertainty import Uncertainty
from tests.assets.test_cells import DEEP, HIGH, curved
from tests.assets.test_hvac import SUMMER, WINTER, room
from tests.control.plants import cost_of
from tests.sites import at, baseline_of, battery, car, curve_of, fields, home, problem, reserve, tank, window

DETAIL = {"taper": {"from_soc": 0.7}, "cycle_ageing": DEEP, "calendar_ageing": HIGH}
ASSETS = {
    "heating": room(**WINTER),
    "cooling": room(**SUMMER),
    "battery": curved(battery(**DETAIL)),
    "car": curved(car(discharge_kw=4, **DETAIL)),
    "tank": tank(draw_kw=1.5),
}


def up(hour):
    span = {"start": at(hour), "end": at(hour + 1), "energy_kwh": 1, "price_eur_per_kwh": 0.01}
    return Order(product="reserve", window=None, direction="up", shape="flat", **span)


@pytest.mark.slow
@pytest.mark.parametrize("name", ASSETS)
def test_an_asset_is_planned_offered_activated_and_simulated(solver, name):
    flexibility = {"max_price": 1, "windows": [window(2, 3, "up")]}
    site = fields(home(ASSETS[name], load_kw=8), flexibility=flexibility, reserve=reserve(capacity_price=0.3))
    made = problem(site, solver=solver)
    made = replace(made, inputs=made.inputs.between(at(0), at(6)))
    owner = ("home", ASSETS[name]["id"])

    baseline = baseline_of(made)
    usual_kw = baseline.schedule.net_kw
    top = curve_of(made, baseline=baseline).steps[-1]
    assert usual_kw[2] - top.schedule.net_kw[2] == pytest.approx(top.energy_kwh, abs=1e-5)
    assert top.energy_kwh >= 1
    assert (
        plan_firm(made, baseline.schedule, CurveSales({}, []), Uncertainty(), Budget(60)).kw["up"].max() >= 1
    )

    called = reschedule(made, Commitments(made.horizon, usual_kw, [up(2)]), Budget(60))
    plan = called.schedule.assets[owner]
    real = follow(made, {owner: plan.setpoint_kw})
    assert usual_kw[2] - real.net_kw[2] >= 1 - 1e-5
    assert real.assets[owner].stored_kwh == pytest.approx(plan.stored_kwh, abs=1e-4)
    assert cost_of(made, real) == pytest.approx(called.schedule.cost_eur, abs=1e-4)

    later = replace(made, inputs=made.inputs.between(at(3), at(6)), start=called.schedule.states_after(2))
    rest = follow(later, {owner: plan.setpoint_kw[3:]})
    assert rest.assets[owner].stored_kwh == pytest.approx(plan.stored_kwh[3:], abs=1e-4)
