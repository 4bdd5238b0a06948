"""Standing by: one program for the plan, the headroom that holds around it, and the expected activations.

Beside the plan stand two kinds of activation case:

- An envelope each way, which is activated in every period. All patterns of activations lie between the two,
  so they prove the headroom. They have no chance, and so no cost.
- One for each premium tier. It takes as much of the headroom as its premium pays for, and its chance weighs
  its cost, its income and its effect on the state.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import timedelta
from itertools import product

import numpy as np
from numpy.typing import NDArray

from flexops.assets.asset import Firmness
from flexops.core.direction import SIGNS, Direction
from flexops.core.time import HOUR, QUARTER, Floats, Periods
from flexops.model.activation_case import PLAN, ActivationCase, CaseModel
from flexops.model.community import cap_kw
from flexops.model.problem import Problem
from flexops.planning.budget import Budget
from flexops.planning.commitments import Commitments
from flexops.planning.delivery import deliver, is_held, same_bid_period
from flexops.planning.needs import kept_from_activations
from flexops.planning.uncertainty import PremiumTier, Uncertainty
from flexops.products import PRODUCTS
from flexops.site.products import Reserve
from flexops.solver.linear import Indices, Linear

# The share of a margin that a forecast error uses up, on average.
_MARGIN_NEEDED = 0.25
# Both are in EUR for each kW and hour. An award obliges even where its fine is next to nothing.
_OBLIGATION_PRICE = 0.1
_STEADINESS_PRICE = 0.01

Mask = NDArray[np.bool_]

# A case that counted for nothing would be free to waste energy. As a price, this also widens the envelopes.
_RARE = 1e-6
# In EUR for each kW and hour. It only makes the program find all the headroom that there is.
_HEADROOM_PRICE = 1e-4
_SERVICE_MARGIN = 0.25


@dataclass(frozen=True)
class Duty:
    """The headroom that must be kept in one direction, that which may be sold, and what lacking either costs.

    Prices are in EUR for each kW and hour.
    """

    most_kw: Floats
    """That may be bid."""
    owed_kw: Floats
    """That is bid, or else awarded."""
    withheld_price: Floats
    margin_kw: Floats
    margin_price: Floats
    """Zero where no margin is needed."""


def duty(
    problem: Problem, commitments: Commitments, uncertainty: Uncertainty, direction: Direction, price: float
) -> Duty:
    """By period of the problem. `price` is the penalty for failing a bid that stands."""
    site, means, nothing = problem.site, problem.inputs.means, np.zeros(len(problem.horizon))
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
        return Duty(*map(means, (nothing, nothing, nothing, margin_kw, margin_price)))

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
    return Duty(*map(means, (np.where(sellable, most, 0), owed, withheld_price, margin_kw, margin_price)))


def price_of_withholding(reserve: Reserve, capacity_price: Floats) -> Floats:
    """The most that an hourly plan pays to keep the headroom for an award."""
    obligation = reserve.shortfall_price if reserve.rules.bids_only_awards else _OBLIGATION_PRICE
    return np.asarray((1 + reserve.withheld_penalty) * capacity_price.clip(min=0) + obligation)


@dataclass(frozen=True)
class Envelope:
    case: ActivationCase
    reach_kw: Linear
    """The change that it proves, less the margin."""
    headroom_kw: Linear
    """The part of that which may be bid."""
    thin_kw: Linear
    """How much of the margin is lacking."""


class Standby:
    def __init__(
        self,
        model: CaseModel,
        commitments: Commitments,
        uncertainty: Uncertainty,
        duties: Mapping[Direction, Duty],
        budget: Budget,
        *,
        penalty_price: float,
        exact: Mask,
        run_hours: int,
    ) -> None:
        """In the `exact` periods, each asset's own headroom is proven, and not only the community's."""
        self.model, self._uncertainty, self._exact = model, uncertainty, exact
        problem = model.problem
        self._means, self._hours = problem.inputs.means, problem.periods.hours
        self._anchors = _anchors(problem.periods, run_hours * HOUR)
        self.delivery = deliver(model, commitments, uncertainty, penalty_price)
        self.origin_kw = self._origin_kw(commitments)
        self._cap_kw = self._means(cap_kw(problem))
        self._eur = [self.delivery.missed_eur, model.peak_eur.sum(), model.starts_eur]
        self._tiers = [(tier, self._chance(tier, duties)) for tier in uncertainty.tiers]

        wanted = [direction for direction in SIGNS if self._needs_envelope(direction, duties[direction])]
        committed = bool(commitments.curves) or bool(np.isfinite(self._cap_kw).any())
        owed_eur, breach_eur = self.delivery.missed_eur, self.delivery.beyond_tolerance_eur
        if breach_eur is not None and len(model.peak_eur):
            # What must be kept is kept at any cost, and a tolerance is not worth a peak.
            owed_eur -= breach_eur
        kept = kept_from_activations(model, owed_eur, budget, committed=committed) if wanted else []
        self.envelopes = {d: self._add_envelope(d, duties[d], penalty_price) for d in wanted}
        envelopes = [envelope.case for envelope in self.envelopes.values()]
        for case, one in product(envelopes, kept):
            model.program.require(case(one.state), one.least, one.most)

        self.taken_kw: list[tuple[PremiumTier, Linear]] = []
        """The part of the headroom that each tier would activate."""
        chances = [(self._add_tier(tier, chance), chance) for tier, chance in self._tiers if chance.any()]
        idle = 1 - sum((chance for _, chance in chances), np.zeros(len(self._hours)))
        model.expect([(PLAN, idle), *chances])
        weights = [(case, np.maximum(chance, _RARE)) for case, chance in ((PLAN, idle), *chances)]
        for case, weight in *weights, *((case, _RARE * exact) for case in envelopes):
            self._eur.append(case(model.eur_per_hour).sum(self._hours * weight))

        if chances:
            # Further ahead the plan is only one case among likelier ones, and need be no finer than they are.
            model.relax_plan(exact)
            # No target is left to an activation, however likely that is.
            self._eur.append(model.missed_eur_per_hour(Firmness.TARGET).sum(self._hours * (1 - idle)))

        # A baseline that is fixed by the gate must also hold if nothing is activated from then on.
        fixed = [*envelopes, PLAN] if problem.site.rules.has_gate_baseline else envelopes
        if fixed:
            model.start_from(self._anchors, fixed)
        if free := [case for case, _ in (*chances, (PLAN, idle)) if not any(case is own for own in fixed)]:
            model.start_from(np.arange(len(self._hours)), free)

    @property
    def cost_eur(self) -> Linear:
        """Expected, less income from activations, and with the price of every commitment that is missed."""
        return Linear.stacked(self._eur).sum()

    def _origin_kw(self, commitments: Commitments) -> Linear:
        """What an activation comes on top of: the plan where that is the baseline, or else the baseline."""
        committed_kw = self._means(commitments.baseline_kw + commitments.activated_kw)
        self._on_plan = np.isnan(committed_kw) | (self._means(commitments.in_total) > 0)
        self._on_plan |= self.model.problem.site.rules.has_gate_baseline
        return 1.0 * self._on_plan * self.model.net_kw + np.where(self._on_plan, 0, committed_kw)

    def _chance(self, tier: PremiumTier, duties: Mapping[Direction, Duty]) -> Floats:
        return self._means(tier.chance) * (duties[tier.direction].most_kw > 0)

    def _needs_envelope(self, direction: Direction, duty: Duty) -> bool:
        guarded = (duty.margin_price > 0) | (np.isfinite(self._cap_kw) & (direction == "up"))
        uncertain = (duty.margin_kw > 0) | bool(self._uncertainty.unavailable_share)
        return bool((duty.most_kw > 0).any() or (guarded & uncertain).any())

    def _add_envelope(self, direction: Direction, duty: Duty, penalty_price: float) -> Envelope:
        model, program, hours, sign = self.model, self.model.program, self._hours, SIGNS[direction]
        case, flows = self._add_case(self._exact), model.flows
        net_kw = case(model.net_kw)
        # No asset moves against the activation, or a mixture of cases could leave the envelope.
        program.require((sign * (case(flows.kw) - flows.kw))[self._exact[flows.period]], lower=0)
        # Further ahead it is enough that the community does not, and only on its way to a commitment.
        due = (duty.most_kw > 0) | (duty.margin_price > 0)
        on_the_way = np.zeros_like(due)
        for t in np.flatnonzero(due | np.isfinite(self._cap_kw)):
            on_the_way[self._anchors[t] : t + 1] = True
        program.require((sign * (net_kw - model.net_kw))[on_the_way & ~self._exact], lower=0)
        sure_kw = sign * net_kw - case(self._unavailable_kw(sign)) - duty.margin_kw

        headroom, thin = program.variables(0, duty.most_kw), program.variables(0, np.where(due, np.inf, 0))
        withheld = program.variables(0, duty.owed_kw)
        reach = sure_kw - sign * self.origin_kw
        program.require((reach + thin - headroom)[due], lower=0)
        program.require((headroom + withheld - duty.owed_kw)[duty.owed_kw > 0], lower=0)
        together = same_bid_period(model.problem) & (duty.most_kw > 0) & (np.roll(duty.most_kw, 1) > 0)
        program.require((headroom - headroom[np.arange(len(hours)) - 1])[together], 0, 0)

        # A thinner margin must cost more than the headroom that it would buy can earn.
        own = (self._income(tier) for tier, _ in self._tiers if tier.direction == direction)
        thin_price = duty.margin_price + duty.withheld_price + sum(own) + 2 * _HEADROOM_PRICE
        rate = thin_price * thin + duty.withheld_price * withheld - _HEADROOM_PRICE * headroom
        rate -= _RARE * sign * self._exact * net_kw
        if direction == "up" and (capped := np.isfinite(self._cap_kw)).any():
            over = program.variables(0, np.where(capped, np.inf, 0))
            program.require((sure_kw + over + np.nan_to_num(self._cap_kw))[capped], lower=0)
            rate += _SERVICE_MARGIN * penalty_price * over
        self._eur.append(rate.sum(hours))
        return Envelope(case, reach, headroom, thin)

    def _add_tier(self, tier: PremiumTier, chance: Floats) -> ActivationCase:
        program, due = self.model.program, chance > 0
        case, taken = self._add_case(np.zeros_like(due)), program.variables(0, np.where(due, np.inf, 0))
        # The baseline may be out of reach, though the plan never is.
        over, under = (program.variables(0, np.where(due & ~self._on_plan, np.inf, 0)) for _ in range(2))
        change = SIGNS[tier.direction] * (case(self.model.net_kw) - self.origin_kw)
        program.require((change - taken + under - over)[due], 0, 0)
        program.require((self.envelopes[tier.direction].headroom_kw - taken)[due], lower=0)
        income = self._income(tier) * due
        self._eur.append(((income + chance) * (over + under) - income * taken).sum(self._hours))
        self._eur.append(self.model.switching_eur(case, chance * self._hours / (QUARTER / HOUR)))
        self.taken_kw.append((tier, taken))
        return case

    def _add_case(self, exact: Mask) -> ActivationCase:
        model = self.model
        case, flows, problem = model.add_case(exact), model.flows, model.problem
        movable = problem.site.flexibility.movable
        still = [
            not asset.can_pause
            or (movable is not None and asset.type not in movable)
            or meter.member.id in problem.estimated
            or (meter.member.id, asset.id) in self._uncertainty.unreliable
            for meter in model.community.meters
            for asset, _ in meter.operations
        ]
        if any(still):
            model.program.require((case(flows.kw) - flows.kw)[np.array(still)[flows.owner]], 0, 0)
        return case

    def _income(self, tier: PremiumTier) -> Floats:
        return self._means(tier.chance * tier.premium)

    def _unavailable_kw(self, sign: int) -> Linear:
        """The power in one direction that would be lost with the cars that may be away."""
        flows, periods = self.model.flows, len(self._hours)
        unavailable = np.zeros((len(self.model.community.operations), periods))
        for i, owner in enumerate(self.model.community.operations):
            if owner in self._uncertainty.unavailable_share:
                unavailable[i] = self._means(self._uncertainty.unavailable_share[owner])
        share = unavailable[flows.owner, flows.period] * (sign * flows.kw.factors > 0)
        return (sign * share * flows.kw).totals(flows.period, periods)


def _anchors(periods: Periods, run: timedelta) -> Indices:
    """For each period, the first one of a run of activations that lasts until its hour is over."""
    ends = (max(end, hour + HOUR) for hour, end in zip(periods.clock_hours, periods.edges[1:], strict=True))
    return np.array([min(periods.ended_by(end - run), t) for t, end in enumerate(ends)])
