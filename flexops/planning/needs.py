"""What storage must hold now, so that later trips, draws, comfort and deliveries can still be met.

The emptiest plan that meets them is a floor for every other plan, and the fullest one is a ceiling.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from flexops.assets.asset import CYCLES, STORED, Firmness
from flexops.core.time import Floats
from flexops.model.activation_case import CaseModel
from flexops.model.block import NEGLIGIBLE, compiled
from flexops.model.problem import Need, Needs, Owner, Problem
from flexops.planning.budget import Budget
from flexops.planning.concessions import alone, with_concessions
from flexops.site.members import Member
from flexops.solver.linear import Linear
from flexops.solver.optimiser import Effort

# So low that no commitment and no comfort is given up for it.
_EUR_PER_UNIT_HELD = 1e-5


@dataclass(frozen=True)
class StateRange:
    state: Linear
    """One state variable of each asset, period by period."""
    least: Floats
    most: Floats


def members_needs(problem: Problem, budget: Budget) -> Needs:
    """For the limits that have no price, before any period is lengthened.

    A long period has only means, so it would let the charging after a trip cover that trip.
    """
    problem = replace(problem, end_targets=False, services=(), is_relaxed=True)
    needy = [m for m in problem.members if any(a.serves_a_need and a.main_state for a in m.assets)]
    parts = [problem] if needy and problem.site.connection else [alone(problem, member) for member in needy]

    def within_limits(conceded: Problem) -> Needs:
        # A battery counts too: it may have to help a charger behind a small connection.
        model, names = CaseModel(conceded), _main_states(conceded.members)
        found = _extremes(model, names, budget)
        least, most = (side.reshape(len(names), -1) for side in (found.least, found.most))
        return {owner: Need(name, least[i], most[i]) for i, (owner, name) in enumerate(names.items())}

    needs = (with_concessions(within_limits, part, budget, always=True) for part in parts)
    return {owner: need for own in needs for owner, need in own.items()}


def kept_from_activations(
    model: CaseModel, missed_eur: Linear, budget: Budget, *, committed: bool
) -> list[StateRange]:
    """For the limits that have a price, too, and for what the community owes.

    Only storage with a need of its own is held to it, unless the community is `committed`.
    """
    limits = (kept for block in model.community.block.walk() for kept in block.limits)
    needy = {kept.owner for kept in limits if kept.limit.firmness is Firmness.NEED}
    assets = model.problem.site.assets
    names = {
        owner: name
        for owner, name in _main_states(model.problem.members).items()
        if assets[owner].can_pause and (committed or owner in needy)
    }
    counted = {owner: CYCLES for owner in names if CYCLES in assets[owner].start_state()}
    eur = missed_eur + model.discomfort_eur
    return [_extremes(model, own, budget, eur, with_ceiling=committed) for own in (names, counted) if own]


def _main_states(members: list[Member]) -> dict[Owner, str]:
    assets = {(member.id, asset.id): asset for member in members for asset in member.assets}
    return {owner: name for owner in sorted(assets) if (name := assets[owner].main_state)}


def _extremes(
    model: CaseModel,
    names: Mapping[Owner, str],
    budget: Budget,
    missed_eur: Linear | None = None,
    *,
    with_ceiling: bool = False,
) -> StateRange:
    """Of the plans that cost the least `missed_eur`."""
    program, operations = model.program, model.community.operations
    state = compiled(np.concatenate([operations[owner].state[name] for owner, name in names.items()]))
    is_priced = [name == STORED and missed_eur is not None for name in names.values()]
    bounds = dict(zip((-1, 1), state.range(program.matrices.lower, program.matrices.upper), strict=True))
    optimiser = model.new_optimiser()

    def extreme(sign: int) -> Floats:
        # A counter, such as of hours run, may have no extreme. Nor has a temperature that only a price holds.
        bounded = np.repeat(is_priced, len(model.problem.periods)) | np.isfinite(bounds[sign])
        held_eur = state.sum(-sign * _EUR_PER_UNIT_HELD * bounded)
        objective = held_eur if missed_eur is None else missed_eur + held_eur
        effort = Effort(budget.left, search_seconds=0, gap=np.inf)
        # An activation can move storage further than a plan that is held to its baseline or tolerance can.
        with program.temporary_rows(model.tied_to_itself(names, sign)):
            found = state(optimiser.minimise(objective, effort).x)
        return np.where(bounded, found + sign * NEGLIGIBLE, sign * np.inf)

    least, most = extreme(-1), np.full(len(state), np.inf)
    # A room can also be too warm for later, and a basin too full.
    if with_ceiling or any(operations[o].temperature_c is not None or names[o] != STORED for o in names):
        with program.temporary_rows(program.require(state, lower=least)):
            most = extreme(1)
    return StateRange(state, least, most)
