"""The parts of the site file that say how a day is planned: when, with what data, and by which solver."""

from collections.abc import Sequence
from datetime import date, datetime, time, timedelta
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from flexops.core import fields
from flexops.core.fields import FieldError, Name, NonNegative, Positive, Section, Share, TimeOfDay

_LARGEST_FACTOR = 5


class Timetable(Section):
    """When things happen, on the site's clock."""

    plan_at: TimeOfDay = time(9)
    """When planning starts, on the day before delivery."""
    gate: TimeOfDay = time(11)
    """When the BSP stops taking offers, on the day before delivery."""
    alert_minutes: Annotated[int, Field(ge=0, le=720)] = 30
    """How long before the gate an unfinished run raises an alert."""
    bid_gate_minutes: Annotated[int, Field(ge=0, le=55)] = 45
    """How long before each bid period its energy bids close."""
    settle_at: TimeOfDay = time(6)
    """When a day is settled, on the day after."""

    @model_validator(mode="after")
    def _plans_before_the_gate(self) -> Self:
        if self.plan_at >= self.gate:
            raise FieldError(
                f"is {self.gate:%H:%M}, but plan_at is {self.plan_at:%H:%M}. Plan earlier.", "gate"
            )
        return self

    @property
    def planning_span(self) -> timedelta:
        """From the start of planning to the gate."""
        return datetime.combine(date.min, self.gate) - datetime.combine(date.min, self.plan_at)


class Accepted(Section):
    """Days on which a series counts as it was read, whatever the checks say, and gaps are not waited for."""

    series: str
    """As the provisional bill names it."""
    day: date | None = None
    """The first local day. If left out, its values count on all days, but a gap stays provisional."""
    days: Annotated[int, Field(ge=1, le=3660)] = 1
    """How many."""


class Repair(Section):
    """Limits on what stands in for late or broken data. Beyond them, the day stops."""

    gap_minutes: Annotated[int, Field(ge=0, le=720)] = 60
    """The longest gap that is filled from the values on both sides of it."""
    max_age_days: Annotated[int, Field(ge=0, le=42)] = 7
    """How old a series' latest sound value may be, when the day starts, for its forecast to be used."""
    estimated_share: Share = 0.25
    """The largest share of the members that may be estimated."""
    accept: tuple[Accepted, ...] = ()
    """Values that are true though they fail a check. An entry counts for past days too."""


def _factor(value: float) -> float:
    if value > _LARGEST_FACTOR:
        raise ValueError(f"is {value:g}, but it multiplies the forecast. Did you mean {value / 100:g}?")
    return value


Factor = Annotated[NonNegative, AfterValidator(_factor)]


class Scenario(Section):
    """One day that the baseline must suit. One scenario must be the forecast itself."""

    id: Name
    """Unique within the site."""
    pv: Factor = 1
    """Multiplies every `pv` asset's power."""
    load: Factor = 1
    """Multiplies every member's `load_kw`."""
    weight: Positive = 1
    """How likely it is, against the other scenarios' weights."""

    @property
    def is_forecast(self) -> bool:
        return self.pv == self.load == 1


def require_the_forecast(scenarios: Sequence[Scenario]) -> None:
    forecasts = [i for i, scenario in enumerate(scenarios) if scenario.is_forecast]
    if scenarios and not forecasts:
        raise FieldError("lacks the forecast itself. Add {id: forecast}, with its weight.", "scenarios")
    if len(forecasts) > 1:
        raise FieldError("is the forecast a second time. Give it pv or load.", "scenarios", forecasts[1])


class LeadTime(Section):
    """The weekly study of what flexibility costs by notice, power and duration."""

    day: Annotated[str, fields.one_of(*fields.WEEKDAYS)]
    """The day of the week on which the requests start, such as `wednesday`."""
    at: TimeOfDay
    """When they start."""
    powers_kw: tuple[float, ...] = ()
    """Positive is up. If left out, twelve each way span what the assets can move."""
    durations_h: tuple[Annotated[float, Field(gt=0, le=24)], ...] = ()
    """Each in whole periods; 1 to 5 hours if left out."""
    leads_h: tuple[Annotated[int, Field(ge=0, le=48)], ...] = ()
    """The notices, in whole hours; 0 to 24 if left out."""

    @model_validator(mode="after")
    def _asks_for_something(self) -> Self:
        if self.powers_kw and not any(self.powers_kw):
            raise FieldError("is all 0 kW. Give one above zero for up, or below zero for down.", "powers_kw")
        return self

    def require_whole_periods(self, step_minutes: int) -> None:
        mend = f"inside a period of {step_minutes} minutes. Change it, or shorten step_minutes."
        if self.at.minute % step_minutes:
            raise FieldError(f"is {self.at:%H:%M}, {mend}", "lead_time", "at")
        for i, hours in enumerate(self.durations_h):
            if hours * 60 % step_minutes:
                raise FieldError(f"is {hours:g} h, which ends {mend}", "lead_time", "durations_h", i)


class Solver(Section):
    """How the optimisation runs."""

    name: Annotated[Literal["highs", "cbc"], fields.one_of("highs", "cbc")] = "highs"
    """`highs` or `cbc`."""
    search_seconds: Positive = 30
    """The longest search among either/or choices in one solve. After it, the gap is reported."""
