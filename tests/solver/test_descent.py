"""The method for large fleets that sell reserve, forced on one that the direct method solves exactly."""

from dataclasses import replace

import numpy as np
import pytest

from flexops.core.orders import Order
from flexops.planning.budget import Budget
from flexops.planning.commitments import Bidding, Commitments
from flexops.planning.day_ahead.window import CurveSales
from flexops.planning.real_time.reschedule import reschedule
from flexops.planning.reserve.firm import plan_firm
from flexops.planning.uncertainty import Uncertainty
from flexops.site.products import Flexibility, Reserve
from tests.sites import at, baseline_of, battery, reserve
from tests.solver.test_decomposition import street

pytestmark = pytest.mark.slow

SHARED_BATTERY = {
    "contracted_kw": 100,
    "assets": [battery(capacity_kwh=200, power_kw=80, wear_eur_per_kwh=0.02)],
}


def fleet(solver="highs", **first_home):
    made = street(solver, **first_home)
    sold = {"reserve": Reserve(**reserve(capacity_price=0.02)), "flexibility": Flexibility()}
    return replace(made, site=made.site.model_copy(update=sold))


@pytest.fixture
def in_subproblems(monkeypatch):
    def switch():
        monkeypatch.setattr("flexops.model.activation_case.CASES_DIRECT_UP_TO", 0)
        monkeypatch.setattr("flexops.solver.subproblems.Descent.MEMBERS_EACH", 6)

    return switch


def offered(made, baseline):
    return plan_firm(made, baseline, CurveSales({}, []), Uncertainty(), Budget(120))


@pytest.mark.parametrize("first_home", [{}, SHARED_BATTERY])
def test_the_offer_earns_within_a_per_cent_of_one_programs(in_subproblems, first_home):
    baseline = baseline_of(made := fleet(**first_home)).schedule
    exact = offered(made, baseline)
    in_subproblems()
    found = offered(made, baseline)
    income = 0.02 * sum(kw.sum() for kw in exact.kw.values())
    assert found.solves[-1].status == "unproven"
    assert found.solves[-1].cost_eur - exact.solves[-1].cost_eur <= 0.01 * income


@pytest.mark.parametrize(("solver", "first_home"), [("highs", {}), ("highs", SHARED_BATTERY), ("cbc", {})])
def test_an_hourly_plan_delivers_keeps_its_award_and_prices_its_headroom(in_subproblems, solver, first_home):
    baseline = baseline_of(made := fleet(**first_home)).schedule
    kw = 0.8 * offered(made, baseline).kw["up"][1]

    def order(hour, kwh):
        span = {"start": at(hour), "end": at(hour + 1)}
        return Order(product="reserve", direction="up", energy_kwh=kwh, price_eur_per_kwh=0.02, **span)

    bidding = Bidding(at(1), at(1), dict.fromkeys(("up", "down"), np.zeros(24)))
    commitments = Commitments(made.horizon, baseline.net_kw, [order(0, kw / 2)], [order(1, kw)], bidding)
    exact = reschedule(made, commitments, Budget(120))
    in_subproblems()
    found = reschedule(fleet(solver, **first_home), commitments, Budget(120))

    assert kw > 5 and found.solves[0].status == "unproven"
    assert found.schedule.net_kw[0] == pytest.approx(baseline.net_kw[0] - kw / 2, abs=0.001 * kw / 2)
    assert found.biddable["up"].headroom_kw[1] == pytest.approx(kw, rel=0.001)
    assert found.schedule.cost_eur == pytest.approx(exact.schedule.cost_eur, rel=0.01)
    marginal_value = [
        np.mean([own["stored_kwh"][1] for own in plan.headroom.marginal_value["up"].values()])
        for plan in (found, exact)
    ]
    assert marginal_value[0] == pytest.approx(marginal_value[1], rel=0.1)
