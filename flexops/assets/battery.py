"""A stationary battery. Its balance, limits and cost are those of all `Storage`."""

from typing import Annotated, ClassVar, Literal, Self

from pydantic import model_validator

from flexops.assets.asset import Equations, Operation
from flexops.assets.cells import Cells
from flexops.assets.physics import Advance, OwnControl, World
from flexops.core.fields import Efficiency, FieldError, NonNegative, Positive, Quantity, Role, Section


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
        rating = m.values(self.power_kw)
        return self.cycle(m, rating, rating)

    def physics(self, world: World) -> Advance:
        rating = world.values(self.power_kw)
        return self.cell_physics(rating, rating)

    def own_control(self, world: World) -> OwnControl:
        """It stores its own meter's surplus, and covers that meter's load."""
        return lambda interval, state, rest_kw: -rest_kw
