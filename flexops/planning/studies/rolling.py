"""Rolling control with perfect foresight: the hourly rescheduler, each hour from where the last one ended."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from flexops.core.orders import Order
from flexops.core.time import HOUR, Floats, Horizon
from flexops.model.problem import Problem, States
from flexops.model.schedule import Schedule
from flexops.planning.budget import Budget
from flexops.planning.commitments import Commitments
from flexops.planning.real_time.reschedule import reschedule
from flexops.site.peaks import Peaks, PeaksSoFar
from flexops.site.schema import Site

LOOK_AHEAD_HOURS = 48
# A request's cost is a small difference between two large ones.
_GAP = 1e-5
_SECONDS = 600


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
    """Run from the problem's start to `end`. Its inputs must reach one look-ahead further."""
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
    return Rolled(
        replace(horizon, end=end),
        np.array(net),
        np.array(cost),
        states,
        shortfall,
        plan.schedule.cost_eur,
        peaks,
    )


def _peaks_after(problem: Problem, schedule: Schedule, periods: int) -> Peaks:
    if not (charges := problem.site.peak_charges):
        return {}
    horizon = problem.horizon
    inputs = problem.inputs.between(horizon.start, horizon.start + periods * horizon.resolution)
    return {
        member: problem.peaks.get(member, PeaksSoFar()).after(peak, inputs, schedule.meters[member].net_kw)
        for member, peak in charges.items()
    }
