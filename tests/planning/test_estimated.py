from dataclasses import replace

import numpy as np
import pytest

from flexops.planning.budget import Budget
from flexops.planning.day_ahead.window import CurveSales
from flexops.planning.reserve.expected import expected_offer
from flexops.planning.reserve.firm import plan_firm
from flexops.planning.uncertainty import Uncertainty
from tests.sites import baseline_of, battery, car, fields, home, hourly, problem, pv, reserve

SOUND = home(battery(), id="sound")
OFFERED = reserve(capacity_price=0.5)


def firm(made):
    offer = plan_firm(made, baseline_of(made).schedule, CurveSales({}, []), Uncertainty(), Budget(60))
    return sum(kw.sum() for kw in offer.kw.values())


def expected(made):
    return np.sum(list(expected_offer(made, Budget(60)).values()))


@pytest.mark.parametrize("offered_kwh", [firm, expected])
@pytest.mark.parametrize("assets", [[battery(), car()], [pv(3)]])
@pytest.mark.slow
def test_an_estimated_member_adds_nothing_to_the_reserve(offered_kwh, assets):
    alone = offered_kwh(problem(fields(SOUND, reserve=OFFERED)))
    both = problem(fields(SOUND, home(*assets), reserve=OFFERED))
    assert offered_kwh(both) > 1.1 * alone > 0
    assert offered_kwh(replace(both, estimated=frozenset({"home"}))) == pytest.approx(alone, rel=0.02)


def test_an_estimate_that_its_member_cannot_meet_is_a_shortfall_and_does_not_stop_the_plan():
    made = problem(fields(home(heat_demand_kw="heat")), heat=hourly(h7=3))
    shortfalls = baseline_of(replace(made, estimated=frozenset({"home"}))).schedule.shortfalls
    assert [(s.field, s.amount.sum()) for s in shortfalls] == [("heat_demand_kw", pytest.approx(3, abs=1e-3))]
