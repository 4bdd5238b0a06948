"""Making a book stand at the BSP exactly once, whatever died on the way."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from flexops.market.gate import GateClosed, SendingGate
from flexops.market.outbox import Outbox, OutboxEntry, SendStatus
from flexops.market.transport import (
    BelowMinimum,
    Held,
    NotCarried,
    Receipt,
    Rejected,
    Revision,
    Stale,
    Transport,
    Unreachable,
    idempotency_key,
)
from flexops.products.books import Book

_LOOKUP_SECONDS = 10
# One round learns of revisions that we had lost, and the next replaces them. More means a rival sender.
_ROUNDS = 3


@dataclass(frozen=True)
class Sender:
    outbox: Outbox
    transport: Transport
    gate: SendingGate

    def send(self, book: Book) -> tuple[SendStatus, OutboxEntry | None]:
        """What became of the book, or `Unreachable` if that cannot be learned. Hold the outbox's lock."""
        known = self.outbox.standing()
        try:
            entry = self._send(book) if self.gate.is_open else self._too_late(book)
        except GateClosed:
            entry = self._too_late(book)
        if entry is None:
            return SendStatus.NOTHING_TO_OFFER, None
        is_old_news = entry == known and entry.status is SendStatus.ACCEPTED
        return SendStatus.UNCHANGED if is_old_news else entry.status, entry

    def _send(self, book: Book) -> OutboxEntry | None:
        if self._needs_no_sending(book):
            # Ask before staying silent: the outbox may be an old copy, or the BSP may have lost the book.
            held = self._glance()
            forgotten = held is not None and not book.is_empty and (not held or held[-1].book != book)
            if self._needs_no_sending(book) and not forgotten:
                return self.outbox.standing()
        for _ in range(_ROUNDS):
            entry = self._entry_for(book)
            try:
                return self._offer(entry)
            except Stale as error:
                if self.gate.attempt(self.catch_up) is None:
                    return self._mark(entry, SendStatus.REJECTED, str(error))
            if self._needs_no_sending(book):
                return self.outbox.standing()
        raise Unreachable(f"The BSP keeps taking other revisions for {book.site}. Is it run from two places?")

    def _offer(self, entry: OutboxEntry) -> OutboxEntry:
        unanswered = [entry] if entry in self.outbox.in_doubt() else []
        revision = Revision(revision=entry.revision, book=entry.book)

        def once(_: float) -> OutboxEntry:
            self._mark(entry, SendStatus.UNKNOWN)
            try:
                # The disk may have been slow, so the gate is read again.
                receipt = self.transport.send(revision, entry.idempotency_key, self.gate.seconds_left)
            except Unreachable as error:
                unanswered.append(self._mark(entry, SendStatus.UNKNOWN, str(error)))
                raise
            return self._mark(entry.model_copy(update={"receipt": receipt}), SendStatus.ACCEPTED)

        try:
            entry = self.gate.attempt(once)
        except Stale:
            raise
        except BelowMinimum as error:
            return self._mark(entry, SendStatus.BELOW_MINIMUM, str(error))
        except NotCarried as error:
            own = Receipt(
                receipt_id="none", idempotency_key=entry.idempotency_key, received_at=self.gate.now()
            )
            return self._mark(entry.model_copy(update={"receipt": own}), SendStatus.KEPT, str(error))
        except Rejected as error:
            return self._rejected(entry, str(error), in_doubt=bool(unanswered))
        if any(other.status is SendStatus.UNKNOWN for other in self.outbox.entries()):
            self._glance()
        return entry

    def _rejected(self, entry: OutboxEntry, reason: str, in_doubt: bool) -> OutboxEntry:
        # A refused retry, say for a token that has just expired, says nothing of the attempt before it.
        if in_doubt and self._glance() is None:
            reason += " An earlier attempt may have been accepted."
            return self._mark(entry, SendStatus.UNKNOWN, reason).model_copy(
                update={"status": SendStatus.REJECTED}
            )
        standing = self.outbox.standing()
        if standing and standing.idempotency_key == entry.idempotency_key:
            return standing
        return self._mark(entry, SendStatus.REJECTED, reason)

    def _too_late(self, book: Book) -> OutboxEntry | None:
        """After the gate we may ask, but never send."""
        if self.outbox.in_doubt():
            self.catch_up(_LOOKUP_SECONDS)
        elif not self.outbox.entries():
            self._glance()
        if self._needs_no_sending(book):
            return self.outbox.standing()
        entry = self._entry_for(book)
        if entry.status is SendStatus.UNKNOWN:
            raise Unreachable(
                f"The gate has closed, and revision {entry.revision} has no receipt. Ask the BSP."
            )
        return self._mark(entry, entry.status, entry.reason)

    def _needs_no_sending(self, book: Book) -> bool:
        standing = self.outbox.standing()
        return not self.outbox.in_doubt() and (standing.book == book if standing else book.is_empty)

    def _entry_for(self, book: Book) -> OutboxEntry:
        """The last entry if it is this book and lacks a receipt; otherwise the next revision, unsent."""
        last = next(reversed(self.outbox.entries()), None)
        if last and last.book == book and not last.receipt:
            return last
        revision = last.revision + 1 if last else 1
        key = idempotency_key(book, revision)
        return OutboxEntry(
            revision=revision,
            book=book,
            idempotency_key=key,
            gate=self.gate.closes,
            status=SendStatus.GATE_CLOSED,
        )

    def _mark(self, entry: OutboxEntry, status: SendStatus, reason: str | None = None) -> OutboxEntry:
        entry = entry.model_copy(update={"status": status, "reason": reason, "gate": self.gate.closes})
        self.outbox.put([entry])
        return entry

    def _glance(self) -> Sequence[Held] | None:
        """Catch up if the BSP answers at once, leaving most of the time before the gate for sending."""
        left = self.gate.seconds_left
        with suppress(Unreachable, Rejected):
            return self.catch_up(min(left / 3, _LOOKUP_SECONDS) if left > 0 else _LOOKUP_SECONDS)
        return None

    def catch_up(self, seconds: float) -> Sequence[Held] | None:
        """Take the BSP's word for what it holds. Hold the outbox's lock."""
        outbox, closed = self.outbox, not self.gate.is_open
        held = self.transport.held(outbox.site, outbox.day, outbox.product, seconds, outbox.hour)
        if held is None:
            return None
        latest = max((one.revision for one in held), default=0)
        gates = {entry.revision: entry.gate for entry in outbox.entries()}
        # Until the gate closes or a later revision stands, a request still in flight could yet arrive.
        missed = [
            entry.model_copy(update={"status": SendStatus.NOT_RECEIVED})
            for entry in outbox.entries()
            if entry.status is SendStatus.UNKNOWN and (closed or entry.revision < latest)
        ]
        accepted = [
            OutboxEntry(
                **dict(one),
                idempotency_key=one.receipt.idempotency_key,
                gate=gates.get(one.revision, self.gate.closes),
                status=SendStatus.ACCEPTED,
            )
            for one in held
        ]
        if missed or accepted:
            outbox.put([*missed, *accepted])
        return held
