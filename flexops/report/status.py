"""How a site's day stands: did the offer leave, how long before the gate, what it is worth, what is amiss."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from enum import StrEnum
from typing import Any

import polars as pl

from flexops.core.signals import named
from flexops.ledger.entry import Kind
from flexops.market.outbox import SendStatus
from flexops.report.attention import ERROR, NOTE, WARNING, Attention, Severity, attention_in, worst_first
from flexops.report.income import Income, income_of
from flexops.report.page import short_time, span
from flexops.report.stored import StoredDay
from flexops.site.digest import digest_of
from flexops.site.schema import Site


class DayProgress(StrEnum):
    NOT_STARTED = "not started"
    INVALID = "failed validation"
    READ = "inputs read"
    PLANNED = "planned"
    OPERATING = "in operation"
    SETTLED = "settled"


class OfferStatus(StrEnum):
    """Did the day-ahead offer leave?"""

    SENT = "sent"
    PARTLY = "partly sent"
    """Of curves and reserve, one stands and one does not."""
    IN_DOUBT = "in doubt"
    REJECTED = "rejected"
    MISSED = "missed the gate"
    TOO_NEW = "began after the gate"
    """The site's first run came too late for this day."""
    WAITING = "not yet sent"
    NOTHING = "nothing to offer"
    REPLAY = "not sent"


@dataclass(frozen=True)
class DayStatus:
    site: str
    day: date
    stage: DayProgress
    offer: OfferStatus
    gate: datetime
    seconds_before_gate: float | None
    """The least margin of the books that stand."""
    receipts: tuple[str, ...]
    """What became of each product, in a sentence."""
    income: Income | None
    attention: tuple[Attention, ...]
    """The worst first."""

    @property
    def severity(self) -> Severity | None:
        return self.attention[0].severity if self.attention else None

    @property
    def offer_tone(self) -> str:
        if self.offer in (OfferStatus.REJECTED, OfferStatus.MISSED, OfferStatus.IN_DOUBT):
            return ERROR
        return {OfferStatus.SENT: "good", OfferStatus.PARTLY: WARNING}.get(self.offer, NOTE)


@dataclass(frozen=True)
class _Book:
    product: str
    latest: dict[str, Any] | None
    standing: dict[str, Any] | None
    is_withdrawn: bool = False
    """To make way for a new plan, and nothing has taken its place."""

    @property
    def send_status(self) -> str | None:
        return self.latest["status"] if self.latest else None

    @property
    def sentence(self) -> str:
        name = self.product.capitalize()
        if self.latest is None:
            return f"{name}: not sent."
        if self.is_withdrawn and self.send_status == SendStatus.ACCEPTED:
            return f"{name}: withdrawn, and no new offer stands."
        if self.latest == self.standing:
            return f"{name}: accepted by {self.latest['destination']}."
        earlier = f" Revision {self.standing['revision']} was accepted before." if self.standing else ""
        return f"{name}: {self.send_status}.{earlier} {self.latest['reason'] or ''}".rstrip()


def day_status(stored: StoredDay, now: datetime, *, replay: bool = False) -> DayStatus:
    """In a `replay` nothing is meant to be sent, so no gate can be missed."""
    site, gate, books = stored.site, stored.site.gate(stored.day), list(_books(stored))
    replay = replay or set(stored.reschedules()["mode"]) == {"replay"}
    offer, stage, income = _offer(books, now >= gate, replay), _stage(stored), income_of(stored)
    is_untried = not any(map(stored.has, ("inputs", "validation", "baseline"))) and not any(
        book.latest for book in books
    )
    if offer is OfferStatus.MISSED and is_untried and not stored.record.was_running(gate):
        offer = OfferStatus.TOO_NEW
    margins = [book.standing["seconds_before_gate"] for book in books if book.standing]
    margin = min((seconds for seconds in margins if seconds is not None), default=None)
    attention = [*_unsent(stored, books, now, offer), *_narrow_margin(site, margin), *_failed_rerun(stored)]
    attention += [*_at_risk(stored, books, now), *attention_in(stored)]
    return DayStatus(
        site=site.name,
        day=stored.day,
        stage=stage,
        offer=offer,
        gate=gate,
        seconds_before_gate=margin,
        receipts=tuple(book.sentence for book in books),
        income=None
        if offer in (OfferStatus.MISSED, OfferStatus.REJECTED) and stage is not DayProgress.SETTLED
        else income,
        attention=tuple(worst_first(attention)),
    )


