"""Settling earlier days again, once the data that they lacked has come, or if their own settlement failed."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import date

from flexops.core.errors import FlexopsError
from flexops.core.flag import Flag
from flexops.core.time import DAY
from flexops.ledger.entry import Kind
from flexops.pipeline.replay.days import replay_rest_of_day
from flexops.pipeline.report import write_report
from flexops.pipeline.run import ReplayRuns, Runs
from flexops.pipeline.settlement.bills import settle
from flexops.pipeline.settlement.changes import is_outdated
from flexops.pipeline.settlement.closing import close_day
from flexops.pipeline.settlement.provisional import LOOK_BACK_DAYS

_STEP = "settle-again"


@dataclass(frozen=True)
class SettledAgain:
    days: list[date] = field(default_factory=list)
    flags: list[Flag] = field(default_factory=list)


def runs_to_settle(live: Runs, day: date, current_site: bool = False) -> Runs:
    """A day that was only replayed stays a replay, since no market knows of its orders."""
    record = live.ledger.day(day)
    if record.is_live or not record.was_run:
        return live
    site = live.site if current_site else record.site_of(record.versions[-1][1], live.site)
    return ReplayRuns(site, live.out, dag_run=live.dag_run)


def settle_late_days(live: Runs, before: date) -> SettledAgain:
    """The oldest first, since each opens with what the day before left. One that fails stops no other."""
    done = SettledAgain()
    for day in (before - back * DAY for back in range(LOOK_BACK_DAYS, 0, -1)):
        # Each day's rows are let go before the next day's are read.
        runs = replace(live)
        try:
            record = runs.ledger.day(day)
            # A backtest's days belong together, and its command replays them.
            if (record.settled or record.is_live) and not record.of_kind(Kind.BACKTEST):
                done.days.extend([day] * _settled_again(runs_to_settle(runs, day), day))
        except FlexopsError as error:
            done.flags.append(
                flag := Flag("unsettled", f"{day} could not be settled: {str(error).splitlines()[0]}")
            )
            with suppress(FlexopsError):
                runs_to_settle(runs, day, current_site=True).settlement(day).raise_flags(
                    _STEP, [flag], hourly=False
                )
    return done


def _settled_again(runs: Runs, day: date) -> bool:
    run = runs.settlement(day)
    if run.record().settled and not is_outdated(run):
        return False
    if isinstance(runs, ReplayRuns):
        replay_rest_of_day(runs, day)
    close_day(run)
    settle(run)
    write_report(run)
    return True
