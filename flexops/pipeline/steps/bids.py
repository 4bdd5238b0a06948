"""The next hour's baselines and energy bids, from a plan's room and its merit order."""

from collections.abc import Container, Iterator, Sequence

import numpy as np

from flexops.assets.ev import PLUGGED
from flexops.control.merit_order import supply
from flexops.control.plan import QuarterPlan
from flexops.core.bids import PeriodBids
from flexops.core.direction import DIRECTIONS, Direction
from flexops.core.flag import Flag
from flexops.core.time import HOUR
from flexops.model.problem import Owner, States
from flexops.pipeline.flags import named
from flexops.pipeline.run import Run
from flexops.pipeline.steps.promises import next_hour
from flexops.pipeline.steps.trade import open_periods, standing_position
from flexops.planning.commitments import Commitments
from flexops.planning.real_time.energy_bids import Steps, at_cost, in_hindsight
from flexops.planning.real_time.reschedule import Rescheduled
from flexops.site.inputs import Inputs

_NOTICEABLE_SHARE = 0.25


def period_bids(
    run: Run, inputs: Inputs, planned: Rescheduled, plans: Sequence[QuarterPlan], unsold: Container[Owner]
) -> list[PeriodBids]:
    """One for each period whose gate is open."""
    if (reserve := run.site.reserve) is None:
        return []
    reference, step = inputs.values(reserve.reference_price), inputs.horizon.resolution

    def steps(direction: Direction, quarters: range) -> Steps:
        room = planned.biddable[direction]
        if run.feed.is_hindsight:
            return in_hindsight(direction, room, list(quarters), reference, reserve)
        return at_cost(
            direction, room, {t: supply(plans[t], direction, unsold) for t in quarters}, reference, reserve
        )

    periods = []
    for start in open_periods(run, next_hour(run)):
        quarters = range((start - run.at) // step, (start + run.site.bid_period - run.at) // step)
        baseline_kw = float(planned.schedule.net_kw[quarters].mean()) if reserve.baseline == "gate" else None
        periods.append(PeriodBids(start, baseline_kw, {d: steps(d, quarters) for d in planned.biddable}))
    # A baseline alone would bind devices that cannot be steered, or a forecast that is a first guess.
    is_idle = run.site.control.link and not any(any(period.steps.values()) for period in periods)
    if is_idle and np.isnan(standing_position(run, inputs.horizon).day_ahead_kw[: 2 * HOUR // step]).all():
        return [PeriodBids(period.start, None, {}) for period in periods]
    return periods


def withheld_flags(
    run: Run, periods: Sequence[PeriodBids], commitments: Commitments, states: States
) -> Iterator[Flag]:
    """For each direction in which much of the next hour's award is not bid."""
    away = [owner for owner, state in states.items() if state.get(PLUGGED) == 0]
    cause = f" Unplugged: {named(away)}." if away else ""
    for direction in DIRECTIONS if periods else ():
        assert run.site.reserve
        first = (periods[0].start - run.at) // commitments.horizon.resolution
        awarded, price = (
            commitments.awarded_kw[direction][first],
            commitments.capacity_price[direction][first],
        )
        bids = (max((kw for _, kw in period.steps.get(direction, ())), default=0) for period in periods)
        lacking = sum(max(awarded - kw, 0) for kw in bids) / len(periods)
        if lacking > _NOTICEABLE_SHARE * awarded:
            hour = f"{next_hour(run).astimezone(run.site.zone):%H:%M}"
            extent = f"{lacking:.1f} of the {awarded:.1f} kW awarded {direction} for {hour}"
            kwh = lacking * len(periods) * (run.site.bid_period / HOUR)
            yield Flag(
                "withheld",
                f"{extent} would not hold, and is not bid.{cause}",
                energy_kwh=kwh,
                cost_eur=kwh * max(price, 0) * (1 + run.site.reserve.withheld_penalty),
                subject=direction,
                start=periods[0].start,
                until=next_hour(run) + HOUR,
            )
