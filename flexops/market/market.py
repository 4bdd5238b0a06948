"""What steps may ask of a market, whichever kind it is."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import date, datetime
from typing import ClassVar, Protocol

import polars as pl

from flexops.core.flag import Flag
from flexops.core.orders import Orders
from flexops.ledger.day import DayRecord
from flexops.market.outbox import SendStatus
from flexops.market.transport import Caveats
from flexops.products import PRODUCTS
from flexops.products.books import Book, DayAheadBook, EnergyBook
from flexops.site.schema import Site


@dataclass(frozen=True)
class Submission:
    """What became of a book. Its fields, but for the last, are the columns of the `receipts` table."""

    product: str
    status: SendStatus
    gate: datetime
    destination: str | None = None
    """The market's address, or `sandbox`."""
    revision: int | None = None
    idempotency_key: str | None = None
    receipt_id: str | None = None
    received_at: datetime | None = None
    seconds_before_gate: float | None = None
    reason: str | None = None
    hour: datetime | None = None
    remarks: Sequence[Flag] = ()
    """Where the market holds less than the book."""

    @property
    def summary(self) -> str:
        """In a line, for flags and logs."""
        name = f"{self.product} for {self.hour:%H:%M} UTC" if self.hour else self.product
        if self.revision is None or self.status is SendStatus.GATE_CLOSED:
            why = self.reason if self.status is SendStatus.HELD_BACK else ""
            return f"{name}: {self.status}. {why}".rstrip()
        why = " ".join(remark.message for remark in self.remarks) or self.reason or ""
        head = f"{name}: revision {self.revision} {self.status}"
        if self.seconds_before_gate is None or self.status is SendStatus.KEPT:
            return f"{head}. {why}".rstrip()
        minutes, seconds = divmod(round(abs(self.seconds_before_gate)), 60)
        side = "before" if self.seconds_before_gate >= 0 else "after"
        when = f"{minutes} min {seconds} s {side} the gate"
        return f"{head} at {self.destination}, {when} ({self.receipt_id}). {why}".rstrip()


@dataclass(frozen=True)
class Position:
    """Where a site stands with the market for one delivery day. It is empty until that day's gate."""

    orders: Orders | None
    """None if nothing new was learned, so that the last ones stand."""
    books: Sequence[Book] = ()
    """The day-ahead books that stand, in the order in which the market took them."""
    bids: Sequence[EnergyBook] = ()
    """The energy books that stand."""
    caveats: Caveats = field(default_factory=Caveats)

    def flagged(self, flag: Flag) -> "Position":
        return replace(self, caveats=self.caveats._replace(flags=[*self.caveats.flags, flag]))


class Market(Protocol):
    sends: ClassVar[bool]
    """Whether books leave, so that a gate can be missed."""

    def submit(self, book: Book, gate: datetime) -> Submission:
        """Make the book stand, once. Raises `Unreachable` while its fate is unknown: call again."""

    def may_stand(self, day: date, product: str) -> Sequence[DayAheadBook]:
        """The day-ahead book that the market holds, and any that may have replaced it unheard."""

    def standing_books(self, record: DayRecord) -> Sequence[Book]:
        """The day-ahead books that the market is known to hold, in the order in which it took them."""

    def standing_bids(self, record: DayRecord) -> Sequence[EnergyBook]: ...

    def receipts(self, record: DayRecord) -> pl.DataFrame:
        """Those on record, and what has become of the day's books since."""

    def position(self, record: DayRecord) -> Position: ...


def planned_books(record: DayRecord, today: Site) -> list[Book]:
    """Those of the day-ahead plan that stands."""
    site, baseline = record.site_as_planned(today), record.rows("baseline")
    offered = ((product, record.rows(product.table)) for product in PRODUCTS.values() if record.plans)
    return [product.book(site, record.day, baseline, offers) for product, offers in offered if len(offers)]
