"""The firm reserve offer: a change from the baseline that holds, offered where it pays.

The community need not follow its cheapest schedule while it waits. It may keep a battery half full at some
cost, and the offer is what earns most after that cost.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from flexops.core.direction import SIGNS, ByDirection
from flexops.core.orders import Order
from flexops.core.time import Floats, Horizon, Periods
from flexops.model.activation_case import CaseModel
from flexops.model.block import NEGLIGIBLE
from flexops.model.problem import Need, Needs, Problem
from flexops.model.schedule import Schedule
from flexops.planning.budget import Budget, Solve
from flexops.planning.commitments import Bidding, Commitments
from flexops.planning.concessions import concessions_for, with_concessions
from flexops.planning.day_ahead.window import MAX_PROOFS, CurveSales, acceptances, hold_unmovable
from flexops.planning.delivery import END_TARGET, penalty_price
from flexops.planning.needs import members_needs
from flexops.planning.period_aggregation import lengthening
from flexops.planning.reserve.standby import Standby, duty, price_of_withholding
from flexops.planning.uncertainty import Uncertainty
from flexops.site.products import Reserve
from flexops.solver.backend import InfeasibleError, OutOfTimeError
from flexops.solver.linear import Linear, Pins
from flexops.solver.optimiser import Effort, Solution

# An hour is bid before the activations of the one before it are known.
_LEAST_RUN_HOURS = 2
# In EUR for each kW and hour: an award also takes the freedom to follow prices that are not yet known.
_FREEDOM_PRICE = 0.001
_ROUGH = {"gap": 0.5, "relative_gap": 0.1}


@dataclass(frozen=True)
class SoldHours:
    """The clock hours in which capacity is sold."""

    starts: list[datetime]
    of_period: NDArray[np.intp]

    @classmethod
    def of(cls, periods: Horizon | Periods) -> "SoldHours":
        starts = sorted(set(periods.clock_hours))
        return cls(starts, np.array([starts.index(hour) for hour in periods.clock_hours]))

    def __len__(self) -> int:
        return len(self.starts)

    def total(self, values: Floats) -> Floats:
        return np.bincount(self.of_period, values).astype(float)

    def largest(self, values: Floats) -> Floats:
        return np.array([values[self.of_period == hour].max() for hour in range(len(self))])


@dataclass(frozen=True)
class CapacityOffer:
    kw: ByDirection
    """For each clock hour."""
    solves: Sequence[Solve] = ()
    min_price: ByDirection | None = None
    """Below this, in EUR for each kW and hour, an award would cost more than it earns."""
    ran_out_of_time: bool = False
    obstacle: str | None = None
    """What else kept any offer from being proven."""


def biddable(kw: Floats, reserve: Reserve) -> Floats:
    """Rounded down to the market's step, and nothing below its minimum."""
    stepped = (np.floor(kw / reserve.step_kw + 1e-4) * reserve.step_kw).round(6)
    return np.where(stepped >= max(reserve.min_kw, reserve.step_kw), stepped, 0.0)


