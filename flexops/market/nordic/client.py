"""A `Transport` for the Nordic market. Each site's book joins its bidding group's, which is sent."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from uuid import uuid4
from zoneinfo import ZoneInfo

import numpy as np

from flexops.core.direction import DIRECTIONS, ByDirection, Direction
from flexops.core.errors import FlexopsError
from flexops.core.flag import Flag
from flexops.core.orders import Order, Orders
from flexops.core.retrying import wait_until
from flexops.core.time import HOUR, QUARTER, Horizon
from flexops.market import transport
from flexops.market.answers import Answer
from flexops.market.nordic.capacity import Capacity
from flexops.market.nordic.documents import CET, reserve_bids
from flexops.market.nordic.exchange import Exchange
from flexops.market.nordic.group import BidDocument, ConfirmedActivation, GroupHour, Lot, Stake, lots_of
from flexops.market.transport import Caveats, Held, Receipt, Revision
from flexops.products import in_order
from flexops.products.books import Book, EnergyBook, ReserveBook
from flexops.site.markets import NordicMarket

_SECOND = timedelta(seconds=1)
_GATE_CLOSED = "The gate closed while the bidding group was busy."


@dataclass(frozen=True)
class NordicClient:
    market: NordicMarket
    exchange: Exchange
    zone: ZoneInfo
    now: Callable[[], datetime]
    bid_gate: Callable[[datetime], datetime]
    """From the start of a quarter-hour."""

    def send(self, revision: Revision, key: str, seconds: float) -> Receipt:
        book, gate = revision.book, time.monotonic() + seconds
        if isinstance(book, ReserveBook):
            (capacity := self._capacity(book.day)).offer(book)
            raise transport.NotCarried(f"Capacity is entered by hand, from {capacity.offer_file}.")
        if not isinstance(book, EnergyBook):
            raise transport.NotCarried("This market takes no curves.")
        self.exchange.collect()
        record = self.exchange.group(self.market.resource, book.hour)
        with record.locked():
            group = self._group(book.hour)
            if not (starts := [start for start in group.starts if self.now() < self.bid_gate(start)]):
                raise transport.Unreachable(_GATE_CLOSED)
            document = self._stake(group, Stake(**dict(revision), key=key), starts)
            content = document and not document.published and reserve_bids(self.market, group, document)
            if time.monotonic() >= gate:
                raise transport.Unreachable(_GATE_CLOSED)
            record.write(group)
            if document and content:
                self.exchange.publish("bids", f"{document.created:%Y%m%dT%H%M%S}-bids-{document.id}", content)
                document.published = True
                record.write(group)
        if not document and book.is_empty:
            raise transport.NotCarried(
                "The site has left the bidding group for this hour, which changes no bid."
            )
        if not document and not _has_bids(book):
            raise transport.NotCarried("No baseline is sent in this market. The book only fixes it.")
        if not document:
            raise transport.BelowMinimum(
                f"Its power completes no bid of whole MW, from {self.market.bid_sizes.last_mw} MW. "
                "It is bid if other sites of its bidding group add enough."
            )

        deadline = min(gate, time.monotonic() + self.market.timeout_seconds)
        wait_until(lambda: self._answer(document.id) is not None, deadline)
        if not (answer := self._answer(document.id)):
            raise self._silence(document.id)
        if not answer.accepted:
            raise transport.Rejected(f"The operator rejected document {document.id}: {answer.reason}")
        return Receipt(receipt_id=answer.id, idempotency_key=key, received_at=answer.at)

    def remarks(self, book: Book) -> list[Flag]:
        if isinstance(book, ReserveBook) and (capacity := self._capacity(book.day)).was_changed:
            return [Flag("offer_changed", f"A rerun has changed {capacity.offer_file}. Enter it again.")]
        if not isinstance(book, EnergyBook):
            return []
        remarks, group = [], self._group(book.hour)
        valid = [one for one in group.documents if not self.exchange.answers.refused(one.id)]
        for direction in DIRECTIONS:
            amounts = [
                (_bid_kw(valid, book.site, period.start, direction), bids[-1].power_kw)
                for period in book.bid_periods
                if (bids := period.ladder(direction))
            ]
            bid_kw, offered_kw = max(amounts, key=lambda pair: pair[1] - pair[0], default=(0, 0))
            if bid_kw < offered_kw:
                sizes = f"only whole MW are, from {self.market.bid_sizes.last_mw} MW"
                rounded = f"{bid_kw:g} of {offered_kw:g} kW {direction} is bid: {sizes}."
                remarks.append(Flag("partly_offered", rounded, minor=True))
        if _has_bids(book) and not self.exchange.is_watched:
            unwatched = f"Nothing answers activations in {self.exchange.folder}. Start `flexops inbox`."
            remarks.append(Flag("no_inbox", unwatched))
        return remarks

    def held(
        self, site: str, day: date, product: str, seconds: float, hour: datetime | None = None
    ) -> list[Held] | None:
        if hour is None:
            return None
        self.exchange.collect()
        group = self._group(hour)
        for stake in [stake for stake in group.stakes if stake.book.site == site][-1:]:
            if stake.document and not self._receipt(group, stake) and not self._answer(stake.document):
                raise self._silence(stake.document)
        return self._held(group, site)

    def orders(self, site: str, day: date, seconds: float) -> Orders:
        activations = [_share_of(one, site) for one in self._activations(site, day)]
        # A mistake in the awards must not hold up an activation. `caveats` tells of it.
        return Orders(awards=in_order(self._awards(day)[0].get(site, [])), activations=in_order(activations))

    def caveats(self, site: str, day: date) -> Caveats:
        flags, lacking = self._unmet(day)
        for file in self._capacity(day).stray_files():
            flags.append(Flag("awards_unread", f"{file} is not read. Give it the name of its offer's file."))
        awards, problems = self._awards(day)
        if problems:
            flags += (Flag("awards_unread", problem) for problem in problems)
            lacking.append("the awards cannot be read")
        for capacity in self._capacities(day):
            if capacity.is_awaited:
                lacking.append(
                    f"no awards are saved for {capacity.offer_file.name}, even as an unfilled copy"
                )
        activations = self._activations(site, day)
        if unpriced := sum(one.price_eur_per_mwh is None for one in activations):
            lacking.append(f"the operator has reported no price for {unpriced} of the activations")
        covered_kw = self._covered_kw(site, day, awards) if site in awards else None
        unheard = [_share_of(one, site) for one in activations if one.is_unheard]
        return Caveats(flags, lacking, covered_kw, unheard)

    def _unmet(self, day: date) -> tuple[list[Flag], list[str]]:
        """The alerts, and what keeps an order from the bills."""
        flags, lacking = [], []
        if not self.exchange.is_watched:
            self.exchange.collect()
            if self.exchange.waiting:
                lacking.append(f"documents wait in {self.exchange.folder / 'in'} (start `flexops inbox`)")
        for hour in Horizon.of_day(day, self.zone, 60).starts:
            for file, unmet in self.exchange.unmet(hour).items():
                if unmet.resource in (None, self.market.resource):
                    flags.append(Flag("unmet_order", unmet.message))
                    if unmet.is_in_no_bill:
                        lacking.append(
                            f"an order of {float(unmet.mw):g} MW is in no bill, since no bidding group was "
                            f"found for it (bill its cost by hand, and remove {file})"
                        )
            for aside in self.exchange.put_aside(hour):
                flags.append(Flag("unmet_order", aside.message))
                lacking.append(f"{aside.file} may be an order (mend it and move it to `in`, or remove it)")
        return flags, lacking

    def _covered_kw(self, site: str, day: date, awards: dict[str, list[Order]]) -> ByDirection:
        quarters = Horizon.of_day(day, self.zone, 15)
        covered_kw = {direction: np.zeros(len(quarters)) for direction in DIRECTIONS}
        for award in awards[site]:
            group, side = self._group(award.start), award.direction
            awarded_kw = {
                name: one.power_kw
                for name, theirs in awards.items()
                for one in theirs
                if (one.start, one.direction) == (award.start, side)
            }
            for start in group.starts:
                withheld_kw = group.withheld_kw(self.exchange.answers, start, side, awarded_kw)[site]
                covered_kw[side][(start - quarters.start) // QUARTER] = award.power_kw - withheld_kw
        return covered_kw

    def _activations(self, site: str, day: date) -> list[ConfirmedActivation]:
        """What is beyond the bids was refused. It counts once it is over, so that nothing steers for it."""
        activations = []
        for group in map(self._group, Horizon.of_day(day, self.zone, 60).starts):
            activations += group.activations
            activations += (one for one in group.beyond_bids if one.start + QUARTER <= self.now())
        return [one for one in activations if one.lot.watts.get(site)]

    def _awards(self, day: date) -> tuple[dict[str, list[Order]], list[str]]:
        """By site, and the mistakes in their files."""
        hours, awards, problems = Horizon.of_day(day, self.zone, 60), dict[str, list[Order]](), []
        for capacity in self._capacities(day):
            try:
                for site, award in ((site, one) for site, own in capacity.awards().items() for one in own):
                    if award.lies_in(hours):
                        awards.setdefault(site, []).append(award)
            except FlexopsError as error:
                problems.append(f"No award counts for {capacity.day}. {error}")
        return awards, problems

    def _capacities(self, day: date) -> list[Capacity]:
        """Finland's day begins in the market's day before."""
        days = {hour.astimezone(CET).date() for hour in Horizon.of_day(day, self.zone, 60).starts}
        return [self._capacity(one) for one in sorted(days)]

    def _capacity(self, day: date) -> Capacity:
        return Capacity(self.exchange, self.market.resource, day, self.market.bid_sizes.last_mw)

    def _stake(self, group: GroupHour, stake: Stake, starts: list[datetime]) -> BidDocument | None:
        """Put it in the place of the site's last one. Gives the document that carries it, if any does."""
        site = stake.book.site
        held = self._held(group, site)
        if any(one.revision >= stake.revision and one.receipt.idempotency_key != stake.key for one in held):
            raise transport.Stale(
                f"The bidding group holds revision {stake.revision} of {site}, or a later one."
            )
        valid = group.valid_stakes(self.exchange.answers)
        current = {one.book.site: one for one in (*valid, stake)}.values()
        books = (one.book for one in current if isinstance(one.book, EnergyBook))
        lots = lots_of(books, starts, self.market.bid_sizes)

        standing = group.standing(self.exchange.answers)
        document = standing[-1] if standing else None
        if lots != (document.lots_in(starts) if document else []):
            document = BidDocument(
                id=str(uuid4()),
                created=self._creation_time(group),
                lots=lots + _cancellations(standing, lots, starts),
                first=starts[0],
                keys=[one.key for one in current],
            )
            group.documents.append(document)
        elif not (
            document and (document.has_share(site) or any(s.key == stake.key and s.document for s in valid))
        ):
            document = None
        others = [one for one in group.stakes if one.key != stake.key]
        group.stakes = [*others, stake.model_copy(update={"document": document and document.id})]
        return document

    def _creation_time(self, group: GroupHour) -> datetime:
        """An update must be later than what it replaces, and times are in whole seconds."""
        earliest = group.documents[-1].created + _SECOND if group.documents else self.now()
        time.sleep(min(max((earliest - self.now()).total_seconds(), 0), 1))
        return max(earliest, self.now()).replace(microsecond=0)

    def _held(self, group: GroupHour, site: str) -> list[Held]:
        return [
            Held(revision=stake.revision, book=stake.book, receipt=receipt)
            for stake in group.stakes
            if stake.book.site == site and (receipt := self._receipt(group, stake))
        ]

    def _receipt(self, group: GroupHour, stake: Stake) -> Receipt | None:
        """From its own document, or from a later site's that took it along."""
        for document in group.documents:
            along = stake.key in document.keys and document.has_share(stake.book.site)
            answer = self.exchange.answers.to(document.id) if along or document.id == stake.document else None
            if answer and answer.accepted:
                return Receipt(receipt_id=answer.id, idempotency_key=stake.key, received_at=answer.at)
        return None

    def _group(self, hour: datetime) -> GroupHour:
        stored = self.exchange.group(self.market.resource, hour).read()
        return stored or GroupHour.empty(self.market.party, self.market.resource, hour)

    def _answer(self, document: str) -> Answer | None:
        self.exchange.collect()
        return self.exchange.answers.to(document)

    def _silence(self, document: str) -> transport.Unreachable:
        folder = self.exchange.folder / "in"
        return transport.Unreachable(
            f"Document {document} has no acknowledgement in {folder}. Check the gateway."
        )


