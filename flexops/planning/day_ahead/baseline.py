"""Stage 1: the cheapest way through the day, and of all the cheapest the flattest.

The model in which it is chosen serves again for whatever is sold on top of it.
"""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from flexops.core.errors import FlexopsError
from flexops.core.time import Floats
from flexops.model.block import Block, compiled, total
from flexops.model.community import services_due
from flexops.model.model import Model
from flexops.model.problem import Concessions, Problem
from flexops.model.scenarios import Hedged, TwoStage, in_scenario
from flexops.model.schedule import Schedule
from flexops.planning.budget import Budget, Solve
from flexops.planning.concessions import concessions_for, with_concessions
from flexops.site.community import GridService
from flexops.solver.backend import InfeasibleError, OutOfTimeError
from flexops.solver.linear import Linear
from flexops.solver.optimiser import EXACT, Solution, SolveStatus

_DEVIATION_GAP = 0.001

_FLATNESS_EUR = 1e-7

# The segments' edges, as shares of the members' contracted power. Each is 26 % above the last.
_SEGMENT_EDGES = 2 ** (np.arange(-30, 1) / 3)


@dataclass(frozen=True)
class Hedge:
    """What the scenarios cannot avoid. A site without any has the empty hedge."""

    concessions: dict[str, Concessions] = field(default_factory=dict)
    deviation_kwh: float = 0
    example: Floats | None = None
    """A solution that deviates no more than that."""

    def model(self, problem: Problem) -> Model:
        if not problem.site.scenarios:
            return Model(problem)
        model = TwoStage(problem, self.concessions)
        model.program.require(model.add_deviation_kwh(), upper=self.deviation_kwh * (1 + 1e-9))
        return model


def least_hedge(problem: Problem, budget: Budget) -> Hedge:
    """Each scenario's limits give way as they would for it alone, and then the exchange does."""
    site = problem.site
    if not site.scenarios:
        return Hedge()

    def if_possible(conceded: Problem) -> Concessions:
        model = Model(conceded)
        model.optimiser.minimise(model.cost_eur, budget.effort(site, gap=1, relative_gap=1))
        return conceded.concessions

    concessions = {
        scenario.id: with_concessions(if_possible, in_scenario(problem, scenario), budget, always=True)
        for scenario in site.scenarios
        if not scenario.is_forecast
    }
    model = TwoStage(problem, concessions)
    effort = budget.effort(site, relative_gap=_DEVIATION_GAP * model.is_large)
    least = model.optimiser.minimise(model.add_deviation_kwh(), effort)
    return Hedge(concessions, least.value, least.x)


def model_around(
    problem: Problem, baseline: Schedule, *, separate_bills: bool = False, for_curves: bool = False
) -> Model:
    """It holds all that the baseline was held to, so nothing in it is cheaper than the baseline.

    Without the scenarios, giving up the hedge would pass for flexibility at a negative cost.
    """
    bound = replace(problem.under_contract, concessions=concessions_for(baseline.shortfalls))
    if not isinstance(baseline, Hedged):
        model = Model(bound, separate_bills=separate_bills, for_curves=for_curves and not separate_bills)
        model.start_near(baseline)
        return model
    concessions = {outcome.scenario: concessions_for(outcome.shortfalls) for outcome in baseline.outcomes}
    model = TwoStage(bound, concessions, separate_bills=separate_bills)
    model.deviate_no_more_than(baseline.outcomes)
    return model


@dataclass(frozen=True)
class Baseline:
    schedule: Schedule
    solve: Solve
    service_eur: Mapping[str, float | None] = field(default_factory=dict)
    """What the day would cost less without each service; None where time ran out."""


def plan_baseline(problem: Problem, budget: Budget) -> Baseline:
    try:
        return with_concessions(lambda conceded: _plan(conceded, budget), problem.under_contract, budget)
    except OutOfTimeError:
        cause = f"no valid baseline was found in the {max(budget.seconds, 0):.0f} s that were left"
        raise FlexopsError(f"{problem.site.name}: {cause}. Set schedule.plan_at earlier.") from None


