"""The hourly plan: deliver what was ordered, keep headroom for what may be, and expect to earn the most."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from flexops.core.direction import SIGNS, Direction
from flexops.core.time import HOUR, Floats
from flexops.model.activation_case import PLAN, ByState, CaseModel
from flexops.model.block import compiled
from flexops.model.headroom import Headroom, Targets
from flexops.model.problem import Owner, Problem
from flexops.model.schedule import Schedule
from flexops.planning.budget import Budget, Solve
from flexops.planning.commitments import Commitments
from flexops.planning.concessions import with_concessions
from flexops.planning.delivery import END_TARGET, penalty_price, targets
from flexops.planning.needs import members_needs
from flexops.planning.period_aggregation import lengthening, next_hour
from flexops.planning.real_time.energy_bids import Biddable
from flexops.planning.reserve.standby import Mask, Standby, duty
from flexops.planning.uncertainty import Uncertainty
from flexops.solver.backend import InfeasibleError, OutOfTimeError
from flexops.solver.compiled import NOBODY
from flexops.solver.linear import Indices, Linear, Pins
from flexops.solver.optimiser import Effort, Optimiser, Solution

_HOURLY_FOR = 2 * HOUR
_GAP_EUR = 0.005
# Stored energy's marginal value is read this far into an hour's activation, to be that of a typical one.
_PUSH = 0.2

# In EUR for each kWh, the last also for each hour. They are too low to outweigh a price.
_FROM_LAST_PLAN, _FROM_BASELINE, _LATER = 2e-5, 1e-5, 1e-7


@dataclass(frozen=True)
class Rescheduled:
    """Arrays are by period of the horizon."""

    schedule: Schedule
    shortfall_kw: Floats
    """What was activated and cannot be delivered."""
    targets: Targets
    headroom: Headroom
    biddable: Mapping[Direction, Biddable] = field(default_factory=dict)
    solves: Sequence[Solve] = ()


def reschedule(
    problem: Problem,
    commitments: Commitments,
    budget: Budget,
    uncertainty: Uncertainty | None = None,
    *,
    last_kw: Mapping[Owner, Floats] | None = None,
    gap: float = 0.001,
    aggregated: bool = True,
) -> Rescheduled:
    """Ties go to `last_kw`, the assets' last planned powers. Unless `aggregated`, no period is lengthened."""
    # End targets have a price here, so no service gives way to them.
    firm = replace(problem.steadied.under_contract, end_targets=False)
    uncertainty, bid_hour_end = uncertainty or Uncertainty(), next_hour(problem) + HOUR
    if aggregated:
        long_from = bid_hour_end + _HOURLY_FOR if commitments.bidding else problem.horizon.end
        longer = firm.inputs.aggregated(lengthening(firm, commitments, bid_hour_end, long_from))
        firm = replace(firm, inputs=longer, needs=members_needs(firm, budget))
    price = penalty_price(firm, commitments)

    def plan(conceded: Problem) -> Rescheduled:
        # Building a model cannot be interrupted, so none is begun in vain.
        if budget.left <= 0:
            raise OutOfTimeError
        priced = replace(conceded, end_targets=problem.end_targets, end_price=END_TARGET * price)
        return _Hour(priced, commitments, uncertainty, budget, price).plan(last_kw or {}, gap)

    return with_concessions(plan, firm, budget, always=True)


