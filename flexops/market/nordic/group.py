"""A bidding group: its sites' ladders as bids of whole megawatts, and whose kilowatts each bid is made of."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from datetime import datetime
from decimal import ROUND_CEILING, Decimal
from typing import Self
from uuid import UUID, uuid5

from pydantic import BaseModel, model_validator

from flexops.core.direction import DIRECTIONS, Direction
from flexops.core.time import HOUR, QUARTER
from flexops.core.wire import Instant, Wire
from flexops.market.answers import Answers
from flexops.market.transport import Revision
from flexops.products.books import BidPeriod, Book, EnergyBook
from flexops.site.markets import LeastBidSizes

MW = 1_000_000
"""In watts, in which shares add up exactly."""
_PRICE_LIMIT = Decimal(10_000)
MOST_MW = 9999
# Two directions in four quarter-hours then make the 2000 bids that a document may hold.
_MOST_STEPS = 250
_IDS = UUID("5b1f3a0e-7c54-4d0b-9a55-3f6f0e6c2d41")


class Lot(Wire):
    """One step of the group's ladder in one quarter-hour."""

    start: Instant | None = None
    """None only in a file from before quarter-hours had ladders of their own."""
    direction: Direction
    rank: int
    mw: int
    """On top of the steps before it. 0 cancels the bid."""
    price_eur_per_mwh: Decimal
    watts: dict[str, int]
    """Each site's share."""


class BidDocument(BaseModel):
    id: str
    created: Instant
    lots: list[Lot]
    keys: list[str]
    """Those of the revisions that it was made from."""
    published: bool = False
    first: Instant | None = None
    """The first quarter-hour that was still open, and so in the document; the hour's first if None."""

    def covers(self, start: datetime) -> bool:
        return self.first is None or self.first <= start

    def lots_in(self, starts: Collection[datetime]) -> list[Lot]:
        """Without its cancellations."""
        return [lot for lot in self.lots if lot.mw and lot.start in starts]

    def has_share(self, site: str) -> bool:
        return any(site in lot.watts for lot in self.lots)


class Stake(Revision):
    """A revision that a site has put into the group."""

    key: str
    document: str | None = None
    """The one that carried it, if any did when it was put in."""


class ConfirmedActivation(Wire):
    """An order for a bid that stood."""

    order: str
    revision: int
    start: Instant
    mw: Decimal
    lot: Lot
    price_eur_per_mwh: Decimal | None = None
    """Only an allocation report has it."""
    is_unheard: bool = False
    """Nothing was known of it until its quarter-hour was over."""


class Unmet(Wire):
    """An order that is owed, and that the sites do not deliver as it was given."""

    order: str | None = None
    resource: str | None
    direction: Direction
    start: Instant
    mw: Decimal
    cause: str
    is_in_no_bill: bool = False
    """No group was found to share it."""

    @property
    def message(self) -> str:
        order = f"{float(self.mw):g} MW {self.direction} from {self.start:%Y-%m-%d %H:%M} UTC"
        return f"The order of {order} is owed but not met: {self.cause}. Call the operator."


class PutAside(Wire):
    """A file from the operator that could not be read, and that may be an order."""

    file: str
    cause: str

    @property
    def message(self) -> str:
        return (
            f"{self.file} may be an order that is owed, and it was not read: {self.cause} Call the operator."
        )


