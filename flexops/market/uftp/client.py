"""A `Transport` for UFTP. A book is one FlexOffer a window, and a receipt is the DSO's signed response."""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import date, datetime
from pathlib import Path

from flexops.core.flag import Flag
from flexops.core.orders import Orders
from flexops.core.retrying import wait_until
from flexops.market.answers import Answer
from flexops.market.transport import Held, Receipt, Rejected, Revision, Stale, Unreachable
from flexops.market.uftp.records import DayMessages, DsoRecords, Round, Stamp, StoredOffer
from flexops.market.uftp.terms import terms_of
from flexops.market.uftp.wire import DsoConnection, new_stamp
from flexops.products import in_order
from flexops.products.books import Book, CurveBook


@dataclass(frozen=True)
class UftpClient:
    connection: DsoConnection
    out: Path
    now: Callable[[], datetime]

    @property
    def records(self) -> DsoRecords:
        return DsoRecords(self.out, self.connection.market)

    def send(self, revision: Revision, key: str, seconds: float) -> Receipt:
        book, gate = revision.book, time.monotonic() + seconds
        if not isinstance(book, CurveBook):
            raise Rejected(f"UFTP carries no {book.product}.")
        with self.records.edit(book.site, book.day) as day_record:
            known = set(day_record.offers)
            latest = self._prepare_round(day_record, revision.revision, book, key)

        revoked = [day_record.offers[name] for name in latest.revoked]
        self._revoke(revoked, gate)
        offers = [day_record.offers[name] for name in latest.offers]
        for offer in offers:
            if not (offer.revocation or self._answer(offer)):
                self._post(offer, book, gate, is_first_try=offer.stamp.id not in known)
        awaited = [offer.stamp for offer in offers if not (offer.order_id or offer.revocation)]
        if not self._await(awaited + self._due_revocations(revoked), self._deadline(gate)):
            raise self._silence()
        if receipt := self._receipt(day_record, latest):
            return receipt
        raise Rejected(" ".join(self._what_failed(day_record, latest)))

    def remarks(self, book: Book) -> list[Flag]:
        day_record = self.records.read(book.site, book.day)
        if not (last := next((one for one in reversed(day_record.rounds) if one.book == book), None)):
            return []
        remarks = self._what_failed(day_record, last)
        if self._is_withdrawn(day_record):
            return [Flag("curves_withdrawn", " ".join(["No offer stands any more.", *remarks]))]
        return [Flag("partly_offered", remark) for remark in remarks]

    def _what_failed(self, day_record: DayMessages, last: Round) -> list[str]:
        remarks, revoked = list(last.left_out), [day_record.offers[name] for name in last.revoked]
        replaced = {offer.terms.window for offer in revoked}
        for offer in (day_record.offers[name] for name in last.offers):
            if not (answer := self._answer(offer)):
                remarks.append(f"{offer.terms.window} has no response.")
            elif not answer.accepted:
                gone = " Its earlier offer was revoked." * (offer.terms.window in replaced)
                remarks.append(f"{offer.terms.window} was rejected: {answer.reason}.{gone}")
        for name, offer in zip(last.revoked, revoked, strict=True):
            if not self._answer(offer):
                remarks.append(f"{name} has no response, so its revocation waits. Its order is not taken.")
            elif offer.revocation and self.records.answers.refused(offer.revocation.id):
                remarks.append(f"The DSO rejected the revocation of {name}. Its order is not taken.")
        return remarks

    def held(
        self, site: str, day: date, product: str, seconds: float, hour: datetime | None = None
    ) -> list[Held] | None:
        if product != "curves":
            return None
        day_record = self.records.read(site, day)
        for last in day_record.rounds[-1:]:
            answers = self._answers(day_record, last)
            # Silence is not a no: the DSO may hold it, and may yet order.
            if not all(answers) and not self._receipt(day_record, last):
                raise self._silence()
        return self._held(day_record)

    def orders(self, site: str, day: date, seconds: float) -> Orders:
        """A FlexOrder is an award and its activation at once."""
        orders = in_order(self.records.read(site, day).orders)
        return Orders(awards=orders, activations=orders)

    def _prepare_round(self, day_record: DayMessages, number: int, book: CurveBook, key: str) -> Round:
        """Decide what to keep, revoke and offer. It is stored before any of it leaves."""
        before = day_record.rounds[-1] if day_record.rounds else None
        held = self._held(day_record)
        if any(one.revision >= number and one.receipt.idempotency_key != key for one in held):
            raise Stale(f"The DSO has answered revision {number}, or a later one.")
        if day_record.orders:
            if before and before.key == key:
                return before
            raise Rejected("The DSO has ordered from the offers that stand, so the plan cannot change.")

        now, answers = self.now(), self.records.answers
        live = [o for o in day_record.offers.values() if not (o.revocation or answers.refused(o.stamp.id))]
        requests = {window: request for request in day_record.requests for window in request.windows}
        offers, left_out = list[StoredOffer](), []
        for curve in book.offers:
            request = requests.get(curve.window)
            terms = terms_of(curve, request, book, self.connection.market)
            offer = next((one for one in live if one.terms == terms), None)
            has_lapsed = request and (request.expires <= now or request not in day_record.requests_at(now))
            if not offer and has_lapsed:
                left_out.append(f"{curve.window} was not offered: its request has expired or been revised.")
            elif not offer and (terms.expires <= now or not terms.options):
                left_out.append(f"{curve.window} was not offered: it is too near, or less than a watt.")
            else:
                conversation = request.conversation if request else None
                offer = offer or StoredOffer(stamp=new_stamp(now, conversation), terms=terms)
                offer.group, day_record.offers[offer.stamp.id] = curve.exclusive_group, offer
                offers.append(offer)

        # What an earlier attempt could not revoke is still owed.
        revoked = [
            name
            for name, offer in day_record.offers.items()
            if offer.revocation and not (answers.to(offer.revocation.id) or answers.refused(name))
        ]
        for offer in live:
            if offer not in offers:
                offer.revocation = new_stamp(now, offer.stamp.conversation)
                revoked.append(offer.stamp.id)
        if before and before.key == key:
            revoked = list(dict.fromkeys([*day_record.rounds.pop().revoked, *revoked]))
        day_record.rounds.append(
            Round(
                revision=number,
                book=book,
                key=key,
                at=now,
                offers=tuple(offer.stamp.id for offer in offers),
                revoked=tuple(revoked),
                left_out=tuple(left_out),
            )
        )
        return day_record.rounds[-1]

    def _revoke(self, offers: list[StoredOffer], gate: float) -> None:
        """The inbox sends a revocation whose offer is not yet acknowledged, once it is."""
        answers = self.records.answers
        for offer in offers:
            if not answers.to(offer.stamp.id):
                self.records.queue_once_accepted(offer.stamp.id, self.connection.revocation(offer))
            elif not all(answers.to(stamp.id) for stamp in self._due_revocations([offer])):
                self.connection.endpoint.post(self.connection.revocation(offer), self._deadline(gate))
        # A DSO may refuse a second offer while the first stands, but silence must not cost the new one.
        deadline = self._deadline(gate, share=1 / 3)
        self._await([offer.stamp for offer in offers], deadline)
        self._await(self._due_revocations(offers), deadline)

    def _due_revocations(self, offers: Iterable[StoredOffer]) -> list[Stamp]:
        """Those of offers that the DSO has accepted."""
        answered = ((offer.revocation, self._answer(offer)) for offer in offers)
        return [stamp for stamp, answer in answered if stamp and answer and answer.accepted]

    def _post(self, offer: StoredOffer, book: Book, gate: float, is_first_try: bool) -> None:
        if request := offer.terms.request:
            if (left := (request.expires - self.now()).total_seconds()) <= 0:
                return
            gate = min(gate, time.monotonic() + left)
        try:
            self.connection.endpoint.post(
                self.connection.offer(offer, book.horizon(15)), self._deadline(gate)
            )
        except Rejected as error:
            # A refused repeat says nothing of the attempt before it.
            if not is_first_try:
                raise
            self.records.answers.put(
                offer.stamp.id, Answer(id="", at=self.now(), accepted=False, reason=str(error))
            )

    def _answer(self, offer: StoredOffer) -> Answer | None:
        """An order proves that its offer was taken, even if the response was lost."""
        answer = self.records.answers.to(offer.stamp.id)
        if offer.order_id and not answer:
            return Answer(id=offer.order_id, at=offer.stamp.at, accepted=True)
        return answer

    def _answers(self, day_record: DayMessages, sent: Round) -> list[Answer | None]:
        """To its offers or, for a book that only withdraws, to its revocations."""
        if not sent.book.is_empty:
            return [self._answer(day_record.offers[name]) for name in sent.offers]
        stamps = self._due_revocations(day_record.offers[name] for name in sent.revoked)
        return [self.records.answers.to(stamp.id) for stamp in stamps]

    def _receipt(self, day_record: DayMessages, sent: Round) -> Receipt | None:
        """One accepted offer can be ordered, so it makes the revision and its baseline stand."""
        answers, withdraws = self._answers(day_record, sent), sent.book.is_empty
        proofs = [answer for answer in answers if answer and (answer.accepted or withdraws)]
        if not (all(answers) if withdraws else proofs):
            return None
        return Receipt(
            receipt_id=",".join(answer.id for answer in proofs) or "none",
            idempotency_key=sent.key,
            received_at=max((answer.at for answer in proofs), default=sent.at),
        )

    def _held(self, day_record: DayMessages) -> list[Held]:
        if self._is_withdrawn(day_record):
            return []
        return [
            Held(revision=one.revision, book=one.book, receipt=receipt)
            for one in day_record.rounds
            if (receipt := self._receipt(day_record, one))
        ]

    def _is_withdrawn(self, day_record: DayMessages) -> bool:
        """Whether the last revision with a receipt has made way for one that got none."""
        last = next((one for one in reversed(day_record.rounds) if self._receipt(day_record, one)), None)
        offers = last.offers if last and not day_record.orders else ()
        return any(day_record.offers[name].revocation for name in offers)

    def _await(self, stamps: Iterable[Stamp], deadline: float) -> bool:
        names = [stamp.id for stamp in stamps]
        return wait_until(lambda: all(map(self.records.answers.to, names)), deadline)

    def _deadline(self, gate: float, share: float = 1) -> float:
        now = time.monotonic()
        return now + share * min(gate - now, self.connection.market.timeout_seconds)

    def _silence(self) -> Unreachable:
        return Unreachable(
            f"{self.connection.market.dso_domain} has not responded to every message. "
            "Check that `flexops inbox` runs with the same --out, and that the DSO can reach it."
        )
