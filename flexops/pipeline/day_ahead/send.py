"""Sending a day's books. Each product offers what those before it leave, so the books stand as one stack.

A first run sends each book once it is ready. A rerun changes nothing until it has them all, and withdraws
the old books that rest on one before it replaces that one. Whatever fails on the way, nothing is offered
twice, and if the market rejects a new book, it gets the old ones again.
"""

from dataclasses import replace
from datetime import timedelta

from flexops.core.errors import InputError
from flexops.core.flag import Flag
from flexops.ledger.entry import Kind
from flexops.market.market import Submission
from flexops.market.outbox import SendStatus
from flexops.pipeline.day_ahead.drafts import own_plan, required, site_digest
from flexops.pipeline.run import Run
from flexops.pipeline.trade import note_sent, submit
from flexops.products import PRODUCTS, resting_on
from flexops.products.books import Book, DayAheadBook
from flexops.products.product import Product

_TO_SWAP = timedelta(seconds=15)
"""For three books in a row."""
_NEW = (SendStatus.ACCEPTED, SendStatus.UNCHANGED, SendStatus.KEPT, SendStatus.REPLAY)
_STANDS = (*_NEW, SendStatus.NOTHING_TO_OFFER)


def send(run: Run, product: str) -> Submission:
    """Put its book in the BSP's hands, once, after those that it rests on. One run of a day sends at a time.

    However that ends, the plan behind the buyer's books then stands.
    """
    with run.store.locked(run.site.name, f"offers of day {run.day:%d}"):
        required(run, Kind.OFFER)
        record, own = run.record(), own_plan(run)
        if record.plans and record.entries.index(record.plan[0]) > record.entries.index(own[0]):
            cause = f"A later run has planned {run.day} of {run.site.name}, and its plan stands."
            raise InputError(f"{cause} To replace that, run the day again.")
        try:
            if PRODUCTS[product].is_sold(run.site):
                return _send_stack(run, product)
            nothing = Submission(product, SendStatus.NOTHING_TO_OFFER, run.site.gate(run.day))
            return _withdraw(run, product) or nothing
        finally:
            note_sent(run, run.day, () if run.is_past(record.quarters.end) else own)


def _send_stack(run: Run, product: str) -> Submission:
    left, later = run.site.gate(run.day) - run.clock.now(), resting_on(product)
    stack = [_book(run, one) for one in PRODUCTS.values() if one.id not in later and one.is_sold(run.site)]
    changed, old = [book for book, _ in stack if _differs(run, book)], list[Book]()
    if changed and left > timedelta() and _fit_the_site(run):
        if any(is_cut_short and _is_less(run, book) for book, is_cut_short in stack):
            return _held_back(run, product, "This run was cut short, and would offer less.")
        if waiting := _offered(run, later):
            wait = f"The new one leaves with its {waiting[-1].product}."
            return Submission(product, SendStatus.HELD_BACK, run.site.gate(run.day), reason=wait)
        first, displaced = changed[0], _offered(run, resting_on(changed[0].product))
        own = _offered(run, [first.product])
        if displaced or (own and run.site.rules.revokes_first):
            if left < _TO_SWAP:
                return _held_back(run, product, "The gate is too near to withdraw them and offer others.")
            old = [*(own or [first.withdrawn()]), *displaced]
    for book in (book for book, _ in stack if book in changed or book.product == product):
        if (sent := _replace(run, book)).status not in _STANDS:
            return _or_else(run, sent, old)
    return sent


def _book(run: Run, product: Product) -> tuple[DayAheadBook, bool]:
    """And whether time ran out in any step that it rests on."""
    baseline, offers = (required(run, kind) for kind in (Kind.BASELINE, Kind(product.step)))
    tables = run.rows_of(baseline, "baseline"), run.rows_of(offers, product.table)
    is_cut_short = any(entry.is_cut_short for entry in (*own_plan(run, offers.kind), offers))
    return product.book(run.site, run.day, *tables), is_cut_short


def _replace(run: Run, book: Book) -> Submission:
    """The books that rest on the old one go first."""
    is_due = run.clock.now() < run.site.gate(run.day) and _differs(run, book)
    for old in reversed(_offered(run, resting_on(book.product)) if is_due else []):
        if (withdrawn := _withdraw(run, old.product)) and withdrawn.status not in _STANDS:
            return withdrawn
        if PRODUCTS[old.product].is_sold(run.site):
            message = (
                f"The {old.product} was withdrawn to make way for new {book.product}, and no new one stands."
            )
            run.raise_flags("withdrawn", [Flag(f"{old.product}_withdrawn", message)], hourly=False)
    return _send(run, book)


def _withdraw(run: Run, product: str) -> Submission | None:
    books = run.market.may_stand(run.day, product)
    return _send(run, books[-1].withdrawn()) if books else None


def _or_else(run: Run, sent: Submission, old_books: list[Book]) -> Submission:
    """If it was rejected, put back the books that made way for it. None follows one that does not stand."""
    is_due = sent.status is SendStatus.REJECTED and old_books
    if not (is_due and all(_send(run, book).status in _STANDS for book in old_books)):
        return sent
    _held_back(run, sent.product, f"The new offer of {sent.product} was rejected.")
    cause = (sent.reason or "").rstrip(".")
    return replace(sent, remarks=(), reason=f"{cause}. The earlier offers were then made again.")


def _send(run: Run, book: Book) -> Submission:
    sent, later = submit(run, book, run.site.gate(run.day)), resting_on(book.product)
    is_revoked = any(remark.kind == f"{book.product}_withdrawn" for remark in sent.remarks)
    if is_revoked or (sent.status in _NEW and not _offered(run, later)):
        run.raise_flags("held-back", [], hourly=False)
    if sent.status in _STANDS and not any(PRODUCTS[one].is_sold(run.site) for one in later):
        run.raise_flags("withdrawn", [], hourly=False)
    return sent


def _held_back(run: Run, product: str, reason: str) -> Submission:
    message = f"The offers that were sent before still stand, with their plan. {reason}"
    run.raise_flags("held-back", [Flag("held_back", message)], hourly=False)
    return Submission(product, SendStatus.HELD_BACK, run.site.gate(run.day), reason=reason)


def _fit_the_site(run: Run) -> bool:
    """Whether the books that stand were made for the site as it is. If not, even less is better."""
    record = run.record()
    is_sent = bool(record.plans and run.market.standing_books(record))
    return is_sent and record.plan[-1].digest == site_digest(run.site)


def _offered(run: Run, products: list[str]) -> list[DayAheadBook]:
    """For each of them, a book with offers that the market holds or may hold."""
    each = ([book for book in run.market.may_stand(run.day, one) if not book.is_empty] for one in products)
    return [books[0] for books in each if books]


def _differs(run: Run, book: Book) -> bool:
    if book.is_empty:
        return bool(_offered(run, [book.product]))
    return list(run.market.may_stand(run.day, book.product)) != [book]


def _is_less(run: Run, book: DayAheadBook) -> bool:
    return any(book.most_kwh < other.most_kwh for other in _offered(run, [book.product]))
