"""A market at the end of a line, the site's own or the sandbox, with the outboxes of what was sent to it."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta
from functools import partial
from pathlib import Path
from typing import ClassVar

import polars as pl

from flexops.core.basis import SANDBOX
from flexops.core.errors import FlexopsError
from flexops.core.flag import Flag
from flexops.core.orders import Order, Orders
from flexops.core.text import listed
from flexops.core.time import Clock, Horizon
from flexops.ledger.day import BIDS, DayRecord
from flexops.market.gate import SendingGate
from flexops.market.market import Position, Submission, planned_books
from flexops.market.outbox import Outbox, OutboxEntry, SendStatus
from flexops.market.sender import Sender
from flexops.market.transport import Caveats, HasCaveats, Rejected, Transport
from flexops.products import PRODUCTS, in_order
from flexops.products.books import Book, DayAheadBook, EnergyBook
from flexops.products.energy_bids import energy_books
from flexops.site.schema import Site
from flexops.store.parquet import schema

_PATIENCE = timedelta(seconds=20)
_ATTEMPTS = 3
_ATTEMPT_SECONDS = 10


@dataclass(frozen=True)
class RemoteMarket:
    site: Site
    state: Path
    destination: str
    clock: Clock
    connect: Callable[[], Transport]
    sends: ClassVar[bool] = True

    def outbox(self, day: date, product: str, hour: datetime | None = None) -> Outbox:
        return Outbox(self.state, self.destination, self.site.name, day, product, hour)

    def submit(self, book: Book, gate: datetime) -> Submission:
        transport, outbox = self.connect(), self.outbox(book.day, book.product, book.own_hour)
        with outbox.locked():
            status, entry = Sender(outbox, transport, SendingGate(gate, self.clock.now)).send(book)
        if entry is None:
            return Submission(book.product, status, gate, outbox.destination, hour=outbox.hour)
        remarks = []
        if status in (SendStatus.ACCEPTED, SendStatus.UNCHANGED, SendStatus.KEPT):
            remarks = transport.remarks(book)
        elif self.site.rules.revokes_first and (earlier := outbox.standing()):
            # Its offers may have been revoked for a book that was not taken.
            remarks = transport.remarks(earlier.book if status is SendStatus.GATE_CLOSED else book)
        return replace(_submission(outbox, entry, status), remarks=remarks)

    def may_stand(self, day: date, product: str) -> list[DayAheadBook]:
        outbox = self.outbox(day, product)
        entries = filter(None, (outbox.standing(), *outbox.in_doubt()))
        return [entry.book for entry in entries if isinstance(entry.book, DayAheadBook)]

    def standing_books(self, record: DayRecord) -> list[Book]:
        return _standing(self._daily(record.day))

    def standing_bids(self, record: DayRecord) -> list[EnergyBook]:
        """The ledger has those that went to another address, or whose outbox is lost."""
        books = [] if self._has_left_its_buyer(record) else _standing(self._hourly(record.day))
        own = [book for book in books if isinstance(book, EnergyBook)]
        if not (hours := set(record.taken["hour"].drop_nulls()) - {book.hour for book in own}):
            return own
        kept = energy_books(self.site, record.day, *map(record.rows, BIDS))
        return [book for book in kept if book.hour in hours] + own

    def receipts(self, record: DayRecord) -> pl.DataFrame:
        """Neither another destination nor a lost outbox may erase one."""
        boxes = self._daily(record.day) + self._hourly(record.day)
        rows = [
            vars(_submission(box, e, e.status)) | {"status": e.status.value}
            for box in boxes
            for e in box.entries()
        ]
        kept = record.rows("receipts").filter(
            (pl.col("destination") != self.destination) | pl.col("receipt_id").is_not_null()
        )
        both = pl.concat([kept, pl.DataFrame(rows, schema("receipts"))])
        distinct = both.unique(["destination", "idempotency_key"], keep="first")
        return distinct.sort("product", "destination", "hour", "revision", "idempotency_key")

    def position(self, record: DayRecord) -> Position:
        is_bound_anyway = self.site.rules.orders_unbid and self.destination != SANDBOX
        if self.clock.now() < self.site.gate(record.day) or not (is_bound_anyway or self._has_sent(record)):
            return Position(Orders())
        orders, caveats = (None, Caveats()) if self._has_left_its_buyer(record) else self._ask(record)
        books, taken = self.standing_books(record), set(record.taken["product"])
        if not books and taken & PRODUCTS.keys():
            books = [book for book in planned_books(record, self.site) if book.product in taken]
        position = Position(orders, books, self.standing_bids(record), caveats)
        if is_bound_anyway and _has_lost_a_baseline(position):
            lost = "an order was followed, but its baseline is not in this folder (settle where it was bid)"
            position = replace(position, caveats=caveats._replace(lacking=[*caveats.lacking, lost]))
        others = self._elsewhere(record)
        return _with_other_addresses(position, record, others) if others else position

    def orders_now(self, record: DayRecord) -> Orders:
        """Asked once, and with nothing written: for one who asks every few seconds."""
        if not self._has_sent(record):
            return Orders()
        return self._checked_orders(record.day, self.connect(), _ATTEMPT_SECONDS)

    def _daily(self, day: date) -> list[Outbox]:
        return [self.outbox(day, product) for product in PRODUCTS]

    def _hourly(self, day: date) -> list[Outbox]:
        return [self.outbox(day, "energy", hour) for hour in Horizon.of_day(day, self.site.zone, 60).starts]

    def _elsewhere(self, record: DayRecord) -> set[str]:
        return set(record.taken["destination"]) - {self.destination}

    def _has_left_its_buyer(self, record: DayRecord) -> bool:
        """Whether this is the sandbox, on a day of real trade. What it says then is no part of the day."""
        return self.destination == SANDBOX and bool(self._elsewhere(record))

    def _has_sent(self, record: DayRecord) -> bool:
        # Receipts without an outbox mean that the outbox was lost, not that nothing was sold.
        boxes = self._daily(record.day) + self._hourly(record.day)
        return record.has("receipts") or any(box.exists() for box in boxes)

    def _ask(self, record: DayRecord) -> tuple[Orders | None, Caveats]:
        """The orders, if they came."""
        day, outboxes = record.day, self._daily(record.day) + self._hourly(record.day)
        patience = SendingGate(self.clock.now() + _PATIENCE, self.clock.now, _ATTEMPTS)
        try:
            transport = self.connect()
            orders = patience.attempt(partial(self._checked_orders, day, transport))
            caveats = (
                transport.caveats(self.site.name, day) if isinstance(transport, HasCaveats) else Caveats()
            )
            # Its answer replaces the orders on record. Were that so after a loss, it would erase income.
            with_gone = with_vanished(record.orders, orders, self.clock.now())
            is_all_here = not self._elsewhere(record)
            if with_gone and is_all_here and patience.attempt(partial(has_forgotten, transport, outboxes)):
                message = (
                    f"The BSP no longer has the offers of {day}, so the orders that it gave before stand."
                )
                caveats = caveats.adding(Flag("orders_lost", message), "the BSP has lost the day's orders")
                orders = with_gone
        except FlexopsError as error:
            flag = Flag("bsp_unreachable", f"No orders came for {day}, so the last ones stand. {error}")
            return None, Caveats([flag], ["the BSP's last orders could not be fetched"])
        awarded = {award.product for award in orders.awards}
        hours_taken = set(record.rows("receipts").drop_nulls(["hour", "receipt_id"])["hour"])
        try:
            for box in outboxes:
                was_taken = box.product in awarded or box.hour in hours_taken
                if box.in_doubt() or (was_taken and not box.standing()):
                    self._catch_up(box, transport, patience.seconds_left)
        except FlexopsError as error:
            message = f"A book for {day} has no receipt, and counts as not sent. {error}"
            return orders, caveats.adding(Flag("bsp_unreachable", message), "a book has no receipt")
        return orders, caveats

    def _checked_orders(self, day: date, transport: Transport, seconds: float) -> Orders:
        orders = transport.orders(self.site.name, day, min(seconds, _ATTEMPT_SECONDS))
        for order in (*orders.awards, *orders.activations):
            if not order.lies_in(self.site.quarters(day)):
                raise Rejected(
                    f"The BSP's order from {order.start:%Y-%m-%d %H:%M} UTC is not within that day."
                )
        return orders

    def _catch_up(self, outbox: Outbox, transport: Transport, seconds: float) -> None:
        """Learn from the BSP what became of a book, sending nothing."""
        site = self.site
        gate = site.bid_gate(site.bid_starts(outbox.hour)[-1]) if outbox.hour else site.gate(outbox.day)
        with outbox.locked():
            Sender(outbox, transport, SendingGate(gate, self.clock.now)).catch_up(seconds)


def _has_lost_a_baseline(position: Position) -> bool:
    """Only an order that was refused or came too late can be for an hour with no book."""
    followed = set((position.orders or Orders()).activations) - set(position.caveats.unheard)
    hours = {book.hour for book in position.bids}
    return not position.books and any(order.start.replace(minute=0) not in hours for order in followed)


def _with_other_addresses(position: Position, record: DayRecord, others: set[str]) -> Position:
    """They are not asked. If the new one does not know their orders, it is another buyer."""
    answer, closed = position.orders or Orders(), record.closed
    both = with_vanished(record.orders, answer, record.quarters.end)
    cause = f"Books for {record.day} were taken at {listed(sorted(others))}, which is no longer asked."
    flag = Flag("market_changed", f"{cause} They stand, with the orders that came.")
    position = replace(position, orders=both or position.orders)
    if (answer != Orders() and not both) or others == {SANDBOX} or (closed and not closed.lacking):
        return position.flagged(flag)
    caveats = position.caveats.adding(flag, "the earlier buyer's last orders are not known")
    return replace(position, caveats=caveats)


def with_vanished(known: Orders, answer: Orders, now: datetime) -> Orders | None:
    """The answer with the known orders that are over, if it has nothing in the place of some of them."""
    both = {}
    for name, answered in answer:
        slots = set(map(_slot, answered))
        gone = (order for order in getattr(known, name) if order.end <= now and _slot(order) not in slots)
        both[name] = in_order([*gone, *answered])
    return Orders(**both) if any(len(both[name]) > len(answered) for name, answered in answer) else None


def has_forgotten(transport: Transport, outboxes: Sequence[Outbox], seconds: float) -> bool:
    """Whether it no longer holds the first book of the day that it gave a receipt for."""
    for box in outboxes:
        if (entry := box.standing()) and entry.status is SendStatus.ACCEPTED:
            return not transport.held(box.site, box.day, box.product, seconds, box.hour)
    # With no record of any book, there is nothing to tell a correction by.
    return not any(box.exists() for box in outboxes)


def _slot(order: Order) -> tuple[object, ...]:
    return order.product, order.window, order.direction, order.start


def _standing(outboxes: Iterable[Outbox]) -> list[Book]:
    """The books that have a receipt, in the order in which the market took them."""
    taken = [(e.receipt.received_at, e.book) for box in outboxes if (e := box.standing()) and e.receipt]
    return [book for _, book in sorted(taken, key=lambda pair: pair[0])]


def _submission(outbox: Outbox, entry: OutboxEntry, status: SendStatus) -> Submission:
    return Submission(
        product=outbox.product,
        status=status,
        gate=entry.gate,
        destination=outbox.destination,
        revision=entry.revision,
        idempotency_key=entry.idempotency_key,
        receipt_id=entry.receipt.receipt_id if entry.receipt else None,
        received_at=entry.receipt.received_at if entry.receipt else None,
        seconds_before_gate=entry.seconds_before_gate,
        reason=entry.reason,
        hour=outbox.hour,
    )
