"""What an Airflow run is for: which day or time, and whether it is in earnest.

A `dag_run` is read as either the scheduler or a task sees it.
"""

from datetime import date, datetime
from typing import Any
from zoneinfo import ZoneInfo

from flexops.core.basis import Mode
from flexops.core.errors import InputError
from flexops.core.fields import WEEKDAYS
from flexops.core.time import DAY, instant
from flexops.site.planning import LeadTime


def mode_of(dag_run: Any) -> Mode:
    if dag_run.run_type == "backfill":
        return Mode.REPLAY
    return Mode.REHEARSAL if _asked(dag_run, "rehearse") else Mode.LIVE


def day_to_plan(dag_run: Any, zone: ZoneInfo) -> date:
    return _asked_day(dag_run) or _due(dag_run, zone).date() + DAY


def day_to_settle(dag_run: Any, zone: ZoneInfo, now: datetime) -> date:
    day = _asked_day(dag_run) or _due(dag_run, zone).date() - DAY
    if mode_of(dag_run) is Mode.LIVE and day >= now.astimezone(zone).date():
        raise InputError(f"day is {day}, which is not over yet. Name an earlier day.")
    return day


def asks_for_current_site(dag_run: Any) -> bool:
    return bool(_asked(dag_run, "current_site"))


def time_to_reschedule(dag_run: Any, zone: ZoneInfo, now: datetime) -> datetime:
    """A live run is for now, whenever it was due: set-points for any other time would be wrong."""
    mode, asked = mode_of(dag_run), _asked(dag_run, "at")
    if mode is Mode.REPLAY:
        return _due(dag_run, zone)
    if not asked:
        return now
    if mode is Mode.LIVE:
        raise InputError(f"at is {asked}, but a live run is for now. Leave it empty, or turn rehearse on.")
    return _time(asked, zone)


def time_to_study(dag_run: Any, zone: ZoneInfo, weekly: LeadTime | None) -> datetime:
    """Unless a time is asked for, the weekly one on its latest day, or else the hour that has begun."""
    if asked := _asked(dag_run, "at"):
        return _time(asked, zone)
    due = _due(dag_run, zone)
    if not weekly:
        return due.replace(minute=0, second=0, microsecond=0)
    return instant(due.date() - (due.weekday() - WEEKDAYS.index(weekly.day)) % 7 * DAY, weekly.at, zone)


def _time(asked: str, zone: ZoneInfo) -> datetime:
    try:
        at = datetime.fromisoformat(asked)
    except ValueError:
        raise InputError(f"at is {asked}, but it is a time. Write it like 2026-03-02T14:00.") from None
    return at if at.tzinfo else at.replace(tzinfo=zone)


def _due(dag_run: Any, zone: ZoneInfo) -> datetime:
    return datetime.fromtimestamp((dag_run.logical_date or dag_run.run_after).timestamp(), zone)


def _asked(dag_run: Any, name: str) -> Any:
    """A backfill's settings are ignored, since they would make all its runs the same."""
    return None if dag_run.run_type == "backfill" else (dag_run.conf or {}).get(name)


def _asked_day(dag_run: Any) -> date | None:
    return date.fromisoformat(day) if (day := _asked(dag_run, "day")) else None
