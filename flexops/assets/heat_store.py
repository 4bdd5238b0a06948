"""A tank on the member's heat network. Its balance, limits and cost are those of all `Storage`."""

from typing import Annotated, ClassVar, Literal, Self

import numpy as np

from flexops.assets.asset import Equations, HeatRole, Operation
from flexops.assets.physics import Advance, Interval, Motion, State, World
from flexops.assets.storage import Storage
from flexops.core.fields import Quantity, Role

LEAST_WEAR_EUR_PER_KWH = 0.0004


class HeatStore(Storage):
    """Takes in or gives out heat. It evens out what the heat sources leave, whatever its set-point."""

    holds_electricity: ClassVar[bool] = False
    heat_role: ClassVar = HeatRole.STORE

    example: ClassVar = {"capacity_kwh": 20, "power_kw": 6}

    type: Literal["heat_store"] = "heat_store"
    power_kw: Annotated[Quantity, Role.HEAT]
    """The most heat that it takes in or gives out."""

    def steadied(self) -> Self:
        """A CHP gains cents a day by losing heat through a tank without wear, and would switch every hour."""
        return self.model_copy(
            update={"wear_eur_per_kwh": max(self.wear_eur_per_kwh, LEAST_WEAR_EUR_PER_KWH)}
        )

    def operate(self, m: Equations) -> Operation:
        rating = m.values(self.power_kw) * self.in_service(m.periods)
        tank = self.cycle(m, rating, rating)
        # The set-point tells the heat control how much of a boiler's surplus was planned.
        return Operation(np.zeros(len(rating)), tank.state, heat_kw=-tank.power_kw, control_kw=tank.power_kw)

    def physics(self, world: World) -> Advance:
        """The member's own heat control sets the heat that it takes in."""
        rating = world.values(self.power_kw) * self.in_service(world.periods)
        tank = self.flow(rating, rating)

        def advance(interval: Interval, state: State, setpoint_kw: float | None) -> Motion:
            taken = tank(interval, state, setpoint_kw)
            return taken._replace(power_kw=0.0, control_kw=taken.power_kw, heat_kw=-taken.power_kw)

        return advance

    def power_at(self, setpoint_kw: float) -> float:
        return 0.0
