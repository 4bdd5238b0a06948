"""An electric car."""

from typing import Annotated, Literal

import numpy as np

from flexops.assets.asset import Equations, Firmness, Limit, Operation
from flexops.assets.store import Store
from flexops.site.fields import EVERY_DAY, Clock, NonNegative, Quantity, Role, Section, Share, Weekdays
from flexops.site.time import HOUR, Floats


class Trip(Section):
    """A regular time away from the charger."""

    leave: Clock
    """When the car is unplugged."""
    back: Clock
    """When it is plugged in again; the next day if that is before `leave`."""
    kwh: NonNegative
    """The energy that the trip takes from the battery."""
    days: Weekdays = EVERY_DAY
    """The days on which it leaves."""
    soc: Share | None = None
    """The least state of charge on leaving."""


class EV(Store):
    """A store that works only while it is plugged in, and that driving drains."""

    type: Literal["ev"] = "ev"
    charge_kw: NonNegative = 7.4
    """The charger's rating."""
    discharge_kw: NonNegative = 0
    """The most that it feeds back; 0 for no V2G."""
    plugged: Annotated[Quantity, Role.PLUGGED] = 1
    """The share of each period spent at the charger, before `trips`."""
    driving_kw: Annotated[Quantity, Role.DRIVING] = 0
    """The power that driving takes from the battery, besides `trips`."""
    trips: tuple[Trip, ...] = ()
    """Regular trips, by clock time and weekday."""

    def operate(self, m: Equations) -> Operation:
        plugged, driving, leaving_kwh = self._diary(m)
        # A trip beyond the battery's reach is charged on the road and reported; it stops no plan.
        on_the_road = m.variables("on_the_road_kw", 0, driving)
        m.keep_below(Limit("driving_kw", "kW", Firmness.NEED), on_the_road, 0)

        operation = self.cycle(
            m, self.charge_kw * plugged, self.discharge_kw * plugged, driving - on_the_road
        )
        assert operation.stored_kwh is not None
        m.keep_above(Limit("trips.soc", "kWh", Firmness.TARGET), operation.stored_kwh, leaving_kwh)
        return operation

    def _diary(self, m: Equations) -> tuple[Floats, Floats, Floats]:
        """For each period: the share plugged in, the driving power, and the energy wanted at its end."""
        horizon = m.horizon
        plugged, driving = m.values(self.plugged), m.values(self.driving_kw)
        leaving_kwh = np.full(len(horizon), np.nan)
        for trip in self.trips:
            for leave, back in horizon.spells(trip.leave, trip.back, trip.days):
                away = horizon.share(leave, back)
                plugged = plugged - away
                driving = driving + away * trip.kwh / ((back - leave) / HOUR)
                last_at_home = (leave - horizon.start) // horizon.step - 1
                if trip.soc is not None and 0 <= last_at_home < len(horizon):
                    leaving_kwh[last_at_home] = min(trip.soc, self.soc_max) * self.capacity_kwh
        return plugged.clip(0, 1), driving, leaving_kwh