def plan_firm(
    problem: Problem, baseline: Schedule, curves: CurveSales, uncertainty: Uncertainty, budget: Budget
) -> CapacityOffer:
    """The offer must hold whichever curves are accepted, and if the expected activations stay away.

    So each of these outcomes in turn may only lower it.
    """
    assert problem.site.reserve is not None
    reserve, horizon, hours = problem.site.reserve, problem.horizon, SoldHours.of(problem.horizon)
    nothing = CapacityOffer({direction: np.zeros(len(hours)) for direction in SIGNS})
    outcomes = list(islice(acceptances(curves.groups), 2 * MAX_PROOFS + 1))
    if len(outcomes) > 2 * MAX_PROOFS:
        cause = f"The windows can be accepted in over {2 * MAX_PROOFS} ways, too many to prove it for each."
        return replace(nothing, obstacle=f"{cause} Offer fewer windows.")
    prices = {
        d: hours.total(problem.inputs.values(reserve.capacity_price_of(d)).clip(min=0) * horizon.hours)
        for d in SIGNS
    }
    most_kw: ByDirection = {
        d: np.where(np.isinf(hours.largest(curves.taken_kw(horizon, d))) | (prices[d] <= 0), 0, np.inf)
        for d in SIGNS
    }
    solves: list[Solution] = []

    def through_outcomes(allowed_for: Uncertainty, paid: ByDirection, kw: ByDirection) -> _Capacity:
        for accepted in reversed(outcomes):
            sold = curves.orders(horizon, accepted)
            last = _capacity(problem, baseline, sold, allowed_for, paid, kw, budget)
            solves.append(last.settle())
            kw = last.most_kw
        return last

    try:
        problem = replace(problem, needs=_needs_around(problem, baseline, budget))
        capacity = through_outcomes(uncertainty, prices, most_kw)
        most_kw, solution = capacity.most_kw, solves[-1]
        if uncertainty.tiers and not uncertainty.is_foreseen and any(kw.any() for kw in most_kw.values()):
            # An award is owed by then, so it is kept at any cost that the hourly plans would bear.
            owed = {d: price_of_withholding(reserve, price) for d, price in prices.items()}
            most_kw = through_outcomes(replace(uncertainty, tiers=()), owed, most_kw).most_kw
            if not all(np.array_equal(capacity.most_kw[d], most_kw[d]) for d in SIGNS):
                solves.append(solution := capacity.standing_by_for(most_kw))
        # In the paper's market it only matters whether the offer pays, and no plan beats the baseline.
        if reserve.rules.bids_only_awards and solution.value < baseline.cost_eur:
            return CapacityOffer(most_kw, _records(solves, problem))
        # The last outcome, with no curve accepted, shows what standing by costs.
        income = sum(float(prices[direction] @ kw) for direction, kw in most_kw.items())
        cost = max(solution.value + income - capacity.cost_without_offer(), 0)
    except InfeasibleError:
        cause = "No schedule keeps the site's limits while it stands by."
        return replace(nothing, obstacle=f"{cause} See the limits that the baseline misses.")
    except OutOfTimeError:
        return replace(nothing, ran_out_of_time=True)
    records = _records(solves, problem)
    if reserve.rules.bids_only_awards:
        return CapacityOffer(most_kw if cost < income else nothing.kw, records)
    share = cost / income if income else 0
    return CapacityOffer(most_kw, records, {d: share * price + _FREEDOM_PRICE for d, price in prices.items()})


def _needs_around(problem: Problem, baseline: Schedule, budget: Budget) -> Needs:
    """Assets can share a connection in many ways, and the baseline's way must stay open."""
    needs, assets = {}, problem.site.assets
    for owner, need in members_needs(problem, budget).items():
        if not assets[owner].can_pause:
            continue
        # The stored baseline has no state but the energy.
        planned = baseline.assets[owner].state.get(need.variable, np.full(len(need.least), np.nan))
        least, most = np.fmin(need.least, planned - NEGLIGIBLE), np.fmax(need.most, planned + NEGLIGIBLE)
        needs[owner] = Need(need.variable, least, most)
    return needs


def _records(solutions: Sequence[Solution], problem: Problem) -> list[Solve]:
    return [Solve.of(solution, "reserve", problem.site) for solution in solutions]


def _capacity(
    problem: Problem,
    baseline: Schedule,
    sold: Sequence[Order],
    uncertainty: Uncertainty,
    prices: ByDirection,
    most_kw: ByDirection,
    budget: Budget,
) -> "_Capacity":
    horizon, problem = problem.horizon, problem.under_contract
    bidding = Bidding(horizon.start, horizon.start, dict.fromkeys(SIGNS, np.zeros(len(horizon))))
    commitments = Commitments(
        horizon, baseline.net_kw, sold, bidding=bidding, tolerated_around_kw=baseline.net_kw if sold else None
    )

    def built(conceded: Problem) -> _Capacity:
        # As in the hourly plan, an activation may take storage past its end target.
        model = CaseModel(replace(conceded, end_price=END_TARGET * penalty_price(conceded, commitments)))
        if not problem.site.rules.has_gate_baseline:
            hold_unmovable(model, baseline)
        return _Capacity(model, commitments, uncertainty, prices, most_kw, budget)

    def solvable(conceded: Problem) -> _Capacity:
        (capacity := built(conceded)).cost_without_offer()
        return capacity

    if not problem.site.rules.has_gate_baseline:
        return built(replace(problem, concessions=concessions_for(baseline.shortfalls)))
    # No baseline is fixed yet, so whole hours are fine enough.
    hourly = problem.inputs.aggregated(lengthening(problem, commitments, horizon.start, horizon.end))
    return with_concessions(solvable, replace(problem, inputs=hourly), budget, always=True)


