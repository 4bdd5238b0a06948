"""What a site bids, and what the BSP sends back: awards, which bind it to be ready, and activations."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Annotated, Literal, Self

from pydantic import ConfigDict, Field, model_validator

from flexops.core.direction import ByDirection, Direction
from flexops.core.time import Floats, Horizon
from flexops.core.wire import Instant, Label, Wire

ACTIVATION_NOTICE = timedelta(minutes=7.5)
"""How long before its quarter-hour the activation of an energy bid is known."""


@dataclass(frozen=True)
class PeriodBids:
    """One bid period, as it was planned."""

    start: datetime
    baseline_kw: float | None
    """None keeps the day-ahead baseline."""
    steps: Mapping[Direction, Sequence[tuple[float, float]]]
    """Each is a balancing price and a total power in kW."""


@dataclass(frozen=True)
class Standing:
    """What the market holds, in each quarter-hour of a horizon."""

    day_ahead_kw: Floats
    """The baseline that was sent with the day's offers; NaN if none was."""
    baseline_kw: Floats
    """What delivery is measured from: the period's own baseline, or else the day-ahead one, or else NaN."""
    bid_kw: ByDirection
    """The most that is bid; 0 if nothing is."""


class Order(Wire):
    """A change from the baseline, between two instants."""

    model_config = ConfigDict(extra="ignore")

    product: Literal["curves", "reserve"]
    """Which offer it answers."""
    window: Label | None = None
    """The curve's window; absent for reserve."""
    direction: Literal["up", "down"]
    """`up` is less consumption or more generation; `down` is the reverse."""
    shape: Literal["flat", "free"] = "flat"
    """`flat` asks for the same power in every period; `free` only for the total."""
    start: Instant
    """Included, on a quarter-hour."""
    end: Instant
    """Excluded, on a quarter-hour."""
    energy_kwh: Annotated[float, Field(gt=0)]
    """The total: for a flat order, its power times its hours."""
    price_eur_per_kwh: float
    """A curve's clearing price. For reserve, an award's price per kW and hour, or an activation's
    balancing price."""

    @model_validator(mode="after")
    def _can_be_delivered(self) -> Self:
        if self.end <= self.start:
            raise ValueError("end must be after start")
        if any(at.minute % 15 or at.second or at.microsecond for at in (self.start, self.end)):
            raise ValueError("start and end must be on quarter-hours")
        if (self.window is None) == (self.product == "curves"):
            raise ValueError("window must be on every order for curves, and on none for reserve")
        if self.product == "reserve" and self.shape != "flat":
            raise ValueError("an order for reserve must be flat")
        return self

    def lies_in(self, day: Horizon) -> bool:
        return day.start <= self.start and self.end <= day.end

    @property
    def sign(self) -> int:
        """The sign of the change in consumption."""
        return 1 if self.direction == "down" else -1

    @property
    def power_kw(self) -> float:
        return self.energy_kwh * 3600 / (self.end - self.start).total_seconds()


class Orders(Wire):
    """All that the BSP has ordered of a site for one day, so far."""

    model_config = ConfigDict(extra="ignore")

    awards: tuple[Order, ...] = ()
    activations: tuple[Order, ...] = ()
