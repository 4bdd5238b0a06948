"""Sending a day's curves and its reserve. The reserve is what the curves leave, so the two stand as a pair.

A first run sends each book once it is ready. A rerun changes nothing until it has both, and then withdraws
the old reserve before the new curves leave. Whatever fails on the way, nothing is offered twice, and if the
market rejects either new book, it gets the old ones again.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from datetime import timedelta
from functools import wraps

from flexops.core.basis import Mode
from flexops.core.errors import InputError
from flexops.core.flag import Flag
from flexops.ledger.entry import Kind
from flexops.market.market import Submission
from flexops.market.outbox import SendStatus
from flexops.pipeline.day_ahead.drafts import own_plan, required, site_digest
from flexops.pipeline.run import Run
from flexops.pipeline.trade import note_sent, submit
from flexops.products.books import Book, CurveBook, ReserveBook
from flexops.products.curves import curve_book
from flexops.products.reserve import reserve_book

_TO_SWAP = timedelta(seconds=15)
"""For three books in a row."""
_STANDS = (SendStatus.ACCEPTED, SendStatus.UNCHANGED, SendStatus.NOTHING_TO_OFFER, SendStatus.KEPT)
_CUT_SHORT = "This run was cut short, and would offer less."


def _sending(step: Callable[[Run], Submission]) -> Callable[[Run], Submission]:
    """One run of a day sends at a time. However that ends, the plan behind the buyer's books then stands."""

    @wraps(step)
    def guarded(run: Run) -> Submission:
        with run.store.locked(run.site.name, f"offers of day {run.day:%d}"):
            required(run, Kind.OFFER)
            record, own = run.record(), own_plan(run)
            if record.plans and record.entries.index(record.plan[0]) > record.entries.index(own[0]):
                cause = f"A later run has planned {run.day} of {run.site.name}, and its plan stands."
                raise InputError(f"{cause} To replace that, run the day again.")
            try:
                return step(run)
            finally:
                is_over = run.mode is Mode.LIVE and run.clock.now() >= record.quarters.end
                note_sent(run, run.day, () if is_over else own)

    return guarded


@_sending
def curves(run: Run) -> Submission:
    """Put the day's curves in the BSP's hands, once, if this run may send at all."""
    book, is_whole = _curves(run)
    if not _is_open(run):
        return _send(run, book)
    if _fit_the_site(run) and not is_whole and _is_less(run, book):
        return _held_back(run, book, _CUT_SHORT)
    if _fit_the_site(run) and _displaces_reserve(run, book):
        wait = "The new one leaves with its reserve."
        return Submission(book.product, SendStatus.HELD_BACK, run.site.gate(run.day), reason=wait)
    old_curves = _offering(run, "curves")[:1] if run.site.rules.revokes_first and _fit_the_site(run) else []
    if old_curves and _differs(run, book) and _is_last_minute(run):
        return _held_back(run, book, "The gate is too near to revoke them and offer others.")
    return _or_else(run, _send_curves(run, book), old_curves)


@_sending
def reserve(run: Run) -> Submission:
    """The same for the reserve, after the curves that it is net of. A site that sells none withdraws."""
    if not run.site.reserve:
        if withdrawal := _withdrawal(run):
            return submit(run, withdrawal, run.site.gate(run.day))
        return Submission("reserve", SendStatus.NOTHING_TO_OFFER, run.site.gate(run.day))
    (new_curves, are_whole), offered = _curves(run), required(run, Kind.RESERVE)
    baseline, is_whole = (
        run.rows_of(required(run, Kind.BASELINE), "baseline"),
        are_whole and not offered.is_cut_short,
    )
    book = reserve_book(run.site, run.day, baseline, run.rows_of(offered, "reserve_offers"))
    old_curves: list[Book] = []
    old_reserve: list[Book] = []
    if _fit_the_site(run):
        if (not are_whole and _is_less(run, new_curves)) or (not is_whole and _is_less(run, book)):
            return _held_back(run, book, _CUT_SHORT)
        if _displaces_reserve(run, new_curves):
            if _is_last_minute(run):
                cause = "The gate is too near to replace both the curves and the reserve."
                return _held_back(run, book, cause)
            old_curves = _offering(run, "curves")[:1] or [new_curves.model_copy(update={"offers": ()})]
            old_reserve = _offering(run, "reserve")[:1]
    sent = _send_curves(run, new_curves) if run.market.sends and _differs(run, new_curves) else None
    if sent and sent.status not in _STANDS:
        # If the old curves are sure to stand, the reserve that was made for them can too.
        is_in_doubt = any(_differs(run, old) for old in old_curves)
        return sent if is_in_doubt else _or_else(run, sent, old_reserve)
    return _or_else(run, _send(run, book), old_curves + old_reserve)