class _Hour:
    def __init__(
        self,
        problem: Problem,
        commitments: Commitments,
        uncertainty: Uncertainty,
        budget: Budget,
        price: float,
    ) -> None:
        self.problem, self.commitments, self.budget = problem, commitments, budget
        self._unreliable = uncertainty.unreliable
        periods, bidding = problem.periods, commitments.bidding
        self.near: Mask = periods.share(periods.start, next_hour(problem) + HOUR) > 0
        self.model = model = CaseModel(problem)
        self.duties = {way: duty(problem, commitments, uncertainty, way, price) for way in SIGNS}
        # The next hour is bid before this one's activations are known, so a run lasts both.
        run_hours = 1 if bidding and bidding.known_until >= next_hour(problem) else 2
        self.standby = Standby(
            model,
            commitments,
            uncertainty,
            self.duties,
            budget,
            penalty_price=price,
            exact=self.near,
            run_hours=run_hours,
        )

    def plan(self, last_kw: Mapping[Owner, Floats], gap: float) -> Rescheduled:
        problem, model, standby, budget = self.problem, self.model, self.standby, self.budget
        baseline_kw = None if problem.site.rules.has_gate_baseline else self.commitments.baseline_kw
        objective = standby.cost_eur + tie_break(model, self.near, last_kw, baseline_kw)
        effort = budget.effort(problem.site, gap=max(_GAP_EUR, gap * self._turnover_eur()), relative_gap=gap)
        if not model.program.matrices.integer.any():
            effort = replace(effort, search_seconds=min(effort.search_seconds, 1))
        optimiser = model.new_optimiser()
        solution = optimiser.minimise(objective, effort)
        if (
            model.peak_eur(solution.x).sum() > _GAP_EUR
            and (breach := standby.delivery.beyond_tolerance_eur) is not None
        ):
            with suppress(OutOfTimeError):
                optimiser, solution = self._without_peak_for(breach, objective, optimiser, effort)

        spread, x = problem.inputs.spread, solution.x
        schedule = self._expected(model.schedule(x), model.expected_states(x)).spread(problem)
        biddable = {
            direction: Biddable(
                spread(envelope.reach_kw(x).clip(0, self.duties[direction].most_kw)),
                spread(SIGNS[direction] * (model.net_kw - standby.origin_kw)(x)),
                [(tier, spread(kw(x))) for tier, kw in standby.taken_kw if tier.direction == direction],
            )
            for direction, envelope in standby.envelopes.items()
        }
        return Rescheduled(
            schedule,
            spread(standby.delivery.shortfall_kw(x)),
            targets(problem, self.commitments, schedule.net_kw),
            self._headroom(optimiser, objective, solution),
            biddable,
            [Solve.of(solution, "reschedule", problem.site)],
        )

    def _without_peak_for(
        self, breach_eur: Linear, objective: Linear, optimiser: Optimiser, effort: Effort
    ) -> tuple[Optimiser, Solution]:
        """A curve's tolerance has no fine, so it may set no peak that would not come without it."""
        model, budget = self.model, self.budget
        anyway = optimiser.minimise(objective - breach_eur, replace(effort, seconds=budget.left)).x
        model.program.require(model.peak_eur, upper=model.peak_eur(anyway) + _GAP_EUR)
        optimiser = model.new_optimiser()
        return optimiser, optimiser.minimise(objective, replace(effort, seconds=budget.left), hint=anyway)

    def _turnover_eur(self) -> float:
        """The income from the headroom on sale. It can bring the cost to zero, and any share of that too."""
        if not self.standby.taken_kw:
            return 0
        least, most = self.model.span_kw
        income = sum(
            self.problem.inputs.means(tier.chance * tier.premium) for tier, _ in self.standby.taken_kw
        )
        return float((self.problem.periods.hours * income) @ (most - least))

    def _expected(self, schedule: Schedule, states: ByState) -> Schedule:
        """Beyond the hours that are bid, states are as expected after activations."""
        assets = {}
        for owner, plan in schedule.assets.items():
            expected = {**plan.state, **states.get(owner, {})}
            state = {name: np.where(self.near, values, expected[name]) for name, values in plan.state.items()}
            assets[owner] = replace(plan, state=state)
        return replace(schedule, assets=assets)

    def _headroom(self, optimiser: Optimiser, objective: Linear, solution: Solution) -> Headroom:
        model, near, x = self.model, self.near, solution.x
        operations = model.community.operations
        controlled = compiled(term for plan in operations.values() for term in plan.controlled_kw[near])
        setpoints = {
            direction: dict(
                zip(operations, envelope.case(controlled)(x).reshape(-1, near.sum()), strict=True)
            )
            for direction, envelope in self.standby.envelopes.items()
        }
        # With no reserve to keep headroom for, a battery may follow its meter as far as that pays.
        site, is_awarded = self.problem.site, any(kw.any() for kw in self.commitments.awarded_kw.values())
        keeps_headroom = site.reserve is not None and (bool(self.standby.envelopes) or is_awarded)
        free = [
            o
            for o, asset in site.assets.items()
            if asset.follows_meter and (not keeps_headroom or o in self._unreliable)
        ]
        for way, sign in SIGNS.items():
            firm = setpoints.get(way, {}) if keeps_headroom else {}
            setpoints[way] = firm | dict.fromkeys(free, np.full(near.sum(), sign * np.inf))
        marginal_value = {way: self._marginal_value(way, optimiser, objective, solution) for way in SIGNS}
        return Headroom(setpoints, marginal_value, int(near.sum()), self.problem.needs)

    def _marginal_value(
        self, direction: Direction, optimiser: Optimiser, objective: Linear, solution: Solution
    ) -> ByState:
        """Losses and wear make a kWh dearer to replace than to get rid of, so each direction has its own.

        Where activations are expected both ways, the plan does not rest on that kink, and one dual serves.
        """
        model, near, last = self.model, self.near, int(self.near.sum()) - 1
        expected = {tier.direction for tier, _ in self.standby.taken_kw}
        if (envelope := self.standby.envelopes.get(direction)) and len(expected) < 2 and not near.all():
            bid_hour = near & (
                self.problem.periods.share(self.problem.periods.start, next_hour(self.problem)) == 0
            )
            push = _PUSH * model.departure(envelope.case, solution.x, bid_hour)
            # An activation comes unannounced, so these hours cannot prepare for it.
            pins = Pins(model.decided(PLAN, solution.x, near), model.pushed(last, push))
            with suppress(InfeasibleError, OutOfTimeError):
                marginal_value = model.marginal_value(optimiser.duals(objective, self.budget.left, pins))
                return {
                    owner: {name: np.full(last + 1, values[last]) for name, values in own.items()}
                    for owner, own in marginal_value.items()
                }
        return model.marginal_value(solution.duals)


