"""A year's figure from sample weeks: a stratified mean by season, with its Student's t interval."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from datetime import date
from math import sqrt
from statistics import fmean, variance
from typing import NamedTuple

from flexops.core.time import unbroken

CONFIDENCE = 0.9
_SEASONS = ("December to February", "March to May", "June to August", "September to November")
DAYS_A_YEAR = 365.25
_WEEKS_A_SEASON = DAYS_A_YEAR / 7 / len(_SEASONS)
_LEAST_WEEKS = 2


class Yearly(NamedTuple):
    eur: float
    low_eur: float
    high_eur: float
    weeks: int


def yearly(daily_eur: Mapping[date, float]) -> Yearly | None:
    """None while a season is `lacking`. Days of one week are much alike, so a week is one observation."""
    if lacking(daily_eur):
        return None
    from scipy.special import stdtrit

    seasons = list(_weeks_by_season(daily_eur).values())
    weeks = sum(map(len, seasons))
    eur = _WEEKS_A_SEASON * sum(map(fmean, seasons))
    error = _WEEKS_A_SEASON * sqrt(sum(variance(season) / len(season) for season in seasons))
    reach = error * float(stdtrit(weeks - len(seasons), (1 + CONFIDENCE) / 2))
    return Yearly(eur, eur - reach, eur + reach, weeks)


def lacking(daily_eur: Mapping[date, float]) -> list[str]:
    """The seasons with too few whole weeks to show how much they vary."""
    weeks = _weeks_by_season(daily_eur)
    return [season for season in _SEASONS if len(weeks[season]) < _LEAST_WEEKS]


def _weeks_by_season(daily_eur: Mapping[date, float]) -> dict[str, list[float]]:
    totals = defaultdict(list)
    for week in _whole_weeks(daily_eur):
        totals[_SEASONS[week[3].month % 12 // 3]].append(sum(daily_eur[day] for day in week))
    return totals


def _whole_weeks(days: Iterable[date]) -> list[list[date]]:
    return [span[i : i + 7] for span in unbroken(days) for i in range(0, len(span) - 6, 7)]