def _curves(run: Run) -> tuple[CurveBook, bool]:
    """The book, and whether its every step had the time that it needed."""
    baseline, offers = (required(run, kind) for kind in (Kind.BASELINE, Kind.OFFER))
    book = curve_book(run.site, run.day, run.rows_of(baseline, "baseline"), run.rows_of(offers, "offers"))
    return book, not any(entry.is_cut_short for entry in own_plan(run, Kind.RESERVE))


def _send_curves(run: Run, book: CurveBook) -> Submission:
    gate, withdrawal = run.site.gate(run.day), _withdrawal(run)
    if not (withdrawal and _is_open(run) and _displaces_reserve(run, book)):
        return _send(run, book)
    if (withdrawn := submit(run, withdrawal, gate)).status not in _STANDS:
        return withdrawn
    run.raise_flags("held-back", [], hourly=False)
    if run.site.reserve:
        message = "The reserve was withdrawn to make way for new curves, and no new one stands."
        run.raise_flags("withdrawn", [Flag("reserve_withdrawn", message)], hourly=False)
    return _send(run, book)


def _or_else(run: Run, sent: Submission, old_books: list[Book]) -> Submission:
    """If it was rejected, put back the books that made way for it. None follows one that does not stand."""
    is_due = sent.status is SendStatus.REJECTED and old_books
    if not (is_due and all(_send(run, book).status in _STANDS for book in old_books)):
        return sent
    _held_back(run, old_books[0], f"The new offer of {sent.product} was rejected.")
    cause = (sent.reason or "").rstrip(".")
    return replace(sent, remarks=(), reason=f"{cause}. The earlier offers were then made again.")


def _send(run: Run, book: Book) -> Submission:
    sent = submit(run, book, run.site.gate(run.day))
    is_last = book.product == "reserve" or not any(_offering(run, "reserve"))
    if sent.status in _STANDS and sent.revision is not None and is_last:
        run.raise_flags("held-back", [], hourly=False)
    if any(remark.kind == "curves_withdrawn" for remark in sent.remarks):
        run.raise_flags("held-back", [], hourly=False)
    if sent.status in _STANDS and book.product == "reserve":
        run.raise_flags("withdrawn", [], hourly=False)
    return sent


def _held_back(run: Run, book: Book, reason: str) -> Submission:
    message = f"The offers that were sent before still stand, with their plan. {reason}"
    run.raise_flags("held-back", [Flag("held_back", message)], hourly=False)
    return Submission(book.product, SendStatus.HELD_BACK, run.site.gate(run.day), reason=reason)


def _is_open(run: Run) -> bool:
    return run.clock.now() < run.site.gate(run.day)


def _is_last_minute(run: Run) -> bool:
    return timedelta() < run.site.gate(run.day) - run.clock.now() < _TO_SWAP


def _fit_the_site(run: Run) -> bool:
    """Whether the books that stand were made for the site as it is. If not, even less is better."""
    record = run.record()
    is_sent = record.plans and any(run.market.standing_books(record))
    return run.market.sends and bool(is_sent) and record.plan[-1].digest == site_digest(run.site)


def _offering(run: Run, product: str) -> list[Book]:
    return [book for book in run.market.may_stand(run.day, product) if not book.is_empty]


def _withdrawal(run: Run) -> Book | None:
    books = run.market.may_stand(run.day, "reserve")
    return books[-1].model_copy(update={"offers": ()}) if books else None


def _differs(run: Run, book: Book) -> bool:
    if book.is_empty:
        return bool(_offering(run, book.product))
    return list(run.market.may_stand(run.day, book.product)) != [book]


def _displaces_reserve(run: Run, book: CurveBook) -> bool:
    return _differs(run, book) and bool(_offering(run, "reserve"))


def _is_less(run: Run, book: Book) -> bool:
    return any(_size_kwh(book) < _size_kwh(other) for other in _offering(run, book.product)[:1])


def _size_kwh(book: Book) -> float:
    """The most that could be bought of it."""
    if isinstance(book, ReserveBook):
        return sum(offer.up_kw + offer.down_kw for offer in book.offers)
    tops: dict[object, float] = defaultdict(float)
    for offer in book.offers if isinstance(book, CurveBook) else ():
        group = offer.exclusive_group or offer
        tops[group] = max(tops[group], offer.steps[-1].energy_kwh)
    return sum(tops.values())
