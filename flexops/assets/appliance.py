"""A dishwasher, a washing machine or any other job that can wait, but not pause."""

from collections.abc import Mapping, Sequence
from typing import ClassVar, Literal, Self

import numpy as np
from pydantic import model_validator

from flexops.assets.asset import Asset, Equations, Firmness, Limit, Operation, Sensor, State
from flexops.assets.physics import Advance, Interval, Motion, OwnControl, World
from flexops.core.fields import EVERY_DAY, FieldError, Positive, TimeOfDay, Weekdays
from flexops.core.time import MINUTE, Floats, Periods, minutes_between

MINUTES_RUN = "minutes_run"
_NO_TIME_MINUTES = 1e-3


class Appliance(Asset):
    """Runs once between `earliest` and `latest`, at one power and without a pause."""

    can_pause: ClassVar[bool] = False

    example: ClassVar = {"power_kw": 2, "run_minutes": 100, "earliest": "20:00", "latest": "07:00"}

    type: Literal["appliance"] = "appliance"
    power_kw: Positive
    """Its mean power while it runs."""
    run_minutes: Positive
    """How long a run takes."""
    earliest: TimeOfDay
    """When it may start."""
    latest: TimeOfDay
    """When it must have finished; the next day if that is not after `earliest`."""
    days: Weekdays = EVERY_DAY
    """The days on which it may start."""

    @model_validator(mode="after")
    def _has_time_to_run(self) -> Self:
        if self.run_minutes > (minutes := minutes_between(self.earliest, self.latest)):
            cause = f"is {self.run_minutes:g}, but earliest and latest are {minutes:g} minutes apart."
            raise FieldError(f"{cause} Give it more time.", "run_minutes")
        return self

    def start_state(self) -> State:
        return {MINUTES_RUN: 0}

    def sensors(self) -> Sequence[Sensor]:
        return [Sensor(MINUTES_RUN, MINUTES_RUN, 0, self.run_minutes)]

    def ratings_kw(self) -> Mapping[str, float]:
        return {"power_kw": self.power_kw}

    def operate(self, m: Equations) -> Operation:
        allowed, same_run, minutes_left = self._timetable(m.periods)
        inside = allowed > 0
        allowed = allowed * self.in_service(m.periods)
        running = m.variables("running_minutes", 0, allowed)
        done = m.variables(MINUTES_RUN, 0, np.where(inside, self.run_minutes, 0))
        m.equal("progress", done, same_run * m.before(done, m.start[MINUTES_RUN]) + running)

        started, finished = m.switches("started", inside), m.switches("finished", inside)
        m.at_most("started_if_any", done, self.run_minutes * started)
        m.at_most("finished_if_all", self.run_minutes * finished, done)
        m.at_most("no_pause", allowed * (started - finished), running)

        # A floor in every period, since the deadline itself may lie beyond the horizon.
        m.keep_above(Limit("latest", "min", Firmness.NEED), done, self.run_minutes - minutes_left)
        return Operation(self.power_kw / m.periods.minutes * running, {MINUTES_RUN: done})

    def physics(self, world: World) -> Advance:
        """Its set-point is the period's mean power, so it starts that late, or else just in time."""
        periods, whole = world.periods, self.run_minutes
        edges, in_service = periods.edge_minutes.tolist(), self.in_service(periods).tolist()
        spells = periods.spells(self.earliest, self.latest, self.days)
        windows = [[(at - periods.start) / MINUTE for at in spell] for spell in spells]

        def advance(interval: Interval, state: State, setpoint_kw: float | None) -> Motion:
            first, last = edges[interval.period : interval.period + 2]
            begin = round(last - 60 * interval.hours_left, 6)
            end = round(begin + 60 * interval.hours, 6)
            asked = min((setpoint_kw or 0.0) / self.power_kw * (last - first), whole)
            done = ran = 0.0
            for opens, closes in windows:
                if opens < end and closes > begin:
                    done = state[MINUTES_RUN] if opens < begin else 0.0
                    start = begin if done > _NO_TIME_MINUTES else closes - whole
                    if asked > _NO_TIME_MINUTES:
                        start = min(start, min(last, closes) - asked)
                    more = max(min(min(end, closes) - max(start, begin, opens), whole - done), 0.0)
                    more *= in_service[interval.period]
                    done, ran = done + more, ran + more
                if first < closes <= last:
                    # The set-point was for the run that ends here, and not for the next day's.
                    asked = 0.0
            return Motion(self.power_kw * ran / (end - begin), {MINUTES_RUN: done})

        return advance

    def own_control(self, world: World) -> OwnControl:
        """It starts as soon as it may."""
        return lambda interval, state, rest_kw: self.power_kw

    def state_in_kwh(self, world: World) -> State:
        return {MINUTES_RUN: self.power_kw / 60}

    def _timetable(self, periods: Periods) -> tuple[Floats, Floats, Floats]:
        """For each period: the minutes that it may run, 1 if the run before it goes on, and the time left."""
        count = len(periods)
        allowed, same_run, minutes_left = np.zeros(count), np.zeros(count), np.full(count, np.nan)
        for opens, closes in periods.spells(self.earliest, self.latest, self.days):
            share = periods.share(opens, closes)
            # A period in which one day's time ends and the next one's begins goes to the first.
            own = np.flatnonzero((share > 0) & (allowed == 0))
            allowed[own] = periods.minutes[own] * share[own]
            same_run[own[1:] if opens >= periods.start else own] = 1
            closing_minute = (closes - periods.start) / MINUTE
            minutes_left[own] = (closing_minute - periods.edge_minutes[own + 1]).clip(min=0)
        return allowed, same_run, minutes_left
