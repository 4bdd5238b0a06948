"""What the community could do if it were called, alongside what it plans to do.

A shadow repeats every asset's equations, but at chosen periods it takes up the plan's state
again. So one shadow proves, for every hour at once, that a call in that hour could be met.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from flexops.assets.asset import Terms
from flexops.model.block import Block, total
from flexops.model.community import CONTRACTED, Community, operate_member
from flexops.model.problem import Owner, Problem
from flexops.site.time import Floats


class _Shadow(Block):
    def __init__(
        self, problem: Problem, owner: Owner, plan: Mapping[Owner, Block], rejoins: NDArray[np.bool_]
    ) -> None:
        super().__init__(problem, owner)
        self._plan, self._rejoins = plan, rejoins

    def child(self, owner: Owner) -> Block:
        self.children.append(_Shadow(self.problem, owner, self._plan, self._rejoins))
        return self.children[-1]

    def before(self, terms: Terms, start: float) -> Terms:
        _, planned = self._plan[self.owner].states[len(self.states)]
        return np.where(self._rejoins, planned, super().before(terms, start))


def build_shadow(
    plan: Community, rejoins: NDArray[np.bool_], floors_kwh: Mapping[Owner, Floats]
) -> tuple[Block, Terms]:
    """A shadow and its net power. It stays above `floors_kwh`, for the sake of later needs."""
    problem = replace(plan.block.problem, end_targets=False)
    m = _Shadow(problem, ("", None), {block.owner: block for block in plan.block.walk()}, rejoins)
    nets = []
    for member in problem.members:
        meter = m.child((member.id, None))
        operations, net = operate_member(meter, member)
        most = member.contracted_kw + problem.concessions.get((meter.owner, CONTRACTED.field), 0.0)
        meter.within("contracted", net, -most, most)
        for asset, operation in operations:
            if (member.id, asset.id) in floors_kwh and operation.stored_kwh is not None:
                meter.child(meter.owner).within(
                    "floor", operation.stored_kwh, floors_kwh[member.id, asset.id], np.inf
                )
        nets.append(net)
    return m, total(nets, len(m.horizon))