class _Capacity:
    """The community stands by for an hourly capacity, which earns its price."""

    def __init__(
        self,
        model: CaseModel,
        commitments: Commitments,
        uncertainty: Uncertainty,
        prices: ByDirection,
        most_kw: ByDirection,
        budget: Budget,
    ) -> None:
        problem, program = model.problem, model.program
        assert problem.site.reserve is not None
        self._model, self._reserve, self._prices, self._budget = model, problem.site.reserve, prices, budget
        self._hours, self.most_kw = SoldHours.of(problem.periods), dict(most_kw)
        self._offered = {direction: kw > 0 for direction, kw in most_kw.items()}
        hour, price = self._hours.of_period, penalty_price(problem, commitments)

        duties = {}
        for d in SIGNS:
            own = duty(problem, commitments, uncertainty, d, price)
            offered = most_kw[d][hour] > 0
            most = np.where(offered, np.inf, own.most_kw)
            duties[d] = replace(own, most_kw=most, margin_price=own.margin_price + prices[d][hour] * offered)
        self._standby = Standby(
            model,
            commitments,
            uncertainty,
            duties,
            budget,
            penalty_price=price,
            exact=np.zeros(len(hour), bool),
            run_hours=max(self._reserve.run_hours, _LEAST_RUN_HOURS),
        )
        self._kw = {d: program.variables(0, most_kw[d]) for d in self._standby.envelopes}
        for direction, kw in self._kw.items():
            spare = self._standby.envelopes[direction].headroom_kw - kw[hour]
            program.require(spare[most_kw[direction][hour] > 0], lower=0)
        self._optimiser = model.new_optimiser()
        model.drop_equations()
        self._hint: Floats | None = None

    def settle(self) -> Solution:
        """Lower `most_kw` to what holds and pays. An hour that falls below the least offer is dropped."""
        while True:
            solution, found = self._solve(self.most_kw), dict(self.most_kw)
            for direction, kw in self._kw.items():
                short = self._hours.largest(-self._standby.envelopes[direction].reach_kw(solution.x))
                found[direction] = biddable(np.minimum(kw(solution.x), -short), self._reserve)
            dropped = {d: (found[d] == 0) & (self.most_kw[d] > 0) for d in SIGNS}
            if not any(hours.any() for hours in dropped.values()):
                self.most_kw = found
                return solution
            self.most_kw = {d: np.where(dropped[d], 0, self.most_kw[d]) for d in SIGNS}

    def standing_by_for(self, offer_kw: ByDirection) -> Solution:
        """For just this offer, which is no more than `most_kw`."""
        pins = Pins()
        for direction, kw in self._kw.items():
            pins |= _held_at(kw, offer_kw[direction])
        return self._solve(offer_kw, pins)

    def cost_without_offer(self) -> float:
        return self._solve(dict.fromkeys(SIGNS, np.zeros(len(self._hours)))).value

    def _solve(self, most_kw: ByDirection, pins: Pins | None = None) -> Solution:
        objective, pins, periods = self._standby.cost_eur, pins or Pins(), self._model.problem.periods
        for direction, kw in self._kw.items():
            envelope, dropped = self._standby.envelopes[direction], most_kw[direction] == 0
            objective -= kw.sum(self._prices[direction])
            # An hour without an offer needs no margin for one.
            unpriced = (self._prices[direction] * dropped * self._offered[direction])[self._hours.of_period]
            objective -= envelope.thin_kw.sum(unpriced * periods.hours)
            pins |= _at_zero(kw[dropped])
            if self._reserve.rules.bids_only_awards:
                pins |= _at_zero(envelope.headroom_kw[dropped[self._hours.of_period]])
        effort = Effort(self._budget.left, search_seconds=0, gap=0.01, relative_gap=0.01)
        if not len(self._model.committed):
            return self._optimiser.minimise(objective, effort, pins)
        # No activation moves switches with least times, so they are searched once, and roughly.
        solution = self._optimiser.minimise(objective, replace(effort, **_ROUGH), pins, self._hint)
        self._hint = solution.x
        return solution


def _held_at(variables: Linear, values: Floats) -> Pins:
    """One that could only be zero has no column."""
    return Pins(dict(zip(variables.columns.tolist(), values[variables.rows].tolist(), strict=True)))


def _at_zero(variables: Linear) -> Pins:
    return _held_at(variables, np.zeros(len(variables)))
