"""The contenders that sell reserve. Each runs the product's own steps, on the ledger that `plan` left."""

import time
from dataclasses import replace
from pathlib import Path
from statistics import median
from typing import Any

from flexops.control import simulator
from flexops.control.tracker import track
from flexops.core.direction import DIRECTIONS
from flexops.model.problem import Problem
from flexops.pipeline.day_ahead.drafts import own_plan
from flexops.pipeline.day_ahead.reserve import offer_reserve
from flexops.pipeline.hourly import steps
from flexops.pipeline.modelling import active_plan
from flexops.pipeline.replay.backtest import backtest
from flexops.pipeline.replay.days import hours_of
from flexops.pipeline.run import ReplayRuns, Run
from flexops.pipeline.trade import note_sent
from flexops.planning.tables import states_from

_HOURS = 3
_ORDER_KW_A_MEMBER = -2


def offer(run: Run) -> dict[str, Any]:
    """As the next step of the run that `plan` made."""
    run = replace(run, key=run.key.model_copy(update={"id": run.record().plan[0].run.id}))
    began = time.monotonic()
    offered = offer_reserve(run).kw
    seconds, reserve = time.monotonic() - began, run.site.reserve
    note_sent(run, run.day, own_plan(run))
    assert reserve
    inputs = run.feed.forecast(run.site.horizon(run.day)).inputs
    prices = {
        d: inputs.values(reserve.capacity_price_of(d)).reshape(len(offered[d]), -1).mean(1)
        for d in DIRECTIONS
    }
    return {"seconds": seconds, "note": f"earns {sum(prices[d] @ offered[d] for d in DIRECTIONS):,.2f} EUR"}


def hourly(run: Run) -> dict[str, Any]:
    """The slowest of the day's first three, each with listening, observing and storing."""
    runs, times, flags = ReplayRuns(run.site, run.store.root), [], set()
    for at in hours_of(runs, run.day)[:_HOURS]:
        began, hour = time.monotonic(), runs.hourly(at)
        steps.listen(hour)
        steps.observe(hour)
        planned = steps.reschedule(hour)
        times.append(time.monotonic() - began)
        assert isinstance(planned, steps.Replanned)
        flags |= {flag.kind for flag in planned.flags}
    return {"seconds": max(times), "note": " ".join([f"the fastest took {min(times):.1f}", *sorted(flags)])}


def tracker(run: Run) -> dict[str, Any]:
    """The median cycle of the day's first quarter-hour, under an order. It needs `hourly`."""
    day, cycles = run.site.quarters(run.day), []
    quarter = replace(day, end=day.start + day.resolution)
    first = run.record().reschedules[0]
    states = states_from(run.rows_of(first, "states"))
    problem = Problem(run.site, run.feed.in_hindsight().forecast(quarter).inputs, states)
    plans = active_plan(run, first, quarter).quarters(run.site, quarter)

    def timed(*arguments: Any) -> Any:
        began = time.monotonic()
        commands = track(*arguments)
        cycles.append(time.monotonic() - began)
        return commands

    vars(simulator)["track"] = timed
    simulator.simulate(problem, plans, [_ORDER_KW_A_MEMBER * len(run.site.members)])
    return {"seconds": median(cycles)}


def day(run: Run) -> dict[str, Any]:
    """Both day-ahead plans that it needs are counted. Its reference is replayed before it, and is not."""
    ((_, (row,)),) = backtest(run.site, [run.day], Path(run.store.root, "replayed"), ["firm"])
    shares = f"delivered {row['delivered_kwh'] / (row['called_kwh'] or 1):.2%}"
    shares += f", withheld {row['withheld_kwh'] / (row['awarded_kwh'] or 1):.2%}"
    return {"seconds": row["seconds"], "note": f"gains {row['gain_eur']:,.2f} EUR, {shares}"}
