"""The hourly steps: listen to the BSP, observe the site, reschedule, publish the set-points, and bid."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import wraps
from typing import TypeVar

import polars as pl

from flexops.core.direction import DIRECTIONS, Direction
from flexops.core.errors import InputError
from flexops.core.flag import Flag
from flexops.core.frames import cells, with_constants
from flexops.core.orders import Order, PeriodBids
from flexops.core.text import listed
from flexops.core.time import HOUR, QUARTER, days_between
from flexops.ledger.day import BIDS, HOURLY_PLAN
from flexops.ledger.entry import Entry, Kind
from flexops.market.market import Submission
from flexops.market.outbox import SendStatus
from flexops.model.problem import Owner, possible
from flexops.pipeline.feed import Forecast
from flexops.pipeline.hourly.core import plan_hour
from flexops.pipeline.hourly.inputs import commitments_of, horizon_of, hour_inputs
from flexops.pipeline.hourly.outages import flag_awards_at_risk
from flexops.pipeline.hourly.states import Observed, observe_states
from flexops.pipeline.modelling import active_plan
from flexops.pipeline.peaks import peaks_until
from flexops.pipeline.run import Run
from flexops.pipeline.trade import fetch_orders, submit
from flexops.planning.tables import DAY_END, states_frame, states_from
from flexops.products.books import BidPeriod, EnergyBook
from flexops.products.energy_bids import bid_period, energy_book, energy_books, period_rows
from flexops.quality.series_checks import stuck_findings
from flexops.store.conform import conformed

T = TypeVar("T")
_ON_THE_HOUR = timedelta(minutes=5)
_NOT_TAKEN = (SendStatus.GATE_CLOSED, SendStatus.NOT_RECEIVED, SendStatus.REJECTED)


@dataclass(frozen=True)
class LeftAlone:
    """Its time has been run live, and stays as it was."""


@dataclass(frozen=True)
class Listened:
    activations: list[Order]
    """Those of the present hour."""
    flags: list[Flag]


@dataclass(frozen=True)
class Replanned:
    net_kw: float
    """In the present quarter-hour."""
    bid_kw: dict[Direction, float]
    """For the next hour."""
    flags: list[Flag]


@dataclass(frozen=True)
class Published:
    posted: bool
    flags: list[Flag]
    is_blind: bool = False
    """Nothing was posted, since no asset had a usable reading."""


def is_left_alone(run: Run) -> bool:
    """Whether this run would change what has happened. A live one would once its time has been run."""
    if not run.is_past(run.at):
        return not run.may_write()
    record = run.record()
    times = [entry.run.at for entry in (*record.reschedules, *record.after.reschedules)]
    return any(at > run.at or (at == run.at and run.is_past(at + QUARTER)) for at in times)


def _unless_it_has_happened(step: Callable[[Run], T]) -> Callable[[Run], T | LeftAlone]:
    @wraps(step)
    def guarded(run: Run) -> T | LeftAlone:
        return LeftAlone() if is_left_alone(run) else step(run)

    return guarded


@_unless_it_has_happened
def listen(run: Run) -> Listened:
    """Fetch awards and activations. If the BSP cannot be reached, the last ones stand."""
    last = run.record().reschedule_before(run.at)
    # The last activations of the day before came after its last run.
    days = days_between(run.site.zone, last.run.at if last else run.at, horizon_of(run).end)
    flags = [flag for day in days if run.may_write(day) for flag in fetch_orders(run, day).caveats.flags]
    run.raise_flags("listen", [flag for flag in flags if flag.kind != "unmet_order"])
    hour_end, activations = run.site.next_hour(run.at), run.record().orders.activations
    return Listened(
        [o for o in activations if o.start < hour_end and o.end > run.at],
        _without_told(run, flags) + flag_awards_at_risk(run),
    )


@_unless_it_has_happened
def observe(run: Run) -> Observed:
    """Find the assets' state: measured if possible, and otherwise from the set-points since the last run."""
    return observe_states(run, list(_missed_runs(run)))


