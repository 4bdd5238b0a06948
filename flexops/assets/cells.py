"""Optional detail for batteries and cars. What is left out adds nothing to the model."""

from bisect import bisect_left
from collections.abc import Sequence
from itertools import pairwise
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from flexops.assets.asset import CYCLES, STORED, Equations, Operation, Terms
from flexops.assets.physics import Advance, Interval, Motion, State, World, clamp
from flexops.assets.storage import Conversion, Storage
from flexops.core.fields import Efficiency, FieldError, Positive, Price, Section, Share
from flexops.core.time import Floats, Periods

BelowOne = Annotated[Share, Field(lt=1)]
_LEAST_EFFICIENCY = 0.01
_SECANT_STEPS = 6
_NO_TIME_HOURS = 1e-6


class EfficiencyPoint(Section):
    """The efficiency at one power, each way. Between two points, the loss in kW is linear."""

    power_kw: Positive
    """At the meter."""
    efficiency: Efficiency
    """It holds below the first point and above the last one too."""


class Taper(Section):
    """A charging limit that falls in a straight line as the battery fills."""

    from_soc: BelowOne
    """The state of charge up to which the whole rating is available."""
    share_when_full: Share = 0
    """The share of the rating that is left when it is full."""


class CycleAgeing(Section):
    """A cost of discharging deeply. Entries add up, on top of `wear_eur_per_kwh`."""

    depth: BelowOne
    """The depth of discharge, 1 - the state of charge, beyond which it applies."""
    eur_per_kwh: Price
    """The cost of each kWh that leaves the cells there."""


class CalendarAgeing(Section):
    """A cost of time at a high charge. Entries add up."""

    soc: BelowOne
    """The state of charge above which it applies."""
    eur_per_kwh_h: Price
    """The cost of holding one kWh above it for an hour."""


