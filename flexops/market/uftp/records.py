"""One site's day with its DSO: what was asked, offered and ordered. Runs and the inbox share it."""

import hashlib
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import date, datetime
from decimal import Decimal
from pathlib import Path

import numpy as np
from pydantic import BaseModel

from flexops.core.direction import SIGNS, ByDirection, Direction
from flexops.core.orders import Order
from flexops.core.time import QUARTER, Floats, Horizon
from flexops.core.wire import Instant, Wire
from flexops.market.answers import Answers
from flexops.market.shared_files import SharedFile, explained, locked
from flexops.market.transport import Revision
from flexops.site.markets import UftpMarket
from flexops.site.products import RequestedWindow
from flexops.site.schema import Site
from flexops.store.files import file_name, replace_file


class Span(Wire):
    """One ISP element of a message. It starts where the one before it ends."""

    isps: int
    watts: int
    """Positive is consumption."""


def watts_by_isp(spans: Iterable[Span]) -> list[int]:
    return [span.watts for span in spans for _ in range(span.isps)]


class Need(Wire):
    """An unbroken run of requested ISPs in one direction."""

    start: Instant
    end: Instant
    direction: Direction
    bounds: tuple[Span, ...]
    """The far end of each range, grouped as in the request."""
    are_limits: bool = False
    """Whether they are on net consumption itself, and not on its change from the baseline."""

    def window(self, name: str, horizon: Horizon) -> RequestedWindow:
        """The least clock span that holds it in whole periods. Only the need itself is offered."""
        bounds_kw = tuple(
            ((self.start + i * QUARTER - horizon.start) // horizon.resolution, watts / 1000)
            for i, watts in enumerate(watts_by_isp(self.bounds))
        )
        clocks = [horizon.local[period].time().replace(fold=0) for period, _ in bounds_kw]
        return RequestedWindow(
            id=name,
            start=min(clocks),
            end=(datetime.combine(date.min, max(clocks)) + horizon.resolution).time(),
            direction=self.direction,
            bounds_kw=bounds_kw,
            are_limits=self.are_limits,
        )


class Request(Wire):
    id: str
    conversation: str
    revision: int
    contract: str | None
    received_at: Instant
    expires: Instant
    needs: tuple[Need, ...]

    @property
    def windows(self) -> dict[str, Need]:
        mark = hashlib.sha256(self.id.encode()).hexdigest()[:8]
        return {f"request-{mark}-{number}": need for number, need in enumerate(self.needs, 1)}


class Option(Wire):
    reference: str
    spans: tuple[Span, ...]
    price_eur: Decimal
    """For the whole option."""


class Terms(Wire):
    """What a FlexOffer says."""

    window: str
    start: Instant
    end: Instant
    direction: Direction
    expires: Instant
    options: tuple[Option, ...]
    request: Request | None
    contract: str | None
    baseline_reference: str | None = None
    baseline_watts: tuple[int, ...] | None = None
    """In each ISP, if the options state limits."""

    def changes_watts(self, spans: Iterable[Span]) -> list[int]:
        """How far these powers take the site from its baseline in each ISP."""
        stated = watts_by_isp(spans)
        pairs = zip(stated, self.baseline_watts or [0] * len(stated), strict=True)
        return [max(SIGNS[self.direction] * (watts - baseline), 0) for watts, baseline in pairs]


class Stamp(Wire):
    """What makes a message the same one when it is sent again."""

    id: str
    conversation: str
    at: Instant


class StoredOffer(BaseModel):
    stamp: Stamp
    terms: Terms
    group: str | None = None
    revocation: Stamp | None = None
    """Once this is set no order is taken, whether or not the DSO has heard of it."""
    order_id: str | None = None
    orders: tuple[Order, ...] = ()
    """What its FlexOrder asks for: one for each stretch of equal change."""
    limits: tuple[Span, ...] = ()
    """The powers of that FlexOrder, if they are limits."""


class Round(Revision):
    """The FlexOffers that carry one revision of the book."""

    key: str
    at: Instant
    offers: tuple[str, ...]
    revoked: tuple[str, ...]
    left_out: tuple[str, ...]
    """Why each window without a FlexOffer has none."""


class DayMessages(BaseModel):
    requests: list[Request] = []
    offers: dict[str, StoredOffer] = {}
    rounds: list[Round] = []

    def requests_at(self, at: datetime) -> list[Request]:
        """The latest revision of each that had come by then."""
        return list({one.conversation: one for one in self.requests if one.received_at <= at}.values())

    @property
    def orders(self) -> list[Order]:
        return [order for offer in self.offers.values() for order in offer.orders]


@dataclass(frozen=True)
class DsoRecords:
    """Where all that passes between one aggregator and one DSO is kept."""

    out: Path
    market: UftpMarket

    @property
    def folder(self) -> Path:
        return self.out / "uftp" / file_name(self.market.domain) / file_name(self.market.dso_domain)

    @property
    def answers(self) -> Answers:
        return Answers(self.folder / "answers")

    def read(self, site: str, day: date) -> DayMessages:
        return self._record(site, day).read() or DayMessages()

    @contextmanager
    def edit(self, site: str, day: date) -> Iterator[DayMessages]:
        """Changes are stored together at the end, unless it raises."""
        record = self._record(site, day)
        with record.locked():
            yield (day_record := self.read(site, day))
            record.write(day_record)

    def queue(self, signed: bytes) -> None:
        """For the inbox to deliver."""
        with locked(folder := self.folder / "unsent"), explained(folder):
            replace_file(folder / f"{time.time_ns()}.xml", signed)

    def queue_once_accepted(self, offer_id: str, revocation: bytes) -> None:
        """Only an offer that the DSO has acknowledged may be revoked."""
        with locked((file := self._waiting(offer_id)).parent), explained(file):
            replace_file(file, revocation)
        self.release(offer_id)

    def release(self, offer_id: str) -> None:
        """Queue a revocation that waited for this offer's response, or drop it if that is a rejection."""
        with locked((file := self._waiting(offer_id)).parent), explained(file):
            if file.exists() and (answer := self.answers.to(offer_id)):
                if answer.accepted:
                    self.queue(file.read_bytes())
                file.unlink()

    def _waiting(self, offer_id: str) -> Path:
        return self.folder / "waiting" / f"{file_name(offer_id.lower())}.xml"

    def _record(self, site: str, day: date) -> SharedFile[DayMessages]:
        folder = self.folder / f"site={file_name(site)}" / f"day={day}"
        return SharedFile(folder / f"{file_name(self.market.congestion_point)}.json", DayMessages)


def with_requests(site: Site, out: Path, day: date, at: datetime) -> Site:
    """The site, with a window for each need that its DSO had stated by then.

    An expired request keeps its window, so that a later run still knows what was offered for it.
    """
    if not isinstance(site.market, UftpMarket):
        return site
    requests, horizon = DsoRecords(out, site.market).read(site.name, day).requests_at(at), site.horizon(day)
    asked = [need.window(name, horizon) for one in requests for name, need in one.windows.items()]
    flexibility = site.flexibility.model_copy(update={"windows": (*site.flexibility.windows, *asked)})
    return site.model_copy(update={"flexibility": flexibility})


def ordered_limits_kw(site: Site, out: Path, days: Iterable[date], quarters: Horizon) -> ByDirection:
    """A limit binds also where the baseline keeps it, and so no change is ordered."""
    if not isinstance(site.market, UftpMarket):
        return {}
    records, limits_kw = DsoRecords(out, site.market), dict[Direction, Floats]()
    for offer in (one for day in days for one in records.read(site.name, day).offers.values()):
        first = (offer.terms.start - quarters.start) // QUARTER
        for quarter, watts in enumerate(watts_by_isp(offer.limits), first):
            if 0 <= quarter < len(quarters):
                limit_kw = limits_kw.setdefault(offer.terms.direction, np.full(len(quarters), np.nan))
                limit_kw[quarter] = watts / 1000
    return limits_kw
