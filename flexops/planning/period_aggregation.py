"""Period aggregation: periods lengthen with distance, which keeps the programs of operation small."""

from datetime import datetime

import numpy as np

from flexops.core.time import HOUR, Floats
from flexops.model.community import cap_kw
from flexops.model.problem import Problem
from flexops.planning.commitments import Commitments
from flexops.site.timeline import stretches

_LONG_HOURS = 2


def lengthening(
    problem: Problem, commitments: Commitments, hourly_from: datetime, long_from: datetime
) -> list[int]:
    """Edges for `Inputs.aggregated`: the horizon's own periods, then hours, and then pairs of hours.

    No period spans midnight, or the start or end of a curve, a limit, a grid service or an outage,
    or a time at which the site changes.
    """
    horizon = problem.horizon
    marks: list[Floats] = [
        np.nan_to_num(cap_kw(problem), nan=np.inf),
        *(np.where(np.isnan(kw), np.inf, kw) for kw in commitments.limits_kw.values()),
        np.array([at.toordinal() for at in horizon.local], float),
        *(1.0 * commitments.during(order) for order in commitments.activations),
        *(1.0 * asset.in_service(horizon.periods) for asset in problem.site.assets.values() if asset.outages),
        *(horizon.share(*spell) for spell in stretches(problem.site, horizon.start, horizon.end)),
    ]
    changes = np.any([mark[1:] != mark[:-1] for mark in marks], axis=0)
    edges = [0]
    for t, (at, local) in enumerate(zip(horizon.starts[1:], horizon.local[1:], strict=True), 1):
        on_the_hour = local.minute == 0 and (at <= long_from or local.hour % _LONG_HOURS == 0)
        if at <= hourly_from or on_the_hour or changes[t - 1]:
            edges.append(t)
    return [*edges, len(horizon)]


def next_hour(problem: Problem) -> datetime:
    return problem.horizon.clock_hours[0] + HOUR
