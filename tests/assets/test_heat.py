import numpy as np
import pytest

from flexops.control.simulator import follow
from flexops.core.errors import InputError
from flexops.planning.budget import Budget
from flexops.planning.commitments import Commitments
from flexops.planning.day_ahead.window import CurveSales
from flexops.planning.real_time.reschedule import reschedule
from flexops.planning.reserve.firm import plan_firm
from flexops.planning.uncertainty import Uncertainty
from tests.control.plants import cost_of
from tests.sites import LOSSLESS, baseline_of, curve_of, fields, home, hourly, problem, reserve, window

BOILER = {"id": "boiler", "type": "boiler", "heat_kw": 10, "efficiency": 0.8}
CHP = {"id": "chp", "type": "chp", "power_kw": 3, "electric_efficiency": 0.3, "heat_efficiency": 0.6}
PUMP = {
    "id": "pump",
    "type": "heat_pump",
    "heat_kw": 10,
    "carnot_efficiency": 0.5,
    "supply_c": 41.85,
    "source_c": 11.85,
}
TANK = {"id": "tank", "type": "heat_store", "capacity_kwh": 10, "power_kw": 10} | LOSSLESS


def plant(*assets, heat_kw=4, solver="highs", series=None, **top):
    member = home(*assets, load_kw=5, heat_demand_kw=heat_kw)
    return problem(
        fields(member, **{"tariff": {"buy": 0.2, "gas": 0.04}} | top), solver=solver, **series or {}
    )


@pytest.mark.parametrize("step_minutes", [15, 60])
@pytest.mark.parametrize(
    ("asset", "eur_per_hour"),
    [
        (BOILER, 5 * 0.2 + 4 / 0.8 * 0.04),
        (CHP, (5 - 2) * 0.2 + 4 / 0.6 * 0.04),
        (PUMP, (5 + 4 / (0.5 * 320 / 40)) * 0.2),
    ],
)
def test_each_source_meets_the_heat_demand_at_its_own_cost(solver, step_minutes, asset, eur_per_hour):
    made = plant(asset, solver=solver, step_minutes=step_minutes)
    assert baseline_of(made).schedule.cost_eur == pytest.approx(24 * eur_per_hour)


def test_below_its_minimum_load_the_chp_leaves_the_heat_to_the_boiler(solver):
    made = plant(
        CHP | {"min_load": 0.5}, BOILER, heat_kw="heat", solver=solver, series={"heat": hourly(4, h3=2)}
    )
    assert baseline_of(made).schedule.assets["home", "chp"].power_kw == pytest.approx(hourly(-2, h3=0))


def test_no_heat_is_dumped_by_cycling_a_full_tank_however_dear_power_is(solver):
    lossy = TANK | {"soc_start": 1, "charge_efficiency": 0.5, "discharge_efficiency": 0.5}
    made = plant(CHP, lossy, heat_kw=0, solver=solver, tariff={"buy": 5, "gas": 0.04})
    assert baseline_of(made).schedule.assets["home", "chp"].power_kw == pytest.approx(0, abs=1e-6)


def test_a_running_boiler_gives_way_to_the_chp_before_the_tank_takes_its_heat():
    # The CHP unit gives 6 kW of heat for a demand of 4.
    done = follow(plant(BOILER, CHP, TANK), {("home", "boiler"): hourly(4), ("home", "chp"): hourly(h0=-3)})
    assert done.assets["home", "tank"].stored_kwh[0] == pytest.approx(5 + 2)


def test_a_heat_demand_that_cannot_be_met_is_named():
    with pytest.raises(
        InputError, match=r"home: heat_demand_kw is missed by 2 kW at 2024-05-15 06:00.*boiler 10 kW"
    ):
        baseline_of(plant(BOILER, heat_kw="heat", series={"heat": hourly(4, h6=12)}))


def test_burning_gas_needs_a_gas_price():
    with pytest.raises(ValueError, match="has no gas price"):
        plant(BOILER, tariff={"buy": 0.2})


def test_a_plant_works_in_every_planner_and_the_simulator(solver):
    sold = {"flexibility": {"windows": [window(12, 13, "down")]}, "reserve": reserve()}
    made = plant(CHP, BOILER, PUMP, TANK, heat_kw=8, solver=solver, **sold)
    baseline = baseline_of(made)
    # At most, the CHP stops and the pump makes 10 kW of heat at a COP of 4.
    most_kw = 5 + 10 / 4 - baseline.schedule.net_kw[12]
    assert curve_of(made, baseline=baseline).steps[-1].energy_kwh == pytest.approx(most_kw)
    offer = plan_firm(made, baseline.schedule, CurveSales({}, []), Uncertainty(), Budget(60))
    assert offer.kw["down"][12] == pytest.approx(most_kw)

    plan = reschedule(made, Commitments(made.horizon, baseline.schedule.net_kw), Budget(60)).schedule
    done = follow(made, {owner: asset.setpoint_kw for owner, asset in plan.assets.items()})
    assert cost_of(made, done) == pytest.approx(baseline.schedule.cost_eur)
    assert done.assets["home", "tank"].stored_kwh == pytest.approx(
        plan.assets["home", "tank"].stored_kwh, abs=1e-5
    )


def test_hourly_control_does_not_swing_the_chp_to_lose_heat_through_the_tank():
    made = plant(CHP, TANK | {"charge_efficiency": 0.998, "soc_start": 1})
    plan = reschedule(made, Commitments(made.horizon, np.full(24, np.nan)), Budget(60)).schedule
    assert plan.assets["home", "chp"].power_kw == pytest.approx(-2)
