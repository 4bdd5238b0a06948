"""A backtest: each strategy replays the same past days through the same steps, in a store of its own."""

import gc
import time
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from datetime import date
from functools import cache, cached_property, partial
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from flexops.control.active_plan import ActivePlan
from flexops.core.errors import InputError
from flexops.core.time import DAY, Horizon, unbroken
from flexops.ledger.entry import Entry, Kind
from flexops.market.transport import Caveats
from flexops.model.problem import States
from flexops.pipeline.day_ahead.plan_day import plan_day
from flexops.pipeline.foresight import require_known
from flexops.pipeline.modelling import ModelledDay, Stretch, Turn, model_day
from flexops.pipeline.replay.days import hours_of, replay_hour
from flexops.pipeline.run import ReplayRuns, Run, StrategyRuns
from flexops.pipeline.settlement.bills import settle
from flexops.pipeline.settlement.closing import append_closed, day_as_run
from flexops.pipeline.settlement.reference import alone_day
from flexops.pipeline.settlement.versions import Version, run_at, versions_of
from flexops.pipeline.trade import fetch_orders
from flexops.pipeline.workers import Task, side_by_side
from flexops.plant.plant import Instructions, UnmanagedPlant
from flexops.quality.suites import series_traits
from flexops.settlement.holdings import Midnights, states_in
from flexops.site.digest import digest_of
from flexops.site.peaks import days_in_month
from flexops.site.schema import Site
from flexops.site.strategy import (
    FIRM,
    HINDSIGHT,
    NONE,
    UNMANAGED,
    own_strategy,
    under_strategy,
    with_peak_share,
)
from flexops.store.address import beneath, state_folder

Row = dict[str, Any]

_OPERATED, _SETTLED = "operated", "settled"


@dataclass(frozen=True)
class _Day:
    day: date
    is_first: bool
    """Of an unbroken span."""
    follows_on: bool
    """Whether it goes on from where an earlier backtest ended."""
    is_last: bool
    is_sampled: bool
    inputs_digest: str
    peak_share: float
    reference: StrategyRuns | None
    """None where the site sells nothing, and each strategy that plans is its own reference."""
    recorded: StrategyRuns | None
    """What the meters saw, if that was another site."""


class Stage(NamedTuple):
    out: str
    """Its strategy's folder."""
    day: date
    name: str


@dataclass(frozen=True)
class Replay:
    """A site's days under some strategies. `none` is replayed as the reference even if it is not named."""

    site: Site
    days: Sequence[date]
    out: str | Path
    strategies: Sequence[str]
    is_comparison: bool = False
    """Then `unmanaged` is not needed, no earlier day counts, and each day stands for its like."""
    recorded: "Replay | None" = None
    """The site as the meters saw it, if that was another."""

    @cached_property
    def each(self) -> dict[str, StrategyRuns]:
        """Naming `none` brings `unmanaged` too."""
        is_scheduling_asked = {NONE, UNMANAGED} & set(self.strategies) and not self.is_comparison
        implied = [UNMANAGED, NONE] if is_scheduling_asked else [NONE] * self.site.sells
        return {name: strategy_runs(self.site, self.out, name) for name in (*self.strategies, *implied)}

    @cached_property
    def own(self) -> ReplayRuns:
        return ReplayRuns(self.site, self.out)

    @property
    def unsold(self) -> StrategyRuns:
        return strategy_runs(self.site, self.out, NONE)

    def locked(self) -> AbstractContextManager[object]:
        touched = sorted({*self.days, *(day + DAY for day in self.days)})
        if live := [day for day in touched if self.own.ledger.day(day).is_live]:
            raise InputError(
                f"{self.out} holds {live[0]} as it was run live. Give the backtest a folder of its own."
            )
        require_known(self.own, self.days[0])
        return self.own.ledger.store.locked(self.site.name, "backtest", seconds=0)

    @cached_property
    def inputs(self) -> tuple[object, ...]:
        """A day reads weeks back and a day ahead, and follows from all before it. Any change voids all."""
        versions = [source.version(self.site.folder) for source in self.site.sources]
        return digest_of(self.site), versions, self.recorded and self.recorded.inputs

    def tasks(self) -> dict[Stage, Task]:
        """Each gives the seconds that it took. Days that are finished are not replayed again."""
        distinct, tasks = {runs.strategy: runs for runs in self.each.values()}, dict[Stage, Task]()
        for job in self._jobs(distinct.values()):
            seen = [Stage(str(one.out), job.day, _OPERATED) for one in (job.reference, job.recorded) if one]
            for name, runs in sorted(distinct.items(), key=lambda one: one[0] != NONE):
                out, stages = str(runs.out), [_OPERATED] * (name != UNMANAGED) + [_SETTLED] * (name != NONE)
                after = [Stage(out, job.day - DAY, stages[-1])] * (not job.is_first)
                for stage in stages:
                    # The strategy `none` is settled as soon as it is operated. The others wait for it.
                    after += [one for one in seen if one.out != out and stage == stages[-1]]
                    tasks[key := Stage(out, job.day, stage)] = Task(partial(_once, stage, job, runs), after)
                    after = [key]
        return tasks

    def _jobs(self, strategies: Collection[StrategyRuns]) -> Iterator[_Day]:
        is_sampled = len(spans := unbroken(self.days)) > 1
        stands_for_more = is_sampled or self.is_comparison
        for span in spans:
            shares = {day: _share_of_month(day, span) if stands_for_more else 1 for day in span}
            prorated = sorted(set(shares.values())) if self.site.peak_charges and stands_for_more else None
            digest = digest_of(self.inputs, span[0], is_sampled, prorated).decode()
            follows_on = not stands_for_more and all(_ends_before(runs, span[0]) for runs in strategies)
            others = self.each.get(NONE), self.recorded.unsold if self.recorded else None
            for day in span:
                is_first, is_last = day == span[0], day == span[-1]
                yield _Day(day, is_first, follows_on, is_last, is_sampled, digest, shares[day], *others)


