"""A bid period's energy bids: all the headroom that holds, at the prices of the tracker's merit order."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from flexops.core.direction import SIGNS, Direction
from flexops.core.time import Floats
from flexops.planning.reserve.firm import biddable
from flexops.planning.uncertainty import PremiumTier
from flexops.site.products import Reserve

Steps = list[tuple[float, float]]
"""Of (balancing price, total power), the first to be activated first."""
Supply = Sequence[tuple[float, float]]
"""A quarter-hour's merit order: (cost in EUR/kWh, power), the cheapest first."""

_MOST_STEPS = 6
_SAME_PRICE = 1e-4
_OUT_OF_REACH = 100.0


@dataclass(frozen=True)
class Biddable:
    """In one direction, by quarter-hour."""

    headroom_kw: Floats
    """The change from the baseline that holds under any pattern of activations."""
    planned_kw: Floats
    """The change that the plan makes without any."""
    taken_kw: Sequence[tuple[PremiumTier, Floats]]
    """The part of the headroom that it pays to deliver in each tier of premiums."""


def at_cost(
    direction: Direction,
    headroom: Biddable,
    supplies: Mapping[int, Supply],
    reference: Floats,
    reserve: Reserve,
) -> Steps:
    """`supplies` has the period's quarter-hours. Each kW asks its mean cost in them, over the reference."""
    quarters = list(supplies)
    most = float(biddable(headroom.headroom_kw[quarters].min(keepdims=True), reserve)[0])
    tops = {t: headroom.planned_kw[t] + np.cumsum([0, *(kw for _, kw in supplies[t])]) for t in quarters}
    edges = np.unique(biddable(np.concatenate([*tops.values(), [most]]).clip(max=most), reserve))
    edges = edges[edges > 0]
    if not len(edges):
        return []

    def marginal_cost(t: int) -> Floats:
        # What the plan does anyway costs nothing.
        costs = np.array([0, *(cost for cost, _ in supplies[t])])
        return np.asarray(costs[np.searchsorted(tops[t], edges - 1e-6).clip(max=len(costs) - 1)])

    costs = np.maximum.accumulate(np.mean([marginal_cost(t) for t in quarters], axis=0))
    base = float(reference[quarters].mean())
    return [(base - SIGNS[direction] * cost, kw) for cost, kw in _fewer(costs.tolist(), edges.tolist())]


def in_hindsight(
    direction: Direction, headroom: Biddable, quarters: Sequence[int], reference: Floats, reserve: Reserve
) -> Steps:
    """What the plan chose to deliver is bid just within the price to come, and the rest out of reach."""
    sign = SIGNS[direction]
    wanted = sorted(
        (float(tier.premium[t] - sign * reference[t]), float(kw[t]))
        for tier, kw in headroom.taken_kw
        for t in quarters
        if tier.chance[t]
    )
    most = float(headroom.headroom_kw[quarters].min())
    # A step that one quarter-hour reaches, every dearer one reaches too.
    steps = [
        (price - _SAME_PRICE, min(most, *(kw for _, kw in wanted[i:]))) for i, (price, _) in enumerate(wanted)
    ]
    powers = biddable(np.array([*(kw for _, kw in steps), most]), reserve).tolist()
    prices = [*(price for price, _ in steps), _OUT_OF_REACH]
    return [(-sign * price, kw) for price, kw in zip(prices, powers, strict=True) if kw > 0]


def _fewer(costs: list[float], totals: list[float]) -> Steps:
    """A step joins the dearer one after it, where that overprices the least power."""
    steps = list(zip(costs, totals, strict=True))
    while len(steps) > 1:
        rises, widths = np.diff([cost for cost, _ in steps]), np.diff([0, *(kw for _, kw in steps[:-1])])
        if len(steps) <= _MOST_STEPS and rises.min() > _SAME_PRICE:
            break
        del steps[int(np.argmin(rises * widths if rises.min() > _SAME_PRICE else rises))]
    return steps
