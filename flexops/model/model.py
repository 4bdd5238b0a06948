"""A site's model: built once, extended by planners, and solved as often as they like."""

from pyomo.common.gc_manager import PauseGC

from flexops.model.block import Block
from flexops.model.community import build_community
from flexops.model.optimiser import Optimiser
from flexops.model.problem import Problem
from flexops.model.program import Program
from flexops.model.schedule import Readout

EXACT_UP_TO = 1000
"""A site with more assets * periods than this is large: it is solved to a proven gap, not exactly."""


class Model:
    def __init__(self, problem: Problem, *, separate_bills: bool = False, elastic: bool = False) -> None:
        self.problem = problem
        self.program = Program()
        with PauseGC():
            self.community = build_community(Block(problem, elastic=elastic), separate_bills=separate_bills)
            self.program.add(self.community.block)
        self.cost_eur = self.program.linear(self.community.eur_per_hour).sum(problem.horizon.hours)
        self.net_kw = self.program.linear(self.community.net_kw)
        self.optimiser = Optimiser(self.program, problem.site.solver.name)
        self.schedule = Readout(self.community, self.program)

    @property
    def is_large(self) -> bool:
        assets = sum(len(member.assets) for member in self.problem.site.members)
        return assets * len(self.problem.horizon) > EXACT_UP_TO