def _share_of(activation: ConfirmedActivation, site: str) -> Order:
    """Until the operator has reported a price, the bid's stands in."""
    lot, reported = activation.lot, activation.price_eur_per_mwh
    kw = 1000 * float(activation.mw) * lot.watts[site] / sum(lot.watts.values())
    return Order(
        product="reserve",
        direction=lot.direction,
        start=activation.start,
        end=activation.start + QUARTER,
        energy_kwh=kw * (QUARTER / HOUR),
        price_eur_per_kwh=float((lot.price_eur_per_mwh if reported is None else reported) / 1000),
    )


def _has_bids(book: EnergyBook) -> bool:
    return any(period.up or period.down for period in book.bid_periods)


def _bid_kw(documents: list[BidDocument], site: str, start: datetime, direction: Direction) -> float:
    """The site's share of a quarter-hour's bids, by the last document that speaks of it."""
    covering = [document for document in documents if document.covers(start)]
    lots = covering[-1].lots_in([start]) if covering else []
    return sum(lot.watts.get(site, 0) for lot in lots if lot.direction == direction) / 1000


def _cancellations(standing: list[BidDocument], lots: list[Lot], starts: list[datetime]) -> list[Lot]:
    """Volume 0 for each open bid that the operator may hold and that is no longer wanted."""
    held = {(lot.start, lot.direction, lot.rank): lot for one in standing for lot in one.lots_in(starts)}
    wanted = {(lot.start, lot.direction, lot.rank) for lot in lots}
    return [lot.model_copy(update={"mw": 0, "watts": {}}) for slot, lot in held.items() if slot not in wanted]
