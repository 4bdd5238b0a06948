"""Local clock times as periods in UTC, and what time it is for a run."""

from bisect import bisect_right
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from functools import cached_property
from itertools import groupby
from typing import Self
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Spell = tuple[datetime, datetime]

MINUTE = timedelta(minutes=1)
QUARTER = timedelta(minutes=15)
HOUR = timedelta(hours=1)
DAY = timedelta(days=1)
QUARTERS_A_DAY = 96
MIDNIGHT = time(0)


def parse_day(text: str) -> date:
    try:
        day = date.fromisoformat(text)
    except ValueError:
        raise ValueError(f"{text} is no date. Write it like 2026-05-15.") from None
    if not 1971 <= day.year <= 2200:
        raise ValueError(f"{text} is not between 1971 and 2200.")
    return day


def days_from(first: date, last: date) -> list[date]:
    return [first + i * DAY for i in range((last - first).days + 1)]


def unbroken(days: Iterable[date]) -> list[list[date]]:
    """These days in order, split wherever one is left out."""
    numbered = groupby(enumerate(sorted(days)), key=lambda pair: pair[1] - pair[0] * DAY)
    return [[day for _, day in span] for _, span in numbered]


def quarter_of(at: datetime) -> datetime:
    """The start of the quarter-hour that holds this instant, in UTC."""
    at = at.astimezone(UTC)
    return at.replace(minute=at.minute - at.minute % 15, second=0, microsecond=0)


def minutes_between(first: time, last: time) -> float:
    """The length of a daily spell, on a day when the clocks do not change."""
    return ((datetime.combine(date.min, last) - datetime.combine(date.min, first)) % DAY or DAY) / MINUTE


def instant(day: date, clock: time, zone: ZoneInfo) -> datetime:
    """When the local clock first shows this time, in UTC. A skipped time is read on the old clock."""
    return datetime.combine(day, clock, zone).astimezone(UTC)


@dataclass(frozen=True)
class Horizon:
    """Equal periods from `start` up to `end`, both in UTC. A period is named by its start."""

    start: datetime
    end: datetime
    step_minutes: int
    zone: ZoneInfo

    @classmethod
    def of_day(cls, day: date, zone: ZoneInfo, step_minutes: int) -> Self:
        """A local day of 23, 24 or 25 hours."""
        return cls(instant(day, MIDNIGHT, zone), instant(day + DAY, MIDNIGHT, zone), step_minutes, zone)

    def __len__(self) -> int:
        return (self.end - self.start) // self.resolution

    @cached_property
    def resolution(self) -> timedelta:
        return timedelta(minutes=self.step_minutes)

    @property
    def hours(self) -> float:
        """The length of one period."""
        return self.step_minutes / 60

    @cached_property
    def starts(self) -> list[datetime]:
        return [self.start + t * self.resolution for t in range(len(self))]

    @cached_property
    def local(self) -> list[datetime]:
        return [start.astimezone(self.zone) for start in self.starts]

    @property
    def clock_hours(self) -> list[datetime]:
        return self.periods.clock_hours

    def label(self, period: int) -> str:
        return self.periods.label(period)

    def between(self, first: time, last: time) -> NDArray[np.bool_]:
        """The periods that start from `first` up to `last` on the local clock; 00:00 ends the day."""
        inside = [first <= at.time() and (at.time() < last or last == MIDNIGHT) for at in self.local]
        # An edge in the repeated hour would leave a hole. A window is one block, so the hole is filled.
        return np.asarray(np.logical_or.accumulate(inside) & np.logical_or.accumulate(inside[::-1])[::-1])

    def share(self, start: datetime, end: datetime) -> Floats:
        """How much of each period lies between two instants, from 0 to 1."""
        first, last = (start - self.start) / self.resolution, (end - self.start) / self.resolution
        periods = np.arange(len(self), dtype=float)
        return np.asarray(np.minimum(periods + 1, last) - np.maximum(periods, first)).clip(0, 1)

    @cached_property
    def periods(self) -> "Periods":
        return Periods((*self.starts, self.start + len(self) * self.resolution), self.zone)


@dataclass(frozen=True)
class Periods:
    """Periods of any length, between rising edges in UTC."""

    edges: tuple[datetime, ...]
    zone: ZoneInfo

    def __len__(self) -> int:
        return len(self.edges) - 1

    @property
    def start(self) -> datetime:
        return self.edges[0]

    @property
    def end(self) -> datetime:
        return self.edges[-1]

    @property
    def starts(self) -> tuple[datetime, ...]:
        return self.edges[:-1]

    @cached_property
    def edge_minutes(self) -> Floats:
        """Counted from the start."""
        return np.array([(edge - self.start) / MINUTE for edge in self.edges])

    @cached_property
    def minutes(self) -> Floats:
        """The length of each period."""
        return np.diff(self.edge_minutes)

    @cached_property
    def hours(self) -> Floats:
        """The length of each period."""
        return self.minutes / 60

    @cached_property
    def clock_hours(self) -> list[datetime]:
        """The start, in UTC, of the local clock's hour that each period starts in."""
        return [at - at.astimezone(self.zone).minute * MINUTE for at in self.starts]

    @cached_property
    def ends_day(self) -> NDArray[np.bool_]:
        """Whether each period is the last to start in its local day, and lasts until midnight."""
        return np.diff([edge.astimezone(self.zone).toordinal() for edge in self.edges]) > 0

    @property
    def starts_at_midnight(self) -> bool:
        return (self.start - MINUTE).astimezone(self.zone).date() < self.start.astimezone(self.zone).date()

    def label(self, period: int) -> str:
        """A period as people read it. The offset tells the two halves of a repeated hour apart."""
        return self.starts[period].astimezone(self.zone).isoformat(" ", "minutes")

    def share(self, start: datetime, end: datetime) -> Floats:
        """How much of each period lies between two instants, from 0 to 1."""
        first, last = (start - self.start) / MINUTE, (end - self.start) / MINUTE
        inside = np.minimum(self.edge_minutes[1:], last) - np.maximum(self.edge_minutes[:-1], first)
        return np.asarray(np.maximum(inside, 0) / self.minutes)

    def ended_by(self, at: datetime) -> int:
        """How many periods are over at this instant."""
        return max(bisect_right(self.edges, at) - 1, 0)

    def spells(self, first: time, last: time, weekdays: Collection[int]) -> Iterator[Spell]:
        """Each run of a daily spell near these periods. It runs overnight unless it ends after it starts."""
        since, until = (self.edges[t].astimezone(self.zone).date() for t in (0, len(self) - 1))
        for day in days_from(since - DAY, until + DAY):
            if day.weekday() in weekdays:
                start = instant(day, first, self.zone)
                end = instant(day if first < last else day + DAY, last, self.zone)
                if start < end:
                    yield start, end


@dataclass(frozen=True)
class Clock:
    """Ticks as the real clock does, but may be set to another time."""

    shift_seconds: float = 0
    """How far it is ahead of the real clock."""

    @classmethod
    def starting_at(cls, at: datetime) -> Self:
        return cls((at - datetime.now(UTC)).total_seconds())

    def now(self) -> datetime:
        return datetime.now(UTC) + timedelta(seconds=self.shift_seconds)


def days_between(zone: ZoneInfo, start: datetime, end: datetime) -> list[date]:
    """The local days that this time touches."""
    first, last = (at.astimezone(zone).date() for at in (start, end - datetime.resolution))
    return days_from(first, last)