class Cells(Storage):
    """Storage that is electrochemical."""

    efficiency: tuple[EfficiencyPoint, ...] = ()
    """Efficiency by power, instead of `charge_efficiency` and `discharge_efficiency`."""
    taper: Taper | None = None
    """How charging slows near full."""
    cycle_ageing: tuple[CycleAgeing, ...] = ()
    """What deep discharges cost."""
    calendar_ageing: tuple[CalendarAgeing, ...] = ()
    """What time at a high charge costs."""
    grid_export: bool = True
    """If false, it only covers its member's own use, so nothing that it took from the grid is fed in."""
    grid_charge: bool = True
    """If false, it only takes what its member generates beyond `load_kw`."""
    max_cycles_per_day: Positive | None = None
    """The most that it discharges in a local day, activations included, as a multiple of `capacity_kwh`."""

    @model_validator(mode="after")
    def _has_one_efficiency(self) -> Self:
        for name in ("charge_efficiency", "discharge_efficiency"):
            if self.efficiency and getattr(self, name) != Storage.model_fields[name].default:
                raise FieldError("is also set by efficiency. Remove one of them.", name)
        for i, (a, b) in enumerate(pairwise(self.efficiency), 1):
            if b.power_kw <= a.power_kw:
                cause = f"is {b.power_kw:g}, after {a.power_kw:g}. List the points by rising power."
                raise FieldError(cause, "efficiency", i, "power_kw")
            if b.power_kw / a.power_kw <= max(a.efficiency / b.efficiency, b.efficiency / a.efficiency):
                cause = f"is {b.efficiency:g}, so more power would move less energy than at the point before."
                raise FieldError(f"{cause} Check both points.", "efficiency", i, "efficiency")
        return self

    @property
    def can_generate(self) -> bool:
        return True

    @property
    def only_serves_own_use(self) -> bool:
        return not self.grid_export

    @property
    def only_stores_own_generation(self) -> bool:
        return not self.grid_charge

    def start_state(self) -> State:
        return {**super().start_state(), CYCLES: 0} if self.max_cycles_per_day else super().start_state()

    @property
    def wears_for_free(self) -> bool:
        return not (self.wear_eur_per_kwh or self.cycle_ageing)

    def cycle(
        self,
        m: Equations,
        charge_kw: Floats,
        discharge_kw: Floats,
        drain_kw: Terms | Floats | float = 0,
        plugged: Floats | float = 1,
    ) -> Operation:
        """Powers are means over a period, of which only the share `plugged` is spent working."""
        charge = m.variables("charge_kw", 0, charge_kw)
        discharge = m.variables("discharge_kw", 0, discharge_kw)
        if self.efficiency:
            gain, loss = self._converted(m, (charge, discharge), (charge_kw, discharge_kw), plugged)
        else:
            gain, loss = self.charge_efficiency * charge, discharge / self.discharge_efficiency
        stored = self.hold(m, charge, discharge, gain - loss - drain_kw)

        if taper := self.taper:
            # By the charge at the period's end, so that the power can be held throughout.
            along = (stored / self.capacity_kwh - taper.from_soc) / (1 - taper.from_soc)
            limit, on = charge_kw * (1 - (1 - taper.share_when_full) * along), charge_kw > 0
            m.at_most("taper", charge[on], limit[on])
        if self.cycle_ageing:
            self._age_by_depth(m, stored)
        for k, ageing in enumerate(self.calendar_ageing):
            above = m.variables(f"high_{k}_kwh", 0, self.capacity_kwh)
            m.at_most(f"high_{k}", stored - ageing.soc * self.capacity_kwh, above)
            m.pay(ageing.eur_per_kwh_h * above)
        return Operation(charge - discharge, {STORED: stored, **self._counted(m, loss)})

    def _counted(self, m: Equations, loss_kw: Terms) -> dict[str, Terms]:
        """The day's cycles so far, if they are limited. At midnight they are none."""
        if (most := self.max_cycles_per_day) is None:
            return {}
        cycles = m.variables(CYCLES, -np.inf, most)
        carried = np.where(m.periods.ends_day, 0.0, cycles)
        before = m.before(carried, 0 if m.periods.starts_at_midnight else clamp(m.start[CYCLES], 0, most))
        m.equal(CYCLES, cycles, before + m.periods.hours / self.capacity_kwh * loss_kw)
        return {CYCLES: carried}

    def _converted(
        self,
        m: Equations,
        powers: tuple[Terms, Terms],
        ratings: tuple[Floats, Floats],
        plugged: Floats | float,
    ) -> tuple[Terms, Terms]:
        """The power into the cells and out of them, on one curve from full discharge to full charge."""
        (charge, discharge), last = powers, self.efficiency[-1].efficiency
        metered = np.array([0, *(point.power_kw for point in self.efficiency)])
        shares = np.array([1, *(point.efficiency for point in self.efficiency)])
        slopes_in = np.append(np.diff(metered * shares) / np.diff(metered), last)
        slopes_out = np.append(np.diff(metered / shares) / np.diff(metered), 1 / last)[::-1]
        up, down = (np.array([*(np.minimum(kw * plugged, most) for kw in metered), most]) for most in ratings)

        edges = np.concatenate([-down[:0:-1], up])
        parts = np.array(pieces(m, "power", charge - discharge, list(edges)))
        zero = len(metered)
        m.equal("charging", charge, parts[zero:].sum(axis=0))
        # Discharging is what the pieces below zero leave unfilled.
        return slopes_in @ parts[zero:], slopes_out @ (np.diff(edges, axis=0) - parts)[:zero]

    def _age_by_depth(self, m: Equations, stored: Terms) -> None:
        """The charge lies in layers, filled from the bottom, so `stored` alone says what each one holds."""
        full = self.capacity_kwh
        tops = [((1 - ageing.depth) * full, ageing.eur_per_kwh) for ageing in self.cycle_ageing]
        edges = sorted({0.0, full, *(top for top, _ in tops)})
        start = m.start[STORED]
        layers = pieces(m, "layer", stored, edges)
        for k, ((low, high), layer) in enumerate(zip(pairwise(edges), layers, strict=True)):
            if price := sum(eur for top, eur in tops if top >= high):
                before = m.before(layer, min(max(start, low), high) - low)
                fall = m.variables(f"layer_{k}_fall_kwh", 0, high - low)
                m.at_most(f"layer_{k}_falls", before - layer, fall)
                m.pay(price / m.periods.hours * fall)

    def cell_physics(
        self,
        periods: Periods,
        charge_kw: Floats,
        discharge_kw: Floats,
        drain_kw: Floats | None = None,
        plugged: Floats | None = None,
    ) -> Advance:
        shares = [1.0] * len(charge_kw) if plugged is None else plugged.tolist()
        curves = self._curves(shares) if self.efficiency else None
        advance = self.flow(
            charge_kw, discharge_kw, drain_kw, curves, makes_up_drain=bool(self.standby_intake_kw)
        )
        if most := self.max_cycles_per_day:
            advance = self._counting(advance, most, periods, curves and curves[1])
        if self.taper:
            advance = self._tapered(advance, self.taper, charge_kw.tolist())
        return self._ageing(advance) if self.cycle_ageing or self.calendar_ageing else advance

    def physics_with_errors(self, world: World, efficiency_error: float, capacity_error: float) -> Advance:
        def off(efficiency: float) -> float:
            return clamp(efficiency + efficiency_error, _LEAST_EFFICIENCY, 1.0)

        scale = 1 + capacity_error
        real = {
            "capacity_kwh": scale * self.capacity_kwh,
            "charge_efficiency": off(self.charge_efficiency),
            "discharge_efficiency": off(self.discharge_efficiency),
            "efficiency": tuple(
                p.model_copy(update={"efficiency": off(p.efficiency)}) for p in self.efficiency
            ),
        }
        in_truth = self.model_copy(update=real).physics(world)

        def advance(interval: Interval, state: State, setpoint_kw: float | None) -> Motion:
            motion = in_truth(interval, {**state, STORED: scale * state[STORED]}, setpoint_kw)
            return motion._replace(state={**motion.state, STORED: motion.state[STORED] / scale})

        return advance

    def _counting(self, free: Advance, most: float, periods: Periods, outward: Conversion | None) -> Advance:
        """It stops discharging once the day's cycles are used up."""
        ends_day, whole_hours = periods.ends_day.tolist(), periods.hours[0] - _NO_TIME_HOURS
        starts_at_midnight = periods.starts_at_midnight

        def advance(interval: Interval, state: State, setpoint_kw: float | None) -> Motion:
            t, hours, hours_left = interval
            is_new_day = starts_at_midnight and t == 0 and hours_left > whole_hours
            cycles = 0.0 if is_new_day else clamp(state[CYCLES], 0.0, most)
            left_kw = (cycles - most) * self.capacity_kwh / hours
            least_kw = outward(t, left_kw) if outward else left_kw * self.discharge_efficiency
            motion = free(interval, state, max(setpoint_kw or 0.0, least_kw))
            is_midnight = ends_day[t] and hours > hours_left - _NO_TIME_HOURS
            cycles = 0.0 if is_midnight else cycles + motion.cycles
            return motion._replace(state={**motion.state, CYCLES: cycles})

        return advance

    def _curves(self, plugged: list[float]) -> tuple[Conversion, Conversion]:
        """The points joined by straight lines, through zero. A far point carries the last efficiency on."""
        points = [(point.power_kw, point.efficiency) for point in self.efficiency]
        points.append((2 * points[-1][0], points[-1][1]))
        pairs = [
            (0.0, 0.0),
            *((kw, kw * eta) for kw, eta in points),
            *((-kw, -kw / eta) for kw, eta in points),
        ]
        metered, inside = zip(*sorted(pairs), strict=True)

        def along(xs: tuple[float, ...], ys: tuple[float, ...]) -> Conversion:
            def convert(t: int, kw: float) -> float:
                if not plugged[t]:
                    return 0.0
                x = kw / plugged[t]
                i = min(max(bisect_left(xs, x), 1), len(xs) - 1)
                return plugged[t] * (ys[i - 1] + (x - xs[i - 1]) * (ys[i] - ys[i - 1]) / (xs[i] - xs[i - 1]))

            return convert

        return along(metered, inside), along(inside, metered)

    def _tapered(self, untapered: Advance, taper: Taper, rating_kw: list[float]) -> Advance:
        knee_kwh = taper.from_soc * self.capacity_kwh
        fall_per_kwh = (1 - taper.share_when_full) / (self.capacity_kwh - knee_kwh)

        def excess_kw(t: int, motion: Motion) -> float:
            return motion.power_kw - rating_kw[t] * (1 - fall_per_kwh * (motion.state[STORED] - knee_kwh))

        def advance(interval: Interval, state: State, setpoint_kw: float | None) -> Motion:
            motion = untapered(interval, state, setpoint_kw)
            if motion.power_kw <= 0 or excess_kw(interval.period, motion) <= 0:
                return motion
            # The secant method finds the power that can be held to the interval's end.
            other = untapered(interval, state, 0.0)
            for _ in range(_SECANT_STEPS):
                excess, other_excess = excess_kw(interval.period, motion), excess_kw(interval.period, other)
                if abs(excess) < 1e-9 or excess == other_excess:
                    break
                power = motion.power_kw - excess * (motion.power_kw - other.power_kw) / (
                    excess - other_excess
                )
                motion, other = untapered(interval, state, max(power, 0.0)), motion
            return motion

        return advance

    def _ageing(self, ageless: Advance) -> Advance:
        deep = [((1 - a.depth) * self.capacity_kwh, a.eur_per_kwh) for a in self.cycle_ageing]
        high = [(a.soc * self.capacity_kwh, a.eur_per_kwh_h) for a in self.calendar_ageing]

        def advance(interval: Interval, state: State, setpoint_kw: float | None) -> Motion:
            motion = ageless(interval, state, setpoint_kw)
            before, after = state[STORED], motion.state[STORED]
            cost = sum(eur * max(min(before, level) - after, 0.0) for level, eur in deep)
            cost += interval.hours * sum(eur * max(after - level, 0.0) for level, eur in high)
            return motion._replace(cost_eur=motion.cost_eur + cost)

        return advance


