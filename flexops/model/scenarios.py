"""The two-stage model: a whole community for each scenario, and one grid exchange for them all.

The exchange is the forecast's own net power, so the forecast never deviates from it.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from flexops.assets.asset import Asset
from flexops.core.fields import Bands, Quantity, Role, Series
from flexops.core.time import Floats
from flexops.model.block import Block, compiled
from flexops.model.model import Model
from flexops.model.problem import Concessions, Problem
from flexops.model.schedule import Schedule, Shortfall, emissions_kg
from flexops.site.members import Member
from flexops.site.planning import Scenario
from flexops.solver.linear import Linear

# A baseline is a solver's answer, so it holds only to the solver's tolerance.
_ROUNDING_KW = 1e-9


@dataclass(frozen=True)
class Outcome:
    """How the day goes in one scenario."""

    scenario: str
    probability: float
    cost_eur: float
    co2_kg: float | None
    deviation_kw: Floats
    """Its net consumption, less the baseline's."""
    shortfalls: Sequence[Shortfall]


@dataclass(frozen=True)
class Hedged(Schedule):
    """The forecast's schedule, chosen with every scenario in mind."""

    outcomes: Sequence[Outcome]

    @property
    def cost_eur(self) -> float:
        """The expected cost."""
        return math.fsum(outcome.probability * outcome.cost_eur for outcome in self.outcomes)


class TwoStage(Model):
    """To a planner it is the forecast's model, but its cost is the expected cost."""

    def __init__(
        self, problem: Problem, concessions: Mapping[str, Concessions], *, separate_bills: bool = False
    ) -> None:
        """`concessions` are those of the other scenarios, by id."""
        super().__init__(problem, separate_bills=separate_bills)
        scenarios = sorted(problem.site.scenarios, key=lambda scenario: scenario.id)
        weight = math.fsum(scenario.weight for scenario in scenarios)
        self._probability = {scenario.id: scenario.weight / weight for scenario in scenarios}
        self._models = {
            s.id: self
            if s.is_forecast
            else Model(replace(in_scenario(problem, s), concessions=concessions[s.id]), program=self.program)
            for s in scenarios
        }
        self._others = {name: model for name, model in self._models.items() if model is not self}
        costs = [self._probability[name] * model.cost_eur for name, model in self._models.items()]
        self.cost_eur = sum(costs[1:], costs[0])

    @property
    def size(self) -> int:
        return len(self._models) * super().size

    def add_deviation_kwh(self) -> Linear:
        """The expected distance from the exchange, in either direction."""
        m = Block(self.problem)
        distance = np.zeros(len(m.horizon), object)
        for name, model in self._others.items():
            part = m.child(m.owner)
            above, below = part.variables("above_kw"), part.variables("below_kw")
            part.equal("deviation", model.community.net_kw - self.community.net_kw, above - below)
            distance = distance + self._probability[name] * (above + below)
        self.program.add(m)
        return compiled(distance).sum(m.horizon.hours)

    def deviate_no_more_than(self, outcomes: Sequence[Outcome]) -> None:
        for outcome in outcomes:
            if model := self._others.get(outcome.scenario):
                low, high = outcome.deviation_kw.clip(max=0), outcome.deviation_kw.clip(min=0)
                self.program.require(model.net_kw - self.net_kw, low - _ROUNDING_KW, high + _ROUNDING_KW)

    def hedged(self, x: Floats) -> Hedged:
        forecast, outcomes = self.schedule(x), []
        for name, model in self._models.items():
            schedule = model.schedule(x)
            emitted = emissions_kg(self.problem, schedule)
            co2_kg = None if emitted is None else float(emitted.sum())
            chance, deviation_kw = self._probability[name], schedule.net_kw - forecast.net_kw
            outcomes.append(
                Outcome(name, chance, schedule.cost_eur, co2_kg, deviation_kw, schedule.shortfalls)
            )
        return Hedged(**vars(forecast), outcomes=outcomes)


def in_scenario(problem: Problem, scenario: Scenario) -> Problem:
    """The fields are scaled and not the series, which other fields may share."""

    def sunny(asset: Asset) -> Asset:
        fields = (name for name, role in asset.roles().items() if role is Role.PV)
        return asset.model_copy(update={name: _times(dict(asset)[name], scenario.pv) for name in fields})

    def scaled(member: Member) -> Member:
        assets = tuple(map(sunny, member.assets))
        return member.model_copy(update={"load_kw": _times(member.load_kw, scenario.load), "assets": assets})

    return replace(problem, site=problem.site.with_members(map(scaled, problem.site.members)), concessions={})


def _times(quantity: Quantity, factor: float) -> Quantity:
    if isinstance(quantity, Series):
        return quantity.model_copy(update={"scale": factor * quantity.scale, "add": factor * quantity.add})
    if isinstance(quantity, Bands):
        bands = tuple(band.model_copy(update={"value": factor * band.value}) for band in quantity.bands)
        return quantity.model_copy(update={"bands": bands, "otherwise": factor * quantity.otherwise})
    return factor * quantity
