"""What a step is given: the site, day and time that it is for, the world that it acts on, and the ledger.

The world is chosen here alone, so a step is the same code live, in a rehearsal and in a replay.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from datetime import UTC, date, datetime
from functools import cached_property, partial
from pathlib import Path
from typing import Any, ClassVar

import polars as pl

from flexops.core.basis import SANDBOX, Mode
from flexops.core.errors import InputError
from flexops.core.flag import Flag
from flexops.core.time import QUARTER, Clock, quarter_of
from flexops.ledger.day import DayRecord
from flexops.ledger.entry import Author, Entry, Job, Kind, new_id
from flexops.ledger.journals import Tables
from flexops.ledger.ledger import Ledger
from flexops.ledger.upgrade import open_ledger
from flexops.market.connect import PasswordOf, to_market, to_rehearsal_sandbox
from flexops.market.market import Market
from flexops.market.remote import RemoteMarket
from flexops.market.uftp.records import with_requests
from flexops.pipeline.feed import Feed
from flexops.pipeline.key import REHEARSALS, RunKey
from flexops.pipeline.replayed_market import ReplayedMarket
from flexops.plant.plant import Plant, live_plant
from flexops.site.file import load_site
from flexops.site.schema import Site
from flexops.site.series import with_recorded_meters
from flexops.site.strategy import HINDSIGHT
from flexops.site.timeline import as_rescheduled, during
from flexops.store.parquet import Store


@dataclass(frozen=True)
class Run:
    runs: "Runs"
    key: RunKey
    site: Site
    clock: Clock
    feed: Feed
    market: Market
    plant: Plant

    @property
    def day(self) -> date:
        return self.key.day

    @property
    def at(self) -> datetime:
        """The time that the run is for. It sees only what was known then, however often it is retried."""
        return self.key.at

    @property
    def mode(self) -> Mode:
        return self.key.mode

    @property
    def ledger(self) -> Ledger:
        return self.runs.ledger

    @property
    def store(self) -> Store:
        return self.ledger.store

    @property
    def place(self) -> tuple[str, date]:
        """The partition of its tables and its page."""
        return self.site.name, self.day

    @property
    def version(self) -> str | None:
        return self.site.written and self.ledger.journals.keep(self.site.file, self.site.written)

    def record(self, day: date | None = None) -> DayRecord:
        """Of the run's own day, unless another is named."""
        return self.ledger.day(day or self.day, live_only=self.mode is Mode.LIVE)

    def rows(self, table: str, day: date | None = None) -> pl.DataFrame:
        return self.record(day).rows(table)

    def rows_of(self, entry: Entry, table: str) -> pl.DataFrame:
        return self.ledger.journals.rows(entry, table)

    def draft(self, kind: Kind, part: str = "") -> Entry | None:
        """What an earlier step of this run left."""
        drafts = self.record().drafts(self.key.id)
        return next((entry for entry in drafts if (entry.kind, entry.part) == (kind, part)), None)

    def under(self, site: Site) -> "Run":
        """The same run on another version of the site file, but with today's line to the market."""
        return self if site is self.site else self.runs.open(self.key, self.clock, site)

    def is_past(self, at: datetime) -> bool:
        """Whether it is too late to act on that time. Only a live run can be late."""
        return self.mode is Mode.LIVE and self.clock.now() >= at

    @property
    def next_quarter(self) -> datetime:
        """From when a decision that it makes now can count."""
        return quarter_of(self.clock.now()) + QUARTER if self.mode is Mode.LIVE else self.at

    def may_write(self, day: date | None = None) -> bool:
        """Only a live run may add to a day that was run live."""
        return self.mode is Mode.LIVE or not self.record(day).is_live

    def require_may_write(self, day: date | None = None) -> None:
        if not self.may_write(day):
            raise InputError(
                f"{self.store.root} holds {day or self.day} of {self.site.name} as it was run live, and only "
                "a live run may replace that. Name another folder."
            )

    def append(
        self,
        kind: Kind,
        tables: Tables | None = None,
        rests_on: Sequence[Entry] = (),
        *,
        day: date | None = None,
        **facts: Any,
    ) -> Entry:
        self.require_may_write(day)
        author = Author(**self.key.model_dump(include=set(Author.model_fields)))
        facts = {"version": self.version, "rests_on": [entry.id for entry in rests_on]} | facts
        return self.ledger.append(day or self.day, author, kind, tables or {}, **facts)

    def raise_flags(
        self, step: str, flags: Sequence[Flag], *, hourly: bool = True, day: date | None = None
    ) -> bool:
        """In place of this step's at this time if `hourly`, or else on the day. True if those differed."""
        start = self.at if hourly else None
        notes = (entry for entry in reversed(self.record(day).of_kind(Kind.FLAGS)))
        if differ := tuple(flags) != next((e.flags for e in notes if (e.part, e.start) == (step, start)), ()):
            self.append(Kind.FLAGS, day=day, part=step, start=start, flags=flags)
        return differ


