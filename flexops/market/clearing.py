"""The market as the sandbox and replays simulate it: books, recorded prices and a time in, orders out."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta
from functools import cache, lru_cache

from flexops.core.direction import DIRECTIONS, ByDirection, Direction
from flexops.core.orders import ACTIVATION_NOTICE, Order, Orders
from flexops.core.time import HOUR, Floats, Horizon
from flexops.market.offers import BidPeriod, Book, CurveBook, EnergyBook, ReserveBook

CURVE_NOTICE = timedelta(minutes=15)
# Sheds the noise of converting units, by which a price could miss a bid that it equals.
_DECIMALS = 9


@dataclass(frozen=True)
class RecordedPrices:
    """What the market did in each quarter-hour of a day."""

    quarters: Horizon
    capacity_price: ByDirection
    up_price: Floats
    down_price: Floats
    direction: Floats
    capacity_published: Mapping[Direction, datetime] = field(default_factory=dict)
    """For a capacity price that its source makes known at a set time. No award gives it away sooner."""

    def between(self, start: datetime, end: datetime) -> range:
        step = self.quarters.resolution
        return range((start - self.quarters.start) // step, (end - self.quarters.start) // step)


@dataclass(frozen=True)
class ClearingRules:
    """How one site's market is cleared."""

    curve_price: float
    capacity_share: float
    bid_gate_minutes: int
    recorded: Callable[[date], RecordedPrices] | None
    """None for a site that sells no reserve."""


def clear(books: Iterable[Book], rules: ClearingRules, gate: datetime, now: datetime) -> Orders:
    """All that has been ordered by `now`, from the books that stand for one day with this day-ahead gate."""
    recorded = cache(rules.recorded) if rules.recorded else None
    awards: list[Order] = []
    activations: list[Order] = []
    for book in books:
        match book:
            case CurveBook() if now >= gate:
                awards += (won := curve_awards(book, rules.curve_price))
                activations += [award for award in won if now >= award.start - CURVE_NOTICE]
            case ReserveBook() if recorded and now >= gate and not book.is_empty:
                awards += reserve_awards(book, rules.capacity_share, recorded(book.day), now)
            case EnergyBook() if recorded and now >= book.hour - ACTIVATION_NOTICE and not book.is_empty:
                activations += energy_activations(book, recorded(book.day), now)
    return Orders(awards=in_order(awards), activations=in_order(activations))


def in_order(orders: Iterable[Order]) -> tuple[Order, ...]:
    return tuple(sorted(orders, key=lambda o: (o.start, o.product, o.direction, o.window or "")))


def curve_awards(book: CurveBook, price: float) -> list[Order]:
    """Each offer's highest step at or below the price. Of an exclusive group, the one with most energy."""
    rivals: dict[tuple[str, str], list[Order]] = {}
    for offer in book.offers:
        if reached := [step for step in offer.steps if step.price_eur_per_kwh <= price]:
            group = ("group", offer.exclusive_group) if offer.exclusive_group else ("window", offer.window)
            award = Order(
                product="curves",
                energy_kwh=reached[-1].energy_kwh,
                price_eur_per_kwh=price,
                **offer.model_dump(include={"window", "direction", "shape", "start", "end"}),
            )
            rivals.setdefault(group, []).append(award)
    return [max(group, key=lambda award: award.energy_kwh) for group in rivals.values()]


def reserve_awards(
    book: ReserveBook, share: float, recorded: RecordedPrices, now: datetime
) -> Iterator[Order]:
    """A share of every offer whose least price the hour's mean capacity price reaches, at that mean."""
    for direction in DIRECTIONS:
        if now < recorded.capacity_published.get(direction, now):
            continue
        prices = recorded.capacity_price[direction].tolist()
        for offer in book.offers:
            offered_kw, least = offer.terms(direction)
            if (power_kw := round(share * offered_kw, 6)) > 0:
                hour = recorded.between(offer.start, offer.start + HOUR)
                price = round(sum(prices[quarter] for quarter in hour) / len(hour), _DECIMALS)
                if least is None or price >= least:
                    yield _reserve(direction, offer.start, HOUR, power_kw, price)


def energy_activations(book: EnergyBook, recorded: RecordedPrices, now: datetime) -> Iterator[Order]:
    """An order for each quarter-hour, from its own notice on, so that none changes once it is given."""
    quarters = recorded.quarters
    for period in book.bid_periods:
        for quarter in recorded.between(period.start, period.end):
            start = quarters.starts[quarter]
            if now >= start - ACTIVATION_NOTICE and (activation := _activation(period, recorded, quarter)):
                direction, power_kw, price = activation
                yield _reserve(direction, start, quarters.resolution, power_kw, price)


def _activation(
    period: BidPeriod, recorded: RecordedPrices, quarter: int
) -> tuple[Direction, float, float] | None:
    """The largest step that the price reaches, if the system needs its direction."""
    need = float(recorded.direction[quarter])
    if abs(need) != 1:
        return None
    bids, prices = (period.up, recorded.up_price) if need > 0 else (period.down, recorded.down_price)
    price = round(float(prices[quarter]), _DECIMALS)
    reached = [bid.power_kw for bid in bids if need * price >= need * bid.price_eur_per_kwh]
    return ("up" if need > 0 else "down", reached[-1], price) if reached else None


# A replay clears its day again every hour, and nearly all of the orders are those of the hour before.
@lru_cache(maxsize=512)
def _reserve(direction: Direction, start: datetime, span: timedelta, power_kw: float, price: float) -> Order:
    return Order(
        product="reserve",
        direction=direction,
        start=start,
        end=start + span,
        energy_kwh=round(power_kw * (span / HOUR), _DECIMALS),
        price_eur_per_kwh=round(price, _DECIMALS),
    )
