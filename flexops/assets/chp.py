"""A combined heat and power unit."""

from collections.abc import Mapping
from typing import ClassVar, Literal, Self

from pydantic import model_validator

from flexops.assets.asset import Equations, Operation
from flexops.assets.physics import Advance, Interval, Motion, State, World
from flexops.assets.switched import HeatSource
from flexops.core.fields import Efficiency, FieldError, Positive


class CHP(HeatSource):
    """Power and heat are fixed shares of the gas burnt. Its heat must be used or stored."""

    burns_gas: ClassVar[bool] = True
    only_generates: ClassVar[bool] = True

    example: ClassVar = {"power_kw": 3, "min_load": 0.5}

    type: Literal["chp"] = "chp"
    power_kw: Positive
    """Its electric rating."""
    electric_efficiency: Efficiency = 0.35
    """Electricity for each kWh of gas."""
    heat_efficiency: Efficiency = 0.55
    """Heat for each kWh of gas."""

    @model_validator(mode="after")
    def _makes_no_energy(self) -> Self:
        # Condensing units pass 1 on the gas's lower heating value.
        if (both := self.electric_efficiency + self.heat_efficiency) > 1.11:
            raise FieldError(
                f"and electric_efficiency add up to {both:g}. Give the heat alone.", "heat_efficiency"
            )
        return self

    def ratings_kw(self) -> Mapping[str, float]:
        return {"power_kw": self.power_kw}

    def operate(self, m: Equations) -> Operation:
        power, state = self.output(m, self.power_kw)
        gas = power / self.electric_efficiency
        return Operation(-power, state, heat_kw=self.heat_efficiency * gas, gas_kw=gas)

    def free_physics(self, world: World) -> Advance:
        nearest = self.nearest_output(world, self.power_kw)

        def advance(interval: Interval, state: State, setpoint_kw: float | None) -> Motion:
            output = nearest(interval.period, -(setpoint_kw or 0.0))
            gas = output / self.electric_efficiency
            return Motion(-output, heat_kw=gas * self.heat_efficiency, gas_kw=gas)

        return advance