@dataclass(frozen=True)
class Runs(ABC):
    """Makes the runs of one site into one output folder. Unless overridden, they are apart from the world."""

    site: Site
    out: str | Path
    _: KW_ONLY
    password_of: PasswordOf | None = None
    """Looks up the Airflow connection that a site may name for its market's token."""
    dag_run: str | None = None
    mode: ClassVar[Mode]

    @cached_property
    def ledger(self) -> Ledger:
        return open_ledger(self.out, self.site.name, self.site.timezone)

    def day_ahead(self, day: date) -> Run:
        return self.at(day, self.site.planning_time(day), Job.DAY_AHEAD)

    def hourly(self, at: datetime) -> Run:
        """A reschedule from the start of the quarter-hour that holds `at`."""
        start = quarter_of(at)
        return self.at(start.astimezone(self.site.zone).date(), start, Job.REAL_TIME)

    def settlement(self, day: date, current_site: bool = False) -> Run:
        return self.at(day, self._settling_time(day), Job.SETTLEMENT, current_site=current_site)

    def at(self, day: date, at: datetime, job: Job = Job.DAY_AHEAD, **more: Any) -> Run:
        clock, place = self._clock(at), {"site_path": str(self.site.file), "out": self.ledger.store.root}
        own = {"id": new_id(), "dag_run": self.dag_run, "shift_seconds": clock.shift_seconds}
        return self.open(RunKey(day=day, at=at, job=job, mode=self.mode, **place, **own, **more), clock)

    def open(self, key: RunKey, clock: Clock, version: Site | None = None) -> Run:
        site = version or self.site
        if key.job in (Job.REAL_TIME, Job.CONTROL):
            site = as_rescheduled(site, key.at)
        else:
            site = during(site, (day := site.quarters(key.day)).start, day.end)
        site = self._site(site, key.day, key.at)
        feed = self._feed(site, key.day, key.at)
        return Run(self, key, site, clock, feed, self._market(site, feed, clock), self._plant(site))

    def _settling_time(self, day: date) -> datetime:
        return self.site.settling_time(day)

    def _site(self, site: Site, day: date, at: datetime) -> Site:
        return with_requests(site, self.ledger.store.state, day, at)

    def _clock(self, at: datetime) -> Clock:
        return Clock.starting_at(at)

    def _feed(self, site: Site, day: date, at: datetime) -> Feed:
        return Feed.of(site, day, at, self.ledger.store.state)

    def _plant(self, site: Site) -> Plant:
        return Plant(site, is_metered=False)

    @abstractmethod
    def _market(self, site: Site, feed: Feed, clock: Clock) -> Market: ...


class LiveRuns(Runs):
    mode = Mode.LIVE

    def day_ahead(self, day: date) -> Run:
        """Now, but nothing that is learned after the gate is used."""
        return self.at(day, min(datetime.now(UTC), self.site.gate(day)), Job.DAY_AHEAD)

    def open(self, key: RunKey, clock: Clock, version: Site | None = None) -> Run:
        site, record = self.site, self.ledger.day(key.day)
        is_settled_as_run = key.job is Job.SETTLEMENT and record.has_own_run
        if not is_settled_as_run and (other := record.other_timezone(site.timezone)):
            raise InputError(
                f"{site.file}: timezone is {site.timezone}, but {site.name} is being run in {other}. Its "
                "days would overlap or leave a gap. Put it back, or give the site a new name."
            )
        return super().open(key, clock, version)

    def _settling_time(self, day: date) -> datetime:
        return datetime.now(UTC)

    def _site(self, site: Site, day: date, at: datetime) -> Site:
        return with_recorded_meters(super()._site(site, day, at))

    def _clock(self, at: datetime) -> Clock:
        return Clock()

    def _feed(self, site: Site, day: date, at: datetime) -> Feed:
        return Feed.of(site, day, at, self.ledger.store.state, live=True)

    def _plant(self, site: Site) -> Plant:
        return live_plant(site, self.ledger.store.state)

    def _market(self, site: Site, feed: Feed, clock: Clock) -> Market:
        state, market = self.ledger.store.state, self.site.market
        connect = partial(to_market, self.site, state, clock, self.password_of)
        return RemoteMarket(site, state, market.destination if market else SANDBOX, clock, connect)


class RehearsalRuns(Runs):
    mode = Mode.REHEARSAL

    def _feed(self, site: Site, day: date, at: datetime) -> Feed:
        """With the live site's readings for its history."""
        feed, state = super()._feed(site, day, at), self.ledger.store.state
        return replace(feed, record=state.parent) if state.name == REHEARSALS else feed

    def _market(self, site: Site, feed: Feed, clock: Clock) -> Market:
        return RemoteMarket(
            site, self.ledger.store.state, SANDBOX, clock, partial(to_rehearsal_sandbox, site, clock)
        )


class ReplayRuns(Runs):
    mode = Mode.REPLAY

    def _market(self, site: Site, feed: Feed, clock: Clock) -> Market:
        return ReplayedMarket(site, feed)


@dataclass(frozen=True)
class StrategyRuns(ReplayRuns):
    """One strategy of a backtest. The site is already as that strategy has it."""

    strategy: str
    state: Path
    """Each strategy has tables of its own, but all must see the same replies of web sources."""

    def _site(self, site: Site, day: date, at: datetime) -> Site:
        return site

    def _feed(self, site: Site, day: date, at: datetime) -> Feed:
        feed = Feed.of(site, day, at, self.state)
        return feed.in_hindsight() if self.strategy == HINDSIGHT else feed


def runs_of(mode: Mode, site: Site, out: str | Path, **settings: Any) -> Runs:
    kind = next(one for one in (LiveRuns, RehearsalRuns, ReplayRuns) if one.mode is mode)
    return kind(site, out, **settings)


def open_run(key: RunKey, password_of: PasswordOf | None = None) -> Run:
    """The run that a key names, with the site file as it now is."""
    runs = runs_of(key.mode, load_site(key.site_path), key.out, password_of=password_of, dag_run=key.dag_run)
    return runs.open(key, Clock(key.shift_seconds))
