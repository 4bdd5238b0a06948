"""What is sold, one file for each: its books, what it obliges, how it clears and what it earns.

The scheduler loads this before it forks, so it must not load polars.
"""

from collections.abc import Iterable
from dataclasses import replace
from datetime import datetime
from functools import cache

from flexops.core.orders import Order, Orders
from flexops.products.books import Book
from flexops.products.curves import CURVES
from flexops.products.product import ClearingRules
from flexops.products.reserve import RESERVE

PRODUCTS = {product.id: product for product in (CURVES, RESERVE)}
"""Each offers what those before it leave, and is credited with what they leave of a metered change."""
_CLEARING = {kind: way for product in PRODUCTS.values() for kind, way in product.clearing.items()}


def clear(books: Iterable[Book], rules: ClearingRules, gate: datetime, now: datetime) -> Orders:
    """All that has been ordered by `now`, from the books that stand for one day with this day-ahead gate."""
    rules = replace(rules, recorded=rules.recorded and cache(rules.recorded))
    each = [_CLEARING[book.product](book, rules, gate, now) for book in books if not book.is_empty]
    return Orders(
        awards=in_order(order for one in each for order in one.awards),
        activations=in_order(order for one in each for order in one.activations),
    )


def resting_on(product: str) -> list[str]:
    ids = list(PRODUCTS)
    return ids[ids.index(product) + 1 :]


def in_order(orders: Iterable[Order]) -> tuple[Order, ...]:
    return tuple(sorted(orders, key=lambda o: (o.start, o.product, o.direction, o.window or "")))
