import numpy as np
import pytest

from flexops.planning.uncertainty import Balancing, PremiumTier, foreseen, learned

DAYS = 28


def balancing(need, premium):
    need, reference = np.asarray(need, float), np.full(len(need), 0.05)
    return Balancing.of(need, reference, reference + premium, reference - np.asarray(premium))


def test_premiums_are_split_at_their_mean_and_a_loss_is_no_activation():
    tiers = foreseen(balancing([1, 1, 1, -1, 0, 1], [0.01, 0.02, 0.3, 0.04, 0.5, -0.01]), 2)
    assert sorted((tier.direction, np.flatnonzero(tier.chance).tolist()) for tier in tiers) == [
        ("down", [3]),
        ("up", [0, 1]),
        ("up", [2]),
    ]


def test_independent_quarter_hours_give_their_own_frequencies():
    need = np.random.default_rng(0).choice([1, -1, 0], DAYS * 96, p=[0.3, 0.6, 0.1])
    tiers = {tier.direction: tier for tier in learned(balancing(need, 0.02), 96, 2)}
    assert tiers["up"].chance == pytest.approx(0.3, abs=0.07)
    assert tiers["down"].chance == pytest.approx(0.6, abs=0.07)
    assert tiers["up"].premium == pytest.approx(0.02)


def test_the_chance_follows_the_time_of_day():
    evenings = np.tile(np.arange(96) // 24 == 3, DAYS)
    (tier,) = learned(balancing(evenings, 0.1), 96, 2)
    assert tier.chance[84] > 0.9
    assert tier.chance[36] < 0.05


def test_a_long_run_is_expected_to_go_on_for_a_while():
    need = np.random.default_rng(1).choice([1, -1], DAYS * 96 // 16).repeat(16)
    need[-4:] = 1
    up = next(tier for tier in learned(balancing(need, 0.1), 96, 2) if tier.direction == "up")
    assert up.chance[0] > 0.85
    assert up.chance[16:].mean() == pytest.approx(0.5, abs=0.1)


def test_nothing_is_expected_without_a_past():
    assert learned(balancing(np.full(DAYS * 96, np.nan), 0.1), 96, 2) == []


def test_a_longer_period_keeps_the_expected_income():
    tier = PremiumTier("up", np.array([0.1, 0.3]), np.array([1.0, 0.2])).over(2)
    assert (tier.chance[0], tier.premium[0]) == pytest.approx((0.2, 0.4))