@_unless_it_has_happened
def reschedule(run: Run) -> Replanned:
    """Plan from now, with the bids for the next hour's open periods. Its entry makes the run real."""
    if (observation := run.draft(Kind.OBSERVE)) is None:
        raise InputError("This run has not observed the site. Trigger a new one.")
    counts_from, horizon, states = _counts_from(run), horizon_of(run), run.rows_of(observation, "states")
    hour = hour_inputs(
        run.feed,
        known := run.feed.forecast(horizon),
        commitments_of(run, horizon),
        states=possible(run.site, states_from(states)),
        unreliable=unreliable_in(run, observation),
        peaks=peaks_until(run, run.at),
        last_plan=active_plan(run, run.record().reschedule_before(run.at), horizon),
        has_tracker=run.plant.has_tracker,
    )
    plan = plan_hour(hour)
    flags = [*_data_flags(run, known), *plan.flags]
    day_end = states_frame(
        {owner: plan.day_end.get(owner, {}) for owner in cells(states, "member", "asset")}, *DAY_END
    )
    tables = {
        **plan.tables,
        **_hours_bids(run, plan.bids),
        "outlook": with_constants(plan.tables["outlook"], mode=run.mode.value),
        "states": pl.DataFrame(states.to_dict() | day_end.to_dict()),
        "series": known.frame(),
    }
    with run.ledger.batch():
        if run.may_write(day := run.site.next_hour(run.at).astimezone(run.site.zone).date()):
            # The day's last run bids for the next day, whose award it is.
            run.raise_flags("withhold", plan.withheld, day=day)
        times = {"start": run.at, "end": horizon.end, "counts_from": counts_from}
        run.append(Kind.RESCHEDULE, tables, [observation], flags=flags, **times)
    return Replanned(plan.tables["outlook"]["net_kw"][0], _most_kw(plan.bids), flags + plan.withheld)


def publish(run: Run) -> Published:
    """Hand the active plan to the plant."""
    record = run.record()
    if not (active := record.reschedules[-1:]):
        return Published(False, [])
    tables = {table: run.rows_of(active[0], table).filter(pl.col("start") >= run.at) for table in HOURLY_PLAN}
    posting = run.plant.post(active[0].run.at, tables, unreliable_in(run, record.behind(active[0])[0]))
    if posting is None:
        return Published(False, [])
    run.raise_flags("publish", flags := [Flag("webhook", posting.problem)] if posting.problem else [])
    return Published(not posting.is_blind, flags, posting.is_blind)


def bid(run: Run) -> Submission | None:
    """Send the next hour's energy bids. A run that starts after their gate leaves them alone.

    If a period's gate closes before the book gets through, it stays as it stands and the rest are sent.
    """
    site, hour, starts = run.site, run.site.next_hour(run.at), run.site.open_periods(run.at)
    if not (site.reserve and starts and run.may_write()):
        return None
    day, planned = hour.astimezone(site.zone).date(), _planned_periods(run, None)
    for first in starts:
        held = _periods_of(run.market.standing_bids(run.record(day)), hour) if first > hour else ()
        book = energy_book(site.name, site.timezone, day, hour, _with_closed(held, first, planned))
        sent = submit(run, book, gate := site.bid_gate(first))
        if sent.status not in _NOT_TAKEN or run.clock.now() < gate:
            break
    if first > starts[0]:
        missed = f"{starts[0].astimezone(site.zone):%H:%M} to {first.astimezone(site.zone):%H:%M}"
        run.raise_flags("bid", [Flag("missed_bids", f"The bids for {missed} were not taken by their gate.")])
    return sent


def last_bid_gate(run: Run) -> datetime:
    return run.site.bid_gate(run.site.bid_starts(run.site.next_hour(run.at))[-1])


def unreliable_in(run: Run, observation: Entry) -> frozenset[Owner]:
    """The assets that it found frozen, silent or not under control. No bid may rest on them."""
    return frozenset(run.rows_of(observation, "unreliable").rows())


def _counts_from(run: Run) -> datetime:
    """When the site file as this run has read it begins to count. No edit counts for time that has passed."""
    is_first = all(entry.run.at < run.at for entry in run.record().reschedules)
    is_scheduled = is_first and run.at == run.site.next_hour(run.at) - HOUR
    return run.at if is_scheduled and not run.is_past(run.at + _ON_THE_HOUR) else run.next_quarter


