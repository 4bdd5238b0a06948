"""A BSP to practise on: a real HTTP server with a real gate, and no money."""

import secrets
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, time, timedelta
from http import HTTPStatus
from pathlib import Path
from threading import RLock
from typing import Annotated, Any
from uuid import uuid4
from zoneinfo import ZoneInfo

from fastapi import Depends, FastAPI, Header, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from fastapi.security import HTTPBearer

from flexops.core.errors import FlexopsError, InputError
from flexops.core.orders import Order, Orders
from flexops.core.time import DAY, instant
from flexops.core.wire import Instant, Label
from flexops.market.json_api import (
    BOOKS,
    ORDERS,
    Acceptance,
    DayOrders,
    Holdings,
    PlausibleOrder,
    Refusal,
    described,
)
from flexops.market.transport import Held, Receipt, Revision
from flexops.net.hosting import WRONG_TOKEN, hosted
from flexops.net.tokens import checked_token
from flexops.products import clear, in_order
from flexops.products.books import Book, Day, EnergyBook
from flexops.products.product import ClearingRules
from flexops.site.planning import Timetable

DEFAULT_GATE = time(11)

GateOf = Callable[[str], time | None]
"""From a site's name to the clock time of its gate; None for the default."""
RulesOf = Callable[[str], ClearingRules | None]
"""From a site's name to how its market is cleared; None if its books are only to be held."""

_MAX_BYTES = 1_000_000
_REASONS_SHOWN = 20
_REFUSALS = {
    401: WRONG_TOKEN,
    403: "The gate has closed.",
    409: "The BSP holds this revision or a higher one, under another key.",
    422: "The request is malformed, or its key was used for other content.",
    503: "The BSP cannot answer now.",
}
_TOO_LARGE: dict[int | str, dict[str, Any]] = {
    413: {"description": f"The body is over {_MAX_BYTES:,} bytes."}
}
_SandboxTime = Annotated[
    Instant | None,
    Header(alias="Sandbox-Time", description="Sandbox only: the time to use instead of the clock's."),
]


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


def _app(buyer: Buyer) -> FastAPI:
    """Its routes are also the source of docs/reference/openapi.json."""
    app = FastAPI(
        title="flexops BSP API",
        version="1",
        description="How a site's offers reach its balancing service provider (BSP), and its orders return.",
        # This only documents the token, which `hosted` checks.
        dependencies=[Depends(HTTPBearer(auto_error=False))],
        # FastAPI's documentation pages load their scripts from outside hosts.
        docs_url=None,
        redoc_url=None,
    )

    @app.post(
        BOOKS,
        status_code=201,
        operation_id="sendBook",
        responses=_documented(401, 403, 409, 422) | _TOO_LARGE,
    )
    def send_book(
        revision: Revision,
        key: Annotated[
            str,
            Header(
                alias="Idempotency-Key", pattern=r"^[!-~]{1,200}$", description="The same on every retry."
            ),
        ],
        now: _SandboxTime = None,
    ) -> Acceptance:
        """Replace the standing book of a site, day, product and hour. A repeated key changes nothing."""
        return buyer.take(revision, key, now or datetime.now(UTC))

    @app.get(BOOKS, operation_id="listBooks", responses=_documented(401, 422))
    def list_books(
        site: str | None = None,
        day: date | None = None,
        product: str | None = None,
        hour: Instant | None = None,
    ) -> Holdings:
        """Every accepted revision that matches, with its receipt. This works after the gate too."""
        return Holdings(revisions=tuple(buyer.held(site, day, product, hour)))

    @app.get(ORDERS, operation_id="listOrders", responses=_documented(401, 422, 503))
    def list_orders(site: Label, day: Day, now: _SandboxTime = None) -> DayOrders:
        """Every award and activation so far. Each answer replaces the one before."""
        return DayOrders(site=site, day=day, **dict(buyer.orders(site, day, now or datetime.now(UTC))))

    @app.post(
        "/v1/sandbox/activations",
        status_code=204,
        operation_id="activate",
        responses=_documented(401, 422) | _TOO_LARGE,
    )
    def activate(site: Label, day: Day, activation: PlausibleOrder) -> None:
        """Sandbox only: activate by hand, at once. The same activation again changes nothing."""
        buyer.activate(site, day, activation)

    @app.exception_handler(FlexopsError)
    def unplayable(_: Request, error: FlexopsError) -> JSONResponse:
        return _refusal(
            HTTPStatus.SERVICE_UNAVAILABLE, [f"The sandbox cannot clear this site's market: {error}"]
        )

    @app.exception_handler(RequestRefused)
    def refused(_: Request, error: RequestRefused) -> JSONResponse:
        return _refusal(error.status, [str(error)])

    @app.exception_handler(RequestValidationError)
    def malformed(_: Request, error: RequestValidationError) -> JSONResponse:
        reasons = [described(fault) for fault in error.errors()[:_REASONS_SHOWN]]
        return _refusal(HTTPStatus.UNPROCESSABLE_ENTITY, reasons)

    return app


def _documented(*statuses: int) -> dict[int | str, dict[str, Any]]:
    return {status: {"model": Refusal, "description": _REFUSALS[status]} for status in statuses}


def _refusal(status: HTTPStatus, reasons: list[str]) -> JSONResponse:
    return JSONResponse(Refusal(reasons=tuple(reasons)).model_dump(), status)


@dataclass(frozen=True)
class Sandbox:
    url: str
    token: str = field(repr=False)
    buyer: Buyer

    @property
    def environment(self) -> dict[str, str]:
        """The variables by which runs find this sandbox."""
        return {"FLEXOPS_SANDBOX_URL": self.url, "FLEXOPS_SANDBOX_TOKEN": self.token}


@contextmanager
def serve(
    *,
    host: str = "127.0.0.1",
    port: int = 0,
    token: str | None = None,
    gate: time = DEFAULT_GATE,
    gate_of: GateOf | None = None,
    state: Path | None = None,
    rules_of: RulesOf | None = None,
) -> Iterator[Sandbox]:
    """A running sandbox: by default on a free loopback port, with a new token, forgetting all at the end."""
    token = checked_token(token, "The sandbox's token") if token else secrets.token_urlsafe(24)
    with (
        closing(Buyer(state, gate, gate_of, rules_of)) as buyer,
        hosted(_app(buyer), "sandbox", host, port, max_bytes=_MAX_BYTES, token=token) as url,
    ):
        yield Sandbox(url, token, buyer)
