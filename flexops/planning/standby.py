"""Standing by: how far the community could move if it were called in any hour."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import datetime

import numpy as np
from numpy.typing import NDArray

from flexops.assets.asset import Firmness, Terms
from flexops.market.offers import Direction
from flexops.model.block import NEGLIGIBLE
from flexops.model.model import Model
from flexops.model.optimiser import Effort
from flexops.model.problem import Owner
from flexops.model.shadow import add_shadow
from flexops.planning.budget import Budget
from flexops.site.time import Floats, Horizon

SIGNS: dict[Direction, int] = {"up": -1, "down": 1}
"""The sign of the change in consumption."""

ByDirection = Mapping[Direction, Floats]


@dataclass(frozen=True)
class Hours:
    """A horizon's clock hours, in which reserve is sold."""

    starts: list[datetime]
    of_period: NDArray[np.intp]

    @classmethod
    def of(cls, horizon: Horizon) -> "Hours":
        starts = sorted(set(horizon.clock_hours))
        return cls(starts, np.array([starts.index(hour) for hour in horizon.clock_hours]))

    def __len__(self) -> int:
        return len(self.starts)

    def total(self, values: Floats) -> Floats:
        return np.bincount(self.of_period, values).astype(float)

    def largest(self, values: Floats) -> Floats:
        return np.array([values[self.of_period == hour].max() for hour in range(len(self))])


def net_if_called(
    model: Model, directions: Iterable[Direction], run_hours: int, budget: Budget
) -> dict[Direction, list[Terms]]:
    """The community's net power under runs of calls. Between a direction's, a run starts in every hour."""
    hours, floors = Hours.of(model.problem.horizon), _floors(model, budget)
    hour_begins = np.diff(hours.of_period, prepend=-1) > 0
    nets: dict[Direction, list[Terms]] = {}
    for direction in directions:
        for first in range(run_hours):
            rejoins = hour_begins & (hours.of_period % run_hours == first)
            nets.setdefault(direction, []).append(add_shadow(model, SIGNS[direction], rejoins, floors))
    return nets


def _floors(model: Model, budget: Budget) -> dict[Owner, Floats]:
    """The least that a car or a tank can hold and still meet the trips and draws that come later."""
    blocks = model.community.block.walk()
    needy = {kept.owner for block in blocks for kept in block.limits if kept.limit.firmness is Firmness.NEED}
    stores = {
        owner: model.program.linear(operation.stored_kwh)
        for owner, operation in model.community.operations.items()
        if owner in needy and operation.stored_kwh is not None
    }
    if not stores:
        return {}
    # Comfort that has a price would be given up to get lower, so the cost weighs in too.
    held = sum((stored.sum(1e-3) for stored in stores.values()), model.own_cost_eur)
    x = model.optimiser.minimise(held, Effort(budget.left, search_seconds=0, relative_gap=0.05)).x
    return {owner: stored(x) - NEGLIGIBLE for owner, stored in stores.items()}
