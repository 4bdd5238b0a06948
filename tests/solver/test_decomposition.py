"""The method for large sites, forced on one that the direct method solves exactly."""

import numpy as np
import pytest

from flexops.core.errors import InputError
from flexops.core.orders import Order
from flexops.model.model import Model
from flexops.planning.budget import Budget
from flexops.planning.commitments import Commitments
from flexops.planning.real_time.reschedule import reschedule
from tests.planning.day_ahead.test_curve import assert_balanced
from tests.sites import (
    at,
    baseline_of,
    battery,
    curve_of,
    fields,
    home,
    hourly,
    net_cost,
    problem,
    random_site,
    window,
)

pytestmark = pytest.mark.slow


def street(solver="highs", **first_home):
    """Homes of every kind and two tariffs, from several random sites."""
    site, series = random_site(0)
    members = []
    for seed in range(2, 14, 2):
        other, its_series = random_site(seed)
        series |= {f"{name}{seed}": values for name, values in its_series.items()}

        def renamed(fields, seed=seed, names=its_series):
            return {k: f"{v}{seed}" if isinstance(v, str) and v in names else v for k, v in fields.items()}

        members += [
            renamed(member)
            | {"id": f"{member['id']}{seed}", "assets": [renamed(a) for a in member["assets"]]}
            for member in other["members"]
        ]
    members[0] |= first_home
    flexibility = {"max_price": 0.3, "tolerance_kw": 4, "windows": [window(11, 14, "down")]}
    return problem(
        site | {"members": members, "flexibility": flexibility}, solver=solver, spike=hourly(h9=50), **series
    )


@pytest.fixture
def in_subproblems(monkeypatch):
    def switch():
        monkeypatch.setattr("flexops.model.model.DIRECT_UP_TO", 3)
        monkeypatch.setattr("flexops.model.model.CURVES_DIRECT_UP_TO", 3)
        monkeypatch.setattr("flexops.model.activation_case.DIRECT_UP_TO", 3)
        monkeypatch.setattr("flexops.solver.subproblems.Descent.MEMBERS_EACH", 8)
        monkeypatch.setattr("flexops.solver.subproblems.Decomposition.MEMBERS_EACH", 8)

    return switch


@pytest.mark.parametrize("solver", ["highs", "cbc"])
def test_subproblems_agree_with_one_program_and_their_bounds_hold(in_subproblems, solver):
    exact = baseline_of(street())
    exact_curve = curve_of(street(), baseline=exact)
    in_subproblems()
    made = street(solver)
    baseline, curve = baseline_of(made), curve_of(made, baseline=exact)

    assert baseline.solve.bound_eur - 1e-6 <= exact.solve.cost_eur <= baseline.solve.cost_eur + 1e-6
    assert baseline.solve.cost_eur == pytest.approx(exact.solve.cost_eur, rel=0.005)
    assert_balanced(made, baseline.schedule)
    scale = exact.solve.cost_eur + 0.3 * exact_curve.steps[-1].energy_kwh
    for price in np.linspace(0, 0.3, 31):
        loss = net_cost(curve, price) - net_cost(exact_curve, price)
        assert -exact_curve.error_eur - 1e-5 <= loss <= min(curve.error_eur + 1e-5, 0.005 * scale)
    for step in curve.steps:
        assert_balanced(made, step.schedule)
        change = step.schedule.net_kw - exact.schedule.net_kw
        assert 3 * change[11:14].min() >= step.energy_kwh - 1e-5
        assert np.abs(np.delete(change, range(11, 14))).max() <= 4 + 1e-5


@pytest.mark.parametrize(("cheap", "is_decomposed"), [(0.195, False), (0.15, True)])
def test_tariffs_that_reward_resale_bring_subproblems_sooner(monkeypatch, cheap, is_decomposed):
    monkeypatch.setattr("flexops.model.model.CURVES_DIRECT_UP_TO", 3)
    members = [home(battery(), id=f"h{i}", tariff={"buy": cheap if i < 2 else 0.2}) for i in range(6)]
    assert Model(problem(fields(*members, pool={"price": 0.1, "fee": 0.01}))).is_decomposed == is_decomposed


def test_subproblems_deliver_an_activation_at_the_cost_of_one_program(in_subproblems):
    made = street()
    net_kw = baseline_of(made).schedule.net_kw
    order = Order(
        product="reserve", direction="up", start=at(19), end=at(20), energy_kwh=5, price_eur_per_kwh=0
    )
    commitments = Commitments(made.horizon, net_kw, [order])
    exact = reschedule(made, commitments, Budget(60)).schedule
    in_subproblems()
    plan = reschedule(made, commitments, Budget(60)).schedule
    assert plan.net_kw[19] <= net_kw[19] - 5 + 1e-5
    assert plan.cost_eur == pytest.approx(exact.cost_eur, rel=0.005)


def test_a_member_without_a_plan_is_still_named(in_subproblems):
    in_subproblems()
    with pytest.raises(InputError, match="a2: contracted_kw is missed"):
        baseline_of(street(load_kw="spike"))