def _hours_bids(run: Run, bids: Sequence[PeriodBids]) -> dict[str, pl.DataFrame]:
    """The whole of the next hour: an open period that is left out is withdrawn, and a closed one stays."""
    if not bids:
        return {}
    first, record = bids[0].start, run.record(bids[0].start.astimezone(run.site.zone).date())
    earlier = _planned_periods(run, run.at) if first > run.site.next_hour(run.at) else ()
    periods = _with_closed(earlier, first, [bid_period(run.site, planned) for planned in bids])
    tables = {}
    for table, rows in period_rows([period for period in periods if period.start >= first]).items():
        tables[table] = conformed(table, pl.DataFrame([row | {"bid_at": run.at} for row in rows]))
        if earlier:
            is_closed = pl.col("start").is_between(run.site.next_hour(run.at), first, "left")
            tables[table] = pl.concat([record.planned_bids(table, run.at).filter(is_closed), tables[table]])
    return tables


def _planned_periods(run: Run, before: datetime | None) -> Sequence[BidPeriod]:
    hour = run.site.next_hour(run.at)
    record = run.record(hour.astimezone(run.site.zone).date())
    return _periods_of(
        energy_books(run.site, record.day, *(record.planned_bids(t, before) for t in BIDS)), hour
    )


def _periods_of(books: Sequence[EnergyBook], hour: datetime) -> Sequence[BidPeriod]:
    return next((book.bid_periods for book in books if book.hour == hour), ())


def _with_closed(
    earlier: Sequence[BidPeriod], first: datetime, fresh: Sequence[BidPeriod]
) -> list[BidPeriod]:
    """A closed period reaches beyond `first` only if period_minutes has been shortened since it was bid."""
    closed = [period for period in earlier if period.start < first]
    free = max([first, *(period.end for period in closed)])
    return closed + [period for period in fresh if period.start >= free]


def _without_told(run: Run, flags: list[Flag]) -> list[Flag]:
    """The market repeats an unmet order until it is mended, and it is news only once."""
    last = run.record().latest(Kind.FLAGS, "unmet")
    told = {flag.message for flag in last.flags} if last and last.run.at < run.at else set()
    if all(flag.kind != "bsp_unreachable" for flag in flags):
        run.raise_flags("unmet", [flag for flag in flags if flag.kind == "unmet_order"], hourly=False)
    return [flag for flag in flags if flag.message not in told]


def _data_flags(run: Run, known: Forecast) -> Iterator[Flag]:
    """What was sold is still owed, so the run goes on."""
    if old := run.feed.too_old([name for name, marks in known.unknown.items() if marks.any()]):
        age = f"more than {run.site.repair.max_age_days} days old"
        yield Flag(
            "old_data", f"Plans and bids rest on values of {listed(old)} that are {age}. Add newer ones."
        )
    yield from (Flag("source_down", problem) for problem in run.feed.problems())
    yield from (
        Flag("stuck", one.message) for one in stuck_findings(run.site, run.feed.stuck()) if one.message
    )


def _missed_runs(run: Run) -> Iterator[Flag]:
    site, record, this_hour = run.site, run.record(), run.site.next_hour(run.at) - HOUR
    last = (entry := record.reschedule_before(run.at)) and entry.run.at
    if last and last < this_hour - HOUR:
        since = f"{last.astimezone(site.zone):%Y-%m-%d %H:%M}"
        yield Flag("missed_hour", f"No reschedule ran since {since}; its set-points stayed active.")
    if site.reserve and not (last and last >= this_hour):
        still_open = len(site.open_periods(run.at))
        if still_open < len(site.bid_starts(this_hour + HOUR)):
            lost = "is bid only in part" if still_open else "has no bids"
            message = f"This hour's first run began after a gate, so the next hour {lost}."
            yield Flag("missed_bids", message, minor=not (last or record.was_running(this_hour)))


def _most_kw(periods: Sequence[PeriodBids]) -> dict[Direction, float]:
    powers = {d: [kw for period in periods for _, kw in period.steps.get(d, ())] for d in DIRECTIONS}
    return {direction: max(kw) for direction, kw in powers.items() if kw}
