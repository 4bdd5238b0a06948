"""What the site is committed to, period by period."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from flexops.core.direction import SIGNS, ByDirection
from flexops.core.orders import Order, Orders
from flexops.core.time import Floats, Horizon
from flexops.products import PRODUCTS


@dataclass(frozen=True)
class Bidding:
    """Where the energy bids stand. An instant is the start of a period."""

    known_until: datetime
    """The activations before this have all been announced."""
    closed_until: datetime
    """The gates before this have closed."""
    standing_kw: ByDirection
    """What is bid in each period."""
    has_day_ahead_baseline: bool = False
    """In the next two hours."""


@dataclass(frozen=True)
class Commitments:
    horizon: Horizon
    baseline_kw: Floats
    """The one that stands; NaN where there is none."""
    activations: Sequence[Order] = ()
    """Activations, and awarded curve steps whose activation may still come."""
    reserve: Sequence[Order] = ()
    """Awards of capacity."""
    bidding: Bidding | None = None
    """None where no energy is bid."""
    delivered_kwh: dict[Order, float] = field(default_factory=dict)
    """What activations for a total have already received."""
    tolerated_around_kw: Floats | None = None
    """The day-ahead baseline where a curve's tolerance applies, and NaN elsewhere."""
    limits_kw: ByDirection = field(default_factory=dict)
    """Ordered limits on net consumption: `up` is a ceiling and `down` a floor. NaN where there is none."""

    def during(self, order: Order) -> NDArray[np.bool_]:
        return np.asarray((self.horizon.share(order.start, order.end) > 0) & np.isfinite(self.baseline_kw))

    def before(self, at: datetime) -> NDArray[np.bool_]:
        return self.horizon.share(self.horizon.start, at) > 0

    @property
    def curves(self) -> list[Order]:
        return [order for order in self.activations if PRODUCTS[order.product].is_scheduled]

    @cached_property
    def in_window(self) -> NDArray[np.bool_]:
        """The periods in which a curve is to be delivered."""
        return self._sum((order, 1) for order in self.curves) > 0

    @cached_property
    def in_total(self) -> NDArray[np.bool_]:
        """Those of them in which only a total is asked for."""
        return self._sum((order, 1) for order in self.curves if order.shape == "free") > 0

    @cached_property
    def activated_kw(self) -> Floats:
        """The change in consumption that flat activations ask for."""
        return self._sum((o, o.sign * o.power_kw) for o in self.activations if o.shape == "flat")

    @cached_property
    def reserve_activated_kw(self) -> Floats:
        """The part of that which is not a curve's."""
        return self._sum(
            (o, o.sign * o.power_kw) for o in self.activations if not PRODUCTS[o.product].is_scheduled
        )

    @cached_property
    def awarded_kw(self) -> ByDirection:
        return {d: self._sum((o, o.power_kw) for o in self.reserve if o.direction == d) for d in SIGNS}

    @cached_property
    def capacity_price(self) -> ByDirection:
        return {
            direction: self._sum(
                (o, o.price_eur_per_kwh * o.power_kw) for o in self.reserve if o.direction == direction
            )
            / kw.clip(min=1e-9)
            for direction, kw in self.awarded_kw.items()
        }

    @cached_property
    def may_stack(self) -> dict[str, NDArray[np.bool_]]:
        """Where reserve may be sold: in a window, only on top of a flat step in the same direction."""
        return {
            direction: self._sum((o, 1) for o in self.curves if (o.direction, o.shape) != (direction, "flat"))
            == 0
            for direction in SIGNS
        }

    def _sum(self, values: Iterable[tuple[Order, float]]) -> Floats:
        total = np.zeros(len(self.horizon))
        for order, value in values:
            total[self.during(order)] += value
        return total


def activations_among(orders: Orders, horizon: Horizon) -> list[Order]:
    """A curve step needs hours of preparation, so it counts from its award until its start."""
    activated = {(order.product, order.window) for order in orders.activations}
    pending = [
        order
        for order in orders.awards
        if PRODUCTS[order.product].is_scheduled
        and (order.product, order.window) not in activated
        and order.start > horizon.start
    ]
    return [order for order in (*orders.activations, *pending) if order.end > horizon.start]
