from dataclasses import replace

import numpy as np
import pytest

from benchmarks.lead_time import closed_loop
from flexops.planning.lead_time import Study, roll, sweep
from flexops.site.inputs import Inputs
from tests.sites import at, battery, fields, home, problem


@pytest.fixture(scope="module")
def study():
    """An empty battery behind a tight connection, at one price."""
    store = battery(soc_start=0, charge_efficiency=0.8, wear_eur_per_kwh=0.03)
    made = problem(fields(home(store, load_kw=8, contracted_kw=10), control={"horizon_hours": 6}))
    made = replace(made, inputs=Inputs(replace(made.horizon, end=at(18)), {}))
    return Study(made, at(4), roll(made, at(12)))


def test_a_request_needs_the_notice_that_charging_takes_and_costs_its_losses(study):
    cells = list(sweep(study, range(5), 1, [1.5, 3, 4.5, 6]))
    shortest = {
        kw: [c.lead_h for c in cells if c.power_kw == kw and c.cost_eur_per_kwh is not None][:1]
        for kw in (1.5, 3, 4.5, 6)
    }
    # Each hour of notice stores 1.6 kWh, since the connection leaves 2 kW. The battery gives 5 kW at most.
    assert shortest == {1.5: [1], 3: [2], 4.5: [3], 6: []}
    costs = [cell.cost_eur_per_kwh for cell in cells if cell.cost_eur_per_kwh is not None]
    assert costs == pytest.approx(np.full(9, 0.2 / 0.8 - 0.2 + 0.03), abs=1e-5)
    assert sum(cell.solved for cell in cells) <= len(cells) / 2


@pytest.mark.parametrize(("lead_h", "power_kw"), [(0, -2), (1, 3), (3, 3)])
def test_one_solve_agrees_with_rolling_control_rebound_included(study, lead_h, power_kw):
    (cell,) = sweep(study, [lead_h], 1, [power_kw])
    rolled = closed_loop(study, lead_h, 1, power_kw).cost_eur_per_kwh
    assert cell.cost_eur_per_kwh == (None if rolled is None else pytest.approx(rolled, abs=1e-4))
