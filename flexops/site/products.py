"""The parts of the site file that say what is sold: bidding curves and reserve."""

from collections.abc import Callable
from datetime import timedelta
from typing import Annotated, Literal, NamedTuple, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from flexops.assets import ASSET_TYPES
from flexops.core import fields
from flexops.core.direction import Direction
from flexops.core.fields import Name, NonNegative, Positive, Price, Quantity, Role, Section, Share, TimeOfDay
from flexops.core.time import HOUR, MIDNIGHT, MINUTE, Floats

CONFIDENCE = 0.95
_ACTIVATED_BY = {
    "direction": ("direction",),
    "volume": ("up_volume", "down_volume"),
    "price": ("up_price", "down_price", "reference_price"),
}
_LEAST_PREMIUM = 0.00005
"""In EUR/kWh. Two tables of the same price may differ by their rounding."""


class MarketRules(NamedTuple):
    """All in which markets differ for a plan."""

    bid_period: timedelta = HOUR
    """The length of time that an energy bid is for."""
    has_gate_baseline: bool = False
    """Whether each period gets a new baseline by its bid gate, in place of the day-ahead one."""
    bids_only_awards: bool = True
    """Then energy is bid at cost and only for awarded capacity, which is offered at any price."""
    revokes_first: bool = False
    """Whether an offer must be revoked before another can be made."""
    orders_unbid: bool = False
    """Whether an order binds even where nothing was bid."""


PAPERS_MARKET = MarketRules()


def _bid_period(minutes: int) -> int:
    if minutes not in (15, 60):
        raise ValueError(f"is {minutes}, but it must be 15 or 60.")
    return minutes


class Window(Section):
    """A part of the day in which a change from the baseline is offered."""

    id: Name
    """Unique within the site."""
    start: TimeOfDay
    """Included."""
    end: TimeOfDay
    """Excluded; 24:00 at the latest."""
    direction: Annotated[Literal["up", "down"], fields.one_of("up", "down")]
    """`up` is less consumption or more generation; `down` is the reverse."""
    shape: Annotated[Literal["flat", "free"], fields.one_of("flat", "free")] = "flat"
    """`flat` offers at least the same power in every period; `free` offers the window's total."""

    @model_validator(mode="after")
    def _ends_on_its_day(self) -> Self:
        if self.end != MIDNIGHT and self.end <= self.start:
            raise fields.FieldError(
                f"is {self.end:%H:%M}, not after the start. Split a window at midnight.", "end"
            )
        return self

    @property
    def sign(self) -> int:
        """The sign of the change in consumption."""
        return 1 if self.direction == "down" else -1


class RequestedWindow(Window):
    """A buyer's request. Each step of its curve is the same share of what is asked in every period."""

    bounds_kw: tuple[tuple[int, float], ...]
    """Periods of the day, each with a signed bound. Of several for one period, the furthest counts."""
    are_limits: bool
    """Whether they are on net consumption itself, and not on its change from the baseline."""

    def asked_kw(self, baseline_kw: Floats) -> Floats:
        """The size of the change that meets the request, in each period of the day."""
        asked = np.zeros(len(baseline_kw))
        for period, kw in self.bounds_kw:
            asked[period] = max(asked[period], self.sign * (kw - self.are_limits * baseline_kw[period]))
        return asked


class Flexibility(Section):
    """The bidding curves to offer."""

    max_price: Annotated[Price, Field(gt=0)] = 0.3
    """The highest price on a curve, in EUR/kWh."""
    tolerance_kw: NonNegative | None = None
    """How far the community may leave its baseline outside the window; freely if left out."""
    windows: tuple[Window, ...] = ()
    """One curve is offered for each."""
    shortfall_price: Price | None = None
    """Charged for each kWh of an activated step that is not delivered; the step's own price if left out."""
    movable: tuple[Annotated[str, fields.one_of(*fields.type_names(ASSET_TYPES))], ...] | None = None
    """The asset types that may leave their baseline, such as `[battery, pv]`; all if left out."""
    no_member_pays_more: bool = False
    """Offer only schedules that leave every member no worse off. The curve is then found on a price grid."""
    price_step: Positive = 0.01
    """The spacing of that grid, in EUR/kWh."""
    max_error: Share | None = None
    """The most that a curve may fall short of the best one, as a share of the baseline's cost plus the
    income at `max_price`. If left out: 0.005 above 100 members, or else 0.001 above 1,000 assets times
    periods. A smaller site is exact, unless its curve takes longer than `solver.search_seconds`."""
    confidence: Annotated[Share, Field(ge=0.5, lt=1)] = CONFIDENCE
    """The share of past forecast errors under which a curve's steps must still hold."""


class Expected(Section):
    """The stochastic offer of Firoozi, Khajeh and Laaksonen (2020)."""

    soc_min: Share = 0
    """The bottom of the range of each battery that is offered, if above its own."""
    soc_max: Share = 1
    """The top of that range, if below its own."""
    load_error: Share = 0.02
    """The standard deviation of the load's forecast error, as a share of the load."""
    scenarios: Annotated[int, Field(ge=1, le=100_000)] = 1000
    """How many forecast errors are drawn."""
    seed: Annotated[int, Field(ge=0)] = 0
    """Makes the draws repeatable."""

    @model_validator(mode="after")
    def _is_a_range(self) -> Self:
        if self.soc_min >= self.soc_max:
            raise fields.FieldError(f"is {self.soc_min:g}, not below soc_max of {self.soc_max:g}.", "soc_min")
        return self


