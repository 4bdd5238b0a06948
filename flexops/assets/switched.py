"""What switched assets have in common: least times, costs of starting and running, and a minimum load."""

from abc import abstractmethod
from collections.abc import Callable
from math import inf
from typing import Annotated, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from flexops.assets.asset import LOCKED, RUNNING, Asset, Equations, HeatRole, Terms
from flexops.assets.physics import Advance, Interval, Motion, State, World, clamp
from flexops.core.fields import FieldError, NonNegative, Share

Minutes = Annotated[float, Field(ge=0, le=1440)]
_NOTHING, _NO_TIME_MINUTES = 1e-6, 1e-3
_IDLING_SHARE = 0.01


class Switched(Asset):
    """With none of these, it has no more state and no more equations."""

    min_on_minutes: Minutes = 0
    """Once started, it runs for at least this long."""
    min_off_minutes: Minutes = 0
    """Once stopped, it rests for at least this long."""
    start_eur: NonNegative = 0
    """The cost of each start."""
    running_eur_per_hour: NonNegative = 0
    """The cost of each hour that it runs, at whatever load and besides its fuel."""

    @property
    def has_least_times(self) -> bool:
        return bool(self.min_on_minutes or self.min_off_minutes)

    @property
    def has_switching_costs(self) -> bool:
        return bool(self.start_eur or self.running_eur_per_hour)

    @property
    def start_cost_eur(self) -> float:
        return self.start_eur

    def start_state(self) -> State:
        return {RUNNING: 0, LOCKED: 0} if self.has_least_times else {RUNNING: 0} if self.start_eur else {}

    def switching(self, m: Equations, on: Terms) -> dict[str, Terms]:
        """Pay for these switches and hold them to the least times. Give the state that this adds."""
        if self.running_eur_per_hour:
            m.pay(self.running_eur_per_hour * on)
        if self.start_eur:
            m.pay_for_starts(on, self.start_eur)
        if self.has_least_times:
            return m.commit(on, self.min_on_minutes, self.min_off_minutes, self.in_service(m.periods))
        return {RUNNING: on} if self.start_eur else {}

    def physics(self, world: World) -> Advance:
        advance = self.free_physics(world)
        if self.has_least_times:
            advance = self._timed(advance)
        return self._paid(advance) if self.has_switching_costs else advance

    def _timed(self, free: Advance) -> Advance:
        """Its own timer keeps it as it is. Only a limit, such as a thermostat's, overrules that."""

        def advance(interval: Interval, state: State, setpoint_kw: float | None) -> Motion:
            motion, was_on, locked = free(interval, state, setpoint_kw), state[RUNNING] > 0.5, state[LOCKED]
            if locked > _NO_TIME_MINUTES and _runs(motion) != was_on:
                full_kw = max((free(interval, state, kw).controlled_kw for kw in (-inf, inf)), key=abs)
                motion = free(interval, state, was_on * self.least_running_share * full_kw)
            if (is_on := _runs(motion)) != was_on:
                locked = self.min_on_minutes if is_on else self.min_off_minutes
            timer = {RUNNING: float(is_on), LOCKED: max(locked - 60 * interval.hours, 0.0)}
            return motion._replace(state={**motion.state, **timer})

        return advance

    def _paid(self, free: Advance) -> Advance:
        def advance(interval: Interval, state: State, setpoint_kw: float | None) -> Motion:
            is_on = _runs(motion := free(interval, state, setpoint_kw))
            eur = self.running_eur_per_hour * interval.hours
            if self.start_eur:
                eur += self.start_eur * (state[RUNNING] <= 0.5)
                motion = motion._replace(state={**motion.state, RUNNING: float(is_on)})
            return motion._replace(cost_eur=motion.cost_eur + eur) if is_on else motion

        return advance

    @abstractmethod
    def free_physics(self, world: World) -> Advance:
        """As if it could switch at any moment."""


def _runs(motion: Motion) -> bool:
    return abs(motion.controlled_kw) > _NOTHING


class HeatSource(Switched):
    """A plant that is either off, or runs between its minimum load and its rating."""

    heat_role: ClassVar = HeatRole.ELECTRIC

    min_load: Share = 0
    """The lowest share of its rating at which it can run."""

    @model_validator(mode="after")
    def _can_be_told_from_off(self) -> Self:
        if self.has_least_times and not self.min_load:
            raise FieldError("is needed with a least time, or it could run at nothing. Add it.", "min_load")
        return self

    def output(self, m: Equations, rating_kw: float) -> tuple[Terms, dict[str, Terms]]:
        """With the state that its switching needs."""
        in_service = self.in_service(m.periods)
        output = m.variables("output_kw", 0, np.where(in_service, rating_kw, 0))
        if not self.least_running_share:
            return output, {}
        on = m.switches("on", in_service)
        m.at_most("rating", output, rating_kw * on)
        m.at_most("min_load", self.least_running_share * rating_kw * on, output)
        return output, self.switching(m, on)

    @property
    def least_running_share(self) -> float:
        """What costs something to start or to run must be told from off."""
        return self.min_load or _IDLING_SHARE * self.has_switching_costs

    def nearest_output(self, world: World, rating_kw: float) -> Callable[[int, float], float]:
        """In a period, to what is asked."""
        least_kw, in_service = self.least_running_share * rating_kw, self.in_service(world.periods).tolist()
        return lambda t, kw: clamp(kw, least_kw, rating_kw) if in_service[t] and kw > least_kw / 2 else 0.0
