import numpy as np
import pytest

from flexops.planning.real_time.energy_bids import Biddable, at_cost, in_hindsight
from flexops.planning.uncertainty import PremiumTier
from flexops.site.products import Reserve
from tests.sites import reserve

RESERVE, SPOT = Reserve.model_validate(reserve()), np.full(2, 0.05)


def headroom(*kw, taken=()):
    return Biddable(np.array(kw, float), np.zeros(len(kw)), taken)


@pytest.mark.parametrize(("direction", "prices"), [("up", [0.06, 0.15]), ("down", [0.04, -0.05])])
def test_each_step_asks_its_cost_over_the_reference_and_stops_at_the_headroom(direction, prices):
    steps = at_cost(direction, headroom(4.27), {0: [(0.01, 2), (0.1, 5)]}, SPOT, RESERVE)
    assert np.array(steps) == pytest.approx(np.array([prices, [2, 4.2]]).T)


def test_an_hours_bid_has_its_tightest_quarters_headroom_and_their_mean_cost():
    steps = at_cost("up", headroom(5, 3), {0: [(0.02, 5)], 1: [(0.04, 3)]}, SPOT, RESERVE)
    assert steps == [(pytest.approx(0.08), 3)]


def test_headroom_below_the_least_bid_is_not_bid():
    assert at_cost("up", headroom(0.9), {0: [(0.02, 5)]}, SPOT, RESERVE) == []


def test_many_prices_become_six_steps_and_none_is_sold_below_its_cost():
    supply = [(0.01 * kw**2, 1) for kw in range(1, 21)]
    steps = at_cost("up", headroom(20), {0: supply}, SPOT, RESERVE)
    assert (len(steps), steps[-1][1]) == (6, 20)
    assert [price for price, _ in steps] == pytest.approx([0.05 + 0.01 * kw**2 for _, kw in steps])


def test_hindsight_bids_what_it_wants_within_the_coming_price_and_the_rest_beyond_it():
    coming = PremiumTier("up", np.array([1.0]), np.array([0.2]))
    (wanted, rest) = in_hindsight("up", headroom(5, taken=[(coming, np.array([3.0]))]), [0], SPOT, RESERVE)
    assert (wanted[1], rest[1]) == (3, 5)
    assert 0.249 < wanted[0] <= 0.25 < 10 < rest[0]