def _share_of_month(day: date, span: Sequence[date]) -> float:
    return sum((one.year, one.month) == (day.year, day.month) for one in span) / days_in_month(day)


def backtest(
    site: Site, days: Sequence[date], out: str | Path, strategies: Sequence[str], jobs: int = 1
) -> Iterator[tuple[date, list[Row]]]:
    """Each day's rows of the `backtest` table, as they are finished."""
    replay = Replay(site, days, out, named := list(dict.fromkeys(strategies)))
    each, seconds = replay.each, defaultdict[tuple[str, date], float](float)
    with replay.locked():
        tasks = replay.tasks()
        left = Counter(stage.day for stage in tasks)
        for (folder, day, _), took in side_by_side(tasks, jobs):
            seconds[folder, day] += took
            left[day] -= 1
            if not left[day]:
                yield (
                    day,
                    [_stored_row(replay, name, day, seconds[str(each[name].out), day]) for name in named],
                )


def first_cause(site: Site, days: Sequence[date], out: str | Path, strategy: str) -> str:
    """Why the first of its provisional days is so."""
    ledger = strategy_runs(site, out, strategy).ledger
    flags = (flag for day in days if (settled := ledger.day(day).settled) for flag in settled.flags)
    return next(
        (
            flag.message.removeprefix("Provisional: ").partition(". ")[2]
            for flag in flags
            if flag.kind == "provisional"
        ),
        "",
    )


def strategy_runs(site: Site, out: str | Path, strategy: str) -> StrategyRuns:
    """The strategy that the site itself follows writes where a backfill would."""
    if site.reserve is None and strategy == HINDSIGHT:
        raise InputError(f"{site.name} has no reserve section, which the strategy {strategy} needs.")
    own = own_strategy(site)
    strategy = own if strategy == FIRM and not site.sells else strategy
    folder = out if strategy == own else beneath(out, "strategies", strategy.replace(":", "_"))
    return StrategyRuns(under_strategy(site, strategy), folder, strategy, state_folder(out))


def _ends_before(runs: StrategyRuns, day: date) -> bool:
    """Whether it has billed the day before, on this site file."""
    run = replace(runs).settlement(day)
    settled = run.record(day - DAY).settled
    return settled is not None and settled.version == run.version


def _require_records(run: Run) -> None:
    """A member's faulty sensor stops no backtest, and makes its day provisional."""
    feed, day = run.feed.in_hindsight(), run.site.quarters(run.day)
    absent = [name for name, unknown in feed.forecast(day).unknown.items() if unknown.all()]
    for name, found in feed.unusable(day, absent).items() if absent else ():
        if not found.is_read:
            mend = " ".join(run.feed.problems()) or "Backtest days that are on record."
            raise InputError(f"{run.site.file}: no source holds {name} for {run.day}. {mend}")
        if not series_traits(run.site)[name].metered:
            raise InputError(f"{run.site.file}: {name} cannot be used for {run.day}: {found.cause}.")


def _once(stage: str, job: _Day, runs: StrategyRuns) -> float:
    """Do it in memory, unless it was done on these inputs. Give the seconds that it took."""
    runs, began = replace(runs, site=with_peak_share(runs.site, job.peak_share)), time.monotonic()
    run = runs.settlement(job.day)
    if done := _done(run, stage, job):
        run.ledger.publish_lost(job.day)
        return done.seconds
    _require_records(run)
    with _fewer_garbage_collections(), run.ledger.batch():
        if stage == _OPERATED or runs.strategy == UNMANAGED:
            before = run.record(job.day - DAY)
            follows_a_backfill = before.reschedules and not before.of_kind(Kind.BACKTEST)
            is_afresh = job.is_first and not (job.follows_on or follows_a_backfill)
            run.append(Kind.BACKTEST, part="begun", starts_afresh=is_afresh)
        (_operate if stage == _OPERATED else _settle)(runs, job)
        return run.append(
            Kind.BACKTEST, part=stage, digest=job.inputs_digest, seconds=time.monotonic() - began
        ).seconds


