"""There is always an hourly plan: the full one, a coarser one, or the last one carried on."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from flexops.control.carry_on import carried_on
from flexops.core.flag import Flag
from flexops.core.time import HOUR
from flexops.model.headroom import Headroom
from flexops.model.problem import Problem
from flexops.pipeline.run import Run
from flexops.pipeline.steps.in_force import last_plan_kw, setpoints_in_force
from flexops.pipeline.steps.promises import next_hour
from flexops.planning.budget import Budget
from flexops.planning.commitments import Commitments
from flexops.planning.delivery import targets
from flexops.planning.real_time.reschedule import Rescheduled, reschedule
from flexops.planning.uncertainty import Uncertainty
from flexops.solver.backend import OutOfTimeError

_FULL_PLAN_SHARE = 0.7


def plan_in_time(
    run: Run, problem: Problem, commitments: Commitments, allowed_for: Uncertainty | None
) -> tuple[Rescheduled, list[Flag]]:
    seconds, last_kw = run.site.control.solve_seconds, last_plan_kw(run, problem.horizon)
    budget, share = Budget(seconds), Budget(_FULL_PLAN_SHARE * seconds)
    cause = f"The reschedule did not finish within control.solve_seconds, {seconds:g} s."
    with suppress(OutOfTimeError):
        planned = reschedule(problem, commitments, share, allowed_for, last_kw=last_kw)
        stopped = Flag(
            "out_of_time", f"{cause} The best plan so far is used, which may cost more or bid less."
        )
        return planned, [stopped] * (share.left <= 0)

    try:
        # With no room to prove, the program holds one copy of the site instead of up to seven.
        bidding = commitments.bidding and replace(commitments.bidding, known_until=problem.horizon.end)
        planned = reschedule(problem, replace(commitments, bidding=bidding), budget, last_kw=last_kw)
        instead = "A coarser plan delivers what was ordered, but keeps no margin"
    except OutOfTimeError:
        planned = _last_plan(run, problem, commitments)
        instead = "The last plan is carried on"
        if run.is_tracked:
            instead += ", and left to the tracker to correct"
    bids = ", and nothing is bid for the next hour" if run.site.reserve else ""
    return planned, [Flag("out_of_time", f"{cause} {instead}{bids}.")]


def _last_plan(run: Run, problem: Problem, commitments: Commitments) -> Rescheduled:
    """Its room is neither firm nor valued, but the tracker can still use it to follow an order."""
    horizon = problem.horizon
    schedule = carried_on(problem, setpoints_in_force(run, horizon))
    near = min((next_hour(run) + HOUR - run.at) // horizon.resolution, len(horizon))
    held = targets(problem.under_contract, commitments, schedule.net_kw)
    # Without a tracker, an order that came after the last plan is not delivered.
    ordered_kw = commitments.activated_kw * (not run.is_tracked)
    change_kw = np.nan_to_num(schedule.net_kw - commitments.baseline_kw)
    lacking_kw = (np.abs(ordered_kw) - np.sign(ordered_kw) * change_kw).clip(0, np.abs(ordered_kw))
    return Rescheduled(schedule, lacking_kw, held, Headroom(quarters=near))
