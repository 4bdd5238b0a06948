"""A heat pump that feeds the member's heat network."""

from typing import Annotated, ClassVar, Literal

from flexops.assets.asset import Equations, Operation
from flexops.assets.physics import Advance, Interval, Motion, State, World
from flexops.assets.switched import HeatSource
from flexops.core.fields import Efficiency, NonNegative, Positive, Quantity, Role
from flexops.core.time import Floats

ZERO_C_IN_K = 273.15
# The Carnot limit grows without bound as the lift vanishes; real machines do not.
_LEAST_LIFT_K = 5


class HeatPump(HeatSource):
    """COP = carnot_efficiency * (supply + ΔT, in kelvin) / (supply - source + 2 ΔT)"""

    example: ClassVar = {"heat_kw": 8, "source_c": 5}

    type: Literal["heat_pump"] = "heat_pump"
    heat_kw: Positive
    """Its rating."""
    carnot_efficiency: Efficiency = 0.5
    """The share of the ideal COP that it reaches."""
    supply_c: float = 55
    """The temperature that it delivers."""
    source_c: Annotated[Quantity, Role.TEMPERATURE]
    """The air, water or ground that it draws on."""
    exchanger_delta_k: NonNegative = 5
    """The difference ΔT across each of its two heat exchangers."""

    def cop(self, world: World) -> Floats:
        hot_c = self.supply_c + self.exchanger_delta_k
        cold_c = world.values(self.source_c) - self.exchanger_delta_k
        lift_k: Floats = (hot_c - cold_c).clip(min=_LEAST_LIFT_K)
        return self.carnot_efficiency * (hot_c + ZERO_C_IN_K) / lift_k

    def operate(self, m: Equations) -> Operation:
        heat, state = self.output(m, self.heat_kw)
        return Operation(heat / self.cop(m), state, heat_kw=heat)

    def free_physics(self, world: World) -> Advance:
        cops, nearest = self.cop(world).tolist(), self.nearest_output(world, self.heat_kw)

        def advance(interval: Interval, state: State, setpoint_kw: float | None) -> Motion:
            cop = cops[interval.period]
            heat = nearest(interval.period, cop * (setpoint_kw or 0.0))
            return Motion(heat / cop, heat_kw=heat)

        return advance
