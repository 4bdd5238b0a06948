"""What switched assets have in common: least on and off times and, for a source of heat, a minimum load."""

from abc import abstractmethod
from math import inf
from typing import Annotated, ClassVar, Self

from pydantic import Field, model_validator

from flexops.assets.asset import LOCKED, RUNNING, Asset, Equations, HeatRole, Terms
from flexops.assets.physics import Advance, Interval, Motion, State, World
from flexops.core.fields import FieldError, Share

Minutes = Annotated[float, Field(ge=0, le=1440)]
_NOTHING, _NO_TIME_MINUTES = 1e-6, 1e-3


class Switched(Asset):
    """With neither time, it has no more state and no more equations."""

    min_on_minutes: Minutes = 0
    """Once started, it runs for at least this long."""
    min_off_minutes: Minutes = 0
    """Once stopped, it rests for at least this long."""

    @property
    def has_least_times(self) -> bool:
        return bool(self.min_on_minutes or self.min_off_minutes)

    def start_state(self) -> State:
        return {RUNNING: 0, LOCKED: 0} if self.has_least_times else {}

    def committed(self, m: Equations, on: Terms) -> dict[str, Terms]:
        """Hold these switches to the least times, and give the state that this adds."""
        return m.commit(on, self.min_on_minutes, self.min_off_minutes) if self.has_least_times else {}

    def physics(self, world: World) -> Advance:
        """Its own timer keeps it as it is. Only a limit, such as a thermostat's, overrules that."""
        free = self.free_physics(world)
        if not self.has_least_times:
            return free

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
        """With the state that its least times need."""
        output = m.variables("output_kw", 0, rating_kw)
        if not self.min_load:
            return output, {}
        on = m.switches("on")
        m.at_most("rating", output, rating_kw * on)
        m.at_most("min_load", self.min_load * rating_kw * on, output)
        return output, self.committed(m, on)

    @property
    def least_running_share(self) -> float:
        return self.min_load

    def nearest_output(self, asked_kw: float, rating_kw: float) -> float:
        least_kw = self.min_load * rating_kw
        return 0.0 if asked_kw <= least_kw / 2 else min(max(asked_kw, least_kw), rating_kw)
