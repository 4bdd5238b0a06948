"""What activations must leave in storage, so that later trips, draws and deliveries can still be met."""

from dataclasses import dataclass

import numpy as np

from flexops.assets.asset import STORED, Firmness
from flexops.core.time import Floats
from flexops.model.activation_case import CaseModel
from flexops.model.block import NEGLIGIBLE
from flexops.model.expressions import compiled
from flexops.model.problem import Owner
from flexops.planning.budget import Budget
from flexops.solver.linear import Linear
from flexops.solver.optimiser import Effort

# So low that no commitment and no comfort is given up for it.
_EUR_PER_UNIT_HELD = 1e-5


@dataclass(frozen=True)
class Needs:
    stored: Linear
    """Each asset's stored energy or, where it has none, its one state variable."""
    least: Floats
    most: Floats


def later_needs(model: CaseModel, missed_eur: Linear, budget: Budget, *, committed: bool) -> Needs | None:
    """The emptiest plan that meets them is a floor for every activation. The fullest one is a ceiling.

    Only storage with a need of its own is held to them, unless the community is `committed`.
    """
    program, operations = model.program, model.community.operations
    limits = (kept for block in model.community.block.walk() for kept in block.limits)
    needy = {kept.owner for kept in limits if kept.limit.firmness is Firmness.NEED}
    can_pause = {(m.id, asset.id) for m in model.problem.members for asset in m.assets if asset.can_pause}
    names: dict[Owner, str] = {
        owner: STORED if STORED in plan.state else next(iter(plan.state))
        for owner, plan in operations.items()
        if (STORED in plan.state or len(plan.state) == 1)
        and owner in can_pause
        and (committed or owner in needy)
    }
    if not names:
        return None
    stored = compiled(np.concatenate([operations[owner].state[name] for owner, name in names.items()]))
    is_energy = np.repeat([name == STORED for name in names.values()], len(model.problem.periods))
    bounds = dict(zip((-1, 1), stored.range(program.matrices.lower, program.matrices.upper), strict=True))
    optimiser = model.new_optimiser()

    def extreme(sign: int) -> Floats:
        # A counter, such as of hours run, may have no extreme.
        bounded = is_energy | np.isfinite(bounds[sign])
        objective = missed_eur + model.discomfort_eur + stored.sum(-sign * _EUR_PER_UNIT_HELD * bounded)
        effort = Effort(budget.left, search_seconds=0, gap=np.inf)
        # An activation can move storage further than a plan that is held to its baseline or tolerance can.
        with program.temporary_rows(model.tied_to_itself(names, sign)):
            found = stored(optimiser.minimise(objective, effort).x)
        return np.where(bounded, found + sign * NEGLIGIBLE, sign * np.inf)

    least, most = extreme(-1), np.full(len(stored), np.inf)
    # A room can also be too warm for later, and a basin too full.
    if committed or any(operations[o].temperature_c is not None or names[o] != STORED for o in names):
        with program.temporary_rows(program.require(stored, lower=least)):
            most = extreme(1)
    return Needs(stored, least, most)
