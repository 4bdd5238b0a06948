"""What batteries, cars and heat stores have in common."""

from collections.abc import Callable, Sequence
from typing import ClassVar, Self

import numpy as np
from pydantic import model_validator

from flexops.assets.asset import STORED, Asset, Equations, Firmness, Limit, Operation, Sensor, State, Terms
from flexops.assets.physics import Advance, Interval, Motion, World, clamp
from flexops.core.fields import Efficiency, FieldError, Positive, Price, Share
from flexops.core.time import MIDNIGHT, Floats

Conversion = Callable[[int, float], float]
"""In a period: from the power at the terminals to the rate at which the content changes, or back."""


class Storage(Asset):
    """stored = kept * stored before + hours * (η_c * charge - discharge / η_d - drain)"""

    holds_electricity: ClassVar[bool] = True

    capacity_kwh: Positive
    """The energy held when full."""
    charge_efficiency: Efficiency = 0.95
    """The share of the charging power that is stored."""
    discharge_efficiency: Efficiency = 0.95
    """The share of the energy taken out that is delivered."""
    soc_start: Share = 0.5
    """The state of charge when the day begins, unless a better value is known."""
    soc_min: Share = 0
    """The lowest state of charge to plan for."""
    soc_max: Share = 1
    """The highest state of charge to plan for."""
    soc_end: Share | None = None
    """The least state of charge at every midnight. If left out, each plan ends with `soc_start`."""
    loss_per_hour: Share = 0
    """The share of the stored energy that leaks away in an hour."""
    wear_eur_per_kwh: Price = 0
    """The cost of each kWh discharged."""

    @model_validator(mode="after")
    def _limits_are_in_order(self) -> Self:
        for name, soc in (("soc_min", self.soc_min), ("soc_end", self.soc_end or 0)):
            if soc > self.soc_max:
                raise FieldError(f"is {soc:g}, above soc_max of {self.soc_max:g}. Lower it.", name)
        return self

    def start_state(self) -> State:
        return {STORED: self.soc_start * self.capacity_kwh}

    def sensors(self) -> Sequence[Sensor]:
        return Sensor("soc", STORED, 0, 1, self.capacity_kwh), Sensor(STORED, STORED, 0, self.capacity_kwh)

    def stated_targets_kwh(self, world: World) -> Floats:
        periods, kwh = world.periods, np.nan if self.soc_end is None else self.soc_end * self.capacity_kwh
        return np.where(
            [end.astimezone(periods.zone).time() == MIDNIGHT for end in periods.edges[1:]], kwh, np.nan
        )

    @property
    def usable_kwh(self) -> float:
        return self.capacity_kwh * (self.soc_max - self.soc_min)

    def cycle(
        self, m: Equations, charge_kw: Floats, discharge_kw: Floats, drain_kw: Terms | float = 0
    ) -> Operation:
        """Charge and discharge within these ratings, while `drain_kw` leaves by another way."""
        charge = m.variables("charge_kw", 0, charge_kw)
        discharge = m.variables("discharge_kw", 0, discharge_kw)
        gain = self.charge_efficiency * charge - discharge / self.discharge_efficiency - drain_kw
        return Operation(charge - discharge, {STORED: self.hold(m, charge, discharge, gain)})

    def hold(self, m: Equations, charge: Terms, discharge: Terms, gain_kw: Terms) -> Terms:
        """The energy stored, with its balance, limits and cost."""
        hours, full = m.periods.hours, self.capacity_kwh
        stored = m.variables("stored_kwh", 0, full)
        kept = (1 - self.loss_per_hour) ** hours * m.before(stored, m.start[STORED])
        m.equal("balance", stored, kept + hours * gain_kw)

        soc_end = min(self.soc_start, self.soc_max) if self.soc_end is None else self.soc_end
        daily = self.soc_end is not None
        m.either(charge, discharge)
        m.keep_above(Limit("soc_min", "kWh", Firmness.RANGE), stored, self.soc_min * full)
        m.keep_below(Limit("soc_max", "kWh", Firmness.RANGE), stored, self.soc_max * full)
        m.end_above(Limit("soc_end", "kWh", Firmness.TARGET), stored, soc_end * full, daily=daily)

        m.pay(self.wear_eur_per_kwh * discharge)
        return stored

    def flow(
        self,
        charge_kw: Floats,
        discharge_kw: Floats,
        drain_kw: Floats | None = None,
        conversions: tuple[Conversion, Conversion] | None = None,
        *,
        makes_up_drain: bool = False,
    ) -> Advance:
        """The physics within these ratings. It stops at the edges of its range.

        Only a drain passes the lower one, unless it `makes_up_drain` there by charging.
        """
        most_in, most_out = charge_kw.tolist(), discharge_kw.tolist()
        drains = [0.0] * len(most_in) if drain_kw is None else drain_kw.tolist()
        bottom, top = self.soc_min * self.capacity_kwh, self.soc_max * self.capacity_kwh
        kept, wear, full = 1 - self.loss_per_hour, self.wear_eur_per_kwh, self.capacity_kwh
        eta_in, eta_out = self.charge_efficiency, self.discharge_efficiency
        inward, outward = conversions or (
            lambda _, kw: kw * eta_in if kw > 0 else kw / eta_out,
            lambda _, kw: kw / eta_in if kw > 0 else kw * eta_out,
        )

        def advance(interval: Interval, state: State, setpoint_kw: float | None) -> Motion:
            t, hours, _ = interval
            stored = state[STORED] * kept**hours - drains[t] * hours
            power = clamp(setpoint_kw or 0.0, -most_out[t], most_in[t])
            if power > 0:
                power = min(power, outward(t, max(top - stored, 0.0) / hours))
            if power < 0 or makes_up_drain:
                made_up = drains[t] * hours * makes_up_drain
                power = max(power, outward(t, min(bottom - stored, made_up) / hours))
            stored += (gained := hours * inward(t, power))
            cost, cycles = (-wear * power * hours, -gained / full) if power < 0 else (0.0, 0.0)
            if stored < 0:
                return Motion(power, {STORED: 0.0}, None, 0.0, 0.0, cost, -stored, cycles)
            return Motion(power, {STORED: stored}, None, 0.0, 0.0, cost, 0.0, cycles)

        return advance
