"""The hourly steps: listen to the BSP, observe the site, reschedule, publish the set-points, and bid."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import wraps
from typing import TypeVar

import polars as pl

from flexops.core.bids import PeriodBids
from flexops.core.direction import DIRECTIONS, Direction
from flexops.core.flag import Flag
from flexops.core.orders import Order
from flexops.core.time import DAY, HOUR, Horizon
from flexops.model.problem import Problem
from flexops.pipeline.as_run import keep_as_run
from flexops.pipeline.feed import Forecast
from flexops.pipeline.flags import listed, raise_flags
from flexops.pipeline.markets.market import Submission
from flexops.pipeline.record import is_on_record
from flexops.pipeline.run import Run
from flexops.pipeline.steps import uncertainty
from flexops.pipeline.steps.bids import period_bids, withheld_flags
from flexops.pipeline.steps.dispatch import plan_tables, store_plan, without_assets
from flexops.pipeline.steps.in_time import plan_in_time
from flexops.pipeline.steps.misses import limit_flags, shortfall_flags
from flexops.pipeline.steps.peaks import peaks_until
from flexops.pipeline.steps.promises import commitments_of, next_hour
from flexops.pipeline.steps.states import Observed, distrusted, observe_states
from flexops.pipeline.steps.trade import (
    fetch_orders,
    open_periods,
    send_bids,
    store_bids,
    stored_orders,
)
from flexops.pipeline.timeline import days_between, last_reschedule, states_at
from flexops.planning.tables import solves_frame
from flexops.quality.sensors import stuck_findings
from flexops.report.status import was_running
from flexops.site.peaks import Peaks

T = TypeVar("T")


@dataclass(frozen=True)
class LeftAlone:
    """The hour was run live, and this run is not."""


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


def horizon_of(run: Run) -> Horizon:
    """To the end of an hour, and far enough for the next hour's bids."""
    day, hours = run.site.quarters(run.day), run.site.control.horizon_hours
    this_hour = next_hour(run) - HOUR
    end = this_hour + hours * HOUR if hours else max(this_hour + DAY, day.end)
    end = max(end, this_hour + 2 * HOUR) if run.site.reserve else end
    # A replay stops short of a day that was run live.
    live = (later for later in days_between(run, run.at, end)[1:] if is_on_record(run, later))
    return replace(
        day, start=run.at, end=min((run.site.quarters(later).start for later in live), default=end)
    )


def is_left_alone(run: Run) -> bool:
    """Whether this run, not being live, would write over a day that was."""
    return is_on_record(run, run.day)


def _unless_on_record(step: Callable[[Run], T]) -> Callable[[Run], T | LeftAlone]:
    @wraps(step)
    def guarded(run: Run) -> T | LeftAlone:
        return LeftAlone() if is_left_alone(run) else step(run)

    return guarded


@_unless_on_record
def listen(run: Run) -> Listened:
    """Fetch awards and activations. If the BSP cannot be reached, the last ones stand."""
    flags = [
        flag for day in days_between(run, run.at, horizon_of(run).end) for flag in fetch_orders(run, day)
    ]
    raise_flags(run, "listen", [flag for flag in flags if flag.kind != "unmet_order"])
    flags = _without_told(run, flags)
    activations = stored_orders(run, run.day).activations
    return Listened([o for o in activations if o.start < next_hour(run) and o.end > run.at], flags)


@_unless_on_record
def observe(run: Run) -> Observed:
    """Find the assets' state: measured if possible, and otherwise from the set-points since the last run."""
    observed = observe_states(run)
    flags = [*_missed_runs(run), *observed.flags]
    raise_flags(run, "observe", flags)
    return replace(observed, flags=flags)


@_unless_on_record
def reschedule(run: Run) -> Replanned:
    """Plan from now, and bid the periods of the next hour whose gate is still open."""
    keep_as_run(run, known := run.feed.forecast(horizon_of(run)))
    raise_flags(run, "forecast", old := list(_old_data(run, known)))
    planned = plan_hour(run, known)
    return replace(planned, flags=old + planned.flags)


