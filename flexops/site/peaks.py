"""A meter's daily peaks: finding them in its powers, and what the month's have come to."""

import calendar
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from datetime import date
from itertools import groupby
from typing import NamedTuple

from flexops.core.time import DAY, HOUR, MINUTE, Floats
from flexops.site.inputs import Inputs
from flexops.site.tariff import Peak

_OF_LAST_MONTH = 0.8
"""A plan uses all that it expects, so to expect all of last month's peak would never lower it."""


class AveragingPeriod(NamedTuple):
    """An averaging period that counts. Its mean is `weights` @ the power in `periods`, plus `taken_kw`."""

    day: date
    periods: slice
    weights: Floats
    taken_kw: float
    is_whole: bool
    """Whether it ends within the periods."""

    def mean_kw(self, import_kw: Floats) -> float:
        return float(self.weights @ import_kw[self.periods] + self.taken_kw)


def windows(peak: Peak, inputs: Inputs, taken_kwh: float = 0) -> Iterator[AveragingPeriod]:
    """A period that is longer than the averaging time stands for each within it.

    `taken_kwh` is the import so far in a window that began before the periods do.
    """
    periods, counted, length = inputs.periods, inputs.values(peak.counted) > 0, peak.minutes * MINUTE
    openings = [peak.opening(start, periods.zone) for start in periods.starts]
    for start, group in groupby(range(len(periods)), openings.__getitem__):
        first, *rest = group
        own = slice(first, first + 1 + len(rest))
        if counted[first]:
            hours = (periods.edges[own.stop] - start) / HOUR
            taken_kw = taken_kwh / hours if start < periods.start else 0.0
            is_whole = periods.edges[own.stop] >= start + length
            yield AveragingPeriod(
                start.astimezone(periods.zone).date(), own, periods.hours[own] / hours, taken_kw, is_whole
            )


@dataclass(frozen=True)
class PeaksSoFar:
    daily_kw: Mapping[date, float] = field(default_factory=dict)
    """In this month and the last."""
    taken_kwh: float = 0
    """In the averaging period that is under way."""
    unbilled: frozenset[date] = frozenset()
    """The days since the last that was settled."""

    def after(self, peak: Peak, inputs: Inputs, net_kw: Floats) -> "PeaksSoFar":
        daily_kw, taken_kwh, import_kw = dict(self.daily_kw), 0.0, net_kw.clip(0)
        for window in windows(peak, inputs, self.taken_kwh):
            if window.is_whole:
                daily_kw[window.day] = max(daily_kw.get(window.day, 0.0), window.mean_kw(import_kw))
            else:
                hours = inputs.periods.hours[window.periods]
                taken_kwh = window.mean_kw(import_kw) * float(hours.sum() / window.weights.sum())
        return PeaksSoFar(daily_kw, taken_kwh)

    def in_month(self, day: date) -> dict[date, float]:
        return {
            other: kw for other, kw in self.daily_kw.items() if other.replace(day=1) == day.replace(day=1)
        }

    def stand_ins(self, peak: Peak, day: date) -> list[float]:
        """Daily peaks that are expected to come. They fade through the month's second half."""
        last_month = self.in_month(day.replace(day=1) - DAY)
        expected_kw = peak.expected_kw
        if expected_kw is None:
            expected_kw = _OF_LAST_MONTH * peak.billed_kw(last_month.values())
        days = days_in_month(day)
        return [expected_kw * min(2 * (days - day.day) / days, 1)] * peak.count


def days_in_month(day: date) -> int:
    return calendar.monthrange(day.year, day.month)[1]


Peaks = Mapping[str, PeaksSoFar]
"""By member. One that is absent has had none."""
