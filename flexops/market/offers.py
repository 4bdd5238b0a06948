"""The documents that go to the BSP. The same checks bind us when writing and the sandbox when reading."""

from datetime import UTC, date, datetime
from itertools import pairwise
from typing import Annotated, Literal, Self
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import AfterValidator, AwareDatetime, BaseModel, ConfigDict, Field, model_validator

from flexops.site.time import Horizon


def _zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError("must be a time zone, such as Europe/Lisbon") from None
    return name


def _utc(at: datetime) -> datetime:
    try:
        return at.astimezone(UTC)
    except OverflowError:
        raise ValueError("is out of range") from None


Instant = Annotated[AwareDatetime, AfterValidator(_utc)]
Label = Annotated[str, Field(min_length=1, max_length=200)]


class Wire(BaseModel):
    """A value that travels: frozen, finite, and closed to fields that it does not know."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True)


class Step(Wire):
    """One point of a curve. Its quantities are totals, not additions to the step before."""

    price_eur_per_kwh: Annotated[float, Field(ge=0)]
    """The lowest price at which this step is offered."""
    energy_kwh: Annotated[float, Field(gt=0)]
    """The change from the baseline over the whole window."""
    power_kw: Annotated[float, Field(gt=0)] | None = None
    """The change held in every period; given for flat offers only."""


class CurveOffer(Wire):
    """The bidding curve of one window. The BSP may accept at most one of its steps."""

    window: Label
    """Unique within the book."""
    direction: Literal["up", "down"]
    """`up` is less consumption or more generation; `down` is the reverse."""
    shape: Literal["flat", "free"]
    """`flat` holds a power in every period; `free` promises only the window's total."""
    start: Instant
    """Included."""
    end: Instant
    """Excluded."""
    steps: Annotated[tuple[Step, ...], Field(min_length=1)]
    """Price and energy both rise from each step to the next."""
    exclusive_group: Label | None = None
    """The BSP may accept at most one of the offers that name the same group."""

    @model_validator(mode="after")
    def _is_a_curve(self) -> Self:
        if self.end <= self.start:
            raise ValueError("end must be after start")
        if any((step.power_kw is None) == (self.shape == "flat") for step in self.steps):
            raise ValueError("power_kw must be on every step of a flat offer, and on none of a free one")
        for number, (low, high) in enumerate(pairwise(self.steps), start=2):
            if high.price_eur_per_kwh <= low.price_eur_per_kwh:
                raise ValueError(f"step {number} must have a higher price than the step before")
            if high.energy_kwh <= low.energy_kwh:
                raise ValueError(f"step {number} must have more energy than the step before")
        return self


class Book(Wire):
    """All that a site offers of one product for one day. A new revision replaces it whole."""

    product: str
    """Which kind of book this is."""
    site: Label
    """The site's name."""
    day: Annotated[date, Field(ge=date(1970, 1, 1), le=date(9000, 1, 1))]
    """The delivery day, on the site's clock."""
    timezone: Annotated[str, AfterValidator(_zone)]
    """The site's IANA time zone."""

    @property
    def is_empty(self) -> bool:
        """Whether it offers nothing, and so only withdraws the revision before it."""
        raise NotImplementedError


class CurveBook(Book):
    """A day's bidding curves, and the baseline that they are measured from."""

    product: Literal["curves"] = "curves"
    step_minutes: Literal[15, 30, 60]
    """The length of a period."""
    baseline_kw: tuple[float, ...]
    """Net consumption in each period of the local day, which has 23, 24 or 25 hours."""
    offers: tuple[CurveOffer, ...]
    """A window that is left out is withdrawn."""

    @property
    def is_empty(self) -> bool:
        return not self.offers

    @model_validator(mode="after")
    def _fits_its_day(self) -> Self:
        day = Horizon.of_day(self.day, ZoneInfo(self.timezone), self.step_minutes)
        if len(self.baseline_kw) != len(day):
            raise ValueError(
                f"baseline_kw has {len(self.baseline_kw)} values, but the day has {len(day)} periods"
            )
        edges = {*day.starts, day.end}
        seen: set[str] = set()
        for offer in self.offers:
            if offer.window in seen:
                raise ValueError(f"window {offer.window} is offered twice")
            if not {offer.start, offer.end} <= edges:
                raise ValueError(f"window {offer.window} must start and end between periods of {self.day}")
            seen.add(offer.window)
        return self


AnyBook = CurveBook
"""Every kind of book, as it is read from the wire or from disk. A new product joins this union."""
