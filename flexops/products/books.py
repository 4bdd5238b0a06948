"""The documents that go to the BSP. The same checks bind us when writing and the sandbox when reading."""

from collections.abc import Sequence
from datetime import date, datetime
from itertools import pairwise
from typing import Annotated, Literal, Self
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import AfterValidator, Field, model_validator

from flexops.core.direction import Direction
from flexops.core.fields import LARGEST, MOST_KW
from flexops.core.time import HOUR, QUARTER, Horizon
from flexops.core.wire import Instant, Label, Many, Wire, json_digest


def _zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError("must be a time zone, such as Europe/Lisbon") from None
    return name


# A book's key is a digest of its JSON, so a field that books once lacked is left out until it is used.
_IF_SET = Field(exclude_if=lambda value: value in (None, ()))

Day = Annotated[date, Field(ge=date(1970, 1, 1), le=date(9000, 1, 1))]
_NetKw = Annotated[float, Field(ge=-MOST_KW, le=MOST_KW)]
_Price = Annotated[float, Field(ge=-LARGEST, le=LARGEST)]


class Step(Wire):
    """One point of a curve. Its quantities are totals, not additions to the step before."""

    price_eur_per_kwh: Annotated[float, Field(ge=0, le=LARGEST)]
    """The lowest price at which this step is offered."""
    energy_kwh: Annotated[float, Field(gt=0, le=LARGEST)]
    """The change from the baseline over the whole window."""
    power_kw: Annotated[float, Field(gt=0, le=MOST_KW)] | None = None
    """The change held in every period; given for flat offers only."""


class CurveOffer(Wire):
    """The bidding curve of one window. The BSP may accept at most one of its steps."""

    window: Label
    """Unique within the book."""
    direction: Literal["up", "down"]
    """`up` is less consumption or more generation; `down` is the reverse."""
    shape: Literal["flat", "free"]
    """`flat` holds a power in every period; `free` binds only the window's total."""
    start: Instant
    """Included."""
    end: Instant
    """Excluded."""
    steps: Annotated[Many[Step], Field(min_length=1)]
    """Price and energy both rise from each step to the next."""
    exclusive_group: Label | None = None
    """The BSP may accept at most one of the offers that name the same group."""

    @model_validator(mode="after")
    def _is_a_curve(self) -> Self:
        if self.end <= self.start:
            raise ValueError("end must be after start")
        if any((step.power_kw is None) == (self.shape == "flat") for step in self.steps):
            raise ValueError("power_kw must be on every step of a flat offer, and on none of a free one")
        hours = (self.end - self.start).total_seconds() / 3600
        if any(s.power_kw and abs(s.power_kw * hours - s.energy_kwh) > 0.001 * hours for s in self.steps):
            raise ValueError("energy_kwh must be power_kw times the window's hours")
        for number, (low, high) in enumerate(pairwise(self.steps), start=2):
            if high.price_eur_per_kwh <= low.price_eur_per_kwh:
                raise ValueError(f"step {number} must have a higher price than the step before")
            if high.energy_kwh <= low.energy_kwh:
                raise ValueError(f"step {number} must have more energy than the step before")
        return self


class Book(Wire):
    """All that a site offers of one product for one day or hour. A new revision replaces it whole."""

    product: str
    """Which kind of book this is."""
    site: Label
    """The site's name."""
    day: Day
    """The delivery day, on the site's clock."""
    timezone: Annotated[str, AfterValidator(_zone)]
    """The site's IANA time zone."""

    @property
    def is_empty(self) -> bool:
        """Whether it offers nothing, and so only withdraws the revision before it."""
        raise NotImplementedError

    @property
    def own_hour(self) -> datetime | None:
        """Its hour, if its product has a book for each."""
        return None

    @property
    def digest(self) -> str:
        return json_digest(self.model_dump(mode="json"))

    def horizon(self, step_minutes: int) -> Horizon:
        return Horizon.of_day(self.day, ZoneInfo(self.timezone), step_minutes)


class DayAheadBook(Book):
    """A book for a whole day, with the baseline that its offers are measured from."""

    step_minutes: Literal[15, 30, 60]
    """The length of a period."""
    baseline_kw: Many[_NetKw]
    """Net consumption in each period of the local day, which has 23, 24 or 25 hours."""
    offers: Many[Wire]

    @property
    def is_empty(self) -> bool:
        return not self.offers

    def withdrawn(self) -> Self:
        return self.model_copy(update={"offers": ()})

    @property
    def most_kwh(self) -> float:
        """The most that could be bought of it."""
        raise NotImplementedError

    @model_validator(mode="after")
    def _covers_its_day(self) -> Self:
        if len(self.baseline_kw) != (periods := len(self.horizon(self.step_minutes))):
            raise ValueError(
                f"baseline_kw has {len(self.baseline_kw)} values, but the day has {periods} periods"
            )
        return self


class CurveBook(DayAheadBook):
    """A day's bidding curves, and the baseline that they are measured from."""

    product: Literal["curves"] = "curves"
    offers: Many[CurveOffer]
    """A window that is left out is withdrawn."""

    @property
    def most_kwh(self) -> float:
        tops = sorted(self.offers, key=lambda offer: offer.steps[-1].energy_kwh)
        return sum({one.exclusive_group or one: one.steps[-1].energy_kwh for one in tops}.values())

    @model_validator(mode="after")
    def _fits_its_day(self) -> Self:
        day = self.horizon(self.step_minutes)
        edges = {*day.starts, day.end}
        seen: set[str] = set()
        for offer in self.offers:
            if offer.window in seen:
                raise ValueError(f"window {offer.window} is offered twice")
            if not {offer.start, offer.end} <= edges:
                raise ValueError(f"window {offer.window} must start and end between periods of {self.day}")
            seen.add(offer.window)
        return self