def tie_break(
    model: CaseModel, near: NDArray[np.bool_], last_kw: Mapping[Owner, Floats], baseline_kw: Floats | None
) -> Linear:
    """Which of several equally cheap plans is taken, so that devices do not chatter from hour to hour.

    First the last plan, then the baseline, and then whatever is done soonest, which makes it one run.
    A member's batteries are in different hurries, so that they follow each other and do not take turns.
    """
    flows, periods, means = model.flows, model.problem.periods, model.problem.inputs.means
    moved_kwh = np.sign(flows.kw.factors) * periods.hours[flows.period] * flows.kw
    hours_ahead = periods.hours.cumsum()[flows.period]
    hours_off = np.where(_can_wait(model), periods.hours.sum() - hours_ahead, hours_ahead)
    eur = moved_kwh.sum(_LATER * _hurry(model)[flows.owner] * hours_off)

    def distance_kwh(kw: Linear, wanted: Floats, hours: Floats, members: Indices) -> Linear:
        known = np.isfinite(wanted)
        above, below = (
            model.program.variables(0, np.full(known.sum(), np.inf), members[known]) for _ in range(2)
        )
        model.program.require(kw[known] - above + below - wanted[known], 0, 0)
        return (above + below).sum(hours[known])

    if baseline_kw is not None:
        eur += _FROM_BASELINE * distance_kwh(
            model.net_kw, means(baseline_kw), periods.hours, np.full(len(periods), NOBODY)
        )
    if last_kw:
        operations = model.community.operations
        last = np.full((len(operations), len(periods)), np.nan)
        for i, (owner, operation) in enumerate(operations.items()):
            # What follows the weather has no plan to keep to.
            if owner in last_kw and operation.unattended_kw is None:
                last[i, near] = means(last_kw[owner])[near]
        members = np.repeat([model.program.number_of(member) for member, _ in operations], len(periods))
        power = compiled(term for plan in operations.values() for term in plan.power_kw)
        eur += _FROM_LAST_PLAN * distance_kwh(
            power, last.ravel(), np.tile(periods.hours, len(operations)), members
        )
    return eur


def _hurry(model: CaseModel) -> Floats:
    """For each operation: 1, and up to 2 for a member's further batteries."""
    hurry: list[float] = []
    for meter in model.community.meters:
        is_battery = np.array([asset.follows_meter for asset, _ in meter.operations], np.bool_)
        hurry.extend(1 + is_battery * (is_battery.cumsum() - 1) / max(is_battery.sum(), 1))
    return np.array(hurry)


def _can_wait(model: CaseModel) -> NDArray[np.bool_]:
    """Of the flows, a battery's charging where there is no sun to miss.

    It buys last, or it would cycle for nothing whenever the forecast that it bought for is withdrawn.
    """
    assets = model.problem.site.assets
    operations = model.community.operations
    has_sun = any(operation.unattended_kw is not None for operation in operations.values())
    waits = np.array([assets[owner].follows_meter and not has_sun for owner in operations], np.bool_)
    return np.asarray(waits[model.flows.owner] & (model.flows.kw.factors > 0))
