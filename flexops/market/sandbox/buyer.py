"""What the sandbox holds, its rules for taking more, and what it orders."""

import sqlite3
from collections.abc import Callable
from datetime import date, datetime, time, timedelta
from http import HTTPStatus
from pathlib import Path
from threading import RLock
from uuid import uuid4
from zoneinfo import ZoneInfo

from flexops.core.errors import InputError
from flexops.core.orders import Order, Orders
from flexops.core.time import DAY, instant
from flexops.market.json_api import Acceptance
from flexops.market.transport import Held, Receipt, Revision
from flexops.products import clear, in_order
from flexops.products.books import Book, EnergyBook
from flexops.products.product import ClearingRules
from flexops.site.planning import Timetable

DEFAULT_GATE = time(11)

GateOf = Callable[[str], time | None]
"""From a site's name to the clock time of its gate; None for the default."""
RulesOf = Callable[[str], ClearingRules | None]
"""From a site's name to how its market is cleared; None if its books are only to be held."""


class RequestRefused(Exception):
    def __init__(self, status: HTTPStatus, reason: str) -> None:
        super().__init__(reason)
        self.status = status


class Buyer:
    """Every accepted revision: in memory, or in an SQLite file that outlives the server."""

    def __init__(
        self,
        state: Path | None = None,
        gate: time = DEFAULT_GATE,
        gate_of: GateOf | None = None,
        rules_of: RulesOf | None = None,
    ) -> None:
        self._gate, self._gate_of, self._rules_of = gate, gate_of, rules_of
        self._lock = RLock()
        try:
            if state:
                state.parent.mkdir(parents=True, exist_ok=True)
            self._db = sqlite3.connect(state or ":memory:", check_same_thread=False, isolation_level=None)
            self._db.execute(
                "CREATE TABLE IF NOT EXISTS revisions_v1 (key TEXT UNIQUE, site TEXT, day TEXT, product TEXT,"
                " revision INTEGER, held TEXT, UNIQUE (site, day, product, revision))"
            )
            self._db.execute(
                "CREATE TABLE IF NOT EXISTS activations_v1 (site TEXT, day TEXT, activation TEXT,"
                " UNIQUE (site, day, activation))"
            )
        except (OSError, sqlite3.Error) as error:
            raise InputError(
                f"{state}: the sandbox cannot keep its state here ({error}). Name another file."
            ) from None

    def close(self) -> None:
        with self._lock:
            self._db.close()

    def held(
        self,
        site: str | None = None,
        day: date | None = None,
        product: str | None = None,
        hour: datetime | None = None,
    ) -> list[Held]:
        """Oldest first. A filter that is left out matches all."""
        filters = {"site": site, "day": day}
        held = self._select(**{name: str(value) for name, value in filters.items() if value is not None})
        return [h for h in held if product in (None, h.book.product) and hour in (None, h.book.own_hour)]

    def take(self, offered: Revision, key: str, now: datetime) -> Acceptance:
        """Accept a revision, or repeat the receipt that its key already has, or raise `RequestRefused`."""
        book = offered.book
        with self._lock:
            earlier = self._select(site=book.site, day=str(book.day), product=_slot(book))
            latest = max((one.revision for one in earlier), default=0)
            # The key comes before the gate: a sender who missed the receipt must learn that the offer stands.
            for first in self._select(key=key):
                if (first.revision, first.book) != (offered.revision, book):
                    raise RequestRefused(
                        HTTPStatus.UNPROCESSABLE_ENTITY, "This idempotency key was used for other content."
                    )
                return Acceptance(**dict(first.receipt), superseded=first.revision < latest)
            what, gate = self._gate_for(book, earlier[-1].book if earlier else None)
            if now >= gate:
                closed = f"{gate.astimezone(ZoneInfo(book.timezone)):%H:%M on %Y-%m-%d} in {book.timezone}"
                raise RequestRefused(HTTPStatus.FORBIDDEN, f"The gate for {what} closed at {closed}.")
            if offered.revision <= latest:
                raise RequestRefused(HTTPStatus.CONFLICT, f"Revision {latest} stands. Send a higher one.")
            receipt = Receipt(receipt_id=f"sandbox-{uuid4().hex[:12]}", idempotency_key=key, received_at=now)
            held = Held(**dict(offered), receipt=receipt)
            row = (key, book.site, str(book.day), _slot(book), held.revision, held.model_dump_json())
            self._db.execute("INSERT INTO revisions_v1 VALUES (?, ?, ?, ?, ?, ?)", row)
            return Acceptance(**dict(receipt), superseded=False)

    def orders(self, site: str, day: date, now: datetime) -> Orders:
        """What the site's market has ordered by `now`, and all that was activated by hand."""
        books = list({_slot(one.book): one.book for one in self.held(site, day)}.values())
        rules = self._rules(site) if books else None
        cleared = clear(books, rules, self._day_ahead_gate(books[0]), now) if rules else Orders()
        with self._lock:
            query = "SELECT activation FROM activations_v1 WHERE site = ? AND day = ? ORDER BY rowid"
            by_hand = [
                Order.model_validate_json(text) for (text,) in self._db.execute(query, (site, str(day)))
            ]
        return Orders(awards=cleared.awards, activations=in_order([*cleared.activations, *by_hand]))

    def activate(self, site: str, day: date, activation: Order) -> None:
        """Add an activation by hand. The same one again changes nothing."""
        held = self.held(site, day)
        if not held or not activation.lies_in(held[-1].book.horizon(60)):
            reason = f"An activation must lie within {day}, and {site} must have sent a book for that day."
            raise RequestRefused(HTTPStatus.UNPROCESSABLE_ENTITY, reason)
        with self._lock:
            row = (site, str(day), activation.model_dump_json())
            self._db.execute("INSERT OR IGNORE INTO activations_v1 VALUES (?, ?, ?)", row)

    def _rules(self, site: str) -> ClearingRules | None:
        return self._rules_of(site) if self._rules_of else None

    def _gate_for(self, book: Book, standing: Book | None) -> tuple[str, datetime]:
        """What the revision is for, and when that closes."""
        if not isinstance(book, EnergyBook):
            return str(book.day), self._day_ahead_gate(book)
        start = _first_change(book, standing)
        minutes = (self._rules(book.site) or Timetable()).bid_gate_minutes
        return f"{start:%Y-%m-%d %H:%M} UTC", start - timedelta(minutes=minutes)

    def _day_ahead_gate(self, book: Book) -> datetime:
        clock = (self._gate_of(book.site) if self._gate_of else None) or self._gate
        return instant(book.day - DAY, clock, ZoneInfo(book.timezone))

    def _select(self, **columns: str) -> list[Held]:
        where = " AND ".join(f"{name} = :{name}" for name in columns) or "1"
        with self._lock:
            rows = self._db.execute(f"SELECT held FROM revisions_v1 WHERE {where} ORDER BY rowid", columns)
            return [Held.model_validate_json(held) for (held,) in rows]


def _first_change(book: EnergyBook, standing: Book | None) -> datetime:
    """The start of the first period that a revision changes or, if it changes none, of its last."""
    changed = set(book.bid_periods) ^ set(standing.bid_periods if isinstance(standing, EnergyBook) else ())
    last = max((period.start for period in book.bid_periods), default=book.hour)
    return min((period.start for period in changed), default=last)


def _slot(book: Book) -> str:
    """What a site's revisions of one day are counted by."""
    return f"{book.product} {book.own_hour.isoformat()}" if book.own_hour else book.product
