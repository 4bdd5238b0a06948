"""The parts of the site file that say what is sold, to whom and when."""

from datetime import time
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from flexops.assets import ASSET_TYPES
from flexops.site.fields import (
    Clock,
    FieldError,
    Name,
    NonNegative,
    Positive,
    Quantity,
    Role,
    Section,
    Share,
    one_of,
)
from flexops.site.kinds import type_names
from flexops.site.time import MIDNIGHT


class Window(Section):
    """A part of the day in which a change from the baseline is offered."""

    id: Name
    """Unique within the site."""
    start: Clock
    """Included."""
    end: Clock
    """Excluded; 24:00 at the latest."""
    direction: Annotated[Literal["up", "down"], one_of("up", "down")]
    """`up` is less consumption or more generation; `down` is the reverse."""
    shape: Annotated[Literal["flat", "free"], one_of("flat", "free")] = "flat"
    """`flat` offers at least the same power in every period; `free` offers the window's total."""

    @model_validator(mode="after")
    def _ends_on_its_day(self) -> Self:
        if self.end != MIDNIGHT and self.end <= self.start:
            raise FieldError(f"is {self.end:%H:%M}, not after the start. Split a window at midnight.", "end")
        return self

    @property
    def sign(self) -> int:
        """The sign of the change in consumption."""
        return 1 if self.direction == "down" else -1


class Flexibility(Section):
    """The bidding curves to offer."""

    max_price: Annotated[float, Field(gt=0, le=20)] = 0.3
    """The highest price on a curve, in EUR/kWh."""
    tolerance_kw: NonNegative | None = None
    """How far the community may leave its baseline outside the window; freely if left out."""
    windows: tuple[Window, ...] = ()
    """One curve is offered for each."""
    movable: tuple[Annotated[str, one_of(*type_names(ASSET_TYPES))], ...] | None = None
    """The asset types that may leave their baseline, such as `[battery, pv]`; all if left out."""
    no_member_pays_more: bool = False
    """Offer only schedules that leave every member no worse off. The curve is then found on a price grid."""
    price_step: Positive = 0.01
    """The spacing of that grid, in EUR/kWh."""
    max_error: Share | None = None
    """The most that a curve may fall short of the best one, as a share of the baseline's cost plus the
    income at `max_price`. If left out, small sites are exact and large ones get 0.001."""


class Reserve(Section):
    """Manual frequency restoration reserve (mFRR)."""

    capacity_price: Annotated[Quantity, Role.CAPACITY_PRICE]
    """Paid for each kW held for an hour."""
    reference_price: Annotated[Quantity, Role.REFERENCE_PRICE]
    """The day-ahead price; delivered energy earns its premium over this."""
    up_price: Annotated[Quantity, Role.BALANCING_PRICE]
    """The price of upward balancing energy."""
    down_price: Annotated[Quantity, Role.BALANCING_PRICE]
    """The price of downward balancing energy."""
    direction: Annotated[Quantity, Role.DIRECTION]
    """What the system needed: 1 up, -1 down, 0 nothing."""
    shortfall_price: NonNegative
    """Charged for each kWh called and not delivered."""


def _url(value: str) -> str:
    if not value.startswith(("https://", "http://")):
        raise ValueError("must start with https:// or http://.")
    if "@" in value.split("/")[2] or "?" in value:
        raise ValueError("may hold no password and no query. Put the token in the environment.")
    return value.rstrip("/")


class Market(Section):
    """The balancing service provider (BSP) that takes the offers."""

    url: Annotated[str, AfterValidator(_url)]
    """The root of its API."""
    token_env: str = "FLEXOPS_BSP_TOKEN"
    """The environment variable that holds the token."""
    connection: str | None = None
    """An Airflow connection whose password is the token, instead of `token_env`."""
    timeout_seconds: Positive = 20
    """How long to wait for each reply."""


class Schedule(Section):
    """When things happen, on the site's clock."""

    plan_at: Clock = time(9)
    """When planning starts, on the day before delivery."""
    gate: Clock = time(11)
    """When the BSP stops taking offers, on the day before delivery."""
    alert_minutes: Annotated[int, Field(ge=0, le=720)] = 30
    """How long before the gate an unfinished run raises an alert."""

    @model_validator(mode="after")
    def _plans_before_the_gate(self) -> Self:
        if self.plan_at >= self.gate:
            raise FieldError(
                f"is {self.gate:%H:%M}, but plan_at is {self.plan_at:%H:%M}. Plan earlier.", "gate"
            )
        return self
