"""Cars: the probability of being plugged in, by a two-state Markov chain, and the usual driving.

Each rate is a smoothed mean by time of day, in which weekdays and weekends count little for each other.
A regular driver's rates are left sharp, if leave-one-day-out cross-validation shows that this is much better.
"""

import math
from functools import lru_cache

import numpy as np

from flexops.core.time import QUARTERS_A_DAY, Floats
from flexops.forecast.faults import Integers

_WEEK = 7 * QUARTERS_A_DAY
_MEMORY = 0.95
"""What a day weighs against the day after it."""
_BELL = np.exp(-((np.arange(-6, 7) / 2) ** 2) / 2)
"""Smooths with a standard deviation of half an hour."""
_IS_WEEKEND = np.isin(np.arange(7), (2, 3))  # 1970 began on a Thursday.
_SAME_KIND = 1.0 * np.equal.outer(_IS_WEEKEND, _IS_WEEKEND)
_LIKENESSES = (np.maximum(_SAME_KIND, 0.2), _SAME_KIND, np.eye(7))
"""What each weekday may count for each other. Ties go to the first."""
_REGULAR = 0.5
"""The share of the error that sharp rates may leave. If they only just won, they would be overconfident."""


def plugged_in(seen: Floats, clock: Integers, target: slice) -> Floats:
    """The probability in each target row, given the latest known row before it. NaN if none is known."""
    known = np.flatnonzero(~np.isnan(seen))
    if not len(known):
        return seen[target]
    leaving, arriving = _transitions(*_whole_days(seen, clock))
    earlier = known[known <= target.start]
    first = earlier[-1] if len(earlier) else target.start
    share = float(seen[first if len(earlier) else known[0]])
    slots = clock[first + 1 : target.stop] % _WEEK
    shares = [share]
    for given, leaves, arrives in zip(
        seen[first + 1 : target.stop].tolist(), leaving[slots].tolist(), arriving[slots].tolist(), strict=True
    ):
        share = share * (1 - leaves) + (1 - share) * arrives if math.isnan(given) else given
        shares.append(share)
    return np.array(shares[target.start - first :]).round(4)


def usual_driving(seen: Floats, clock: Integers, target: slice) -> Floats:
    """The mean power in each target row. NaN if no row is known."""
    if np.isnan(seen).all():
        return seen[target]
    return _driving(*_whole_days(seen, clock))[clock[target] % _WEEK].round(4)


def _whole_days(seen: Floats, clock: Integers) -> tuple[bytes, int]:
    """The days to learn from, and the first one's number. They change once a day, so rates can be kept."""
    known = clock[~np.isnan(seen)]
    first, end = -(-known.min() // QUARTERS_A_DAY), (known.max() + 1) // QUARTERS_A_DAY
    if end - first < 7:
        # A short record has no hour to spare.
        first, end = known.min() // QUARTERS_A_DAY, known.max() // QUARTERS_A_DAY + 1
    days = np.full((end - first) * QUARTERS_A_DAY, np.nan)
    place = clock - first * QUARTERS_A_DAY
    inside = (place >= 0) & (place < len(days))
    days[place[inside]] = seen[inside]
    return days.tobytes(), int(first)


@lru_cache(maxsize=512)
def _transitions(days: bytes, first_day: int) -> tuple[Floats, Floats]:
    """For each quarter-hour of the week: the chance that a car that was there has left, and the reverse."""
    now = np.frombuffer(days)
    before = np.concatenate([[np.nan], now[:-1]])
    return (
        _weekly_rate((before - now).clip(0), before, first_day),
        _weekly_rate((now - before).clip(0), 1 - before, first_day),
    )


@lru_cache(maxsize=512)
def _driving(days: bytes, first_day: int) -> Floats:
    power_kw = np.frombuffer(days)
    return _weekly_rate(power_kw, np.ones(len(power_kw)), first_day)


def _weekly_rate(events: Floats, exposure: Floats, first_day: int) -> Floats:
    """Events over exposure in each quarter-hour of the week; 0 where there was never any exposure."""
    observed = np.where(np.isnan(events), 0, [events, exposure]).reshape(2, -1, QUARTERS_A_DAY)
    count = observed.shape[1]
    weekday, weight = (first_day + np.arange(count)) % 7, _MEMORY ** np.arange(count, 0, -1)
    smoothed = np.sum([share * np.roll(observed, i - len(_BELL) // 2, 2) for i, share in enumerate(_BELL)], 0)

    def squared_error(likeness: Floats, days: Floats) -> float:
        """Of each day's events, by the rate of the other days."""
        others = likeness[np.ix_(weekday, weekday)] * weight * (1 - np.eye(count))
        return float(weight @ ((observed[0] - _ratio(others @ days) * observed[1]) ** 2).sum(1))

    likeness, days = _LIKENESSES[0], smoothed
    errors = [squared_error(sharp, observed) for sharp in _LIKENESSES]
    if min(errors) <= _REGULAR * squared_error(likeness, days):
        likeness, days = _LIKENESSES[np.argmin(np.round(errors, 9))], observed
    return _ratio((likeness[:, weekday] * weight) @ days).ravel()


def _ratio(sums: Floats) -> Floats:
    return np.asarray(sums[0] / np.where(sums[1] > 0, sums[1], np.inf))
