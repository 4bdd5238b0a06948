"""What the BSP pays and fines: for energy delivered, and for capacity held."""

from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl

from flexops.core.direction import DIRECTIONS, ByDirection
from flexops.core.frames import starts
from flexops.core.orders import Order
from flexops.core.time import Floats, Horizon
from flexops.products import PRODUCTS
from flexops.settlement.delivery import Delivery, ordered_kw
from flexops.settlement.frames import Spans


def energy_income(spans: Spans, delivery: Delivery) -> pl.DataFrame:
    """The `delivery` table."""
    horizon = spans.horizon
    called, delivered = horizon.hours * delivery.called_kw, horizon.hours * delivery.delivered_kw
    price, fine = np.zeros_like(called), np.zeros_like(called)
    for one, _, periods in spans:
        for row, order in enumerate(delivery.orders):
            price[row, periods], fine[row, periods] = PRODUCTS[order.product].energy_terms(
                one.site, one.inputs, order
            )
    columns = {
        "called_kwh": called,
        "delivered_kwh": delivered,
        "price_eur_per_kwh": price,
        "income_eur": price * delivered,
        "penalty_eur": fine * (called - delivered),
    }
    return _by_order(delivery.orders, horizon, delivery.activated_kw, columns)


def capacity_income(spans: Spans, awards: Sequence[Order], bid_kw: ByDirection) -> pl.DataFrame:
    """The `capacity` table. Awards for the same period and direction share its bid in proportion."""
    horizon, orders = spans.horizon, [order for order in awards if PRODUCTS[order.product].pays_capacity]
    awarded = ordered_kw(orders, horizon)
    withheld = np.zeros_like(awarded)
    for direction in DIRECTIONS:
        rows = np.flatnonzero([order.direction == direction for order in orders])
        total = awarded[rows].sum(axis=0)
        lacking = (total - bid_kw[direction]).round(9).clip(0)
        withheld[rows] = awarded[rows] * lacking / np.where(total > 0, total, 1)
    price = np.outer([order.price_eur_per_kwh for order in orders], np.ones(len(horizon)))
    times = np.zeros_like(awarded)
    for one, _, periods in spans:
        for row, order in enumerate(orders):
            times[row, periods] = fine(one.site) if (fine := PRODUCTS[order.product].withheld_fine) else 0
    columns = {
        "awarded_kwh": horizon.hours * awarded,
        "withheld_kwh": horizon.hours * withheld,
        "price_eur_per_kwh": price,
        "income_eur": horizon.hours * price * (awarded - withheld),
        "penalty_eur": horizon.hours * times * price.clip(0) * withheld,
    }
    return _by_order(orders, horizon, awarded, columns).drop("product", "window")


def _by_order(
    orders: Sequence[Order], horizon: Horizon, ordered: Floats, columns: Mapping[str, Floats]
) -> pl.DataFrame:
    """A row for each period and each order that covers it."""
    periods, rows = np.nonzero(ordered.T)
    labels = {
        name: pl.Series([getattr(order, name) for order in orders], dtype=pl.String).gather(rows)
        for name in ("product", "window", "direction")
    }
    numbers = {name: values[rows, periods] for name, values in columns.items()}
    return pl.DataFrame({"start": starts(horizon).gather(periods), **labels, **numbers})
