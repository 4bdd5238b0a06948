"""The market where there is none, in a replay and in the sandbox: it clears on the site's recorded prices."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, time, timedelta
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, ClassVar, TypeVar

import numpy as np
import polars as pl
from cachetools import LRUCache

from flexops.core.direction import DIRECTIONS
from flexops.core.fields import Series
from flexops.core.orders import Orders
from flexops.core.time import DAY, instant
from flexops.forecast.history import History
from flexops.forecast.seasonal import known_values
from flexops.ledger.day import BIDS, DayRecord
from flexops.ledger.entry import Entry
from flexops.market.market import Position, Submission, planned_books
from flexops.market.outbox import SendStatus
from flexops.pipeline.feed import Feed
from flexops.products import clear
from flexops.products.books import Book, DayAheadBook, EnergyBook
from flexops.products.energy_bids import energy_books
from flexops.products.product import ClearingRules, RecordedPrices
from flexops.site.file import load_site
from flexops.site.schema import Site

# With hindsight, an hourly run knows all that its standing bids will be activated for.
_REST_OF_HOUR = timedelta(minutes=45)
_made: LRUCache[Hashable, Any] = LRUCache(256)
_T = TypeVar("_T")


def _kept(key: Hashable, make: Callable[[], _T]) -> _T:
    """A replay asks for all of a day's books every hour. An entry of the ledger never changes."""
    if key not in _made:
        _made[key] = make()
    made: _T = _made[key]
    return made


@dataclass(frozen=True)
class ReplayedMarket:
    """It holds whatever was planned. Nothing leaves."""

    site: Site
    feed: Feed
    sends: ClassVar[bool] = False

    def submit(self, book: Book, gate: datetime) -> Submission:
        return Submission(book.product, SendStatus.REPLAY, gate, hour=book.own_hour)

    def may_stand(self, day: date, product: str) -> Sequence[DayAheadBook]:
        return ()

    def standing_books(self, record: DayRecord) -> Sequence[Book]:
        key = "books", *(entry.id for entry in record.plans[-1:])
        return _kept(key, lambda: planned_books(record, self.site))

    def standing_bids(self, record: DayRecord) -> Sequence[EnergyBook]:
        def books_of(entry: Entry) -> list[EnergyBook]:
            return energy_books(
                self.site, record.day, *(record.journals.rows(entry, table) for table in BIDS)
            )

        each = (_kept(entry.id, partial(books_of, entry)) for entry in record.bidding(self.feed.at))
        return sorted((book for books in each for book in books), key=lambda book: book.hour)

    def receipts(self, record: DayRecord) -> pl.DataFrame:
        return record.rows("receipts")

    def position(self, record: DayRecord) -> Position:
        gate, now = self.site.gate(record.day), self.feed.at
        if now < gate:
            return Position(Orders())
        books, bids = self.standing_books(record), self.standing_bids(record)
        heard = now + _REST_OF_HOUR if self.feed.is_hindsight else now
        return Position(clear([*books, *bids], rules_of(self.feed), gate, heard), books, bids)


def rules_of(feed: Feed) -> ClearingRules:
    site = feed.site
    return ClearingRules(
        curve_price=site.sandbox.curve_price,
        capacity_share=site.sandbox.capacity_share,
        bid_gate_minutes=site.schedule.bid_gate_minutes,
        recorded=partial(_recorded, feed.in_hindsight()) if site.reserve else None,
    )


def sandbox_rules(
    path_of: Callable[[str], str | Path | None], runs_state: Path | None = None
) -> Callable[[str], ClearingRules | None]:
    """The sandbox's rules by a site's name, from a way to find that site's file. Edits count at once.

    With the runs' own state folder, it shares their archive, and so their web sources' rate limits.
    """
    scratch = TemporaryDirectory()

    def by_name(name: str) -> ClearingRules | None:
        path, now, state = path_of(name), datetime.now(UTC), runs_state or Path(scratch.name)
        if not path:
            return None
        rules = rules_of(Feed.of(site := load_site(path), now.date(), now, state))
        # The sandbox is there to try the whole path, so it buys even where no price is given.
        return (
            replace(rules, curve_price=site.flexibility.max_price / 2) if rules.curve_price is None else rules
        )

    return by_name


def _recorded(feed: Feed, day: date) -> RecordedPrices:
    reserve, quarters = feed.site.reserve, feed.site.quarters(day)
    assert reserve
    capacity = {direction: reserve.capacity_price_of(direction) for direction in DIRECTIONS}
    balancing = (reserve.up_price, reserve.down_price, *reserve.activation_signals)
    names = sorted({price.series for price in (*capacity.values(), *balancing) if isinstance(price, Series)})
    values, history = feed.forecast(quarters, names).inputs.values, feed.history(quarters)
    published = {
        direction: instant(day - DAY, clock, feed.site.zone)
        for direction, price in capacity.items()
        if isinstance(price, Series) and (clock := _publication_time(history, price.series))
    }
    # Nothing is activated on a forecast.
    signals = sorted({one.series for one in reserve.activation_signals if isinstance(one, Series)})
    has_gap = np.isnan(known_values(history.only(signals), quarters, None)).any(1) if signals else False
    side = np.where(has_gap, 0, reserve.activated_side(values))
    prices = {direction: values(price) for direction, price in capacity.items()}
    return RecordedPrices(
        quarters, prices, values(reserve.up_price), values(reserve.down_price), side, published
    )


def _publication_time(history: History, series: str) -> time | None:
    """The latest clock time that is the `known` of a source of the series."""
    column = list(history.traits).index(series)
    known = (layer.timing for layer in history.layers if layer.gives[column])
    return max((clock for clock in known if isinstance(clock, time)), default=None)
