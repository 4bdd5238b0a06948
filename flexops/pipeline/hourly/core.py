"""The hourly plan as a pure function. Live runs, replays and settlement's reference all call it."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from flexops.control.active_plan import ActivePlan, headroom_frame, meter_outlook_frame
from flexops.control.carry_on import carried_on
from flexops.control.plan import QuarterPlan
from flexops.control.pricing import price_headroom
from flexops.core.flag import Flag
from flexops.core.frames import with_constants
from flexops.core.orders import PeriodBids
from flexops.core.time import HOUR, Floats, Horizon
from flexops.model.headroom import Headroom
from flexops.model.problem import Need, Owner, Problem, States
from flexops.model.schedule import Schedule
from flexops.pipeline.hourly.bids import period_bids, withheld_flags
from flexops.pipeline.hourly.misses import limit_flags, shortfall_flags
from flexops.planning.budget import Budget
from flexops.planning.commitments import Commitments
from flexops.planning.delivery import targets
from flexops.planning.real_time.reschedule import Rescheduled, reschedule
from flexops.planning.tables import assets_frame, profile_frame, solves_frame
from flexops.planning.uncertainty import Uncertainty
from flexops.site.schema import Site
from flexops.solver.backend import OutOfTimeError

_FULL_PLAN_SHARE = 0.7


@dataclass(frozen=True)
class HourInputs:
    site: Site
    problem: Problem
    """Its own site has each asset as that asset's history shapes it."""
    commitments: Commitments
    uncertainty: Uncertainty | None
    last_plan: ActivePlan
    has_tracker: bool


@dataclass(frozen=True)
class HourPlan:
    tables: Mapping[str, pl.DataFrame]
    """`dispatch`, `outlook`, `room`, `meter_outlook` and `solves`."""
    day_end: States
    """As expected at midnight; empty if the plan ends sooner."""
    bids: Sequence[PeriodBids]
    """For the next hour's periods whose gate is open."""
    flags: list[Flag]
    withheld: list[Flag]


def plan_hour(hour: HourInputs) -> HourPlan:
    site, problem, commitments, horizon = hour.site, hour.problem, hour.commitments, hour.problem.horizon
    planned, flags = _with_fallbacks(hour)
    schedule = planned.schedule
    quarters = price_headroom(replace(problem, site=site), schedule, planned.targets, planned.headroom)
    bids = period_bids(problem, commitments, hour.uncertainty or Uncertainty(), planned, quarters)
    flags += shortfall_flags(commitments, planned.shortfall_kw)
    flags += limit_flags(site, horizon, schedule.shortfalls)
    today = (site.quarters(horizon.local[0].date()).end - horizon.start) // horizon.resolution
    return HourPlan(
        _tables(hour, planned, quarters),
        schedule.states_after(today - 1) if today <= len(horizon) else {},
        bids,
        flags,
        list(withheld_flags(problem, commitments, bids)),
    )


def _with_fallbacks(hour: HourInputs) -> tuple[Rescheduled, list[Flag]]:
    """There is always a plan: the full one, a coarser one, or the last one carried on."""
    problem, commitments, last_kw = hour.problem, hour.commitments, _last_kw(hour)
    seconds = hour.site.control.solve_seconds
    budget, share = Budget(seconds), Budget(_FULL_PLAN_SHARE * seconds)
    cause = f"The reschedule did not finish within control.solve_seconds, {seconds:g} s."
    with suppress(OutOfTimeError):
        planned = reschedule(problem, commitments, share, hour.uncertainty, last_kw=last_kw)
        stopped = f"{cause} The best plan so far is used, which may cost more or bid less."
        return planned, [Flag("out_of_time", stopped)] * (share.left <= 0)
    try:
        # With no headroom to prove, the program holds one copy of the site instead of up to seven.
        bidding = commitments.bidding and replace(commitments.bidding, known_until=problem.horizon.end)
        planned = reschedule(problem, replace(commitments, bidding=bidding), budget, last_kw=last_kw)
        instead = "A coarser plan delivers what was ordered, but keeps no margin"
    except OutOfTimeError:
        planned = _carried_on(hour)
        instead = "The last plan is carried on" + ", and left to the tracker to correct" * hour.has_tracker
    bids = ", and nothing is bid for the next hour" if hour.site.reserve else ""
    return planned, [Flag("out_of_time", f"{cause} {instead}{bids}.")]


