"""What a request for flexibility costs, by how much notice it comes with.

With perfect foresight, rolling control after the notice does what one solve over the same hours
does. So a cell is one solve, from the reference's state at the notice until the assets rejoin it.
And most cells need none: more notice or less power never costs more, so each solve bounds others.
"""

import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import cached_property

import numpy as np

from flexops.core.orders import Order
from flexops.core.time import DAY, HOUR, Floats, Horizon
from flexops.model.block import NEGLIGIBLE, compiled
from flexops.model.model import Model
from flexops.model.problem import Problem, States
from flexops.model.schedule import Schedule
from flexops.planning.budget import Budget
from flexops.planning.commitments import Commitments
from flexops.planning.concessions import with_concessions
from flexops.planning.real_time.reschedule import reschedule
from flexops.site.peaks import Peaks, PeaksSoFar
from flexops.site.schema import Site
from flexops.solver.backend import InfeasibleError
from flexops.solver.optimiser import Effort, Solution

LOOK_AHEAD_HOURS = 48
# A request's cost is a small difference between two large ones.
_GAP = 1e-5

SAME_EUR_PER_KWH = 0.001
SAME_SHARE = 0.01
SAME_EUR = 0.04
_TURNOVERS = 6
_SECONDS = 600
_building = threading.Lock()


@dataclass(frozen=True)
class Rolled:
    horizon: Horizon
    net_kw: Floats
    cost_eur: Floats
    states: Sequence[States]
    """At the start of each period, and at the end of the last."""
    shortfall_kwh: float
    later_eur: float
    """What the look-ahead after the last hour costs: the value of what is left in storage."""
    peaks: Sequence[Peaks]
    """As `states`."""

    def period(self, at: datetime) -> int:
        return (at - self.horizon.start) // self.horizon.resolution

    def state_at(self, at: datetime) -> States:
        return self.states[self.period(at)]


def look_ahead_hours(site: Site) -> int:
    return site.control.horizon_hours or LOOK_AHEAD_HOURS


