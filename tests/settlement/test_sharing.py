import numpy as np
import pytest

from flexops.settlement.sharing import gain_weights, made_good, whole_cents


@pytest.mark.parametrize(
    ("income", "helped", "shares"),
    [(3, [5, -1], [2.5, 0.5]), (3, [3, 1], [2.25, 0.75]), (3, [0, 0], [2, 1]), (0.4, [5, 0], [0.7, -0.3])],
)
def test_costs_are_made_good_then_half_a_gain_follows_help_and_a_loss_falls_equally(income, helped, shares):
    weights = gain_weights(income - 1, np.array(helped), np.full(2, 0.5))
    assert [1, 0] + (income - 1) * weights == pytest.approx(shares)


@pytest.mark.parametrize(
    ("gains", "credits"),
    [
        ([3, 1, -2, 0], [-1.5, -0.5, 2, 0]),
        ([1, -1, -3], [-1, 0.25, 0.75]),
        ([1, 2], [0, 0]),
        ([-1, 0], [0, 0]),
    ],
)
def test_those_who_gain_cover_the_losses_in_proportion_and_as_far_as_they_can(gains, credits):
    assert made_good(np.array(gains, float)) == pytest.approx(credits)


@pytest.mark.parametrize(
    ("eur", "most", "cents"),
    [
        ([1 / 3] * 3, None, [34, 33, 33]),
        ([0.104, 0.207, -0.051], None, [10, 21, -5]),
        ([0.29, 0.57], [0.29, 0.57], [29, 57]),
        ([0.109, 0.109, 0.102], [0.109, 0.109, 0.2], [10, 10, 12]),
        ([0.109, 0.109, 0.102], [0.109, 0.109, 0.11], [11, 11, 10]),
    ],
)
def test_cents_go_to_the_largest_remainders_that_can_bear_them(eur, most, cents):
    assert whole_cents(np.array(eur), most and np.floor(100 * np.array(most) + 1e-9)).tolist() == cents


def test_cents_add_up_and_a_gain_of_a_cent_each_leaves_no_loser():
    rng = np.random.default_rng(0)
    for size in rng.integers(1, 60, 200):
        eur = rng.normal(0, 5, size)
        most = eur + 0.01 * size * rng.dirichlet(np.full(size, 0.1))
        plain, capped = whole_cents(eur), whole_cents(eur, np.floor(100 * most))
        assert plain.sum() == capped.sum() == round(100 * eur.sum())
        assert (np.abs(plain - 100 * eur) < 1).all()
        assert (capped <= 100 * most + 1e-6).all()
