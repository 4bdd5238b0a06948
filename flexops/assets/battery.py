"""A stationary battery. Its balance, limits and cost are those of all `Storage`."""

from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import model_validator

from flexops.assets.asset import Equations, Operation
from flexops.assets.cells import Cells
from flexops.assets.physics import Advance, OwnControl, World
from flexops.core.fields import Efficiency, FieldError, NonNegative, Positive, Quantity, Role, Section
from flexops.core.time import Floats


class Life(Section):
    """wear = price / (depth of discharge * cycles)"""

    price_eur_per_kwh: NonNegative
    """The cost of replacing the battery, for each kWh of its capacity."""
    depth_of_discharge: Efficiency
    """The share of the capacity that a rated cycle uses."""
    cycles: Positive
    """How many such cycles it lasts."""


class Battery(Cells):
    """Charges or discharges at up to one rating."""

    follows_meter: ClassVar[bool] = True

    example: ClassVar = {"capacity_kwh": 10, "power_kw": 5, "wear_eur_per_kwh": 0.01}

    type: Literal["battery"] = "battery"
    power_kw: Annotated[Quantity, Role.RATING]
    """The most that it takes in or gives out."""
    life: Life | None = None
    """What `wear_eur_per_kwh` is worked out from, instead of giving it."""
    standby_kw: NonNegative = 0
    """What its own electronics take from the cells. At `soc_min` it charges to make that up."""

    @model_validator(mode="after")
    def _standby_is_small(self) -> Self:
        if 10 * self.standby_kw > self.capacity_kwh:
            cause = f"is {self.standby_kw:g}, which would empty it within ten hours."
            raise FieldError(f"{cause} Did you mean {self.standby_kw / 1000:g}?", "standby_kw")
        return self

    @model_validator(mode="after")
    def _wears_by_its_life(self) -> Self:
        if life := self.life:
            wear = life.price_eur_per_kwh / (life.depth_of_discharge * life.cycles)
            if "wear_eur_per_kwh" in self.model_fields_set and self.wear_eur_per_kwh != wear:
                raise FieldError(
                    f"is also set by life, to {wear:.4g}. Remove one of them.", "wear_eur_per_kwh"
                )
            # The section is frozen once it is read, and this is part of reading it.
            object.__setattr__(self, "wear_eur_per_kwh", wear)
        return self

    def within_soc_range(self, soc_min: float, soc_max: float) -> Self:
        low, high = (min(max(soc, self.soc_min), self.soc_max) for soc in (soc_min, soc_max))
        return self.model_copy(update={"soc_min": low, "soc_max": high})

    def operate(self, m: Equations) -> Operation:
        rating, standby = self._rating_and_standby_kw(m)
        return self.cycle(m, rating, rating, standby)

    def physics(self, world: World) -> Advance:
        rating, standby = self._rating_and_standby_kw(world)
        return self.cell_physics(world.periods, rating, rating, standby)

    @property
    def standby_intake_kw(self) -> float:
        efficiencies = (point.efficiency for point in self.efficiency)
        return self.standby_kw / min(efficiencies, default=self.charge_efficiency)

    def _rating_and_standby_kw(self, world: World) -> tuple[Floats, Floats]:
        """Where it could not even cover its standby, it counts as switched off."""
        rating = world.values(self.power_kw) * self.in_service(world.periods)
        return rating, np.where(rating >= self.standby_intake_kw, self.standby_kw, 0)

    def own_control(self, world: World) -> OwnControl:
        """It stores its own meter's surplus, and covers that meter's load."""
        return lambda interval, state, rest_kw: -rest_kw
