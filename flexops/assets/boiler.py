"""A gas boiler."""

from typing import ClassVar, Literal

import numpy as np

from flexops.assets.asset import Equations, HeatRole, Operation
from flexops.assets.physics import Advance, Interval, Motion, State, World
from flexops.assets.switched import HeatSource
from flexops.core.fields import Efficiency, Positive


class Boiler(HeatSource):
    """heat = efficiency * gas. Its set-point is its heat."""

    burns_gas: ClassVar[bool] = True
    heat_role: ClassVar = HeatRole.FUEL

    example: ClassVar = {"heat_kw": 12}

    type: Literal["boiler"] = "boiler"
    heat_kw: Positive
    """Its rating."""
    efficiency: Efficiency = 0.9
    """Heat for each kWh of gas, as the gas is billed."""

    def operate(self, m: Equations) -> Operation:
        heat, state = self.output(m, self.heat_kw)
        return Operation(
            np.zeros(len(heat)), state, heat_kw=heat, gas_kw=heat / self.efficiency, control_kw=heat
        )

    def free_physics(self, world: World) -> Advance:
        nearest = self.nearest_output(world, self.heat_kw)

        def advance(interval: Interval, state: State, setpoint_kw: float | None) -> Motion:
            heat = nearest(interval.period, setpoint_kw or 0.0)
            return Motion(0.0, control_kw=heat, heat_kw=heat, gas_kw=heat / self.efficiency)

        return advance

    def power_at(self, setpoint_kw: float) -> float:
        return 0.0
