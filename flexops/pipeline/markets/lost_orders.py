"""Telling a BSP that has corrected a day's orders from one that has lost or purged the day.

Its latest answer replaces the stored orders. Were that so after a loss, settling again would erase income.
"""

from collections.abc import Sequence
from datetime import date, datetime

import polars as pl

from flexops.core.orders import Order, Orders
from flexops.market.clearing import in_order
from flexops.market.outbox import Outbox, SendStatus
from flexops.market.transport import Transport
from flexops.store.parquet import Store


def vanished(store: Store, site: str, day: date, answer: Orders, now: datetime) -> Orders:
    """The stored orders that are over, and that the answer has nothing in the place of."""
    gone = {}
    for table, answered in answer:
        slots, over = set(map(_slot, answered)), store.rows(table, site, day).filter(pl.col("end") <= now)
        stored = (Order.model_validate(row) for row in over.to_dicts())
        gone[table] = [order for order in stored if _slot(order) not in slots]
    return Orders.model_validate(gone)


def has_forgotten(transport: Transport, outboxes: Sequence[Outbox], seconds: float) -> bool:
    """Whether it no longer holds the first book of the day that it gave a receipt for."""
    for box in outboxes:
        if (entry := box.standing()) and entry.status is SendStatus.ACCEPTED:
            return not transport.held(box.site, box.day, box.product, seconds, box.hour)
    # With no record of any book, there is nothing to tell a correction by.
    return not any(box.exists() for box in outboxes)


def together(one: Orders, other: Orders) -> Orders:
    return Orders(
        awards=in_order([*one.awards, *other.awards]),
        activations=in_order([*one.activations, *other.activations]),
    )


def _slot(order: Order) -> tuple[object, ...]:
    return order.product, order.window, order.direction, order.start
