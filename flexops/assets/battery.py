"""A stationary battery. Its balance, limits and cost are those of every `Store`."""

from typing import Annotated, Literal

from flexops.assets.asset import Equations, Operation
from flexops.assets.store import Store
from flexops.site.fields import Quantity, Role


class Battery(Store):
    """Charges or discharges at up to one rating."""

    type: Literal["battery"] = "battery"
    power_kw: Annotated[Quantity, Role.RATING]
    """The most that it takes in or gives out."""

    def operate(self, m: Equations) -> Operation:
        rating = m.values(self.power_kw)
        return self.cycle(m, rating, rating)
