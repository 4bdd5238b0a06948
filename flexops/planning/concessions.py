"""Always a plan, or a named cause: which limits must give way, and by how little."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from flexops.assets.asset import Firmness
from flexops.core.errors import InputError
from flexops.core.time import Floats
from flexops.model.block import NEGLIGIBLE, Block, compiled, terms
from flexops.model.community import CONNECTION, HEAT_DEMAND, HEAT_DUMPED, owner_of, services_due
from flexops.model.model import Model
from flexops.model.problem import Concessions, Owner, Problem
from flexops.model.schedule import Schedule, Shortfall
from flexops.planning.budget import Budget
from flexops.site.members import Member
from flexops.solver.backend import InfeasibleError
from flexops.solver.optimiser import Effort

T = TypeVar("T")

_CONFLICTS_SHOWN = 10


class ConflictError(InputError):
    """A limit that may not give way cannot be met."""


def with_concessions(
    plan: Callable[[Problem], T], problem: Problem, budget: Budget, *, always: bool = False
) -> T:
    """Plan within every limit or, failing that, within the least concessions.

    Grid services give way before anything of a member's. A member's connection may not give way, unless
    there must `always` be a schedule, its inputs are only estimated, or one of its assets is out.
    """
    try:
        return plan(problem)
    except InfeasibleError:
        pass
    # The pool moves money, not limits, so each member's feasibility is its own.
    schedules = [_least_shortfall(alone(problem, member), budget) for member in problem.members]
    if problem.site.connection:
        try:
            return _conceded(plan, problem, schedules, budget, always)
        except InfeasibleError:
            # The members' own limits now compete for the connection.
            schedules = [_least_shortfall(replace(problem, concessions={}, services=()), budget)]
    return _conceded(plan, problem, schedules, budget, always)


def _conceded(
    plan: Callable[[Problem], T], problem: Problem, schedules: list[Schedule], budget: Budget, always: bool
) -> T:
    conflicts = [line for schedule in schedules for line in _conflicts(problem, schedule)]
    if conflicts and not always:
        more = len(conflicts) - _CONFLICTS_SHOWN
        lines = [*conflicts[:_CONFLICTS_SHOWN], *([f"… and {more} more."] if more > 0 else [])]
        raise ConflictError("\n".join([f"{problem.site.name}: no plan is possible.", *lines]))
    shortfalls = [shortfall for schedule in schedules for shortfall in schedule.shortfalls]
    if services_due(problem):
        shortfalls += _unserved(replace(problem, concessions=concessions_for(shortfalls)), budget)
    return plan(replace(problem, concessions=concessions_for(shortfalls)))


def concessions_for(shortfalls: Iterable[Shortfall]) -> Concessions:
    """What lets a model reproduce these shortfalls, with a hair to spare for rounding."""
    concessions: dict[tuple[Owner, str], Floats] = {}
    for shortfall in shortfalls:
        if shortfall.forced:
            key = shortfall.owner, shortfall.field
            amount = shortfall.amount + NEGLIGIBLE * (shortfall.amount > 0)
            concessions[key] = np.maximum(concessions.get(key, 0.0), amount)
    return concessions


def alone(problem: Problem, member: Member) -> Problem:
    site = problem.site.model_copy(update={"members": (member,), "pool": None, "connection": None})
    return replace(problem, site=site, concessions={}, services=())


def _least_shortfall(problem: Problem, budget: Budget) -> Schedule:
    """Miss the firmest limits by as little as possible, then the next firmest, and so on."""
    model = Model(problem, elastic=True)
    limits = [kept for block in model.community.block.walk() for kept in block.limits]
    for firmness in Firmness:
        missed = [
            kept.shortfall
            for kept in limits
            if kept.shortfall is not None
            and kept.limit.firmness is firmness
            and kept.limit.eur_per_unit_hour is None
        ]
        if missed:
            # Unequal weights settle who falls short when two assets compete for one connection.
            amounts = compiled(np.concatenate(missed))
            amount = amounts.sum(np.linspace(1.01, 1, len(amounts.constant)))
            solution = model.optimiser.minimise(
                amount, Effort(budget.left, problem.site.solver.search_seconds)
            )
            model.program.require(amount, upper=solution.value * (1 + 1e-9))
    return model.schedule(solution.x)


def _unserved(problem: Problem, budget: Budget) -> list[Shortfall]:
    """Hold each service as near its level as can be held throughout, and then miss the least energy."""
    model, m, services = Model(replace(problem, services=())), Block(problem), services_due(problem)
    worst, excess = m.variables("worst_kw", np.zeros(len(services))), []
    for i, service in enumerate(services):
        due = service.periods(m.periods)
        excess.append(over := m.variables(f"excess_{i}", 0, np.where(due, np.inf, 0)))
        m.at_most(f"service_{i}", (model.community.net_kw - over)[due], service.ceiling_kw)
        m.at_most(f"worst_{i}", terms(kw - worst[i] for kw in over[due]), 0)
    model.program.add(m)
    for missed in (worst, np.concatenate(excess)):
        amount = compiled(missed).sum(np.linspace(1.01, 1, len(missed)))
        solution = model.optimiser.minimise(amount, budget.effort(problem.site))
        model.program.require(amount, upper=solution.value + NEGLIGIBLE / 10)
    return [
        Shortfall(owner_of(service), service.field, "kW", True, compiled(over)(solution.x))
        for service, over in zip(services, excess, strict=True)
    ]


def _conflicts(problem: Problem, schedule: Schedule) -> list[str]:
    """Of the hard limits: a meter's own, and the shared connection."""
    lines, members = [], {member.id: member for member in problem.members}
    out = {
        whose for (whose, _), one in problem.site.assets.items() if not one.in_service(problem.periods).all()
    }
    for shortfall in schedule.shortfalls:
        periods, (whose, asset) = np.flatnonzero(shortfall.amount > 10 * NEGLIGIBLE), shortfall.owner
        is_shared = shortfall.owner == CONNECTION
        is_excused = bool(out) if is_shared else whose in out | problem.estimated
        if (is_shared or asset is None) and not is_excused and len(periods):
            t = int(periods[0])
            flows = (
                {"the meters": schedule.net_kw}
                if is_shared
                else _flows(problem, members[whose], schedule, shortfall)
            )
            powers = [f"{name} {kw[t] + 0:.4g} kW" for name, kw in flows.items()]
            later = f", and in {len(periods) - 1} later periods" if len(periods) > 1 else ""
            lines.append(
                f"{whose or asset}: {shortfall.field} is missed by {shortfall.amount[t]:.4g} "
                f"{shortfall.unit} at {problem.periods.label(t)}{later}, with every asset doing what it can "
                f"({', '.join(powers)}). Correct {shortfall.field} or the values that exceed it."
            )
    return lines


def _flows(problem: Problem, member: Member, schedule: Schedule, shortfall: Shortfall) -> dict[str, Floats]:
    is_heat = shortfall.field in (HEAT_DEMAND.field, HEAT_DUMPED.field)
    demand = "heat_demand_kw" if is_heat else "load_kw"
    own = {str(asset): plan for (whose, asset), plan in schedule.assets.items() if whose == member.id}
    flows = {name: plan.heat_kw if is_heat else plan.power_kw for name, plan in own.items()}
    return {demand: getattr(problem.inputs, demand)(member)} | {
        name: kw for name, kw in flows.items() if kw is not None
    }