def _plan(problem: Problem, budget: Budget) -> Baseline:
    hedge = least_hedge(problem, budget)
    model = hedge.model(problem)
    unevenness = _unevenness(model)
    cheapest = _cheapest(model, budget, hedge.example)
    x = cheapest.x
    # Any cheapest schedule is a valid baseline, so the tie-break may fail without harm.
    with suppress(OutOfTimeError, InfeasibleError):
        x = _flattest(model, cheapest, unevenness, budget).x
    result = replace(cheapest, value=model.cost_eur.value(x), seconds=budget.seconds - budget.left)
    return Baseline(
        model.hedged(x) if isinstance(model, TwoStage) else model.schedule(x),
        Solve.of(result, "baseline", problem.site),
        {s.id: _extra_eur(problem, s, hedge, result, Budget(budget.left / 2)) for s in services_due(problem)},
    )


def _cheapest(model: Model, budget: Budget, hint: Floats | None) -> Solution:
    effort = budget.effort(model.problem.site, relative_gap=model.default_gap)
    return model.optimiser.minimise(model.cost_eur, effort, hint=hint)


def _extra_eur(
    problem: Problem, service: GridService, hedge: Hedge, baseline: Solution, budget: Budget
) -> float | None:
    """Everything else stays as it is, so the baseline is still allowed and only a gap could beat it."""
    without = replace(problem, services=[other for other in problem.services if other is not service])
    with suppress(OutOfTimeError, InfeasibleError):
        return max(baseline.value - _cheapest(hedge.model(without), budget, baseline.x).value, 0)
    return None


def _flattest(model: Model, cheapest: Solution, unevenness: Linear, budget: Budget) -> Solution:
    optimiser, site = model.optimiser, model.problem.site
    if model.is_decomposed:
        # Subproblems have no exact ties, so flatness is bought at a price too low to show in the cost.
        flatter = optimiser.minimise(
            model.cost_eur + _FLATNESS_EUR * unevenness, budget.effort(site, gap=np.inf), hint=cheapest.x
        )
        return flatter if model.cost_eur.value(flatter.x) <= cheapest.value else cheapest
    if cheapest.status is SolveStatus.OPTIMAL and not cheapest.has_all_ties and not model.is_large:
        # Other either/or decisions may be just as cheap. Find the flattest ones, then their exact ties.
        with model.program.temporary_rows(
            model.program.require(model.cost_eur, upper=cheapest.value + EXACT / 10)
        ):
            x = optimiser.minimise(unevenness, budget.effort(site)).x
        cheapest = optimiser.minimise(model.cost_eur, budget.effort(site), optimiser.decisions(x))
    return optimiser.minimise(
        unevenness, budget.effort(site, relative_gap=model.default_gap), cheapest.ties()
    )


def _unevenness(model: Model) -> Linear:
    """A convex price on the community's distance from its daily mean, which no two profiles share.

    Each segment of distance costs one more for each kW than the segment before it. Within a segment, earlier
    periods are a little cheaper, by a square root so that no sum of shifts cancels out. Consuming
    more costs more than any segment, so that PV is never curtailed only to flatten the profile.
    """
    m, net_kw = Block(model.problem), model.community.net_kw
    periods = len(m.periods)
    contracted = math.fsum(member.contracted_kw for member in model.problem.members)
    widths = [*np.diff(contracted * _SEGMENT_EDGES, prepend=0), np.inf]
    above = [m.variables(f"above_{segment}", 0, width) for segment, width in enumerate(widths)]
    below = [m.variables(f"below_{segment}", 0, width) for segment, width in enumerate(widths)]
    mean = m.variable("mean_kw", -np.inf)
    m.equal("mean", periods * mean, net_kw.sum(keepdims=True))
    m.equal("segments", net_kw - mean, total(above, periods) - total(below, periods))
    model.program.add(m)

    prices = np.add.outer(np.arange(len(widths)), np.sqrt(np.arange(1, periods + 1) / (periods + 1)))
    distance = compiled(np.concatenate([*above, *below])).sum(np.tile(prices.ravel(), 2))
    return distance + model.net_kw.sum(2 * len(widths))
