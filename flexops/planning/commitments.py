"""What the site has promised, period by period."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from flexops.market.orders import Order, Orders
from flexops.planning.standby import SIGNS, ByDirection
from flexops.site.time import Floats, Horizon


@dataclass(frozen=True)
class Commitments:
    horizon: Horizon
    baseline_kw: Floats
    """As submitted; NaN on a day for which none was."""
    margins: ByDirection
    calls: Sequence[Order] = ()
    """Activations, and awarded curve steps whose activation may still come."""
    reserve: Sequence[Order] = ()
    delivered_kwh: dict[Order, float] = field(default_factory=dict)
    """What calls for a total have already received."""
    near_baseline: NDArray[np.bool_] | None = None
    """The periods in which a curve's tolerance applies."""

    def during(self, order: Order) -> NDArray[np.bool_]:
        return np.asarray((self.horizon.share(order.start, order.end) > 0) & np.isfinite(self.baseline_kw))

    @property
    def called_kw(self) -> Floats:
        """The change in consumption that flat calls ask for."""
        flat = (order for order in self.calls if order.shape == "flat")
        return sum((o.sign * o.power_kw * self.during(o) for o in flat), np.zeros(len(self.horizon)))

    @property
    def awarded_kw(self) -> ByDirection:
        none = np.zeros(len(self.horizon))
        return {
            d: sum((o.power_kw * self.during(o) for o in self.reserve if o.direction == d), none)
            for d in SIGNS
        }

    @property
    def capacity_price(self) -> Floats:
        return np.max(
            [np.zeros(len(self.horizon)), *(o.price_eur_per_kwh * self.during(o) for o in self.reserve)],
            axis=0,
        )


def calls_among(orders: Orders, horizon: Horizon) -> list[Order]:
    """A curve step needs hours of preparation, so it is planned for from its award until it fails to be activated."""
    activated = {(order.product, order.window) for order in orders.activations}
    pending = [
        order
        for order in orders.awards
        if order.product == "curves"
        and ("curves", order.window) not in activated
        and order.start > horizon.start
    ]
    return [*orders.activations, *pending]