class GroupHour(BaseModel):
    """All that one bidding group has staked, sent and confirmed for one hour."""

    name: str
    hour: Instant
    stakes: list[Stake] = []
    documents: list[BidDocument] = []
    calls: dict[str, ConfirmedActivation] = {}
    """The activations by bid, so that no bid is delivered twice."""
    allocations: dict[str, ConfirmedActivation] = {}
    """The same, as the operator reported them afterwards."""
    demands: dict[str, dict[str, ConfirmedActivation]] = {}
    """All that was ordered or reported, met or not: by direction and bid, and then by order or period."""

    @classmethod
    def empty(cls, party: str, resource: str, at: datetime) -> Self:
        return cls(name=f"{party} {resource}", hour=at.replace(minute=0))

    @property
    def starts(self) -> list[datetime]:
        return [self.hour + i * QUARTER for i in range(HOUR // QUARTER)]

    @model_validator(mode="after")
    def _spread_hourly_lots(self) -> Self:
        for document in self.documents:
            if any(lot.start is None for lot in document.lots):
                document.lots = [
                    lot.model_copy(update={"start": start}) for start in self.starts for lot in document.lots
                ]
        return self

    @property
    def activations(self) -> list[ConfirmedActivation]:
        return [one for one in (self.calls | self.allocations).values() if one.mw]

    @property
    def beyond_bids(self) -> list[ConfirmedActivation]:
        """What is owed on top of the `activations`. A bid's report replaces its orders."""
        taken = {f"{one.lot.direction} {bid}": one.mw for bid, one in (self.calls | self.allocations).items()}
        owed = []
        for name, demands in self.demands.items():
            reports = [one for one in demands.values() if one.price_eur_per_mwh is not None]
            counted = reports or list(demands.values())
            if (mw := sum(one.mw for one in counted) - taken.get(name, Decimal())) > 0:
                owed.append(counted[0].model_copy(update={"mw": mw}))
        return owed

    def answerable(self, answers: Answers, start: datetime, direction: Direction) -> Lot | None:
        """The quarter-hour's bids as one, at the dearest price."""
        lots = [
            lot
            for document in self.standing(answers, start)[-1:]
            for lot in document.lots_in([start])
            if lot.direction == direction
        ]
        watts = sum((Counter(lot.watts) for lot in lots), Counter[str]())
        return lots[-1].model_copy(update={"watts": dict(watts)}) if lots else None

    def standing(self, answers: Answers, start: datetime | None = None) -> list[BidDocument]:
        """The last accepted document and those after it that have no answer, of all or of a quarter-hour."""
        standing: list[BidDocument] = []
        for document in (one for one in self.documents if start is None or one.covers(start)):
            if not (answer := answers.to(document.id)):
                standing.append(document)
            elif answer.accepted:
                standing = [document]
        return standing

    def withheld_kw(
        self, answers: Answers, start: datetime, direction: Direction, awarded_kw: Mapping[str, float]
    ) -> dict[str, float]:
        """Each site's part of what the group's bids for a quarter-hour lack of its award.

        A site first answers for what it left out itself. What is then lost to whole megawatts falls on all.
        """
        accepted = [one for one in self.standing(answers, start)[:1] if answers.to(one.id)]
        bid_mw = sum(lot.mw for one in accepted for lot in one.lots_in([start]) if lot.direction == direction)
        lacking = max(round(sum(awarded_kw.values()) - 1000 * bid_mw, 6), 0)
        books = {stake.book.site: stake.book for stake in self.valid_stakes(answers)}
        own = {
            site: max(kw - _most_kw(books.get(site), start, direction), 0) for site, kw in awarded_kw.items()
        }
        if lacking <= (left_out := sum(own.values())):
            return {site: kw and kw * lacking / left_out for site, kw in own.items()}
        rounded_away = (lacking - left_out) / (sum(awarded_kw.values()) - left_out)
        return {site: kw + rounded_away * (awarded_kw[site] - kw) for site, kw in own.items()}

    def valid_stakes(self, answers: Answers) -> list[Stake]:
        return [one for one in self.stakes if not (one.document and answers.refused(one.document))]

    def bid_id(self, lot: Lot) -> str:
        """The same in every document, so that a bid sent again is an update and never a second bid."""
        return derived_id(f"{self.name} {lot.start:%Y%m%dT%H%M} {lot.direction} {lot.rank}")


def nearest_shares(
    hours: Sequence[GroupHour], answers: Answers, start: datetime, direction: Direction
) -> Lot | None:
    """Who answers for an order where nothing was bid. `hours` are the group's, the nearest first."""
    quarters = [(group, at) for group in hours for at in group.starts]
    quarters.sort(key=lambda quarter: abs(quarter[1] - start))
    for side in sorted(DIRECTIONS, key=lambda side: side != direction):
        for group, at in quarters:
            if lot := group.answerable(answers, at, side):
                return lot.model_copy(update={"start": start, "direction": direction})
    for group in hours:
        if equal := {stake.book.site: 1 for stake in group.stakes}:
            return Lot(
                start=start, direction=direction, rank=0, mw=0, price_eur_per_mwh=Decimal(), watts=equal
            )
    return None


def _most_kw(book: Book | None, start: datetime, direction: Direction) -> float:
    periods = book.bid_periods if isinstance(book, EnergyBook) else ()
    ladders = (period.ladder(direction) for period in periods if period.start <= start < period.end)
    return max((bid.power_kw for ladder in ladders for bid in ladder), default=0)


def derived_id(text: str) -> str:
    return str(uuid5(_IDS, text))


def lots_of(books: Iterable[EnergyBook], starts: Iterable[datetime], least: LeastBidSizes) -> list[Lot]:
    """For the quarter-hours that start at these times."""
    periods = [(book.site, period) for book in books for period in book.bid_periods]
    lots = []
    for start in starts:
        by_site = {site: period for site, period in periods if period.start <= start < period.end}
        lots += [lot for direction in DIRECTIONS for lot in _lots(by_site, start, direction, least)]
    return lots


def _lots(
    periods: Mapping[str, BidPeriod], start: datetime, direction: Direction, least: LeastBidSizes
) -> list[Lot]:
    """In merit order. A megawatt is bid at the highest price of any watt in it, and the rest is not bid."""
    sign = 1 if direction == "up" else -1
    at_price: dict[Decimal, dict[str, int]] = defaultdict(lambda: defaultdict(int))
    part_filled: list[tuple[str, int]] = []
    for asked, site, watts in sorted(_additions(periods, direction, sign)):
        part_filled.append((site, watts))
        if (total := sum(part for _, part in part_filled)) >= MW:
            rest = total % MW
            for owner, part in [*part_filled[:-1], (site, watts - rest)]:
                at_price[asked][owner] += part
            part_filled = [(site, rest)] if rest else []
    lots = []
    for rank, (asked, shares) in enumerate(_large_enough(at_price, least)[:_MOST_STEPS]):
        mw = min(sum(shares.values()) // MW, MOST_MW)
        price = sign * asked + 0
        lots.append(
            Lot(start=start, direction=direction, rank=rank, mw=mw, price_eur_per_mwh=price, watts=shares)
        )
    return lots


def _large_enough(
    steps: Mapping[Decimal, Mapping[str, int]], least: LeastBidSizes
) -> list[tuple[Decimal, Counter[str]]]:
    """A step that is too small joins the next, and the last one the one before, at the dearer price."""
    joined: list[tuple[Decimal, Counter[str]]] = []
    for asked, shares in steps.items():
        is_short = joined and joined[-1][1].total() < least.usual_mw * MW
        joined.append((asked, (joined.pop()[1] if is_short else Counter[str]()) + Counter(shares)))
    if joined and joined[-1][1].total() < least.last_mw * MW:
        asked, rest = joined.pop()
        joined[-1:] = [(asked, before + rest) for _, before in joined[-1:]]
    return joined


def _additions(
    periods: Mapping[str, BidPeriod], direction: Direction, sign: int
) -> Iterator[tuple[Decimal, str, int]]:
    """What each step adds, and its price with the sign that makes higher more expensive."""
    for site, period in periods.items():
        before = 0
        for bid in period.ladder(direction):
            asked = (sign * Decimal(str(bid.price_eur_per_kwh)) * 1000).quantize(
                Decimal("0.01"), ROUND_CEILING
            )
            watts = int(Decimal(str(bid.power_kw)) * 1000)
            if asked <= _PRICE_LIMIT and watts > before:
                yield max(asked, -_PRICE_LIMIT), site, watts - before
            before = watts