def plan_hour(run: Run, known: Forecast | None, peaks: Peaks | None = None) -> Replanned:
    """On this forecast and these peaks, or else on the run's own."""
    horizon = horizon_of(run)
    known, commitments = known or run.feed.forecast(horizon), commitments_of(run, horizon)
    peaks = peaks_until(run, run.at) if peaks is None else peaks
    problem = Problem(uncertainty.informed(run, known), known.inputs, states_at(run, run.at), peaks=peaks)
    promised = run.site.reserve or run.site.services or run.site.connection or commitments.activations
    allowed_for = (
        replace(uncertainty.of_operation(run, known), unreliable=distrusted(run)) if promised else None
    )

    planned, flags = plan_in_time(run, problem, commitments, allowed_for)

    columns = commitments.baseline_kw, commitments.activated_kw, planned.shortfall_kw
    quarters = store_plan(run, planned.schedule, planned.targets, planned.headroom, problem, *columns)
    part = f"reschedule-{run.at:%H%M}-{run.at:%d}"
    run.store.write("solves", *run.place, solves_frame(planned.solves), part)
    unsold = allowed_for.unreliable if allowed_for else ()
    periods = (
        period_bids(run, known.inputs, planned, quarters, unsold) if next_hour(run) < horizon.end else []
    )
    if periods:
        store_bids(run, next_hour(run), periods)
    flags += [Flag("source_down", problem) for problem in run.feed.problems()]
    stuck = stuck_findings(run.site, run.feed.stuck())
    flags += [Flag("stuck", found.message) for found in stuck if found.message]
    flags += shortfall_flags(commitments, planned.shortfall_kw)
    flags += limit_flags(run.site, horizon, planned.schedule.shortfalls)
    raise_flags(run, "reschedule", flags)
    withheld = list(withheld_flags(run, periods, commitments, problem.start))
    if run.site.reserve:
        # The day's last run bids for the next day, whose award it is.
        raise_flags(replace(run, day=next_hour(run).astimezone(run.site.zone).date()), "withhold", withheld)
    return Replanned(float(planned.schedule.net_kw[0]), _most_kw(periods), flags + withheld)


def publish(run: Run) -> Published:
    """Hand the set-points to the plant, but none that rests on a reading that cannot be believed."""
    tables, unsound = plan_tables(run, horizon_of(run).end), distrusted(run)
    if unsound and not run.is_tracked and run.site.control.posts_plans:
        if unsound >= run.site.assets.keys():
            flags = [Flag("webhook", "No set-points were posted, since no asset has a usable reading.")]
            raise_flags(run, "publish", flags)
            return Published(False, flags, is_blind=True)
        tables = without_assets(tables, unsound)
    posting = run.plant.post(run.at, tables)
    if posting is None:
        return Published(False, [])
    flags = [Flag("webhook", posting.problem)] if posting.problem else []
    raise_flags(run, "publish", flags)
    return Published(True, flags)


def bid(run: Run) -> Submission | None:
    """Send the next hour's energy bids. A run that starts after their gate leaves them alone."""
    return send_bids(run, next_hour(run)) if _may_bid(run) and not is_left_alone(run) else None


def last_bid_gate(run: Run) -> datetime:
    return run.site.bid_gate(run.site.bid_starts(next_hour(run))[-1])


def _without_told(run: Run, flags: list[Flag]) -> list[Flag]:
    """The market repeats an unmet order until it is mended, and it is news only once."""
    told: set[str] = set()
    if run.store.has("flags", *run.place, "unmet"):
        told.update(run.store.read("flags", *run.place, "unmet").filter(pl.col("at") < run.at)["message"])
    if all(flag.kind != "bsp_unreachable" for flag in flags):
        raise_flags(run, "unmet", [flag for flag in flags if flag.kind == "unmet_order"], hourly=False)
    return [flag for flag in flags if flag.message not in told]


def _old_data(run: Run, known: Forecast) -> Iterator[Flag]:
    """What was sold is still owed, so the run goes on."""
    if old := run.feed.too_old([name for name, marks in known.unknown.items() if marks.any()]):
        age = f"more than {run.site.repair.max_age_days} days old"
        yield Flag(
            "old_data", f"Plans and bids rest on values of {listed(old)} that are {age}. Add newer ones."
        )


def _missed_runs(run: Run) -> Iterator[Flag]:
    last, this_hour = last_reschedule(run, run.at), next_hour(run) - HOUR
    if last and last < this_hour - HOUR:
        since = f"{last.astimezone(run.site.zone):%Y-%m-%d %H:%M}"
        yield Flag("missed_hour", f"No reschedule ran since {since}; its set-points stayed in force.")
    if run.site.reserve and not (last and last >= this_hour):
        still_open = len(open_periods(run, next_hour(run)))
        if still_open < len(run.site.bid_starts(next_hour(run))):
            lost = "is bid only in part" if still_open else "has no bids"
            message = f"This hour's first run began after a gate, so the next hour {lost}."
            yield Flag(
                "missed_bids", message, minor=not (last or was_running(run.store, run.site, this_hour))
            )


def _may_bid(run: Run) -> bool:
    return run.site.reserve is not None and bool(open_periods(run, next_hour(run)))


def _most_kw(periods: Sequence[PeriodBids]) -> dict[Direction, float]:
    powers = {d: [kw for period in periods for _, kw in period.steps.get(d, ())] for d in DIRECTIONS}
    return {direction: max(kw) for direction, kw in powers.items() if kw}
