"""Stretches of a series that cannot be believed, though each of its values could be."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from flexops.core.fields import Role
from flexops.core.time import MIDNIGHT, QUARTER, QUARTERS_A_DAY, Floats, Horizon
from flexops.site.currency import EUR
from flexops.site.daylight import Location, night
from flexops.site.series import SMALLEST_PV_KW, SeriesTraits
from flexops.sources.services.values import CET

Integers = NDArray[np.int64]
Marks = NDArray[np.bool_]
Rows = NDArray[np.intp]
UNPUBLISHED = "every price is zero, which is taken as not yet published"

_LIVELY_CHANGES = {Role.LOAD: 12, Role.TEMPERATURE: 12, Role.HEAT: 12, Role.PV: 6}
"""How often a day a sensor must change otherwise, for a day without change to be a fault."""
_REST, _SIX_HOURS, _EIGHT_HOURS, _MOST_OF_A_DAY = 12, 24, 32, 80
"""In quarter-hours, as are the other lengths."""
_NEW_NORMAL = 28 * QUARTERS_A_DAY
_HABIT = 2
"""A value at which a series has come to rest this often is its standby."""
_UNUSUAL = 2.5
"""A rest is that, if it is this many times as long as any before it."""
_NOISE_KW = 0.05
_FUSE_MARGIN = _STORAGE_MARGIN = 1.25
_UNSEEN_KWH = 1
"""What a meter at zero may lack of its load, beyond what its storage could give."""


@dataclass(frozen=True)
class Fault:
    """It shows only after a while, so each has the time from which the values known by then prove it."""

    series: str
    rows: slice
    cause: str
    """With the mend."""
    since: float
    """When it shows, in seconds since 1970."""
    until: float = math.inf
    """When it turns out to be sound after all."""
    is_stuck: bool = False
    """Plans take a stuck sensor for the truth after some weeks. Bills never do."""

    def holds(self, now: float) -> bool:
        return self.is_stuck or math.isinf(self.until) if math.isinf(now) else self.since <= now < self.until


@dataclass(frozen=True)
class Calendar:
    """Of a history's rows."""

    quarters: Horizon
    day: Integers
    """The local one, counted from 1970."""
    location: Location

    @cached_property
    def firsts(self) -> NDArray[np.intp]:
        return _runs(self.day.astype(float))[0]

    @property
    def night(self) -> NDArray[np.bool_]:
        return night(self.location, self.quarters)

    def over_the_day(self, values: NDArray[np.generic], how: np.ufunc = np.add) -> Floats:
        """In each row, that of its day."""
        return np.asarray(how.reduceat(values.astype(float), self.firsts)[self.day - self.day[0]])


