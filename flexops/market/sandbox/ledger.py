"""What the sandbox holds, and its rules for taking more."""

import sqlite3
from collections.abc import Callable
from datetime import date, datetime, time
from http import HTTPStatus
from pathlib import Path
from threading import RLock
from uuid import uuid4
from zoneinfo import ZoneInfo

from flexops.errors import InputError
from flexops.market.json_api import Acceptance
from flexops.market.transport import Held, Receipt, Revision
from flexops.site.time import DAY, instant

DEFAULT_GATE = time(11)

GateOf = Callable[[str], time | None]
"""From a site's name to the clock time of its gate; None for the default."""


class Refused(Exception):
    def __init__(self, status: HTTPStatus, reason: str) -> None:
        super().__init__(reason)
        self.status = status


class Ledger:
    """Every accepted revision: in memory, or in an SQLite file that outlives the server."""

    def __init__(
        self, state: Path | None = None, gate: time = DEFAULT_GATE, gate_of: GateOf | None = None
    ) -> None:
        self._gate, self._gate_of = gate, gate_of
        self._lock = RLock()
        try:
            if state:
                state.parent.mkdir(parents=True, exist_ok=True)
            self._db = sqlite3.connect(state or ":memory:", check_same_thread=False, isolation_level=None)
            self._db.execute(
                "CREATE TABLE IF NOT EXISTS revisions_v1 (key TEXT UNIQUE, site TEXT, day TEXT, product TEXT,"
                " revision INTEGER, held TEXT, UNIQUE (site, day, product, revision))"
            )
        except (OSError, sqlite3.Error) as error:
            raise InputError(
                f"{state}: the sandbox cannot keep its state here ({error}). Name another file."
            ) from None

    def close(self) -> None:
        with self._lock:
            self._db.close()

    def held(
        self, site: str | None = None, day: date | None = None, product: str | None = None
    ) -> list[Held]:
        """Oldest first. A filter that is left out matches all."""
        filters = {"site": site, "day": day, "product": product}
        return self._select(**{name: str(value) for name, value in filters.items() if value is not None})

    def take(self, offered: Revision, key: str, now: datetime) -> Acceptance:
        """Accept a revision, or repeat the receipt that its key already has, or raise `Refused`."""
        book = offered.book
        with self._lock:
            latest = max((one.revision for one in self.held(book.site, book.day, book.product)), default=0)
            # The key comes before the gate: a sender who missed the receipt must learn that the offer stands.
            for first in self._select(key=key):
                if (first.revision, first.book) != (offered.revision, book):
                    raise Refused(
                        HTTPStatus.UNPROCESSABLE_ENTITY, "This idempotency key was used for other content."
                    )
                return Acceptance(**dict(first.receipt), superseded=first.revision < latest)
            clock = (self._gate_of(book.site) if self._gate_of else None) or self._gate
            if now >= instant(book.day - DAY, clock, ZoneInfo(book.timezone)):
                closed = f"{clock:%H:%M} on {book.day - DAY} in {book.timezone}"
                raise Refused(HTTPStatus.FORBIDDEN, f"The gate for {book.day} closed at {closed}.")
            if offered.revision <= latest:
                raise Refused(HTTPStatus.CONFLICT, f"Revision {latest} stands. Send a higher one.")
            receipt = Receipt(receipt_id=f"sandbox-{uuid4().hex[:12]}", idempotency_key=key, received_at=now)
            held = Held(**dict(offered), receipt=receipt)
            row = (key, book.site, str(book.day), book.product, held.revision, held.model_dump_json())
            self._db.execute("INSERT INTO revisions_v1 VALUES (?, ?, ?, ?, ?, ?)", row)
            return Acceptance(**dict(receipt), superseded=False)

    def _select(self, **columns: str) -> list[Held]:
        where = " AND ".join(f"{name} = :{name}" for name in columns) or "1"
        with self._lock:
            rows = self._db.execute(f"SELECT held FROM revisions_v1 WHERE {where} ORDER BY rowid", columns)
            return [Held.model_validate_json(held) for (held,) in rows]