def _done(run: Run, stage: str, job: _Day) -> Entry | None:
    """Not if another backtest has begun the next day, and so replaced the plan that this one made for it."""
    record = run.record()
    marks = [*takewhile(lambda mark: mark.part != "begun", reversed(record.of_kind(Kind.BACKTEST)))]
    following = None if job.is_last else record.after.latest(Kind.BACKTEST, stage)
    if following and following.digest != job.inputs_digest:
        return None
    return next((mark for mark in marks if (mark.part, mark.digest) == (stage, job.inputs_digest)), None)


@cache
def _leave_out_the_libraries() -> None:
    """Their objects outnumber ours, and would be walked at every collection."""
    gc.freeze()


@contextmanager
def _fewer_garbage_collections() -> Iterator[None]:
    _leave_out_the_libraries()
    # An hour's model would be walked several times while it is built.
    usual = gc.get_threshold()
    gc.set_threshold(20_000, 5, 5)
    try:
        yield
    finally:
        gc.set_threshold(*usual)


def _operate(runs: StrategyRuns, job: _Day) -> None:
    hours = hours_of(runs, job.day)
    if job.is_first:
        plan_day(runs.day_ahead(job.day), bids_from=hours[1])
    for hour in hours:
        replay_hour(runs, hour)
    if runs.strategy == NONE:
        _settle(runs, replace(job, reference=None))


def _settle(runs: StrategyRuns, job: _Day) -> None:
    """Against the strategy `none`, which the backtest has replayed anyway."""
    run = runs.settlement(job.day, current_site=True)
    reference, alone = _stored_days(job.reference, job.day) if job.reference else (None, None)
    versions = versions_of(run)
    if runs.strategy == UNMANAGED:
        left = states_in(run.record().before.rows("holdings"), "closing")
        real = _unmanaged_day(versions, reference.states.opening if reference and job.is_first else left)
        if job.is_first and job.is_sampled:
            # Its cars are always full. Filling them at the start of every sample would bias the year.
            real = _unmanaged_day(versions, real.states.closing)
    else:
        fetch_orders(run, job.day)
        real = day_as_run(run, versions)
    alone = alone if reference else alone_day(run, versions, real, real)
    seen = _stored_days(job.recorded, job.day) if job.recorded else None
    append_closed(run, versions, real, reference or real, alone, Caveats(), seen)
    settle(run, is_first=True)


def _unmanaged_day(versions: Sequence[Version], opening: States) -> ModelledDay:
    def steer(horizon: Horizon, before: Stretch | None) -> Turn:
        run, state = run_at(versions, horizon.start), before.end if before else opening
        return Turn(run, UnmanagedPlant(run.site), state, Instructions(ActivePlan(), ()))

    day = versions[0].run.record().quarters
    return replace(model_day(day, [one.horizon.start for one in versions], steer), flags=[])


def _stored_days(runs: StrategyRuns, day: date) -> tuple[ModelledDay, ModelledDay | None]:
    """As it was run, and outside the pool."""
    record = replace(runs).ledger.day(day)

    def modelled(table: str, prefix: str) -> ModelledDay:
        states = (states_in(record.rows("holdings"), prefix + name) for name in ("opening", "closing"))
        return ModelledDay(record.rows(table).with_columns(net_kw="modelled_kw"), Midnights(*states))

    return modelled("readings", ""), modelled("alone", "alone_") if record.has("alone") else None


def _stored_row(replay: Replay, name: str, day: date, seconds: float) -> Row:
    own, each = replay.own, replay.each
    record, totals = replace(each[name]).ledger.day(day), own.ledger.store
    readings, row = record.rows("readings"), record.rows("results").row(0, named=True)
    row |= {
        "strategy": name,
        "seconds": seconds,
        "stored_kwh": readings.filter(pl.col("start") == pl.col("start").max())["stored_kwh"].sum(),
        "uncovered_kwh": readings["uncovered_kwh"].sum(),
    }
    if UNMANAGED in each:
        row["scheduling_eur"] = (
            0.0 - replace(each[UNMANAGED]).ledger.day(day).rows("results")["gain_eur"].item()
        )
    totals.write("backtest", own.site.name, day, pl.DataFrame([row]), name)
    return totals.read("backtest", own.site.name, day, name).row(0, named=True)
