"""A room that is heated or cooled electrically."""

from collections.abc import Iterator, Mapping, Sequence
from math import expm1
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from flexops.assets import asset
from flexops.assets.asset import STORED, Asset, Equations, Firmness, Limit, Operation, Sensor, State, Terms
from flexops.assets.physics import Advance, Interval, Motion, OwnControl, World, clamp
from flexops.core.fields import FieldError, NonNegative, Positive, Quantity, Role
from flexops.core.time import Floats


class HVAC(Asset):
    """capacity * d temperature / dt = (outdoor - temperature) / resistance + gains + heat in - heat out"""

    example: ClassVar = {"resistance_k_per_kw": 5, "capacity_kwh_per_k": 3, "outdoor_c": 5, "heating_kw": 3}

    type: Literal["hvac"] = "hvac"
    resistance_k_per_kw: Positive
    """How far above outdoors a steady kW of heat holds the room."""
    capacity_kwh_per_k: Positive
    """The heat that warms the room by one kelvin."""
    outdoor_c: Annotated[Quantity, Role.TEMPERATURE]
    """The air outside."""
    gains_kw: Annotated[Quantity, Role.HEAT] = 0
    """The heat from people, machines and the sun."""
    heating_kw: NonNegative = 0
    """The most electric power that heating takes."""
    cooling_kw: NonNegative = 0
    """The most electric power that cooling takes."""
    heating_cop: Positive = 3
    """The heat put in for each kWh of electricity."""
    cooling_cop: Positive = 3
    """The heat taken out for each kWh of electricity."""
    comfort_min_c: Annotated[Quantity, Role.TEMPERATURE] = 20
    """The lowest temperature that is comfortable."""
    comfort_max_c: Annotated[Quantity, Role.TEMPERATURE] = 24
    """The highest temperature that is comfortable."""
    discomfort_eur_per_k_h: NonNegative | None = None
    """The cost of an hour one kelvin outside comfort. If left out, comfort gives way only when it must."""
    start_c: float = 22
    """The temperature when the day begins, unless a better value is known."""
    end_min_c: float | None = None
    """The least that heating leaves at every midnight. If left out, each plan ends with `start_c`."""
    end_max_c: float | None = None
    """The most that cooling leaves at every midnight. If left out, each plan ends with `start_c`."""
    count: Annotated[int, Field(gt=0)] = 1
    """How many such rooms run as one. Every other field describes one of them."""

    @model_validator(mode="after")
    def _can_be_comfortable(self) -> Self:
        if not (self.heating_kw or self.cooling_kw):
            raise FieldError("and cooling_kw are both 0. Give at least one of them.", "heating_kw")
        for name in ("comfort", "end"):
            low, high = getattr(self, f"{name}_min_c"), getattr(self, f"{name}_max_c")
            if isinstance(low, float | int) and isinstance(high, float | int) and low > high:
                raise FieldError(f"is {low:g}, above {name}_max_c of {high:g}. Lower it.", f"{name}_min_c")
        return self

    @property
    def kwh_per_k(self) -> float:
        return self.count * self.capacity_kwh_per_k

    def start_state(self) -> State:
        return {STORED: self.start_c * self.kwh_per_k}

    def sensors(self) -> Sequence[Sensor]:
        return asset.thermometer(self.kwh_per_k, coldest_c=-40, hottest_c=60)

    def operate(self, m: Equations) -> Operation:
        kwh_per_k, units = self.kwh_per_k, self.count * self.in_service(m.periods)
        heating = m.variables("heating_kw", 0, units * self.heating_kw)
        cooling = m.variables("cooling_kw", 0, units * self.cooling_kw)
        temperature = m.variables("temperature_c", -np.inf, np.inf)

        # The exact answer to inputs that hold for a period, so no interval is too long.
        before = m.before(temperature, m.start[STORED] / kwh_per_k)
        heat = (
            m.values(self.gains_kw) + (self.heating_cop * heating - self.cooling_cop * cooling) / self.count
        )
        settled = m.values(self.outdoor_c) + self.resistance_k_per_kw * heat
        kept = np.exp(-m.periods.hours / self.resistance_k_per_kw / self.capacity_kwh_per_k).round(8)
        m.equal("balance", temperature, kept * before + (1 - kept) * settled)

        m.either(heating, cooling)
        self._keep_comfortable(m, temperature)
        return Operation(
            power_kw=heating + cooling,
            state={STORED: kwh_per_k * temperature},
            temperature_c=temperature,
            control_kw=heating - cooling,
        )

    def physics(self, world: World) -> Advance:
        """Where comfort has no price, a thermostat overrides the set-point to end each period within it."""
        resistance, kwh_per_k, price = self.resistance_k_per_kw, self.kwh_per_k, self.discomfort_eur_per_k_h
        unheated_c = self._unheated_c(world).tolist()
        low_c, high_c = world.values(self.comfort_min_c).tolist(), world.values(self.comfort_max_c).tolist()
        lag_hours = resistance * self.capacity_kwh_per_k
        units = (self.count * self.in_service(world.periods)).tolist()
        warming, chilling = (resistance * cop / self.count for cop in (self.heating_cop, self.cooling_cop))

        def advance(interval: Interval, state: State, setpoint_kw: float | None) -> Motion:
            t, now_c, asked = interval.period, state[STORED] / kwh_per_k, setpoint_kw or 0.0

            def to_end_at(end_c: float) -> float:
                lift_k = now_c + (end_c - now_c) / -expm1(-interval.hours_left / lag_hours) - unheated_c[t]
                return float(lift_k / (warming if lift_k > 0 else chilling))

            if price is None:
                asked = clamp(asked, to_end_at(low_c[t]), to_end_at(high_c[t]))
            signed = clamp(asked, -units[t] * self.cooling_kw, units[t] * self.heating_kw)
            heading_c = unheated_c[t] + signed * (warming if signed > 0 else chilling)
            end_c = now_c - (heading_c - now_c) * expm1(-interval.hours / lag_hours)
            outside_k = max(low_c[t] - end_c, end_c - high_c[t], 0.0)
            cost = (price or 0.0) * self.count * outside_k * interval.hours
            return Motion(abs(signed), {STORED: kwh_per_k * end_c}, signed, cost_eur=cost)

        return advance

    def own_control(self, world: World) -> OwnControl:
        """Its thermostat does the least that keeps it comfortable, whatever discomfort costs."""
        thermostat = self.model_copy(update={"discomfort_eur_per_k_h": None}).physics(world)
        return lambda interval, state, rest_kw: thermostat(interval, state, None).controlled_kw

    def state_in_kwh(self, world: World) -> State:
        """Warmth is worth having while the room needs heating, and a burden while it needs cooling."""
        unheated_c = self._unheated_c(world).mean()
        if self.heating_kw and unheated_c < world.values(self.comfort_min_c).mean():
            return {STORED: 1 / self.heating_cop}
        if self.cooling_kw and unheated_c > world.values(self.comfort_max_c).mean():
            return {STORED: -1 / self.cooling_cop}
        return {STORED: 0}

    def needs_missed(self, world: World, state: Mapping[str, Floats]) -> Iterator[tuple[str, str, Floats]]:
        if self.discomfort_eur_per_k_h is None:
            temperature_c = state[STORED] / self.kwh_per_k
            yield "comfort_min_c", "K", world.values(self.comfort_min_c) - temperature_c
            yield "comfort_max_c", "K", temperature_c - world.values(self.comfort_max_c)

    def _unheated_c(self, world: World) -> Floats:
        return world.values(self.outdoor_c) + self.resistance_k_per_kw * world.values(self.gains_kw)

    def power_at(self, setpoint_kw: float) -> float:
        return abs(setpoint_kw)

    def _keep_comfortable(self, m: Equations, temperature: Terms) -> None:
        low = asset.ready_for(m.values(self.comfort_min_c))
        high = -asset.ready_for(-m.values(self.comfort_max_c))
        price = self.discomfort_eur_per_k_h and self.count * self.discomfort_eur_per_k_h
        m.keep_above(Limit("comfort_min_c", "K", Firmness.NEED, price), temperature, low)
        m.keep_below(Limit("comfort_max_c", "K", Firmness.NEED, price), temperature, high)

        usual = float(np.clip(self.start_c, low[-1], high[-1]))
        least = usual if self.end_min_c is None else self.end_min_c
        most = max(usual, least) if self.end_max_c is None else self.end_max_c
        if self.heating_kw:
            self._end_with(m, "end_min_c", temperature - min(least, most))
        if self.cooling_kw:
            self._end_with(m, "end_max_c", most - temperature)

    def _end_with(self, m: Equations, field: str, spare_k: Terms) -> None:
        """In kWh, so that a price on missing the target weighs the same for a room of any size."""
        daily = getattr(self, field) is not None
        due = asset.target_periods(m.periods, daily)
        reach = np.where(due, np.inf, 0)
        spare = m.variables(f"{field}_spare_kwh", -reach, reach)
        m.equal(field, spare[due], self.kwh_per_k * spare_k[due])
        m.end_above(Limit(field, "kWh", Firmness.TARGET), spare, 0, daily=daily)