def roll(
    problem: Problem, end: datetime, activations: Sequence[Order] = (), baseline_kw: Floats | None = None
) -> Rolled:
    """Rolling control with perfect foresight: the rescheduler, each hour from where the last one ended.

    It runs from the problem's start to `end`. Its inputs must reach one look-ahead further.
    """
    horizon = problem.horizon
    baseline = np.full(len(horizon), np.nan)
    if baseline_kw is not None:
        baseline[: len(baseline_kw)] = baseline_kw
    per_hour = HOUR // horizon.resolution
    states, peaks = [problem.whole_start], [problem.peaks]
    net: list[float] = []
    cost: list[float] = []
    shortfall = 0.0
    for hour in range((end - horizon.start) // HOUR + 1):
        now = horizon.start + hour * HOUR
        inputs = problem.inputs.between(now, now + look_ahead_hours(problem.site) * HOUR)
        ahead = replace(problem, inputs=inputs, start=states[-1], peaks=peaks[-1])
        commitments = Commitments(
            inputs.horizon, baseline[hour * per_hour :][: len(inputs.horizon)], activations
        )
        plan = reschedule(ahead, commitments, Budget(_SECONDS), gap=_GAP, aggregated=False)
        if now < end:
            net += plan.schedule.net_kw[:per_hour].tolist()
            cost += np.sum(
                [meter.cost_eur[:per_hour] for meter in plan.schedule.meters.values()], axis=0
            ).tolist()
            shortfall += float(plan.shortfall_kw[:per_hour].sum()) * horizon.hours
            states += map(plan.schedule.states_after, range(per_hour))
            peaks += (_peaks_after(ahead, plan.schedule, periods) for periods in range(1, per_hour + 1))
    rolled, later_eur = replace(horizon, end=end), plan.schedule.cost_eur
    return Rolled(rolled, np.array(net), np.array(cost), states, shortfall, later_eur, peaks)


def _peaks_after(problem: Problem, schedule: Schedule, periods: int) -> Peaks:
    if not (charges := problem.site.peak_charges):
        return {}
    horizon = problem.horizon
    inputs = problem.inputs.between(horizon.start, horizon.start + periods * horizon.resolution)
    return {
        member: problem.peaks.get(member, PeaksSoFar()).after(peak, inputs, schedule.meters[member].net_kw)
        for member, peak in charges.items()
    }


@dataclass(frozen=True)
class PricedRequest:
    lead_h: float
    duration_h: float
    power_kw: float
    """Positive is up."""
    cost_eur_per_kwh: float | None
    """None if the request cannot be met."""
    error_eur_per_kwh: float = 0
    solved: bool = True


@dataclass(frozen=True)
class Study:
    """A site around the time `at` at which requests start."""

    problem: Problem
    at: datetime
    reference: Rolled
    """What rolling control does when no request comes."""

    @cached_property
    def rebound_h(self) -> float:
        """The time for rejoining the reference: several times what demand takes to drain the storage."""
        with _building:
            model, values = Model(self.from_notice(0, self.at + DAY)), self.problem.inputs.values
        hours = [1.0]
        for meter in model.community.meters:
            for _, operation in meter.operations:
                if operation.stored_kwh is not None:
                    least, most = model.program.span(operation.stored_kwh)
                    demand = (
                        meter.member.load_kw if operation.heat_kw is None else meter.member.heat_demand_kw
                    )
                    hours.append((most - least).max() / max(values(demand).mean(), NEGLIGIBLE))
        return min(_TURNOVERS * max(hours), (self.reference.horizon.end - self.at) / HOUR)

    def order(self, duration_h: float, power_kw: float) -> Order:
        end, energy = self.at + timedelta(hours=duration_h), abs(power_kw) * duration_h
        direction = "up" if power_kw > 0 else "down"
        return Order(
            product="reserve",
            direction=direction,
            start=self.at,
            end=end,
            energy_kwh=energy,
            price_eur_per_kwh=0,
        )

    def from_notice(self, lead_h: float, end: datetime) -> Problem:
        """Nothing before the notice can anticipate the request, since the problem starts there."""
        notice = self.at - lead_h * HOUR
        return replace(
            self.problem,
            inputs=self.problem.inputs.between(notice, end),
            start=self.reference.state_at(notice),
            peaks=self.reference.peaks[self.reference.period(notice)],
        )


class _Notice:
    """The model from one notice until the assets are back on the reference."""

    def __init__(self, study: Study, lead_h: float, rejoin: datetime) -> None:
        self._study, self._rejoin = study, rejoin
        problem = replace(study.from_notice(lead_h, rejoin).steadied.under_contract, end_targets=False)
        self._first = study.reference.period(problem.horizon.start)
        self.free = with_concessions(self._build, problem, Budget(_SECONDS), always=True)

    def _build(self, problem: Problem) -> Solution:
        with _building:
            self.model = model = Model(problem)
            for owner, state in self._study.reference.state_at(self._rejoin).items():
                for name, terms in model.community.operations[owner].state.items():
                    last = compiled(terms[-1:])
                    model.program.require(last, state[name] - NEGLIGIBLE, state[name] + NEGLIGIBLE)
        return self._minimise(SAME_EUR / 2)

    def _minimise(self, gap: float) -> Solution:
        effort = Effort(_SECONDS, self.model.problem.site.solver.search_seconds, gap)
        return self.model.optimiser.minimise(self.model.cost_eur, effort)

    def request(self, order: Order, gap: float) -> tuple[Solution, float]:
        """The cheapest way to meet it, and the power that this really delivers."""
        model, horizon = self.model, self.model.problem.horizon
        inside = horizon.share(order.start, order.end) > 0
        reference = order.sign * self._study.reference.net_kw[self._first :][: len(horizon)]
        least = np.where(inside, reference + order.power_kw - NEGLIGIBLE, -np.inf)
        with model.program.temporary_rows(model.program.require(order.sign * model.net_kw, lower=least)):
            solution = self._minimise(gap)
        return solution, float((order.sign * model.net_kw(solution.x) - reference)[inside].min())


def sweep(
    study: Study, leads_h: Sequence[float], duration_h: float, powers_kw: Sequence[float]
) -> Iterator[PricedRequest]:
    """Every cell of one duration and one direction."""
    leads, powers = sorted(leads_h), sorted(powers_kw, key=abs)
    energy = np.abs(powers) * duration_h
    rejoin = min(
        study.at + timedelta(hours=np.ceil(duration_h + study.rebound_h)), study.reference.horizon.end
    )
    notices: dict[int, _Notice] = {}
    # The extra cost of each lead and power lies between these.
    least, most = np.zeros((len(leads), len(powers))), np.full((len(leads), len(powers)), np.inf)
    solved = np.zeros(least.shape, bool)

    def allowed(lead: int, power: int) -> float:
        return float(max(SAME_EUR, SAME_EUR_PER_KWH * energy[power], SAME_SHARE * least[lead, power]))

    def solve(lead: int, power: int) -> None:
        notice = notices[lead] = notices.get(lead) or _Notice(study, leads[lead], rejoin)
        solved[lead, power] = True
        harder = least[: lead + 1, power:]
        try:
            found, delivered_kw = notice.request(
                study.order(duration_h, powers[power]), allowed(lead, power) / 2
            )
        except InfeasibleError:
            harder[:] = np.inf
            return
        np.maximum(harder, found.bound - notice.free.value, out=harder)
        easier = most[lead:, : max(power + 1, int(np.sum(np.abs(powers) <= delivered_kw + NEGLIGIBLE)))]
        np.minimum(easier, max(found.value - notice.free.value, 0), out=easier)

    for power in range(len(powers)):
        while open_ := [
            lead
            for lead in range(len(leads))
            if not solved[lead, power] and least[lead, power] + allowed(lead, power) < most[lead, power]
        ]:
            # The longest notice bounds all others from below. Short ones are quick, and often as good.
            solve(open_[-1] if open_[-1] == len(leads) - 1 else open_[0], power)
        for lead, lead_h in enumerate(leads):
            cost, lowest = (float(eur[lead, power] / energy[power]) for eur in (most, least))
            price, error = (cost, max(cost - lowest, 0)) if np.isfinite(cost) else (None, 0)
            yield PricedRequest(lead_h, duration_h, powers[power], price, error, bool(solved[lead, power]))
