"""Solar panels."""

from collections.abc import Mapping
from typing import Annotated, ClassVar, Literal

from flexops.assets.asset import Asset, Equations, Operation
from flexops.assets.physics import Advance, Interval, Motion, State, World, clamp
from flexops.core.fields import Positive, Quantity, Role


class PV(Asset):
    """Generates what the sun allows, or less if it may be curtailed."""

    only_generates: ClassVar[bool] = True

    example: ClassVar = {
        "power_kw": {"bands": [{"start": "09:00", "end": "16:00", "value": 3}], "otherwise": 0}
    }

    type: Literal["pv"] = "pv"
    power_kw: Annotated[Quantity, Role.PV]
    """The power available."""
    curtailable: bool = True
    """Whether it may generate less than that."""
    peak_kw: Positive | None = None
    """The rating, against which `power_kw` is checked."""

    @property
    def can_be_capped(self) -> bool:
        return self.curtailable

    @property
    def takes_setpoints(self) -> bool:
        return self.curtailable

    def ratings_kw(self) -> Mapping[str, float]:
        return {"peak_kw": self.peak_kw} if self.peak_kw else {}

    def operate(self, m: Equations) -> Operation:
        # Inverters report a few watts of standby use at night as negative output.
        available = m.values(self.power_kw).clip(min=0) * self.in_service(m.periods)
        output = m.variables("output_kw", 0 if self.curtailable else available, available)
        return Operation(power_kw=-output, unattended_kw=-available)

    def physics(self, world: World) -> Advance:
        sun_kw = (world.values(self.power_kw) * self.in_service(world.periods)).tolist()
        curtailable = self.curtailable

        def advance(interval: Interval, state: State, setpoint_kw: float | None) -> Motion:
            freely = min(-sun_kw[interval.period], 0.0)
            return Motion(
                freely if setpoint_kw is None or not curtailable else clamp(setpoint_kw, freely, 0.0)
            )

        return advance
