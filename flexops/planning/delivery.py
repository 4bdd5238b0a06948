"""What the plan itself must do: deliver what was ordered, and hold the baseline where that is asked.

Every commitment is soft, so there is always a schedule. Their prices put them in order: delivery, a curve's
tolerance, the storage's end targets and the baseline all come before cost.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from flexops.core.direction import SIGNS
from flexops.core.time import HOUR, Floats
from flexops.model.community import cap_kw
from flexops.model.headroom import Targets
from flexops.model.model import Model
from flexops.model.problem import Problem
from flexops.planning.commitments import Commitments
from flexops.planning.uncertainty import Uncertainty
from flexops.site.schema import Site
from flexops.solver.linear import Linear

# As multiples of the penalty price.
_DELIVERY, _TOLERANCE, END_TARGET = 100, 3, 2


@dataclass(frozen=True)
class DeliveryTerms:
    shortfall_kw: Linear
    """What was activated and is not delivered."""
    missed_eur: Linear
    """The price of every commitment that is missed."""
    beyond_tolerance_eur: Linear | None = None
    """The part of that which is for a curve's tolerance, where one binds."""


def penalty_price(problem: Problem, commitments: Commitments) -> float:
    """A price for each kWh that no ordinary saving reaches."""
    site = problem.site
    tariffs = {site.tariff_of(member).buy for member in site.members}
    dearest = max(np.abs(problem.inputs.values(price or 0)).max() for price in tariffs)
    capacity = max(price.max() for price in commitments.capacity_price.values())
    fine = (
        site.reserve.shortfall_price + (1 + site.reserve.withheld_penalty) * capacity if site.reserve else 0
    )
    return float(max(0.5, fine, 4 * dearest))


def is_held(site: Site, commitments: Commitments) -> NDArray[np.bool_]:
    """The periods in which the meter should show its baseline and orders, and no more."""
    settled = site.rules.has_gate_baseline or (
        site.reserve is not None and site.reserve.imbalance_price is not None
    )
    return np.asarray(((commitments.reserve_activated_kw != 0) | settled) & ~commitments.in_total)


def is_fixed(site: Site, commitments: Commitments) -> NDArray[np.bool_]:
    """The periods whose baseline can no longer change."""
    fixed = np.isfinite(commitments.baseline_kw)
    if site.rules.has_gate_baseline and commitments.bidding:
        fixed &= commitments.before(commitments.bidding.closed_until) | commitments.in_window
    return fixed


def deliver(model: Model, commitments: Commitments, uncertainty: Uncertainty, price: float) -> DeliveryTerms:
    problem, program = model.problem, model.program
    site, means, hours = problem.site, problem.inputs.means, problem.periods.hours

    def short_of(given: Linear, asked: Floats | float, when: NDArray[np.bool_]) -> Linear:
        short = program.variables(0, np.where(when, np.inf, 0))
        if when.any():
            program.require((given + short - asked)[when], lower=0)
        return short

    def beyond(change: Linear, allowed: float, when: NDArray[np.bool_]) -> Linear:
        return short_of(change, -allowed, when) + short_of(-1.0 * change, -allowed, when)

    change = model.net_kw - means(np.nan_to_num(commitments.baseline_kw))
    activated = means(commitments.activated_kw)
    undelivered = short_of(np.sign(activated) * change, np.abs(activated), activated != 0)
    for order in (order for order in commitments.curves if order.shape == "free"):
        if (inside := hours * means(commitments.during(order))).any():
            owed_kwh = order.energy_kwh - commitments.delivered_kwh.get(order, 0)
            short_kwh = short_of(change.sum(order.sign * inside), owed_kwh, np.array([True]))
            undelivered += (
                np.where(inside > 0, 1 / inside.sum(), 0) * short_kwh[np.zeros(len(hours), np.intp)]
            )
    missed = _DELIVERY * price * undelivered
    for direction, limit_kw in commitments.limits_kw.items():
        limit = SIGNS[direction] * means(limit_kw)
        over = short_of(SIGNS[direction] * model.net_kw, np.nan_to_num(limit), np.isfinite(limit))
        missed += _DELIVERY * price * over

    # Against the day-ahead baseline a site must stray to recover from activations, at the imbalance's risk.
    strict = site.rules.has_gate_baseline | (commitments.activated_kw != 0)
    held = is_held(site, commitments) & is_fixed(site, commitments)
    straying_price = means(held * np.where(strict, price, uncertainty.imbalance_price))
    missed += straying_price * beyond(change - activated, 0, straying_price > 0)
    if site.rules.has_gate_baseline:
        follows = same_bid_period(problem) & (means(is_fixed(site, commitments)) == 0)
        missed += price * beyond(model.net_kw - model.net_kw[np.arange(len(hours)) - 1], 0, follows)

    if (around := _tolerated_around_kw(site, commitments)) is None:
        return DeliveryTerms(undelivered, missed.sum(hours))
    distance, tolerance = model.net_kw - np.nan_to_num(means(around)), site.flexibility.tolerance_kw or 0
    breach = _TOLERANCE * price * beyond(distance, tolerance, np.isfinite(means(around)))
    return DeliveryTerms(undelivered, (missed + breach).sum(hours), breach.sum(hours))


def same_bid_period(problem: Problem) -> NDArray[np.bool_]:
    """Whether each period is bid together with the one before it."""
    hours, site = problem.periods.clock_hours, problem.site
    hourly = site.reserve is not None and site.rules.bid_period == HOUR
    return np.array([hourly and t > 0 and hours[t] == hours[t - 1] for t in range(len(hours))])


def targets(problem: Problem, commitments: Commitments, net_kw: Floats) -> Targets:
    """What the tracker holds, given the planned power in each period of the horizon."""
    site, activated = problem.site, commitments.activated_kw
    floor, ceiling = np.full((2, len(net_kw)), np.nan)
    if (around := _tolerated_around_kw(site, commitments)) is not None:
        tolerance = site.flexibility.tolerance_kw or 0
        floor, ceiling = np.minimum(around - tolerance, net_kw), np.maximum(around + tolerance, net_kw)

    # An order is chased even if the forecast says that it is out of reach. A baseline yields to the assets.
    committed_kw = np.where(activated != 0, commitments.baseline_kw + activated, net_kw)
    for order in commitments.curves:
        during = commitments.during(order)
        (floor if order.sign > 0 else ceiling)[during] = committed_kw[during]
    floor = np.fmax(floor, commitments.limits_kw.get("down", np.nan))
    ceiling = np.fmin(ceiling, commitments.limits_kw.get("up", np.nan))
    fixed = is_fixed(site, commitments)
    # A period whose gate closed with no baseline has none to hold.
    is_open = ~commitments.before(commitments.bidding.closed_until) if commitments.bidding else True
    held = is_held(site, commitments) & (
        fixed | (site.rules.has_gate_baseline & (is_open | (activated != 0)))
    )
    floor[held] = ceiling[held] = committed_kw[held]

    base = np.where(fixed, commitments.baseline_kw + activated - commitments.reserve_activated_kw, net_kw)
    return Targets(floor, ceiling, cap_kw(problem), base)


def _tolerated_around_kw(site: Site, commitments: Commitments) -> Floats | None:
    if site.flexibility.tolerance_kw is None or commitments.tolerated_around_kw is None:
        return None
    busy = commitments.in_window | (commitments.activated_kw != 0)
    return np.where(busy, np.nan, commitments.tolerated_around_kw)
