"""An electric car."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import datetime, timedelta
from itertools import chain
from math import inf
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import model_validator

from flexops.assets.asset import STORED, Equations, Firmness, Limit, Operation, Sensor, Terms
from flexops.assets.cells import Cells
from flexops.assets.physics import Advance, Interval, Motion, OwnControl, State, World
from flexops.core import fields
from flexops.core.fields import FieldError, NonNegative, Quantity, Role, Section, Share, TimeOfDay, Weekdays
from flexops.core.time import HOUR, QUARTERS_A_DAY, Floats, Periods, Spell, minutes_between

PLUGGED = "plugged"
SPARE_EUR_PER_KWH_H = 0.2


class Trip(Section):
    """A regular time away from the charger."""

    leave: TimeOfDay
    """When the car is unplugged."""
    back: TimeOfDay
    """When it is plugged in again; the next day if that is before `leave`."""
    kwh: NonNegative
    """The energy that the trip takes from the battery."""
    days: Weekdays = fields.EVERY_DAY
    """The days on which it leaves."""
    soc: Share | None = None
    """The least state of charge on leaving."""


class Stay(Section):
    """A regular time at the charger."""

    arrive: TimeOfDay
    """When the car is plugged in."""
    leave: TimeOfDay
    """When it is unplugged; the next day if that is before `arrive`."""
    days: Weekdays = fields.EVERY_DAY
    """The days on which it arrives."""
    min_charge_minutes: NonNegative = 0
    """The least time that it charges at full power, spread evenly over the stay's hours."""

    @model_validator(mode="after")
    def _is_long_enough(self) -> Self:
        if self.min_charge_minutes > (minutes := minutes_between(self.arrive, self.leave)):
            cause = f"is {self.min_charge_minutes:g}, but the stay lasts {minutes:g} minutes."
            raise FieldError(f"{cause} Lower it.", "min_charge_minutes")
        return self


