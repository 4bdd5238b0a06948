"""A market at the end of a line: the site's own, or the sandbox."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta
from functools import partial
from typing import ClassVar

from flexops.core.clock import Clock
from flexops.core.errors import FlexopsError
from flexops.core.flag import Flag
from flexops.core.orders import Orders
from flexops.market.gate import SendingGate
from flexops.market.offers import Book, EnergyBook
from flexops.market.outbox import Outbox, SendStatus
from flexops.market.sender import Sender
from flexops.market.transport import Caveats, HasCaveats, Rejected, Transport
from flexops.pipeline.markets.lost_orders import has_forgotten, together, vanished
from flexops.pipeline.markets.market import Position, Submission
from flexops.pipeline.markets.sent import SentBooks, standing, submission

_PATIENCE = timedelta(seconds=20)
_ATTEMPTS = 3
_ATTEMPT_SECONDS = 10


@dataclass(frozen=True)
class RemoteMarket:
    sent: SentBooks
    clock: Clock
    connect: Callable[[], Transport]

    sends: ClassVar[bool] = True

    def submit(self, book: Book, gate: datetime) -> Submission:
        transport, outbox = self.connect(), self.sent.outbox(book.day, book.product, book.own_hour)
        with outbox.locked():
            try:
                status, entry = Sender(outbox, transport, SendingGate(gate, self.clock.now)).send(book)
            finally:
                self.sent.write_receipts(outbox)
        if entry is None:
            return Submission(book.product, status, gate, outbox.destination, hour=outbox.hour)
        remarks = []
        if status in (SendStatus.ACCEPTED, SendStatus.UNCHANGED, SendStatus.KEPT):
            remarks = transport.remarks(book)
        elif self.sent.site.revokes_first and (earlier := outbox.standing()):
            # Its offers may have been revoked for a book that was not taken.
            remarks = transport.remarks(earlier.book if status is SendStatus.GATE_CLOSED else book)
        return replace(submission(outbox, entry, status), remarks=remarks)

    def may_stand(self, day: date, product: str) -> list[Book]:
        return self.sent.may_stand(day, product)

    def position(self, day: date) -> Position:
        if self.clock.now() < self.sent.site.gate(day):
            return Position(Orders())
        orders, (flags, lacking, covered_kw, unheard) = self._ask(day)
        books, bids = standing(self.sent.daily(day)), self.standing_bids(day)
        return Position(orders, books, flags, bids, lacking, covered_kw, unheard)

    def standing_bids(self, day: date) -> list[EnergyBook]:
        return self.sent.standing_bids(day)

    def orders_now(self, day: date) -> Orders:
        """Asked once, and with nothing written: for one who asks every few seconds."""
        return (
            self._checked_orders(day, self.connect(), _ATTEMPT_SECONDS) if self._has_sent(day) else Orders()
        )

    def _has_sent(self, day: date) -> bool:
        sent = self.sent
        # Receipts without an outbox mean that the outbox was lost, not that nothing was sold.
        has_outbox = any(box.exists() for box in sent.daily(day) + sent.hourly(day))
        return has_outbox or not sent.store.rows("receipts", sent.site.name, day).is_empty()

    def _ask(self, day: date) -> tuple[Orders | None, Caveats]:
        """The orders, if they came."""
        sent = self.sent
        outboxes, receipts = (
            sent.daily(day) + sent.hourly(day),
            sent.store.rows("receipts", sent.site.name, day),
        )
        if not self._has_sent(day):
            return Orders(), Caveats()
        patience = SendingGate(self.clock.now() + _PATIENCE, self.clock.now, _ATTEMPTS)
        try:
            transport = self.connect()
            orders = patience.attempt(lambda left: self._checked_orders(day, transport, left))
            caveats = (
                transport.caveats(sent.site.name, day) if isinstance(transport, HasCaveats) else Caveats()
            )
            gone = vanished(sent.store, sent.site.name, day, orders, self.clock.now())
            if gone != Orders() and patience.attempt(partial(has_forgotten, transport, outboxes)):
                message = (
                    f"The BSP no longer has the offers of {day}, so the orders that it gave before stand."
                )
                orders = together(gone, orders)
                caveats = caveats.adding(Flag("orders_lost", message), "the BSP has lost the day's orders")
        except FlexopsError as error:
            flag = Flag("bsp_unreachable", f"No orders came for {day}, so the last ones stand. {error}")
            return None, Caveats([flag], ["the BSP's last orders could not be fetched"])
        awarded = {award.product for award in orders.awards}
        hours_taken = set(
            receipts.drop_nulls(["hour", "receipt_id"]).filter(destination=sent.destination)["hour"]
        )
        try:
            for box in outboxes:
                was_taken = box.product in awarded or box.hour in hours_taken
                if box.in_doubt() or (was_taken and not box.standing()):
                    self._catch_up(box, transport, patience.seconds_left)
        except FlexopsError as error:
            flag = Flag(
                "bsp_unreachable", f"A book for {day} has no receipt, and counts as not sent. {error}"
            )
            return orders, caveats.adding(flag, "a book has no receipt")
        return orders, caveats

    def _checked_orders(self, day: date, transport: Transport, seconds: float) -> Orders:
        site = self.sent.site
        orders = transport.orders(site.name, day, min(seconds, _ATTEMPT_SECONDS))
        for order in (*orders.awards, *orders.activations):
            if not order.lies_in(site.quarters(day)):
                raise Rejected(
                    f"The BSP's order from {order.start:%Y-%m-%d %H:%M} UTC is not within that day."
                )
        return orders

    def _catch_up(self, outbox: Outbox, transport: Transport, seconds: float) -> None:
        """Learn from the BSP what became of a book, sending nothing."""
        site = self.sent.site
        gate = site.bid_gate(site.bid_starts(outbox.hour)[-1]) if outbox.hour else site.gate(outbox.day)
        with outbox.locked():
            Sender(outbox, transport, SendingGate(gate, self.clock.now)).catch_up(seconds)
            self.sent.write_receipts(outbox)
