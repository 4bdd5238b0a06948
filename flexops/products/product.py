"""What every product states, so that no planner, replay or bill need ask which one an order is for."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime
from typing import TYPE_CHECKING, Any

from flexops.core.direction import ByDirection, Direction
from flexops.core.fields import Quantity
from flexops.core.orders import Order, Orders
from flexops.core.time import Floats, Horizon
from flexops.products.books import DayAheadBook
from flexops.site.inputs import Inputs
from flexops.site.schema import Site

if TYPE_CHECKING:
    import polars as pl


@dataclass(frozen=True)
class RecordedPrices:
    """What the market did in each quarter-hour of a day."""

    quarters: Horizon
    capacity_price: ByDirection
    up_price: Floats
    down_price: Floats
    direction: Floats
    capacity_published: Mapping[Direction, datetime] = field(default_factory=dict)
    """For a capacity price that its source makes known at a set time. No award gives it away sooner."""

    def between(self, start: datetime, end: datetime) -> range:
        step = self.quarters.resolution
        return range((start - self.quarters.start) // step, (end - self.quarters.start) // step)


@dataclass(frozen=True)
class ClearingRules:
    """How one site's market is cleared."""

    curve_price: float | None
    """None where no curve is bought."""
    capacity_share: float
    bid_gate_minutes: int
    recorded: Callable[[date], RecordedPrices] | None
    """None for a site that sells no reserve."""


@dataclass(frozen=True)
class Product:
    id: str
    step: str
    table: str
    """The day-ahead step that makes its offers, and their table."""
    book: Callable[[Site, date, "pl.DataFrame", "pl.DataFrame"], DayAheadBook]
    """From the `baseline` table and that one."""
    clearing: Mapping[str, Callable[[Any, ClearingRules, datetime, datetime], Orders]]
    """For each kind of its books: what it has been ordered by a time, given the day-ahead gate."""
    is_scheduled: bool
    """Then the plan prepares for it from its award, on the day-ahead baseline, and not the tracker."""
    energy_terms: Callable[[Site, Inputs, Order], tuple[Floats | float, float]]
    """What an activation earns for each kWh that is delivered, and pays for each that is not."""
    is_sold: Callable[[Site], bool] = lambda _: True
    priced_by: Callable[[Site], Sequence[Quantity]] = lambda _: ()
    """The site's prices that those terms read."""
    withheld_fine: Callable[[Site], float] | None = None
    """If its awards are paid as capacity and oblige to bid: how many times its price not bidding costs."""

    @property
    def pays_capacity(self) -> bool:
        return self.withheld_fine is not None
