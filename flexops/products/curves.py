"""Bidding curves, of which one step is bought for a window. Rounding never offers more, or asks less."""

import math
from bisect import bisect_right
from collections.abc import Iterable, Mapping, Sequence
from datetime import date, datetime, timedelta
from typing import TYPE_CHECKING

from flexops.core.orders import Order, Orders
from flexops.core.time import Horizon
from flexops.products.books import CurveBook, CurveOffer, Step
from flexops.products.product import ClearingRules, Product
from flexops.site.inputs import Inputs
from flexops.site.products import Window
from flexops.site.schema import Site

if TYPE_CHECKING:
    import polars as pl

CURVE_NOTICE = timedelta(minutes=15)
PRICE_DECIMALS = 5
"""0.01 EUR/MWh, the markets' tick."""
QUANTITY_DECIMALS = 3


def round_up(price: float) -> float:
    return math.ceil(round(price * 10.0**PRICE_DECIMALS, 2)) / math.pow(10, PRICE_DECIMALS)


def round_down(quantity: float) -> float:
    return math.floor(round(quantity * 10.0**QUANTITY_DECIMALS, 3)) / math.pow(10, QUANTITY_DECIMALS)


def curve_offer(window: Window, curve: Iterable[tuple[float, float]], horizon: Horizon) -> CurveOffer | None:
    """The offer for a curve's (price, energy) steps, or None if it holds no energy."""
    inside = horizon.between(window.start, window.end).nonzero()[0]
    if not len(inside):
        return None
    hours = len(inside) * horizon.hours
    steps: dict[float, Step] = {}
    most = 0.0
    for exact_price, exact_energy in curve:
        price = round_up(exact_price)
        power = round_down(exact_energy / hours) if window.shape == "flat" else None
        energy = round_down(exact_energy) if power is None else round(power * hours, 6)
        if energy > most:
            steps[price], most = Step(price_eur_per_kwh=price, energy_kwh=energy, power_kw=power), energy
    if not steps:
        return None
    return CurveOffer(
        window=window.id,
        direction=window.direction,
        shape=window.shape,
        start=horizon.starts[inside[0]],
        end=horizon.starts[inside[-1]] + horizon.resolution,
        steps=tuple(steps.values()),
    )


def offers_frame(
    offers: Iterable[CurveOffer],
    groups: Mapping[str, str],
    thresholds: Mapping[str, Sequence[float]] | None = None,
) -> "pl.DataFrame":
    """`groups` names the exclusive group of each window that is in one.

    With each window's `thresholds`, an offered step keeps the number that it has on its curve.
    """
    import polars as pl

    def numbered(offer: CurveOffer) -> Iterable[tuple[int, Step]]:
        if thresholds is None:
            return enumerate(offer.steps)
        prices = [round_up(price) for price in thresholds[offer.window]]
        return ((bisect_right(prices, step.price_eur_per_kwh) - 1, step) for step in offer.steps)

    rows = [
        offer.model_dump(exclude={"steps"})
        | step.model_dump()
        | {"step": number, "exclusive_group": groups.get(offer.window)}
        for offer in offers
        for number, step in numbered(offer)
    ]
    return pl.DataFrame(rows, infer_schema_length=None)


def curve_book(site: Site, day: date, baseline: "pl.DataFrame", offers: "pl.DataFrame") -> CurveBook:
    """The book that the `baseline` and `offers` tables describe."""
    heading = [name for name in CurveOffer.model_fields if name != "steps"]
    steps = offers.select(*Step.model_fields).to_struct("steps")
    windows = offers.with_columns(steps).group_by(heading, maintain_order=True).agg("steps")
    return CurveBook.model_validate(day_ahead_fields(site, day, baseline) | {"offers": windows.to_dicts()})


def day_ahead_fields(site: Site, day: date, baseline: "pl.DataFrame") -> dict[str, object]:
    """What every day-ahead book says before its offers."""
    return {
        "site": site.name,
        "day": day,
        "timezone": site.timezone,
        "step_minutes": site.step_minutes,
        "baseline_kw": [round(kw, QUANTITY_DECIMALS) + 0.0 for kw in baseline["net_kw"]],
    }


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


def _clear(book: CurveBook, rules: ClearingRules, gate: datetime, now: datetime) -> Orders:
    awards = tuple(
        curve_awards(book, rules.curve_price) if now >= gate and rules.curve_price is not None else ()
    )
    return Orders(awards=awards, activations=tuple(one for one in awards if now >= one.start - CURVE_NOTICE))


def _energy_terms(site: Site, inputs: Inputs, order: Order) -> tuple[float, float]:
    stated = site.flexibility.shortfall_price
    return order.price_eur_per_kwh, max(order.price_eur_per_kwh, 0) if stated is None else stated


CURVES = Product(
    "curves",
    "offer",
    "offers",
    curve_book,
    {"curves": _clear},
    is_scheduled=True,
    energy_terms=_energy_terms,
)
