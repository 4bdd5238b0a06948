"""Replaying past days in the order in which they happened. Backtests and backfills both come through here."""

from dataclasses import dataclass, field
from datetime import date, datetime

from flexops.core.errors import InputError
from flexops.core.flag import Flag
from flexops.core.time import DAY, HOUR, Horizon
from flexops.pipeline.day_ahead.plan_day import plan_day
from flexops.pipeline.hourly import steps
from flexops.pipeline.run import Runs
from flexops.pipeline.settlement.changes import is_outdated


@dataclass(frozen=True)
class DaysPlanned:
    days: list[date] = field(default_factory=list)
    flags: list[Flag] = field(default_factory=list)


@dataclass(frozen=True)
class HoursReplayed:
    hours: int = 0


def plan_what_is_due(runs: Runs, at: datetime) -> DaysPlanned:
    """Make the day-ahead plans that would have been made by this hour."""
    run = runs.hourly(at)
    if not run.may_write():
        return DaysPlanned()
    record, tomorrow = run.record(), run.day + DAY
    is_planned = record.plans and record.has("offers") and record.plans[-1].version in (None, run.version)
    due = [] if is_planned else [run.day]
    if run.at - HOUR < run.site.planning_time(tomorrow) <= run.at and run.may_write(tomorrow):
        due.append(tomorrow)
    flags = []
    for day in due:
        try:
            plan_day(runs.day_ahead(day), bids_from=run.site.next_hour(run.at))
        except InputError as error:
            if day == run.day:
                raise
            flags.append(Flag("unplanned", f"{day} could not be planned: {str(error).splitlines()[0]}"))
    run.raise_flags("prepare", flags)
    return DaysPlanned(due, flags)


def replay_rest_of_day(runs: Runs, day: date) -> HoursReplayed:
    """From the first hour that has not been run on this site file, or all again after late data."""
    run, hours = runs.settlement(day), hours_of(runs, day)
    if not run.may_write():
        return HoursReplayed()
    record = run.record()
    done = [
        entry.run.at for entry in record.reschedules if record.site_of(entry.version, runs.site) is runs.site
    ]
    first = (
        0 if is_outdated(run) else next((i for i, hour in enumerate(hours) if hour not in done), len(hours))
    )
    with runs.ledger.batch():
        for hour in hours[first:]:
            replay_hour(runs, hour)
    return HoursReplayed(len(hours) - first)


def replay_hour(runs: Runs, at: datetime) -> None:
    plan_what_is_due(runs, at)
    run = runs.hourly(at)
    steps.listen(run)
    steps.observe(run)
    steps.reschedule(run)


def hours_of(runs: Runs, day: date) -> list[datetime]:
    return Horizon.of_day(day, runs.site.zone, 60).starts