class EV(Cells):
    """Storage that works only while it is plugged in, and that driving drains."""

    conditions: ClassVar = (PLUGGED,)

    example: ClassVar = {"capacity_kwh": 58, "trips": [{"leave": "08:00", "back": "17:00", "kwh": 12}]}

    type: Literal["ev"] = "ev"
    charge_kw: NonNegative = 7.4
    """The charger's rating."""
    min_charge_kw: NonNegative = 0
    """The least power at which it charges, such as 4.14 for 6 A on three phases."""
    discharge_kw: NonNegative = 0
    """The most that it feeds back; 0 for no V2G."""
    plugged: Annotated[Quantity, Role.PLUGGED] = 1
    """The share of each period spent at the charger, before `trips`."""
    driving_kw: Annotated[Quantity, Role.DRIVING] = 0
    """The power that driving takes from the battery, besides `trips`."""
    trips: tuple[Trip, ...] = ()
    """Regular trips, by clock time and weekday."""
    stays: tuple[Stay, ...] = ()
    """Regular times at the charger. If there are any, the car is plugged in only then."""
    on_off: bool = False
    """Whether it charges at full power or not at all in a period, rather than at any power."""
    spare_kwh: NonNegative | None = None
    """Kept above `soc_min` at the charger, for trips that nobody announced. If left out, the hourly plans
    keep the most that a forecast `driving_kw` took in any 24 hours of the last four weeks."""

    @model_validator(mode="after")
    def _can_slow_down(self) -> Self:
        if self.taper and self.on_off:
            raise FieldError("needs less than full power, which on_off forbids. Remove one of them.", "taper")
        if self.min_charge_kw > self.charge_kw:
            cause = f"is {self.min_charge_kw:g}, above charge_kw of {self.charge_kw:g}."
            raise FieldError(f"{cause} Lower it, or check its unit.", "min_charge_kw")
        return self

    def sensors(self) -> Sequence[Sensor]:
        return *super().sensors(), Sensor(PLUGGED, PLUGGED, 0, 1, is_switch=True)

    def informed_by(self, past: Callable[[Quantity], Floats | None]) -> Self:
        if self.spare_kwh is not None or (driving_kw := past(self.driving_kw)) is None or not len(driving_kw):
            return self
        daily_kwh = np.convolve(np.nan_to_num(driving_kw), np.ones(QUARTERS_A_DAY)) / 4
        return self.model_copy(update={"spare_kwh": max(float(daily_kwh.max()), 0.0)})

    def conditions_after(self, recent: Callable[[Quantity], Floats | None]) -> State:
        if (shares := recent(self.plugged)) is None:
            return {}
        before, last = shares
        # In a quarter-hour that it spent partly at the charger, it either came or went.
        is_there = last > 0 and (last >= 1 or last > before or (last == before and last >= 0.5))
        # The series knows nothing of the regular trips, so it cannot say that one of them is off.
        return {} if is_there and (self.trips or self.stays) else {PLUGGED: float(is_there)}

    def surprise(self, world: World) -> str | None:
        if world.start.get(PLUGGED) == 0 and self._as_announced(world)[0][0] > 0.5:
            return "is unplugged, though it was expected at its charger"
        return None

    def stated_targets_kwh(self, world: World) -> Floats:
        return np.asarray(np.fmax(super().stated_targets_kwh(world), self.diary(world)[2]))

    def needs_missed(self, world: World, state: Mapping[str, Floats]) -> Iterator[tuple[str, str, Floats]]:
        yield "trips.soc", "kWh", self.diary(world)[2] - state[STORED]

    @property
    def least_running_share(self) -> float:
        return 1.0 if self.on_off else self.min_charge_kw and self.min_charge_kw / self.charge_kw

    @property
    def can_generate(self) -> bool:
        return bool(self.discharge_kw)

    @property
    def wears_for_free(self) -> bool:
        return bool(self.discharge_kw) and super().wears_for_free

    def charger_kw(self, m: Equations) -> Floats:
        return self.charge_kw * self.diary(m)[0]

    def ratings_kw(self) -> Mapping[str, float]:
        return {"charge_kw": self.charge_kw, "discharge_kw": self.discharge_kw}

    def operate(self, m: Equations) -> Operation:
        plugged, driving, leaving_kwh = self.diary(m)
        # A trip beyond the battery's reach is charged on the road and reported; it stops no plan.
        on_the_road = m.variables("on_the_road_kw", 0, driving)
        m.keep_below(Limit("driving_kw", "kW", Firmness.NEED), on_the_road, 0)

        charge_kw, discharge_kw = self.charge_kw * plugged, self.discharge_kw * plugged
        operation = self.cycle(m, charge_kw, discharge_kw, driving - on_the_road, plugged)
        m.keep_above(Limit("trips.soc", "kWh", Firmness.TARGET), operation.state[STORED], leaving_kwh)
        self._cover_trips_before_they_end(m, operation, plugged)
        if self.spare_kwh:
            floor_kwh = min(
                self.soc_min * self.capacity_kwh + self.spare_kwh, self.soc_max * self.capacity_kwh
            )
            spare = Limit("spare_kwh", "kWh", Firmness.TARGET, SPARE_EUR_PER_KWH_H)
            m.keep_above(spare, operation.state[STORED], np.where(plugged > 0, floor_kwh, np.nan))

        if share := self.least_running_share:
            on = m.switches("on", charge_kw > 0)
            m.at_most("off", operation.power_kw, charge_kw * on)
            m.at_most("least_power", share * charge_kw * on - discharge_kw * (1 - on), operation.power_kw)
        if any(stay.min_charge_minutes for stay in self.stays):
            self._charge_the_minimum(m, operation.power_kw, plugged)
        return operation

    def physics(self, world: World) -> Advance:
        plugged, driving, _ = self.diary(world)
        charger = self.cell_physics(
            world.periods, self.charge_kw * plugged, self.discharge_kw * plugged, driving, plugged
        )

        least_kw = [inf] * len(plugged) if self.on_off else (self.min_charge_kw * plugged).tolist()

        def not_too_slowly(interval: Interval, state: State, setpoint_kw: float | None) -> Motion:
            if setpoint_kw and 0 < setpoint_kw < (kw := least_kw[interval.period]):
                # A car that will be full before the period is over has a lower mean power when it is on.
                on_kw = charger(interval._replace(hours=interval.hours_left), state, kw).power_kw
                setpoint_kw = kw if setpoint_kw >= on_kw / 2 else 0.0
            return charger(interval, state, setpoint_kw)

        return not_too_slowly if self.on_off or self.min_charge_kw else charger

    def own_control(self, world: World) -> OwnControl:
        """It charges on arrival, until it is full."""
        return lambda interval, state, rest_kw: self.charge_kw

    def _as_announced(self, m: World) -> tuple[Floats, Floats, Floats]:
        """For each period: the share plugged in, the driving power, and the energy wanted at its end."""
        periods = m.periods
        plugged, driving = m.values(self.plugged), m.values(self.driving_kw)
        leaving_kwh = np.full(len(periods), np.nan)
        for trip in self.trips:
            for leave, back in periods.spells(trip.leave, trip.back, trip.days):
                away = periods.share(leave, back)
                plugged = plugged - away
                driving = driving + away * trip.kwh / ((back - leave) / HOUR)
                if trip.soc is not None and periods.start < leave <= periods.end:
                    wanted_kwh, t = min(trip.soc, self.soc_max) * self.capacity_kwh, periods.ended_by(leave)
                    if t > 0:
                        leaving_kwh[t - 1] = wanted_kwh
                    if leave > periods.edges[t] and back >= periods.edges[t + 1]:
                        # Nor may it feed that back in the minutes before it leaves.
                        leaving_kwh[t] = wanted_kwh - driving[t] * periods.hours[t]
        if self.stays:
            plugged = np.minimum(plugged, sum(periods.share(*spell) for spell in self._stays(periods)))
        return plugged.clip(0, 1), driving, leaving_kwh

    def diary(self, m: World) -> tuple[Floats, Floats, Floats]:
        """As announced, except where a measurement says otherwise. In an outage it is as if unplugged."""
        periods = m.periods
        plugged, driving, leaving_kwh = self._as_announced(m)
        if m.start.get(PLUGGED) == 0:
            arrival = self._next_arrival(m)
            plugged = np.minimum(plugged, periods.share(arrival, periods.end))
            leaving_kwh[: periods.ended_by(arrival)] = np.nan
        elif PLUGGED in m.start and plugged[0] < 1 and not self._leaves_in_first_period(periods):
            this_hour = periods.share(periods.start, periods.clock_hours[0] + HOUR)
            plugged, driving = np.maximum(plugged, this_hour), driving * (1 - this_hour)
        return plugged * self.in_service(periods), driving, leaving_kwh

    def _stays(self, periods: Periods) -> Iterator[Spell]:
        return chain(*(periods.spells(stay.arrive, stay.leave, stay.days) for stay in self.stays))

    def _trips(self, periods: Periods) -> Iterator[Spell]:
        return chain(*(periods.spells(trip.leave, trip.back, trip.days) for trip in self.trips))

    def _leaves_in_first_period(self, periods: Periods) -> bool:
        """Then the diary agrees that the car is still there."""
        times = [leave for leave, _ in self._trips(periods)] + [leave for _, leave in self._stays(periods)]
        return any(periods.start < at < periods.edges[1] for at in times)

    def _next_arrival(self, m: World) -> datetime:
        """The horizon's end, if there is none."""
        periods, plugged = m.periods, m.values(self.plugged)
        times = [back for _, back in self._trips(periods)] + [arrive for arrive, _ in self._stays(periods)]
        # A forecast share wavers, so a rise counts only where the car was more likely away.
        times += [periods.edges[t + 1] for t in np.flatnonzero((plugged[:-1] < 0.5) & (np.diff(plugged) > 0))]
        return min(at for at in (*times, periods.end) if at > periods.start)

    def _cover_trips_before_they_end(self, m: Equations, operation: Operation, plugged: Floats) -> None:
        """What it charges once it is back does not cover a trip, though both may lie in one period."""
        periods = m.periods
        hours_after = np.zeros(len(periods))
        for _, back in sorted(self._trips(periods)):
            if periods.start < back < periods.end and back not in periods.edges:
                t = periods.ended_by(back)
                hours_after[t] = (periods.edges[t + 1] - back) / HOUR
        if (returns := (hours_after > 0) & (plugged > 0)).any():
            earlier_kwh = self.charge_kw * (plugged * periods.hours - hours_after).clip(min=0)
            later_kwh = self.charge_efficiency * (periods.hours * operation.power_kw - earlier_kwh)
            m.at_most("charged_on_return", later_kwh[returns], operation.state[STORED][returns])

    def _charge_the_minimum(self, m: Equations, power_kw: Terms, plugged: Floats) -> None:
        """Each clock hour owes its share of the stay's minimum, so no plan needs to know the hours before."""
        periods = m.periods
        duty = np.zeros(len(periods))
        for stay in self.stays:
            for arrive, leave in periods.spells(stay.arrive, stay.leave, stay.days):
                share = timedelta(minutes=stay.min_charge_minutes) / (leave - arrive)
                duty += share * np.minimum(periods.share(arrive, leave), plugged)

        hours = periods.clock_hours
        firsts = [t for t in range(len(hours)) if t == 0 or hours[t] != hours[t - 1]]
        owed_kwh, taken_kwh = np.zeros(len(periods)), np.zeros(len(periods), object)
        owed_kwh[firsts] = np.add.reduceat(periods.hours * self.charge_kw * np.minimum(duty, plugged), firsts)
        taken_kwh[firsts] = np.add.reduceat(periods.hours * power_kw, firsts)

        owing = owed_kwh > 0
        counted = m.variables("counted_kwh", np.where(owing, -np.inf, 0), owed_kwh)
        m.at_most("charged", counted[owing], taken_kwh[owing])
        m.keep_above(Limit("stays.min_charge_minutes", "kWh", Firmness.TARGET), counted, owed_kwh)
