"""A site's model: built once, extended by planners, and solved as often as they like."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from flexops.assets.asset import Firmness
from flexops.core.garbage import without_garbage_collection
from flexops.core.time import Floats
from flexops.model.block import Block, compiled, is_number, total
from flexops.model.community import MeterTerms, build_community, keep_services, services_due
from flexops.model.problem import Problem
from flexops.model.program import Program
from flexops.model.schedule import Readout, Schedule
from flexops.solver.linear import Linear, Pins
from flexops.solver.optimiser import Optimiser
from flexops.solver.subproblems import Decomposition

EXACT_UP_TO = 1000
"""A site with more assets * periods than this is large: it is solved to a proven gap, not exactly."""
LARGE_GAP, DECOMPOSED_GAP, RESALE_GAP = 0.001, 0.005, 0.01
DIRECT_UP_TO = 300
"""With more members than this, a site is solved in subproblems of a few dozen."""
CURVES_DIRECT_UP_TO = 100
"""Curves take many solves and need no exact ties, so for them that pays sooner. So it does with resale."""
_RESALE_EUR_PER_KWH, _RESALE_SHARE = 0.005, 0.1


class Model:
    def __init__(
        self,
        problem: Problem,
        *,
        separate_bills: bool = False,
        elastic: bool = False,
        program: Program | None = None,
        for_curves: bool = False,
        block: Block | None = None,
    ) -> None:
        """Models that share a `program` are solved as one."""
        self.problem = problem
        self.program = program or Program()
        with without_garbage_collection():
            self.community = build_community(
                block or Block(problem, elastic=elastic), separate_bills=separate_bills
            )
            if services_due(problem):
                keep_services(self.community.block, self.community.net_kw)
            self.program.add(self.community.block)
        if problem.is_relaxed:
            linear = self.program.relaxed(np.ones(self.program.matrices.columns, bool))
            self.program.matrices, self.program.choices = linear.matrices, linear.choices
        self.peak_eur = compiled(eur for meter in self.community.meters for eur in meter.peak_eur)
        self.cost_eur = compiled(self.community.eur_per_hour).sum(problem.periods.hours) + self.peak_eur.sum()
        self.net_kw = compiled(self.community.net_kw)
        solver = problem.site.solver.name
        members = len(problem.site.members)
        self.is_decomposed = members > DIRECT_UP_TO or (
            members > CURVES_DIRECT_UP_TO and (for_curves or (not separate_bills and self._rewards_resale))
        )
        self.optimiser = (
            Decomposition(self.program, solver, self._alike())
            if self.is_decomposed
            else Optimiser(self.program, solver, trusts_dive=self.community.has_fixed_key)
        )
        self.schedule = Readout(self.community)

    @cached_property
    def _rewards_resale(self) -> bool:
        """Whether many meters could buy, and sell on at a profit to the fifth that pays most.

        The relaxation then has them import and export at once, which takes many cuts to undo.
        """
        if not self.problem.site.pool:
            return False
        buy = np.array([meter.buy_price for meter in self.community.meters])
        margin = np.quantile(buy, 0.8, axis=0) - buy - self.problem.pool.fee
        return bool((margin > _RESALE_EUR_PER_KWH).mean() > _RESALE_SHARE)

    def _alike(self) -> list[int]:
        """The members by tariff, then by their assets, then by the least that they can draw."""

        def likeness(meter: MeterTerms) -> tuple[list[str], float]:
            least_kw, _ = self.program.span(meter.net_kw)
            return sorted(asset.type for asset in meter.member.assets), least_kw.sum()

        return [
            self.program.number_of(meter.member.id)
            for group in self.community.groups
            for meter in sorted(group.meters, key=likeness)
        ]

    def start_near(self, schedule: Schedule, *changes_kw: Mapping[str, Floats]) -> None:
        """Later schedules will resemble this one, with these changes to its members' meters."""
        meters = schedule.meters.items()
        net_kw = {id: meter.net_kw + sum(one.get(id, 0.0) for one in changes_kw) for id, meter in meters}
        self.optimiser.start_near(self._meters_at(net_kw))

    def _meters_at_rest(self) -> Pins:
        return self._meters_at({meter.member.id: meter.at_rest_kw for meter in self.community.meters})

    def _meters_at(self, net_kw: Mapping[str, Floats]) -> Pins:
        pins = Pins()
        for meter in self.community.meters:
            own_kw = net_kw[meter.member.id]
            for side, values in ((meter.import_kw, own_kw), (meter.export_kw, -own_kw)):
                free = np.array([not is_number(term) for term in side])
                columns = self.program.pins(side[free], 0).columns
                pins.columns.update(zip(columns, values[free].clip(min=0).tolist(), strict=True))
        return pins

    @property
    def discomfort_eur(self) -> Linear:
        """The part of the cost that is paid for missing limits that have a price."""
        return self.missed_eur_per_hour(*Firmness).sum(self.problem.periods.hours)

    def missed_eur_per_hour(self, *kinds: Firmness) -> Linear:
        limits = (kept for block in self.community.block.walk() for kept in block.limits)
        rates = [
            k.limit.eur_per_unit_hour * k.shortfall
            for k in limits
            if k.limit.firmness in kinds and k.limit.eur_per_unit_hour and k.shortfall is not None
        ]
        return compiled(total(rates, len(self.problem.periods)))

    @property
    def span_kw(self) -> tuple[Floats, Floats]:
        """Bounds on the community's net power, from the assets' ratings."""
        least, most = np.sum([self._span_kw(meter) for meter in self.community.meters], axis=0)
        return least, most

    def _span_kw(self, meter: MeterTerms) -> Floats:
        return np.clip(
            self.program.span(meter.net_kw), -meter.member.most_export_kw, meter.member.contracted_kw
        )

    @property
    def size(self) -> int:
        return sum(len(member.assets) for member in self.problem.site.members) * len(self.problem.periods)

    @property
    def default_gap(self) -> float:
        """The share by which a result may fall short of the best."""
        if self.is_decomposed:
            return DECOMPOSED_GAP
        # Branching on thousands of meters' choices runs out of time, and gains next to nothing.
        return (RESALE_GAP if self._rewards_resale else LARGE_GAP) if self.is_large else 0

    @property
    def is_large(self) -> bool:
        return self.size > EXACT_UP_TO