def _stage(stored: StoredDay) -> DayProgress:
    if len(stored["results"]):
        return DayProgress.SETTLED
    if len(stored.reschedules()):
        return DayProgress.OPERATING
    if "error" in stored["validation"]["outcome"]:
        return DayProgress.INVALID
    if stored.has("baseline"):
        return DayProgress.PLANNED
    return DayProgress.READ if stored.has("inputs") else DayProgress.NOT_STARTED


def _books(stored: StoredDay) -> Iterator[_Book]:
    """Each product that has been sent, or should be."""
    site, receipts = stored.site, stored["receipts"].sort("revision")
    if site.market and site.market.destination in receipts["destination"]:
        receipts = receipts.filter(destination=site.market.destination)
    reserve = stored["reserve_offers"].filter(pl.col("up_kw") + pl.col("down_kw") > 0)
    due = {
        "curves": len(stored["offers"]) if stored.has("offers") else site.flexibility.windows,
        "reserve": len(reserve) if stored.has("reserve_offers") else site.reserve,
    }
    for product, is_due in due.items():
        rows = receipts.filter(product=product).to_dicts()
        accepted = [row for row in rows if row["status"] == SendStatus.ACCEPTED]
        is_withdrawn = f"{product}_withdrawn" in stored["flags"]["kind"]
        standing = accepted[-1] if accepted and not is_withdrawn else None
        book = _Book(product, rows[-1] if rows else None, standing, is_withdrawn)
        # An accepted book with nothing in it is a withdrawal.
        if book.send_status != SendStatus.KEPT and (
            is_due or book.send_status not in (None, SendStatus.ACCEPTED)
        ):
            yield book


def _offer(books: list[_Book], is_closed: bool, replay: bool) -> OfferStatus:
    send_statuses = {book.send_status for book in books}
    if not books:
        return OfferStatus.NOTHING
    if SendStatus.UNKNOWN in send_statuses:
        return OfferStatus.IN_DOUBT
    if any(book.standing for book in books):
        return OfferStatus.SENT if all(book.standing for book in books) else OfferStatus.PARTLY
    if SendStatus.REJECTED in send_statuses:
        return OfferStatus.REJECTED
    if replay and send_statuses == {None}:
        return OfferStatus.REPLAY
    return OfferStatus.MISSED if is_closed or SendStatus.GATE_CLOSED in send_statuses else OfferStatus.WAITING


def _unsent(stored: StoredDay, books: list[_Book], now: datetime, offer: OfferStatus) -> Iterator[Attention]:
    site, gate = stored.site, stored.site.gate(stored.day)
    for book in books:
        # A withdrawal has its own flag.
        if book.latest != book.standing and book.send_status != SendStatus.ACCEPTED:
            is_mild = book.send_status == SendStatus.BELOW_MINIMUM or (
                book.standing and book.send_status != SendStatus.UNKNOWN
            )
            yield Attention(WARNING if is_mild else ERROR, book.sentence)
    untried = " or ".join(book.product for book in books if book.latest is None)
    if (
        untried
        and offer not in (OfferStatus.REPLAY, OfferStatus.TOO_NEW)
        and now >= gate - timedelta(minutes=site.schedule.alert_minutes)
    ):
        closes = f"The gate {'closed' if now >= gate else 'closes'} at {short_time(gate, site.zone)}"
        yield Attention(ERROR, f"{closes}, and no offer of {untried} has left.")


def _failed_rerun(stored: StoredDay) -> Iterator[Attention]:
    record = stored.record
    checks = [entry for entry in record.entries if entry.kind in (Kind.INGEST, Kind.VALIDATE)]
    if record.plans and checks and checks[-1].reason and checks[-1] not in record.plan:
        yield Attention(WARNING, f"A later plan was refused, so the earlier one stands. {checks[-1].reason}")


def _at_risk(stored: StoredDay, books: list[_Book], now: datetime) -> Iterator[Attention]:
    """An offer binds the site, whatever has since become of its file."""
    if now >= stored.record.quarters.end or not any(book.standing for book in books):
        return
    today, then = stored.today.assets, stored.site.assets
    if changed := [owner for owner, asset in then.items() if digest_of(asset) != digest_of(today.get(owner))]:
        cause = f"{named(changed)} has been removed or changed in the site file since the offer was made"
        yield Attention(WARNING, f"The offer may not be deliverable: {cause}.")
    if stored.file_error:
        yield Attention(
            ERROR,
            f"The offer may not be deliverable, as the site file is broken: {stored.file_error}",
        )


def _narrow_margin(site: Site, margin: float | None) -> Iterator[Attention]:
    if margin is not None and margin < site.schedule.alert_minutes * 60:
        when = f"only {span(margin)} before" if margin >= 0 else f"{span(margin)} after"
        yield Attention(WARNING, f"The offer arrived {when} the gate. Consider an earlier plan_at.")
