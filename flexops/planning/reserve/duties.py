"""The headroom that must be kept in each period, that which may be sold, and what lacking either costs."""

from dataclasses import dataclass, fields

import numpy as np

from flexops.core.direction import SIGNS, Direction
from flexops.core.time import Floats
from flexops.model.problem import Problem
from flexops.planning.commitments import Commitments
from flexops.planning.delivery import is_held
from flexops.planning.uncertainty import Uncertainty
from flexops.products import PRODUCTS
from flexops.site.products import Reserve

# The share of a margin that a forecast error uses up, on average.
_MARGIN_NEEDED = 0.25
# Both are in EUR for each kW and hour. An award obliges even where its fine is next to nothing.
_OBLIGATION_PRICE = 0.1
_STEADINESS_PRICE = 0.01


@dataclass(frozen=True)
class Duty:
    """In one direction. Prices are in EUR for each kW and hour."""

    most_kw: Floats
    """That may be bid."""
    owed_kw: Floats
    """That is bid, or else awarded."""
    withheld_price: Floats
    margin_kw: Floats
    margin_price: Floats
    """Zero where no margin is needed."""

    def aggregated(self, problem: Problem) -> "Duty":
        return Duty(*(problem.inputs.means(getattr(self, field.name)) for field in fields(self)))


def duty(
    problem: Problem, commitments: Commitments, uncertainty: Uncertainty, direction: Direction, price: float
) -> Duty:
    """By period of the horizon. `price` is the penalty for failing a bid that stands."""
    site, nothing = problem.site, np.zeros(len(problem.horizon))
    margin_kw = uncertainty.margin_kw.get(direction, nothing)
    margin_price = np.where(
        is_held(site, commitments) & site.rules.has_gate_baseline, _STEADINESS_PRICE, nothing
    )
    for order in (order for order in commitments.activations if order.direction == direction):
        stated = site.flexibility.shortfall_price
        fine = order.price_eur_per_kwh if stated is None else stated
        at_stake = order.price_eur_per_kwh + fine if PRODUCTS[order.product].is_scheduled else price
        margin_price = np.maximum(margin_price, _MARGIN_NEEDED * at_stake * commitments.during(order))
    if site.reserve is None or (bidding := commitments.bidding) is None:
        return Duty(nothing, nothing, nothing, margin_kw, margin_price)

    reserve, awarded = site.reserve, commitments.awarded_kw[direction]
    closed, standing = commitments.before(bidding.closed_until), bidding.standing_kw[direction]
    sellable = ~commitments.before(bidding.known_until) & (commitments.may_stack[direction] | closed)
    if not site.rules.has_gate_baseline:
        sellable &= np.isfinite(commitments.baseline_kw)
    if not reserve.rules.bids_only_awards:
        # Bids are rounded down to the step, and a bidding group a watt short of its award lacks a megawatt.
        awarded = np.ceil((awarded / reserve.step_kw).round(4)) * reserve.step_kw
    most = np.where(closed, standing, awarded if reserve.rules.bids_only_awards else np.inf)
    owed = np.where(closed, standing, awarded) * sellable
    award_price = price_of_withholding(reserve, commitments.capacity_price[direction])
    withheld_price = np.where(closed, price, award_price) * (owed > 0)
    return Duty(np.where(sellable, most, 0), owed, withheld_price, margin_kw, margin_price)


def price_of_withholding(reserve: Reserve, capacity_price: Floats) -> Floats:
    """The most that an hourly plan pays to keep the headroom for an award."""
    obligation = reserve.shortfall_price if reserve.rules.bids_only_awards else _OBLIGATION_PRICE
    return np.asarray((1 + reserve.withheld_penalty) * capacity_price.clip(min=0) + obligation)


def duties(
    problem: Problem, commitments: Commitments, uncertainty: Uncertainty, price: float
) -> dict[Direction, Duty]:
    return {d: duty(problem, commitments, uncertainty, d, price).aggregated(problem) for d in SIGNS}
