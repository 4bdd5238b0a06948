"""An electric water heater with a well-mixed tank."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import timedelta
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import model_validator

from flexops.assets.asset import (
    STORED,
    Equations,
    Firmness,
    Limit,
    Operation,
    Sensor,
    State,
    ready_for,
    thermometer,
)
from flexops.assets.physics import Advance, Interval, Motion, OwnControl, World, clamp
from flexops.assets.switched import Switched
from flexops.core import fields
from flexops.core.fields import NonNegative, Positive, Quantity, Role, Section, TimeOfDay, Weekdays
from flexops.core.time import HOUR, Floats

WATER_KWH_PER_L_K = 4.186 / 3600
DRAW_LASTS = timedelta(minutes=15)
_THERMOSTAT_PLAY_KWH = 0.005


class Draw(Section):
    """A regular use of hot water, spread over a quarter of an hour."""

    at: TimeOfDay
    """When it starts."""
    litres: Positive
    """The water used at the tap."""
    tap_c: float = 40
    """Its temperature there, after mixing."""
    days: Weekdays = fields.EVERY_DAY
    """The days on which it happens."""


class WaterHeater(Switched):
    """kWh per K * (temperature - temperature before) = hours * (power - standing loss - draw)"""

    example: ClassVar = {
        "volume_l": 200,
        "draws": [{"at": "07:00", "litres": 80}, {"at": "21:00", "litres": 60}],
    }

    type: Literal["water_heater"] = "water_heater"
    volume_l: Positive
    """The tank's size."""
    power_kw: Positive = 2
    """The element's rating."""
    start_c: float = 55
    """The temperature when the day begins, unless a better value is known, and the least when it ends."""
    comfort_c: Annotated[Quantity, Role.TEMPERATURE] = 45
    """The lowest temperature that is comfortable. A band can ask for a weekly heat against legionella."""
    max_c: float = 75
    """The highest temperature to plan for."""
    ambient_c: Annotated[Quantity, Role.TEMPERATURE] = 20
    """The room around the tank."""
    loss_w_per_k: NonNegative = 1.5
    """The standing loss for each kelvin above the room."""
    draw_kw: Annotated[Quantity, Role.HEAT] = 0
    """The heat drawn off, besides `draws`."""
    draws: tuple[Draw, ...] = ()
    """Regular draws, in litres."""
    cold_c: float = 12
    """The mains water that replaces a draw."""
    discomfort_eur_per_k_h: NonNegative | None = None
    """The cost of an hour one kelvin below comfort. If left out, comfort gives way only when it must."""
    on_off: bool = False
    """Whether the element is fully on or off for a whole period, rather than on for any part of it."""

    @model_validator(mode="after")
    def _comfort_is_allowed(self) -> Self:
        if (most_c := max(fields.stated_values(self.comfort_c), default=self.max_c)) > self.max_c:
            raise fields.FieldError(f"is {most_c:g}, above max_c of {self.max_c:g}. Lower it.", "comfort_c")
        if (self.has_least_times or self.has_switching_costs) and not self.on_off:
            cause = "is needed with a least time, or a cost of starting or running."
            raise fields.FieldError(f"{cause} Set it to true.", "on_off")
        return self

    @property
    def kwh_per_k(self) -> float:
        return self.volume_l * WATER_KWH_PER_L_K

    def start_state(self) -> State:
        return {STORED: self.start_c * self.kwh_per_k, **super().start_state()}

    def sensors(self) -> Sequence[Sensor]:
        return thermometer(self.kwh_per_k, coldest_c=0, hottest_c=100)

    def ratings_kw(self) -> Mapping[str, float]:
        return {"power_kw": self.power_kw}

    def operate(self, m: Equations) -> Operation:
        kwh_per_k, in_service = self.kwh_per_k, self.in_service(m.periods)
        duty = (
            m.switches("on", in_service) if self.on_off else m.variables("duty", 0, in_service.astype(float))
        )
        power = self.power_kw * duty
        temperature = m.variables("temperature_c", -np.inf, np.inf)

        before = m.before(temperature, m.start[STORED] / kwh_per_k)
        loss = self.loss_w_per_k / 1000 * (before - m.values(self.ambient_c))
        m.equal(
            "balance",
            kwh_per_k * (temperature - before),
            m.periods.hours * (power - loss - self._drawn_kw(m)),
        )

        comfort = Limit("comfort_c", "K", Firmness.RANGE, self.discomfort_eur_per_k_h)
        m.keep_above(comfort, temperature, ready_for(m.values(self.comfort_c)))
        m.keep_below(Limit("max_c", "K", Firmness.NEED), temperature, self.max_c)
        m.end_above(Limit("start_c", "K", Firmness.TARGET), temperature, min(self.start_c, self.max_c))
        state = {STORED: kwh_per_k * temperature, **self.switching(m, duty)}
        return Operation(power, state, temperature_c=temperature)

    def free_physics(self, world: World) -> Advance:
        """Its thermostat stops at `max_c` and, if comfort has no price, ends each period at `comfort_c`."""
        kwh_per_k, price = self.kwh_per_k, self.discomfort_eur_per_k_h
        ratings = (self.power_kw * self.in_service(world.periods)).tolist()
        comfort_c = world.values(self.comfort_c).tolist()
        drawn_kw, ambient_c = self._drawn_kw(world).tolist(), world.values(self.ambient_c).tolist()

        def advance(interval: Interval, state: State, setpoint_kw: float | None) -> Motion:
            t, hours, hours_left = interval
            stored, asked, rating = state[STORED], setpoint_kw or 0.0, ratings[t]
            leaving_kw = drawn_kw[t] + self.loss_w_per_k * (stored / kwh_per_k - ambient_c[t]) / 1000
            space_kwh = self.max_c * kwh_per_k - stored + leaving_kw * hours
            owed_kwh = comfort_c[t] * kwh_per_k - stored + leaving_kw * hours_left if price is None else 0.0
            if self.on_off:
                cannot_wait = owed_kwh > rating * (hours_left - hours) + _THERMOSTAT_PLAY_KWH
                fits = rating * hours <= space_kwh + _THERMOSTAT_PLAY_KWH
                power = rating if fits and (cannot_wait or asked >= rating / 2) else 0.0
            else:
                power = clamp(clamp(asked, owed_kwh / hours_left, space_kwh / hours), 0.0, rating)
            stored += hours * (power - leaving_kw)
            cost = (price or 0.0) * max(comfort_c[t] - stored / kwh_per_k, 0.0) * hours
            return Motion(power, {STORED: stored}, cost_eur=cost)

        return advance

    def own_control(self, world: World) -> OwnControl:
        """Its thermostat holds `start_c`, or `comfort_c` if that is warmer."""
        held_kwh = (world.values(self.comfort_c).clip(min=self.start_c) * self.kwh_per_k).tolist()
        return lambda interval, state, rest_kw: self.power_kw * (state[STORED] < held_kwh[interval.period])

    def needs_missed(self, world: World, state: Mapping[str, Floats]) -> Iterator[tuple[str, str, Floats]]:
        if self.discomfort_eur_per_k_h is None:
            yield "comfort_c", "K", world.values(self.comfort_c) - state[STORED] / self.kwh_per_k

    @property
    def least_running_share(self) -> float:
        return float(self.on_off)

    def _drawn_kw(self, m: World) -> Floats:
        drawn = m.values(self.draw_kw)
        for draw in self.draws:
            kwh = draw.litres * WATER_KWH_PER_L_K * max(draw.tap_c - self.cold_c, 0)
            for start, _ in m.periods.spells(draw.at, draw.at, draw.days):
                drawn = drawn + m.periods.share(start, start + DRAW_LASTS) * kwh / (DRAW_LASTS / HOUR)
        return drawn
