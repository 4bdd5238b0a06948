"""Where a run's clock, market, plant and store are chosen: live, in a rehearsal, or in a replay."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime
from functools import partial
from pathlib import Path
from typing import ClassVar, Self

from flexops.core.basis import SANDBOX
from flexops.core.clock import Clock
from flexops.core.time import quarter_of
from flexops.market.uftp.records import with_requests
from flexops.pipeline.as_run import site_as_run
from flexops.pipeline.feed import Feed
from flexops.pipeline.key import REHEARSALS, Mode, RunKey
from flexops.pipeline.markets.market import Market
from flexops.pipeline.markets.remote import RemoteMarket
from flexops.pipeline.markets.replayed import ReplayedMarket
from flexops.pipeline.markets.sent import SentBooks
from flexops.pipeline.markets.transports import PasswordOf, to_market, to_rehearsal_sandbox
from flexops.pipeline.run import Run
from flexops.plant.plant import Hardware, Plant, SimulatedPlant
from flexops.site.file import load_site
from flexops.site.recorded import with_recorded_meters
from flexops.site.schema import Site
from flexops.site.strategy import HINDSIGHT
from flexops.store.buffered import BufferedStore
from flexops.store.parquet import Store


@dataclass(frozen=True)
class Runs(ABC):
    """Makes the runs of one site into one output folder. Unless overridden, they are apart from the world."""

    site: Site
    out: str | Path

    mode: ClassVar[Mode]

    def day_ahead(self, day: date) -> Run:
        return self.at(day, self.site.planning_time(day))

    def hourly(self, at: datetime) -> Run:
        """A reschedule from the start of the quarter-hour that holds `at`."""
        start = quarter_of(at)
        return self.at(start.astimezone(self.site.zone).date(), start)

    def settlement(self, day: date) -> Run:
        return self.at(day, self.site.settling_time(day))

    def at(self, day: date, at: datetime, clock: Clock | None = None) -> Run:
        store, clock = self._store(), clock or self._clock(at)
        feed = self._feed(store, day, at)
        market = self._market(store, feed, clock)
        return Run(
            self._site(store, day, at), day, at, clock, feed, market, self._plant(store), store, self.mode
        )

    def _store(self) -> Store:
        return Store(self.out, self.site.timezone)

    def _site(self, store: Store, day: date, at: datetime) -> Site:
        return with_requests(self.site, store.state, day, at)

    def _clock(self, at: datetime) -> Clock:
        return Clock.starting_at(at)

    def _feed(self, store: Store, day: date, at: datetime) -> Feed:
        return Feed.of(self.site, day, at, store.state)

    def _plant(self, store: Store) -> Plant:
        return SimulatedPlant()

    @abstractmethod
    def _market(self, store: Store, feed: Feed, clock: Clock) -> Market: ...


@dataclass(frozen=True)
class LiveRuns(Runs):
    password_of: PasswordOf | None = None
    """Looks up the Airflow connection that a site may name for its market's token."""

    mode = Mode.LIVE

    def day_ahead(self, day: date) -> Run:
        """Now, but nothing that is learned after the gate is used."""
        return self.at(day, min(datetime.now(UTC), self.site.gate(day)))

    def settlement(self, day: date) -> Run:
        return self.at(day, datetime.now(UTC))

    def at(self, day: date, at: datetime, clock: Clock | None = None) -> Run:
        """A day that is over is settled on the site as it was run."""
        is_over = at >= self.site.quarters(day).end
        site = site_as_run(self._store(), self.site, day) if is_over else self.site
        return Runs.at(replace(self, site=with_recorded_meters(site)), day, at, clock)

    def _clock(self, at: datetime) -> Clock:
        return Clock()

    def _feed(self, store: Store, day: date, at: datetime) -> Feed:
        return Feed.of(self.site, day, at, store.state, live=True)

    def _plant(self, store: Store) -> Plant:
        return Hardware(self.site, store.state)

    def _market(self, store: Store, feed: Feed, clock: Clock) -> Market:
        connect = partial(to_market, self.site, store.state, clock, self.password_of)
        return RemoteMarket(SentBooks.to_own_market(self.site, store), clock, connect)


@dataclass(frozen=True)
class RehearsalRuns(Runs):
    mode = Mode.REHEARSAL

    def _feed(self, store: Store, day: date, at: datetime) -> Feed:
        """With the live site's readings for its history."""
        feed = super()._feed(store, day, at)
        return replace(feed, record=store.state.parent) if store.state.name == REHEARSALS else feed

    def _market(self, store: Store, feed: Feed, clock: Clock) -> Market:
        connect = partial(to_rehearsal_sandbox, self.site, clock)
        return RemoteMarket(SentBooks(self.site, store, SANDBOX), clock, connect)


@dataclass(frozen=True)
class ReplayRuns(Runs):
    mode = Mode.REPLAY

    def _market(self, store: Store, feed: Feed, clock: Clock) -> Market:
        return ReplayedMarket(self.site, store, feed)


@dataclass(frozen=True)
class StrategyRuns(ReplayRuns):
    """One strategy of a backtest. The site is already as that strategy has it."""

    strategy: str
    state: Path
    """Each strategy has tables of its own, but all must see the same replies of web sources."""
    buffer: BufferedStore | None = None

    @contextmanager
    def in_memory(self) -> Iterator[Self]:
        """Runs that pass their tables on in memory. The files are written when the block ends or fails."""
        buffer = BufferedStore(self.out, self.site.timezone)
        with buffer.transaction(self.site.name):
            yield replace(self, buffer=buffer)

    def _store(self) -> Store:
        return self.buffer or super()._store()

    def _site(self, store: Store, day: date, at: datetime) -> Site:
        return self.site

    def _feed(self, store: Store, day: date, at: datetime) -> Feed:
        feed = Feed.of(self.site, day, at, self.state)
        return feed.in_hindsight() if self.strategy == HINDSIGHT else feed


def runs_of(mode: Mode, site: Site, out: str | Path, password_of: PasswordOf | None = None) -> Runs:
    if mode is Mode.LIVE:
        return LiveRuns(site, out, password_of)
    return RehearsalRuns(site, out) if mode is Mode.REHEARSAL else ReplayRuns(site, out)


def open_run(key: RunKey, password_of: PasswordOf | None = None) -> Run:
    """The run that a key names, with the site file as it now is."""
    runs = runs_of(key.mode, load_site(key.site_path), key.out, password_of)
    return runs.at(key.day, key.at, Clock(key.shift_seconds))
