"""What a plan cannot know, and allows for: activations, forecast errors, and cars that may be away.

How often the system pays which premium is learned from past prices. Each direction's premiums are split into
tiers at their mean, and any upper tier again at its own. Premiums have a long tail, so two such tiers tell
the usual from the rare well enough to plan with.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from flexops.core.direction import SIGNS, ByDirection, Direction
from flexops.core.time import QUARTERS_A_DAY, Floats
from flexops.model.problem import Owner

PAST_DAYS = 28
_SMOOTHING_QUARTERS = 6
_APART = np.abs(np.subtract.outer(np.arange(QUARTERS_A_DAY), np.arange(QUARTERS_A_DAY)))
_SMOOTHING = np.exp(-0.5 * (np.minimum(_APART, QUARTERS_A_DAY - _APART) / _SMOOTHING_QUARTERS) ** 2)
_REMEMBERED_QUARTERS = 12
# An estimate for one time of day, or after one kind of quarter-hour, starts as this many ordinary cases.
_PRIOR_CASES = 20
_UNKNOWN, _IDLE = -2, -1


@dataclass(frozen=True)
class PremiumTier:
    """The activations in one direction whose premiums are alike."""

    direction: Direction
    chance: Floats
    """In each period."""
    premium: Floats
    """Their mean in each period, in EUR/kWh."""

    def over(self, count: int) -> "PremiumTier":
        """In periods that are this many times as long."""
        chance, income = (
            a.reshape(-1, count).mean(axis=1) for a in (self.chance, self.chance * self.premium)
        )
        return PremiumTier(self.direction, chance, income / chance.clip(min=1e-12))


@dataclass(frozen=True)
class Balancing:
    """What the system did in each of some quarter-hours; NaN where that is not known."""

    need: Floats
    """1 up, -1 down, 0 nothing."""
    premium: ByDirection

    @classmethod
    def of(cls, need: Floats, reference: Floats, up: Floats, down: Floats) -> "Balancing":
        return cls(need, {"up": up - reference, "down": reference - down})

    def in_tiers(self, most: int) -> tuple[list[Direction], NDArray[np.intp], Floats]:
        """Each tier's direction, and each quarter-hour's tier and premium."""
        known = np.isfinite(self.need + self.premium["up"] + self.premium["down"])
        tier, paid = np.where(known, _IDLE, _UNKNOWN), np.zeros(len(known))
        directions: list[Direction] = []
        for direction, sign in SIGNS.items():
            premium = self.premium[direction]
            rest = known & (self.need == -sign) & (premium >= 0)
            for _ in range(most):
                if rest.any():
                    tier[rest], paid[rest] = len(directions), premium[rest]
                    directions.append(direction)
                    rest &= premium > premium[rest].mean() + 1e-9
        return directions, tier, paid


def foreseen(coming: Balancing, tiers: int) -> list[PremiumTier]:
    """With hindsight, each chance is 0 or 1."""
    directions, tier, paid = coming.in_tiers(tiers)
    return [PremiumTier(direction, 1.0 * (tier == k), paid) for k, direction in enumerate(directions)]


def learned(past: Balancing, quarters: int, tiers: int) -> list[PremiumTier]:
    """For the quarter-hours after whole days of `past`: by the time of day, and by the last one known."""
    directions, tier, paid = past.in_tiers(tiers)
    if not directions:
        return []
    known = tier != _UNKNOWN
    slots, seen = np.arange(quarters) % QUARTERS_A_DAY, _by_time_of_day(known)
    chances, premiums = [], []
    for k in range(len(directions)):
        inside = tier == k
        usual, cases = inside.sum() / known.sum(), _by_time_of_day(inside)
        chance = _shrunk(cases, seen, usual)[slots]
        chances.append(chance * _persistence(tier, inside, usual, quarters))
        premiums.append(_shrunk(_by_time_of_day(paid * inside), cases, paid[inside].mean())[slots])
    total = np.sum(chances, axis=0).clip(min=1)
    return [PremiumTier(d, c / total, p) for d, c, p in zip(directions, chances, premiums, strict=True)]


def _by_time_of_day(values: Floats | NDArray[np.bool_]) -> Floats:
    """Sums for each quarter-hour of the day, in which its neighbours count too."""
    return np.asarray(_SMOOTHING @ values.reshape(-1, QUARTERS_A_DAY).sum(axis=0))


def _shrunk(total: Floats, cases: Floats, usual: float) -> Floats:
    return (total + _PRIOR_CASES * usual) / (cases + _PRIOR_CASES)


def _persistence(tier: NDArray[np.intp], inside: NDArray[np.bool_], usual: float, quarters: int) -> Floats:
    """How many times likelier than usual a tier has been, so long after one like the last that is known."""
    last = int(np.flatnonzero(tier != _UNKNOWN)[-1])
    alike, factors = np.flatnonzero(tier == tier[last]), np.ones(quarters)
    for t, lag in enumerate(range(len(tier) - last, _REMEMBERED_QUARTERS + 1)[:quarters]):
        later = alike[alike + lag <= last] + lag
        factors[t] = _shrunk(inside[later].sum(), (tier[later] != _UNKNOWN).sum(), usual) / usual
    return factors


@dataclass(frozen=True)
class Uncertainty:
    """Each array is by period of the horizon."""

    margin_kw: ByDirection = field(default_factory=dict)
    """The headroom that is kept each way for forecast errors."""
    unavailable_share: Mapping[Owner, Floats] = field(default_factory=dict)
    """The share of a car's power that cannot be counted on, since it may be away."""
    unreliable: frozenset[Owner] = frozenset()
    """The assets whose state is not known well enough to sell from."""
    tiers: Sequence[PremiumTier] = ()
    """The activations to be expected."""
    is_foreseen: bool = False
    """Whether they are sure to come, as in hindsight."""
    imbalance_price: float = 0
    """The usual size of the imbalance price's distance from the reference price."""
