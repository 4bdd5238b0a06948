"""Which activation each kilowatt of the metered change is credited to.

Curves are served before reserve. Activations in opposite directions cancel, so a community that meters
their sum has delivered both.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from flexops.core.orders import Order
from flexops.core.time import Floats, Horizon
from flexops.products import PRODUCTS


@dataclass(frozen=True)
class Delivery:
    """A row for each activation and a column for each period, in the activation's own direction."""

    orders: Sequence[Order]
    activated_kw: Floats
    """A free order's total is spread evenly over its window."""
    delivered_kw: Floats

    @property
    def signs(self) -> Floats:
        return np.array([order.sign for order in self.orders], dtype=float)

    @property
    def is_free(self) -> NDArray[np.bool_]:
        return np.array([order.shape == "free" for order in self.orders], dtype=bool)

    @property
    def called_kw(self) -> Floats:
        """As activated, but a free order asks for its delivery plus an even part of any shortfall."""
        called = self.activated_kw.copy()
        for row in np.flatnonzero(self.is_free):
            activated, delivered = self.activated_kw[row], self.delivered_kw[row]
            called[row] = delivered + activated * max(1 - delivered.sum() / activated.sum(), 0)
        return called

    @property
    def net_kw(self) -> Floats:
        """The change in consumption that is credited to some activation."""
        return self.signs @ self.delivered_kw

    @property
    def is_scheduled(self) -> NDArray[np.bool_]:
        return np.array([PRODUCTS[order.product].is_scheduled for order in self.orders], dtype=bool)


def ordered_kw(orders: Sequence[Order], horizon: Horizon) -> Floats:
    """A row for each order, with its power in the periods that it covers."""
    rows = [order.power_kw * horizon.share(order.start, order.end) for order in orders]
    return np.reshape(rows, (len(orders), len(horizon)))


def deliver(activations: Sequence[Order], change_kw: Floats, horizon: Horizon) -> Delivery:
    """`change_kw` is the metered consumption less the baseline."""
    today = (order for order in activations if order.start < horizon.end and order.end > horizon.start)
    orders = sorted(
        today, key=lambda order: (list(PRODUCTS).index(order.product), order.start, -order.price_eur_per_kwh)
    )
    activated = ordered_kw(orders, horizon)
    delivery = Delivery(orders, activated, np.zeros_like(activated))
    flat = (~delivery.is_free).astype(float)
    _credit_flat(delivery, change_kw, flat)
    for row in np.flatnonzero(flat == 0):
        _credit_free(delivery, change_kw, flat, int(row))
    return delivery


def _credit_flat(delivery: Delivery, change_kw: Floats, flat: Floats) -> None:
    for sign in (1, -1):
        left = sign * change_kw + (flat * (delivery.signs != sign)) @ delivery.activated_kw
        for row in np.flatnonzero(flat * (delivery.signs == sign)):
            delivery.delivered_kw[row] = left.clip(0, delivery.activated_kw[row])
            left = left - delivery.delivered_kw[row]


def _credit_free(delivery: Delivery, change_kw: Floats, flat: Floats, row: int) -> None:
    """What its window lacks is cancelled against opposite activations, and then taken back from reserve."""
    order, activated, delivered = delivery.orders[row], delivery.activated_kw, delivery.delivered_kw
    inside = activated[row] > 0

    def unclaimed() -> Floats:
        return np.where(inside, order.sign * (change_kw - delivery.net_kw), 0)

    def lacking(source: Floats) -> Floats:
        return _part(source * inside, activated[row].sum() - unclaimed().sum())

    delivered += lacking((activated - delivered) * (flat * (delivery.signs != order.sign))[:, None])
    if delivery.is_scheduled[row]:
        behind = flat * ~delivery.is_scheduled * (delivery.signs == order.sign)
        delivered -= lacking(delivered * behind[:, None])
    delivered[row] = _part(unclaimed().clip(0), min(unclaimed().sum(), activated[row].sum()))


def _part(source: Floats, wanted: float) -> Floats:
    """The same share of every value, to add up to `wanted` or as near as `source` allows."""
    total = float(source.sum())
    return source * min(max(wanted, 0) / total, 1) if total > 0 else np.zeros_like(source)