@dataclass(frozen=True)
class Column:
    """One series, as the sources with one timing give it."""

    name: str
    traits: SeriesTraits
    values: Floats
    known_at: Integers
    calendar: Calendar
    is_measured: bool
    may_be_measured: bool
    """Or its source does not say."""
    expected_kw: Floats | None
    """For a meter: its member's load less its PV."""
    moved_before: bool
    """Whether it had another value before the first row."""
    per_eur: Floats | None = None
    """For a price that is written in the site's currency."""

    def faults(self) -> Iterator[Fault]:
        yield from self._failed_day_checks()
        if self.traits.role is Role.LOAD and not self.traits.is_part:
            yield from self._wrong_sign()
            yield from self._too_small()
            yield from self._beyond_the_fuse()
        if self.traits.role is Role.LOAD:
            yield from self._hourly_total()
        if (self.may_be_measured or self.traits.is_meter) and self.traits.role in _LIVELY_CHANGES:
            yield from self._standing_still()
        if self.traits.zero_is_unpublished:
            yield from self._unpublished()

    def _failed_day_checks(self) -> Iterator[Fault]:
        """Those of the suites that judge a value by its day."""
        for check in self.traits.day_checks:
            rate = self.per_eur if check.currency and self.per_eur is not None else np.ones(len(self.values))
            value = check.scale * self.values + check.add / rate
            measure = self._measure(check.column, value)
            for row, rows in self._days_with((measure < check.low) | (measure > check.high)):
                shown = {"value": value[row] * rate[row], check.column: measure[row] * rate[row]}
                cause = check.says.format(**shown, currency=check.currency.code if check.currency else EUR)
                fault = self._of_day(rows, cause.rstrip("."))
                if check.column == "day_median":
                    # The wrong unit may have begun on the day before.
                    began = np.flatnonzero(~(np.abs(value[: rows.start]) > check.high)).max(initial=-1) + 1
                    fault = replace(fault, rows=slice(began, rows.stop))
                yield fault

    def _measure(self, column: str, value: Floats) -> Floats:
        calendar = self.calendar
        if column == "day_median":
            days = (day[~np.isnan(day)] for day in np.split(np.abs(value), calendar.firsts[1:]))
            medians = np.array([np.median(day) if len(day) >= _SIX_HOURS else np.nan for day in days])
            return np.asarray(medians[calendar.day - calendar.day[0]])
        peak = calendar.over_the_day(np.abs(value), np.fmax)
        # A measured day may not have reached its noon yet.
        share = value / np.fmax(np.fmax.accumulate(peak) if self.is_measured else peak, SMALLEST_PV_KW)
        return np.asarray(share if column == "share_of_day_peak" else np.where(calendar.night, share, np.nan))

    def _wrong_sign(self) -> Iterator[Fault]:
        kw, mend = self.traits.sign * self.values, "if it counts consumption as negative, give it scale: -1"
        if not (feeds := kw < -_NOISE_KW).any():
            return
        if (expected := self.expected_kw) is not None:
            agreement = kw * expected * (np.abs(kw) > _NOISE_KW) * (np.abs(expected) > _NOISE_KW)
            cause = f"it runs against its load and PV; {mend}"
            yield from self._unbroken(agreement < 0, agreement < 0, agreement > 0, _EIGHT_HOURS, cause)
        if self.traits.draws_at_night:
            at_night = feeds & self.calendar.night & (expected is None or ~(expected < 0))
            yield from self._unbroken(
                feeds, at_night, kw > _NOISE_KW, _REST, f"it feeds in all night; {mend}"
            )

    def _too_small(self) -> Iterator[Fault]:
        if self.expected_kw is not None and not self.traits.storage_kwh:
            size, expected = np.abs(self.values), np.abs(self.expected_kw)
            is_tiny, cause = (
                (size > 0) & (200 * size < expected),
                "it is far below its load; if it is in MW, set unit: MW",
            )
            yield from self._unbroken(is_tiny, is_tiny, 200 * size > expected, _EIGHT_HOURS, cause)

    def _hourly_total(self) -> Iterator[Fault]:
        """A counter that starts again each hour, which no hourly mean shows."""
        change = np.diff(self.values, prepend=np.nan)
        fits = np.where(np.arange(len(change)) % 4, change > 0, change < 0)
        cause = "it rises through each hour and starts again, as a running total does; set counter: true"
        yield from self._unbroken(fits, fits, ~fits, _EIGHT_HOURS, cause)

    def _unbroken(
        self, suspect: Marks, evidence: Marks, sound: Marks, least: int, cause: str
    ) -> Iterator[Fault]:
        """Each stretch of suspect rows that no sound one breaks, if it has `least` rows of evidence."""
        stretch = sound.cumsum()
        for number in np.flatnonzero(np.bincount(stretch, evidence) >= least):
            rows, proof = (np.flatnonzero(marks & (stretch == number)) for marks in (suspect, evidence))
            yield Fault(self.name, slice(rows[0], rows[-1] + 1), cause, self.known_at[proof[least - 1]])

    def _beyond_the_fuse(self) -> Iterator[Fault]:
        """No plan can be made for such a load, and no connection bears it for long."""
        if (is_beyond := self.values > _FUSE_MARGIN * self.traits.contracted).any():
            for _, rows in self._days_with(self.calendar.over_the_day(is_beyond) > _REST):
                yield self._of_day(rows, "it is far beyond contracted_kw for hours; check that, and its unit")

    def _standing_still(self) -> Iterator[Fault]:
        rows = np.flatnonzero(~np.isnan(self.values))
        own, known = self.traits.sign * self.values[rows], np.maximum.accumulate(self.known_at[rows])
        firsts, stops = _runs(own)
        lengths, is_sound = stops - firsts, np.ones(len(firsts), bool)
        for i in np.flatnonzero(lengths >= (_SIX_HOURS if self.traits.role is Role.LOAD else QUARTERS_A_DAY)):
            first, rest = int(firsts[i]), rows[firsts[i] : stops[i]]
            alike = np.flatnonzero(
                (lengths[:i] >= _REST) & (firsts[:i] > 0) & (own[firsts[:i]] == own[first])
            )
            is_habit = self._is_habit(rest, [(rows[firsts[k] : stops[k]], is_sound[k]) for k in alike])
            longest = int(lengths[:i][is_sound[:i]].max(initial=0)) if first >= QUARTERS_A_DAY else 0
            if (needed := self._proof(own, rest, first, longest, is_habit)) is None:
                continue
            since, is_sound[i] = known[needed - 1], False
            until = known[first + _NEW_NORMAL - 1] if lengths[i] >= _NEW_NORMAL and first else math.inf
            until = since if len(firsts) == 1 and self.moved_before else until
            cause = f"it has not moved from {self.values[rest[0]]:g}; check the sensor"
            yield Fault(self.name, slice(rest[0], rest[-1] + 1), cause, since, until, is_stuck=True)

    def _is_habit(self, rest: Rows, earlier: Sequence[tuple[Rows, bool]]) -> bool:
        """By the earlier rests at its value, each with whether it was believed."""
        if self.values[rest[0]] != 0 or len(earlier) < _HABIT:
            return len(earlier) >= _HABIT
        # An outage reads as zero too, but keeps no hours.
        usual = [
            one
            for one, is_sound in earlier
            if is_sound or (one[0] - rest[0] + _REST) % QUARTERS_A_DAY <= 2 * _REST
        ]
        # What is off at night may be off for days. What only the sun brings to zero may not.
        is_like = (len(rest) <= _UNUSUAL * len(one) or self.calendar.night[one].any() for one in usual)
        return bool(sum(is_like) >= _HABIT)

    def _proof(self, own: Floats, rest: Rows, first: int, longest: int, is_habit: bool) -> int | None:
        """How many values show that this rest is a fault, if it is one. `longest` is of earlier rests."""
        traits, value, day = self.traits, own[first], QUARTERS_A_DAY
        if value == 0 and traits.is_load_measured and self.expected_kw is not None:
            taken_kwh = np.nancumsum(self.expected_kw[rest]) / 4
            drained_kwh = taken_kwh - np.minimum.accumulate(taken_kwh.clip(max=0))
            beyond = np.flatnonzero(drained_kwh > _STORAGE_MARGIN * traits.storage_kwh + _UNSEEN_KWH)
            return first + max(int(beyond[0]) + 1, _SIX_HOURS) if len(beyond) else None
        if value == 0 and traits.storage_kwh:
            return None
        unusual = max(math.ceil(_UNUSUAL * longest), _SIX_HOURS if traits.role is Role.LOAD else day)
        is_lively = traits.role is Role.LOAD and 0 < longest < _SIX_HOURS and not is_habit
        if (
            is_lively
            and len(rest) >= unusual
            and (value or not traits.has_sun or self.calendar.night[rest[:unusual]].any())
        ):
            return first + unusual
        if len(rest) < day:
            return None
        if traits.role is Role.PV and abs(value) < _NOISE_KW:
            month = self.calendar.quarters.starts[rest[0]].month
            is_dead = len(rest) >= (unusual := unusual if longest else 3 * day)
            return first + unusual if is_dead and not self.calendar.location.may_snow(month) else None
        if self.expected_kw is not None and _is_stuck(
            value, np.nan_to_num(self.expected_kw[rest[:day]]), traits.role
        ):
            return first + day
        if len(rest) == len(own):
            return day if self.moved_before and traits.role is Role.LOAD else None
        # A file may start before its sensor did.
        other = slice(start := first - day if first >= day else first + len(rest), start + day)
        is_stuck = (
            other.stop <= len(own)
            and not is_habit
            and _is_stuck(value, own[other], traits.role, traits.has_sun)
        )
        return max(first + day, other.stop) if is_stuck else None

    def _unpublished(self) -> Iterator[Fault]:
        """Zeros for 24 hours on end, or for all that is known of a market's day."""
        prices, cause = self.values, f"{UNPUBLISHED}; fetch the prices again"
        if np.count_nonzero(prices == 0) < _MOST_OF_A_DAY:
            return
        for first, stop in zip(*_runs(prices), strict=True):
            if prices[first] != 0 or stop - first < _MOST_OF_A_DAY:
                continue
            rows, known = slice(first, stop), np.maximum.accumulate(self.known_at[first:stop])
            edges = [self.calendar.quarters.start + int(row) * QUARTER for row in (first, stop)]
            if _is_midnight_cet(edges[0]) or edges[0].astimezone(UTC).time() == MIDNIGHT:
                # The market's day has 23 hours once a year.
                is_whole = stop - first >= QUARTERS_A_DAY or all(map(_is_midnight_cet, edges))
                goes_on = not is_whole and stop < len(prices) and not np.isnan(prices[stop])
                until = self.known_at[stop] if goes_on else math.inf
                yield Fault(self.name, rows, cause, known[_MOST_OF_A_DAY - 1], until)
            elif stop - first >= QUARTERS_A_DAY:
                yield Fault(self.name, rows, cause, known[QUARTERS_A_DAY - 1])

    def _days_with(self, marks: NDArray[np.bool_]) -> Iterator[tuple[int, slice]]:
        """The first marked row of each day that has one, and that day's rows."""
        day, marked = self.calendar.day, np.flatnonzero(marks & ~np.isnan(self.values))
        for row in marked[np.unique(day[marked], return_index=True)[1]]:
            yield int(row), slice(*np.searchsorted(day, [day[row], day[row] + 1]))

    def _of_day(self, rows: slice, cause: str) -> Fault:
        return Fault(self.name, rows, cause, self.known_at[rows][~np.isnan(self.values[rows])].max())


def _is_stuck(value: float, other_day: Floats, role: Role | None, has_sun: bool = False) -> bool:
    if role is Role.LOAD and value == 0:
        return bool(np.mean(other_day != 0) >= (0.4 if has_sun else 0.9))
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