def _last_kw(hour: HourInputs) -> dict[Owner, Floats]:
    """Each asset's power as last planned, to which ties go."""
    horizon, planned_at = hour.problem.horizon, hour.last_plan.planned_at
    # With nothing on sale each day starts afresh, so that a reference day follows from its opening state.
    is_stale = (
        not hour.site.sells and planned_at and planned_at < hour.site.quarters(horizon.local[0].date()).start
    )
    if is_stale:
        return {}
    near = replace(horizon, end=horizon.start + _near_quarters(horizon) * horizon.resolution)
    beyond = np.full(len(horizon) - len(near), np.nan)
    return {owner: np.append(kw, beyond) for owner, kw in hour.last_plan.power_kw(near).items()}


def _near_quarters(horizon: Horizon) -> int:
    """Until the next hour is over."""
    return min((horizon.clock_hours[0] + 2 * HOUR - horizon.start) // horizon.resolution, len(horizon))


def _carried_on(hour: HourInputs) -> Rescheduled:
    """Its headroom is neither firm nor valued, but the tracker can still use it to follow an order."""
    problem, commitments = hour.problem, hour.commitments
    schedule = carried_on(problem, hour.last_plan.setpoints_kw(problem.horizon))
    held = targets(problem.under_contract, commitments, schedule.net_kw)
    # Without a tracker, an order that came after the last plan is not delivered.
    ordered_kw = commitments.activated_kw * (not hour.has_tracker)
    change_kw = np.nan_to_num(schedule.net_kw - commitments.baseline_kw)
    lacking_kw = (np.abs(ordered_kw) - np.sign(ordered_kw) * change_kw).clip(0, np.abs(ordered_kw))
    # Nothing proves that a need has slack, so its asset keeps to the plan. Only a car may be fuller.
    needs = {}
    for owner, asset in problem.site.assets.items():
        if asset.serves_a_need and (name := asset.main_state):
            planned = schedule.assets[owner].state[name]
            needs[owner] = Need(name, planned, planned + (np.inf if asset.holds_electricity else 0))
    headroom = Headroom(quarters=_near_quarters(problem.horizon), needs=needs)
    return Rescheduled(schedule, lacking_kw, held, headroom)


def _tables(
    hour: HourInputs, planned: Rescheduled, quarters: Sequence[QuarterPlan]
) -> dict[str, pl.DataFrame]:
    horizon, commitments, schedule = hour.problem.horizon, hour.commitments, planned.schedule
    followed = schedule if hour.has_tracker else _with_pv_capped(schedule, commitments.activated_kw > 0)
    fees = [np.nan if quarter.pool_fee is None else quarter.pool_fee for quarter in quarters]
    outlook = profile_frame(
        horizon,
        net_kw=schedule.net_kw,
        baseline_kw=commitments.baseline_kw,
        called_kw=commitments.activated_kw,
        shortfall_kw=planned.shortfall_kw,
        pool_fee=np.append(fees, np.full(len(horizon) - len(fees), np.nan)),
        **vars(planned.targets),
    )
    plan = {
        "dispatch": assets_frame(followed, horizon),
        "outlook": outlook,
        "room": headroom_frame(quarters),
        "meter_outlook": meter_outlook_frame(quarters),
    }
    stamped = {
        name: with_constants(rows, planned_at=horizon.start) for name, rows in plan.items() if len(rows)
    }
    return stamped | {"solves": solves_frame(planned.solves)}


def _with_pv_capped(schedule: Schedule, when: np.ndarray) -> Schedule:
    """With no tracker, PV is capped at its forecast, so that more sun cannot undo more consumption."""
    assets = {
        owner: replace(
            plan, setpoint_kw=np.where(when & np.isnan(plan.setpoint_kw), plan.power_kw, plan.setpoint_kw)
        )
        for owner, plan in schedule.assets.items()
    }
    return replace(schedule, assets=assets)
