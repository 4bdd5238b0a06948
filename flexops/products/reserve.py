"""Reserve (mFRR): capacity for each hour, whose award obliges to bid energy that may then be activated."""

from collections.abc import Iterator
from datetime import date, datetime, timedelta
from functools import lru_cache
from typing import TYPE_CHECKING, Any

from flexops.core.direction import DIRECTIONS, Direction
from flexops.core.errors import InputError
from flexops.core.orders import ACTIVATION_NOTICE, Order, Orders
from flexops.core.time import HOUR, Floats
from flexops.products.books import BidPeriod, EnergyBook, ReserveBook
from flexops.products.curves import day_ahead_fields, round_down, round_up
from flexops.products.product import ClearingRules, Product, RecordedPrices
from flexops.site.inputs import Inputs
from flexops.site.products import Reserve
from flexops.site.schema import Site

if TYPE_CHECKING:
    import polars as pl

# Sheds the noise of converting units, by which a price could miss a bid that it equals.
_DECIMALS = 9


def reserve_book(site: Site, day: date, baseline: "pl.DataFrame", offers: "pl.DataFrame") -> ReserveBook:
    """The book that the `baseline` and `reserve_offers` tables describe."""
    hours = [_reserve_offer(row) for row in sorted(offers.to_dicts(), key=lambda row: row["start"])]
    return ReserveBook.model_validate(day_ahead_fields(site, day, baseline) | {"offers": hours})


def _reserve_offer(row: dict[str, Any]) -> dict[str, Any]:
    offer = {"start": row["start"]}
    for direction in DIRECTIONS:
        power, price = f"{direction}_kw", f"{direction}_min_price_eur_per_kwh"
        offer[power] = round_down(row[power])
        if row.get(price) is not None:
            offer[price] = round_up(row[price])
    return offer


def _clear_capacity(book: ReserveBook, rules: ClearingRules, gate: datetime, now: datetime) -> Orders:
    if not rules.recorded or now < gate:
        return Orders()
    return Orders(awards=tuple(reserve_awards(book, rules.capacity_share, rules.recorded(book.day), now)))


def _clear_energy(book: EnergyBook, rules: ClearingRules, gate: datetime, now: datetime) -> Orders:
    if not rules.recorded or now < book.hour - ACTIVATION_NOTICE:
        return Orders()
    return Orders(activations=tuple(energy_activations(book, rules.recorded(book.day), now)))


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


def _energy_terms(site: Site, inputs: Inputs, order: Order) -> tuple[Floats, float]:
    """The tariffs already bill the energy itself, so it earns its premium over the reference price."""
    terms = _terms(site)
    return order.sign * (
        inputs.values(terms.reference_price) - order.price_eur_per_kwh
    ), terms.shortfall_price


def _terms(site: Site) -> Reserve:
    if site.reserve is None:
        raise InputError(
            f"{site.name}: the BSP ordered reserve, but the site file has no reserve section to price it. "
            "Put the section back and settle again with current_site."
        )
    return site.reserve


RESERVE = Product(
    "reserve",
    "reserve",
    "reserve_offers",
    reserve_book,
    {"reserve": _clear_capacity, "energy": _clear_energy},
    is_scheduled=False,
    energy_terms=_energy_terms,
    is_sold=lambda site: site.reserve is not None,
    priced_by=lambda site: [_terms(site).reference_price],
    withheld_fine=lambda site: _terms(site).withheld_penalty,
)
