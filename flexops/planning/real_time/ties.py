"""Which of several equally cheap plans is taken, so that devices do not chatter from hour to hour."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from flexops.core.time import Floats
from flexops.model.activation_case import CaseModel
from flexops.model.expressions import compiled
from flexops.model.problem import Owner
from flexops.solver.compiled import NOBODY
from flexops.solver.linear import Indices, Linear

# In EUR for each kWh, the last also for each hour. They are too low to outweigh a price.
_FROM_LAST_PLAN, _FROM_BASELINE, _LATER = 2e-5, 1e-5, 1e-7


def tie_break(
    model: CaseModel, near: NDArray[np.bool_], last_kw: Mapping[Owner, Floats], baseline_kw: Floats | None
) -> Linear:
    """First the last plan, then the baseline, and then whatever is done soonest, which makes it one run."""
    flows, periods, means = model.flows, model.problem.periods, model.problem.inputs.means
    moved_kwh = np.sign(flows.kw.factors) * periods.hours[flows.period] * flows.kw
    hours_ahead = periods.hours.cumsum()[flows.period]
    eur = moved_kwh.sum(_LATER * np.where(_can_wait(model), periods.hours.sum() - hours_ahead, hours_ahead))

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


def _can_wait(model: CaseModel) -> NDArray[np.bool_]:
    """Of the flows, a battery's charging where there is no sun to miss.

    It buys last, or it would cycle for nothing whenever the forecast that it bought for is withdrawn.
    """
    assets = model.problem.site.assets
    operations = model.community.operations
    has_sun = any(operation.unattended_kw is not None for operation in operations.values())
    waits = np.array([assets[owner].follows_meter and not has_sun for owner in operations], np.bool_)
    return np.asarray(waits[model.flows.owner] & (model.flows.kw.factors > 0))
