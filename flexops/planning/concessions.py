"""Always a plan, or a named cause: which limits must give way, and by how little."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from flexops.assets.asset import Firmness
from flexops.core.errors import InputError
from flexops.core.time import Floats
from flexops.model.block import NEGLIGIBLE, Block
from flexops.model.community import CONTRACTED
from flexops.model.expressions import compiled, terms
from flexops.model.grid_services import owner_of, services_due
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
    there must `always` be a schedule, or its inputs are only estimated.
    """
    try:
        return plan(problem)
    except InfeasibleError:
        pass
    # The pool moves money, not limits, so each member's feasibility is its own.
    schedules = [(member, _least_shortfall(problem, member, budget)) for member in problem.members]
    given = [(member, schedule) for member, schedule in schedules if member.id not in problem.estimated]
    conflicts = [line for member, schedule in given for line in _conflicts(problem, member, schedule)]
    if conflicts and not always:
        more = len(conflicts) - _CONFLICTS_SHOWN
        lines = [*conflicts[:_CONFLICTS_SHOWN], *([f"… and {more} more."] if more > 0 else [])]
        raise ConflictError("\n".join([f"{problem.site.name}: no plan is possible.", *lines]))
    shortfalls = [shortfall for _, schedule in schedules for shortfall in schedule.shortfalls]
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


def _least_shortfall(problem: Problem, member: Member, budget: Budget) -> Schedule:
    """Miss the firmest limits by as little as possible, then the next firmest, and so on."""
    alone = problem.site.model_copy(update={"members": (member,), "pool": None})
    model = Model(replace(problem, site=alone, concessions={}, services=()), elastic=True)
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
            solution = model.optimiser.minimise(amount, Effort(budget.left, alone.solver.search_seconds))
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


def _conflicts(problem: Problem, member: Member, schedule: Schedule) -> list[str]:
    lines = []
    for shortfall in schedule.shortfalls:
        periods = np.flatnonzero(shortfall.amount > 10 * NEGLIGIBLE)
        # The meter's own limits are the hard ones.
        if shortfall.owner[1] is None and len(periods):
            t = int(periods[0])
            electric = shortfall.field == CONTRACTED.field
            demand = "load_kw" if electric else "heat_demand_kw"
            flows = {demand: problem.inputs.values(getattr(member, demand))}
            flows |= {
                str(a): kw
                for (_, a), p in schedule.assets.items()
                if (kw := p.power_kw if electric else p.heat_kw) is not None
            }
            powers = [f"{name} {kw[t] + 0:.4g} kW" for name, kw in flows.items()]
            later = f", and in {len(periods) - 1} later periods" if len(periods) > 1 else ""
            lines.append(
                f"{member.id}: {shortfall.field} is missed by {shortfall.amount[t]:.4g} {shortfall.unit} at "
                f"{problem.periods.label(t)}{later}, with every asset doing what it can "
                f"({', '.join(powers)}). Correct {shortfall.field} or the values that exceed it."
            )
    return lines
