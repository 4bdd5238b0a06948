"""Stretches in which a series stands still and cannot be believed: a stuck sensor, or unpublished prices.

That shows only after a while, so each has the time from which the values known by then prove it.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np
from numpy.typing import NDArray

from flexops.core.fields import Role
from flexops.core.time import MIDNIGHT, QUARTER, Floats
from flexops.site.series import SeriesTraits
from flexops.sources.services.values import CET

_DAY = 96
"""In quarter-hours, as are the other lengths."""
_LIVELY_CHANGES = {Role.LOAD: 12, Role.TEMPERATURE: 12, Role.HEAT: 12, Role.PV: 6}
"""How often a day a sensor must change otherwise, for a day without change to be a fault."""
_REST = 12
_HABIT = 2
"""A value at which a series has come to rest this often is its standby."""
_NEW_NORMAL = 28 * _DAY
_MOST_OF_A_DAY = 80


@dataclass(frozen=True)
class Stall:
    series: str
    rows: slice
    since: float
    """When it shows, in seconds since 1970."""
    until: float = math.inf
    """When it turns out to be sound after all."""
    on_record: bool = False
    """Hindsight takes it as read: a house may truly be switched off, and is not billed on a guess."""

    def holds(self, now: float) -> bool:
        if math.isinf(now):
            return math.isinf(self.until) and not self.on_record
        return self.since <= now < self.until


def stuck_sensors(
    values: Floats, known_at: NDArray[np.int64], traits: Sequence[tuple[str, SeriesTraits]]
) -> Iterator[Stall]:
    """Measurements that stay the same for a day, although they move on other days."""
    # Every such day holds a whole half of one, and looking for those is quick.
    halves = values[: len(values) // (_DAY // 2) * (_DAY // 2)].reshape(-1, _DAY // 2, len(traits))
    for column in np.flatnonzero((np.fmax.reduce(halves, 1) == np.fmin.reduce(halves, 1)).any(0)):
        name, trait = traits[int(column)]
        if trait.role not in _LIVELY_CHANGES:
            continue
        rows = np.flatnonzero(~np.isnan(values[:, column]))
        own, known = trait.sign * values[rows, column], np.maximum.accumulate(known_at[rows, column])
        firsts, stops = _runs(own)
        rests = firsts[(stops - firsts >= _REST) & (firsts > 0)]
        for first, stop in zip(firsts[stops - firsts >= _DAY], stops[stops - firsts >= _DAY], strict=True):
            # A file may start before its sensor did.
            other = slice(first - _DAY, first) if first >= _DAY else slice(stop, stop + _DAY)
            is_habit = (own[rests[rests < first]] == own[first]).sum() >= _HABIT
            if other.stop > len(own) or is_habit or not _is_stuck(own[first], own[other], trait.role):
                continue
            yield Stall(
                name,
                slice(rows[first], rows[stop - 1] + 1),
                since=known[max(first + _DAY, other.stop) - 1],
                until=known[first + _NEW_NORMAL - 1] if stop - first >= _NEW_NORMAL and first else math.inf,
                on_record=True,
            )


def unpublished_prices(
    name: str, prices: Floats, known_at: NDArray[np.int64], start: datetime
) -> Iterator[Stall]:
    """Zeros for 24 hours on end, or for all that is known of a market's day. Row 0 is at `start`."""
    if np.count_nonzero(prices == 0) < _MOST_OF_A_DAY:
        return
    for first, stop in zip(*_runs(prices), strict=True):
        if prices[first] != 0 or stop - first < _MOST_OF_A_DAY:
            continue
        rows, known = slice(first, stop), np.maximum.accumulate(known_at[first:stop])
        edges = [start + int(row) * QUARTER for row in (first, stop)]
        if _is_midnight_cet(edges[0]) or edges[0].astimezone(UTC).time() == MIDNIGHT:
            # The market's day has 23 hours once a year.
            is_whole = stop - first >= _DAY or all(map(_is_midnight_cet, edges))
            goes_on = not is_whole and stop < len(prices) and not np.isnan(prices[stop])
            yield Stall(name, rows, known[_MOST_OF_A_DAY - 1], known_at[stop] if goes_on else math.inf)
        elif stop - first >= _DAY:
            yield Stall(name, rows, known[_DAY - 1])


def _is_stuck(value: float, other_day: Floats, role: Role | None) -> bool:
    if role is Role.LOAD and value == 0:
        return bool(np.mean(other_day != 0) >= 0.9)
    # Panels under snow and a house in summer rest at their lowest.
    if role in (Role.PV, Role.HEAT) and value <= other_day.min() + 0.05 * np.ptp(other_day):
        return False
    return role is not None and int(np.count_nonzero(np.diff(other_day))) >= _LIVELY_CHANGES[role]


def _runs(values: Floats) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Where each run of equal values starts and stops."""
    changes = np.flatnonzero(np.abs(np.diff(np.nan_to_num(values, nan=1e300))) > 1e-9) + 1
    return np.append(0, changes), np.append(changes, len(values))


def _is_midnight_cet(at: datetime) -> bool:
    return at.astimezone(CET).time() == MIDNIGHT