class Reserve(Section):
    """Manual frequency restoration reserve (mFRR)."""

    capacity_price: Annotated[Quantity | None, Role.CAPACITY_PRICE] = None
    """Paid for each kW held for an hour, in a direction that has no price of its own."""
    up_capacity_price: Annotated[Quantity | None, Role.CAPACITY_PRICE] = None
    """Paid for each kW held upward for an hour; `capacity_price` if left out."""
    down_capacity_price: Annotated[Quantity | None, Role.CAPACITY_PRICE] = None
    """Paid for each kW held downward for an hour; `capacity_price` if left out."""
    period_minutes: Annotated[int, AfterValidator(_bid_period)] = 60
    """The length of the period that an energy bid is for: 60, or 15 as is the Nordic default."""
    baseline: Annotated[Literal["day_ahead", "gate"], fields.one_of("day_ahead", "gate")] = "day_ahead"
    """What delivery is measured from. `day_ahead` is the baseline sent with the day's offers; with `gate`,
    each period gets a new one by its bid gate. That is the Nordic default."""
    reference_price: Annotated[Quantity, Role.REFERENCE_PRICE]
    """The day-ahead price; delivered energy earns its premium over this."""
    up_price: Annotated[Quantity, Role.BALANCING_PRICE]
    """The price of upward balancing energy."""
    down_price: Annotated[Quantity, Role.BALANCING_PRICE]
    """The price of downward balancing energy."""
    activated_by: Annotated[Literal["direction", "volume", "price"], fields.one_of(*_ACTIVATED_BY)] = (
        "direction"
    )
    """What shows that a side was activated in the past: `direction`, its own `volume`, or its own `price`,
    where that lies beyond `reference_price`."""
    direction: Annotated[Quantity | None, Role.DIRECTION] = None
    """What the system needed: 1 up, -1 down, 0 nothing. Required with `activated_by: direction`."""
    up_volume: Annotated[Quantity | None, Role.ACTIVATED_VOLUME] = None
    """What was activated upward in the site's zone, in any unit. Required with `activated_by: volume`."""
    down_volume: Annotated[Quantity | None, Role.ACTIVATED_VOLUME] = None
    """The same downward, in that unit and with either sign."""
    imbalance_price: Annotated[Quantity | None, Role.BALANCING_PRICE] = None
    """Any deviation from the baseline that is not delivery is settled at this less `reference_price`. No
    imbalance is settled if left out."""
    shortfall_price: Price
    """Charged for each kWh activated and not delivered."""
    withheld_penalty: NonNegative = 1
    """Awarded capacity that is not bid goes unpaid, and is fined this many times its price."""
    method: Annotated[Literal["firm", "expected"], fields.one_of("firm", "expected")] = "firm"
    """`firm` offers what will hold; `expected` offers the mean surplus and charging, as its paper does."""
    confidence: Annotated[Share, Field(ge=0.5, lt=1)] = CONFIDENCE
    """The share of past forecast errors under which an offer, a bid or a delivery must still hold."""
    run_hours: Annotated[int, Field(ge=1, le=8)] = 1
    """For how many hours in a row a firm offer can be activated, starting in any hour. Two are
    always allowed for, since an hour is bid before the activations of the hour before it are known."""
    min_kw: NonNegative = 1
    """The smallest offer or bid."""
    step_kw: Annotated[float, Field(ge=0.001)] = 0.1
    """Offers and bids are rounded down to a multiple of this."""
    expected: Expected = Expected()
    """The settings of `method: expected`."""

    @model_validator(mode="after")
    def _prices_both_directions(self) -> Self:
        up, down = self.up_capacity_price, self.down_capacity_price
        if self.capacity_price is None and (up is None or down is None):
            lacking = "" if up is None and down is None else "up_" if up is None else "down_"
            mend = "Give capacity_price, or both up_capacity_price and down_capacity_price."
            raise fields.FieldError(f"is missing. {mend}", f"{lacking}capacity_price")
        return self

    @model_validator(mode="after")
    def _has_what_it_is_activated_by(self) -> Self:
        for rule in ("volume", "direction"):
            for name in _ACTIVATED_BY[rule]:
                if (getattr(self, name) is None) == (rule == self.activated_by):
                    cause = (
                        "is missing. Give it, or choose another activated_by."
                        if rule == self.activated_by
                        else f"counts only with activated_by: {rule}. Set that, or remove it."
                    )
                    raise fields.FieldError(cause, name)
        return self

    @property
    def activation_signals(self) -> tuple[Quantity, ...]:
        """What `activated_side` reads."""
        return tuple(getattr(self, name) for name in _ACTIVATED_BY[self.activated_by])

    def activated_side(self, values: Callable[[Quantity], Floats]) -> Floats:
        """1 up, -1 down, 0 neither, and NaN where a signal is. Of two sides at once, the greater counts."""
        signals = [values(signal) for signal in self.activation_signals]
        if self.activated_by == "direction":
            return signals[0]
        if self.activated_by == "volume":
            up, down = np.abs(signals)
        else:
            premiums = np.array([signals[0] - signals[2], signals[2] - signals[1]])
            up, down = np.where(premiums < _LEAST_PREMIUM, 0, premiums)
        return np.asarray(np.sign(up - down))

    def capacity_price_of(self, direction: Direction) -> Quantity:
        own = self.up_capacity_price if direction == "up" else self.down_capacity_price
        price = self.capacity_price if own is None else own
        assert price is not None
        return price

    @property
    def rules(self) -> MarketRules:
        rules = MarketRules(self.period_minutes * MINUTE, self.baseline == "gate")
        return rules if rules == PAPERS_MARKET else rules._replace(bids_only_awards=False)


class SandboxSettings(Section):
    """How the sandbox, a backfill and a backtest simulate the market."""

    curve_price: Price | None = None
    """The price at which curves clear, in EUR/kWh. If left out, a replay sells none, and the
    sandbox pays half of `max_price`."""
    capacity_share: Share = 1
    """The share that is awarded of each offer whose least price is reached."""