class ReserveOffer(Wire):
    """The capacity that is held ready for one hour."""

    start: Instant
    """The start of the hour."""
    up_kw: Annotated[float, Field(ge=0, le=MOST_KW)]
    """Less consumption than the baseline."""
    down_kw: Annotated[float, Field(ge=0, le=MOST_KW)]
    """More consumption than the baseline."""
    up_min_price_eur_per_kwh: Annotated[_Price | None, _IF_SET] = None
    """The least capacity price, per kW and hour, at which `up_kw` may be awarded; any if left out."""
    down_min_price_eur_per_kwh: Annotated[_Price | None, _IF_SET] = None
    """The same for `down_kw`."""

    def terms(self, direction: Direction) -> tuple[float, float | None]:
        """The power, and its least price."""
        if direction == "up":
            return self.up_kw, self.up_min_price_eur_per_kwh
        return self.down_kw, self.down_min_price_eur_per_kwh


class ReserveBook(DayAheadBook):
    """A day's reserve capacity, and the day-ahead baseline."""

    product: Literal["reserve"] = "reserve"
    offers: Many[ReserveOffer]
    """An hour that is left out is withdrawn. Hours of 0 kW still make the baseline binding."""

    @property
    def most_kwh(self) -> float:
        return sum(offer.up_kw + offer.down_kw for offer in self.offers)

    @model_validator(mode="after")
    def _fits_its_day(self) -> Self:
        starts = {offer.start for offer in self.offers}
        if len(starts) < len(self.offers):
            raise ValueError("an hour is offered twice")
        if not starts <= set(self.horizon(60).starts):
            raise ValueError(f"every offer must start on an hour of {self.day}")
        return self


class Bid(Wire):
    """One step of a period's balancing energy. Its power is a total, not an addition to the step before."""

    price_eur_per_kwh: _Price
    """The balancing price at or above which an up step may be activated; at or below, for a down step."""
    power_kw: Annotated[float, Field(gt=0, le=MOST_KW)]
    """The change from the baseline."""


def _require_ladders(up: Sequence[Bid], down: Sequence[Bid]) -> None:
    for name, bids, sign, way in (("up", up, 1, "higher"), ("down", down, -1, "lower")):
        for number, (low, high) in enumerate(pairwise(bids), start=2):
            if sign * high.price_eur_per_kwh <= sign * low.price_eur_per_kwh:
                raise ValueError(f"{name} step {number} must have a {way} price than the step before")
            if high.power_kw <= low.power_kw:
                raise ValueError(f"{name} step {number} must have more power than the step before")


class BidPeriod(Wire):
    """The baseline and the energy bids of a quarter-hour or an hour. It has a gate of its own."""

    start: Instant
    """Included."""
    end: Instant
    """Excluded: 15 or 60 minutes later."""
    baseline_kw: Annotated[_NetKw | None, _IF_SET] = None
    """Net consumption unless activated. It replaces the day-ahead baseline, unless a curve is awarded in the
    period."""
    up: Many[Bid] = ()
    """Power and price both rise from each step to the next."""
    down: Many[Bid] = ()
    """Power rises and price falls from each step to the next."""

    @property
    def is_empty(self) -> bool:
        return self.baseline_kw is None and not self.up and not self.down

    def ladder(self, direction: Direction) -> tuple[Bid, ...]:
        return self.up if direction == "up" else self.down

    @model_validator(mode="after")
    def _is_a_period_of_ladders(self) -> Self:
        if self.end - self.start not in (QUARTER, HOUR):
            raise ValueError("end must be 15 or 60 minutes after start")
        _require_ladders(self.up, self.down)
        return self


class EnergyBook(Book):
    """The energy bids of one hour, which has its own revisions. It gives `periods`, or else `up` and `down`
    for the whole hour against the day-ahead baseline."""

    product: Literal["energy"] = "energy"
    hour: Instant
    """The start of the delivery hour."""
    up: Many[Bid] = ()
    """Power and price both rise from each step to the next."""
    down: Many[Bid] = ()
    """Power rises and price falls from each step to the next."""
    periods: Annotated[Many[BidPeriod], _IF_SET] = ()
    """In order, within the hour. One that is left out is withdrawn, so a revision repeats those whose gate
    has closed."""

    @property
    def bid_periods(self) -> tuple[BidPeriod, ...]:
        """The periods that say something, in whichever form the book gives them."""
        if self.up or self.down:
            return (BidPeriod(start=self.hour, end=self.hour + HOUR, up=self.up, down=self.down),)
        return tuple(period for period in self.periods if not period.is_empty)

    @property
    def is_empty(self) -> bool:
        return not self.bid_periods

    @property
    def own_hour(self) -> datetime:
        return self.hour

    @model_validator(mode="after")
    def _is_an_hour_of_ladders(self) -> Self:
        day = self.horizon(60)
        if not day.start <= self.hour < day.end or (self.hour - day.start) % HOUR:
            raise ValueError(f"hour must be the start of an hour of {self.day}")
        _require_ladders(self.up, self.down)
        if self.periods and (self.up or self.down):
            raise ValueError("a book with periods must give up and down in them")
        free = self.hour
        for number, period in enumerate(self.periods, start=1):
            if period.start < free or period.end > self.hour + HOUR or (period.start - self.hour) % QUARTER:
                raise ValueError(
                    f"period {number} must start on a quarter-hour, after the one before, and lie in the hour"
                )
            free = period.end
        return self


AnyBook = Annotated[CurveBook | ReserveBook | EnergyBook, Field(discriminator="product")]
"""Every kind of book, as it is read from the wire or from disk. A new product joins this union."""
