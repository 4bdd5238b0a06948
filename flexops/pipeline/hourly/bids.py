"""The next hour's baselines and energy bids, from a plan's headroom and its merit order."""

from collections.abc import Iterator, Sequence

from flexops.assets.ev import PLUGGED
from flexops.control.merit_order import supply
from flexops.control.plan import QuarterPlan
from flexops.core.direction import DIRECTIONS, Direction
from flexops.core.flag import Flag
from flexops.core.orders import PeriodBids
from flexops.core.signals import named
from flexops.core.time import HOUR
from flexops.model.problem import Problem
from flexops.planning.commitments import Commitments
from flexops.planning.real_time.energy_bids import Steps, at_cost, in_hindsight
from flexops.planning.real_time.reschedule import Rescheduled
from flexops.planning.uncertainty import Uncertainty

_NOTICEABLE_SHARE = 0.25


def period_bids(
    problem: Problem,
    commitments: Commitments,
    uncertainty: Uncertainty,
    planned: Rescheduled,
    plans: Sequence[QuarterPlan],
) -> list[PeriodBids]:
    """One for each period whose gate is open."""
    site, horizon, at = problem.site, problem.horizon, problem.horizon.start
    if (reserve := site.reserve) is None or site.next_hour(at) >= horizon.end:
        return []
    reference, quarter = problem.inputs.values(reserve.reference_price), horizon.resolution

    def steps(direction: Direction, quarters: range) -> Steps:
        biddable = planned.biddable[direction]
        if uncertainty.is_foreseen:
            return in_hindsight(direction, biddable, list(quarters), reference, reserve)
        supplies = {t: supply(plans[t], direction, uncertainty.unreliable) for t in quarters}
        return at_cost(direction, biddable, supplies, reference, reserve)

    periods = []
    for start in site.open_periods(at):
        quarters = range((start - at) // quarter, (start + site.rules.bid_period - at) // quarter)
        baseline_kw = (
            float(planned.schedule.net_kw[quarters].mean()) if site.rules.has_gate_baseline else None
        )
        periods.append(PeriodBids(start, baseline_kw, {d: steps(d, quarters) for d in planned.biddable}))
    # A baseline alone would bind devices that cannot be steered, or a forecast that is a first guess.
    is_idle = site.control.link and not any(any(period.steps.values()) for period in periods)
    if is_idle and not (commitments.bidding and commitments.bidding.has_day_ahead_baseline):
        return [PeriodBids(period.start, None, {}) for period in periods]
    return periods


def withheld_flags(
    problem: Problem, commitments: Commitments, periods: Sequence[PeriodBids]
) -> Iterator[Flag]:
    """For each direction in which much of the next hour's award is not bid."""
    site, horizon = problem.site, problem.horizon
    away = [owner for owner, state in problem.start.items() if state.get(PLUGGED) == 0]
    cause, hour = f" Unplugged: {named(away)}." if away else "", site.next_hour(horizon.start)
    for direction in DIRECTIONS if periods else ():
        assert site.reserve
        first = (periods[0].start - horizon.start) // horizon.resolution
        awarded, price = (
            commitments.awarded_kw[direction][first],
            commitments.capacity_price[direction][first],
        )
        bids = (max((kw for _, kw in period.steps.get(direction, ())), default=0) for period in periods)
        lacking = sum(max(awarded - kw, 0) for kw in bids) / len(periods)
        if lacking > _NOTICEABLE_SHARE * awarded:
            when = f"{hour.astimezone(site.zone):%H:%M}"
            extent = f"{lacking:.1f} of the {awarded:.1f} kW awarded {direction} for {when}"
            kwh = lacking * len(periods) * (site.rules.bid_period / HOUR)
            yield Flag(
                "withheld",
                f"{extent} would not hold, and is not bid.{cause}",
                energy_kwh=kwh,
                cost_eur=kwh * max(price, 0) * (1 + site.reserve.withheld_penalty),
                subject=direction,
                start=periods[0].start,
                until=hour + HOUR,
            )