def pieces(m: Equations, name: str, whole: Terms, edges: Sequence[Floats | float]) -> list[Terms]:
    """How much of `whole` lies between each two edges, which rise from its lower bound to its upper.

    It gives piecewise-linear functions of any shape, without SOS2.
    A piece is used only once the one below is full. That is an either/or, so it takes a binary
    only where an answer would gain by breaking it.
    """
    widths = [np.broadcast_to(high - low, whole.shape) for low, high in pairwise(edges)]
    parts = [m.variables(f"{name}_{k}", 0, width) for k, width in enumerate(widths)]
    m.equal(f"{name}_sum", whole - edges[0], sum(parts))
    for k, edge in enumerate(edges[1:-1], 1):
        # These differ by whole - edge, so rounding to the larger of them never has to move `whole`.
        unfilled = m.variables(f"{name}_{k}_unfilled", 0, edge - edges[0])
        beyond = m.variables(f"{name}_{k}_beyond", 0, edges[-1] - edge)
        m.equal(f"{name}_{k}_below", sum(parts[:k], unfilled), edge - edges[0])
        m.equal(f"{name}_{k}_above", beyond, sum(parts[k:]))
        m.either(unfilled, beyond)
        # No piece is fuller than the one below: all that a linear program can know of the order.
        used = (widths[k - 1] > 0) & (widths[k] > 0)
        fuller, emptier = (parts[i][used] / widths[i][used] for i in (k - 1, k))
        m.at_most(f"{name}_{k}_order", emptier, fuller)
    return parts
