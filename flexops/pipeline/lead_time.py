"""The lead-time study: a reference run, a sweep of requests, and its tables."""

import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass, replace
from datetime import datetime
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl

from flexops.core.errors import InputError
from flexops.core.time import DAY, HOUR, Horizon
from flexops.model.model import Model
from flexops.model.problem import Problem
from flexops.pipeline.day_ahead import inputs
from flexops.pipeline.run import Run
from flexops.planning.lead_time import (
    SAME_EUR_PER_KWH,
    SAME_SHARE,
    PricedRequest,
    Study,
    look_ahead_hours,
    roll,
    sweep,
)

_BEFORE_H, _AFTER_H = 24, 48
_POWERS_EACH_WAY = 12


@dataclass(frozen=True)
class Requests:
    """The paper's, by default. Without powers, twelve each way span what the assets can move."""

    powers_kw: Sequence[float] = ()
    durations_h: Sequence[float] = (1, 2, 3, 4, 5)
    leads_h: Sequence[float] = tuple(range(25))


@dataclass(frozen=True)
class Studied:
    requests: int
    feasible: int
    notice_h: float | None
    """With this much, each request that can be met is at its lowest cost."""


def study_of(run: Run, at: datetime, longest_lead_h: float) -> Study:
    """The reference, with perfect foresight. Where the series end, they are forecast."""
    site = run.site.model_copy(update={"reserve": None})
    start, end = at - max(_BEFORE_H, longest_lead_h) * HOUR, at + _AFTER_H * HOUR
    horizon = Horizon(start, end + look_ahead_hours(site) * HOUR, site.step_minutes, site.zone)
    problem = Problem(site, run.feed.in_hindsight().forecast(horizon).inputs)
    return Study(problem, at, roll(problem, end))


def cells_of(
    study: Study, requests: Requests, jobs: int, progress: Callable[[str], None] = lambda _: None
) -> list[PricedRequest]:
    powers = requests.powers_kw or _default_powers(study)
    sides = {"up": [kw for kw in powers if kw > 0], "down": [kw for kw in powers if kw < 0]}

    def one(duration_h: float, side: str) -> list[PricedRequest]:
        cells = list(sweep(study, requests.leads_h, duration_h, sides[side]))
        progress(f"{duration_h:g} h {side}: {len(cells)} cells from {sum(c.solved for c in cells)} solves.")
        return cells

    # Threads do, since the time goes to solvers that run outside Python's lock.
    with ThreadPoolExecutor(jobs) as threads:
        sweeps = [
            threads.submit(one, hours, side)
            for hours in requests.durations_h
            for side in sides
            if sides[side]
        ]
        return [cell for done in sweeps for cell in done.result()]


def lead_time(
    run: Run, at: datetime, requests: Requests, progress: Callable[[str], None] = lambda _: None
) -> Studied:
    """Write `lead_time` and `best_notice` for requests that start at `at`, on the run's day."""
    requests = _checked(run, at, requests)
    _validate(run)
    study = study_of(run, at, max(requests.leads_h))
    progress(f"Ran the reference for {len(study.reference.horizon) * study.reference.horizon.hours:g} hours.")
    cells = pl.DataFrame(
        [asdict(cell) for cell in cells_of(study, requests, os.cpu_count() or 1, progress)],
        infer_schema_length=None,
    )
    cost = pl.col("cost_eur_per_kwh").cast(pl.Float64)
    cells = cells.with_columns(cost, at=at, feasible=cost.is_not_null()).sort(
        "duration_h", "power_kw", "lead_h"
    )
    request = ("duration_h", "power_kw")
    lowest = cost.min().over(request)
    as_good = cost <= lowest + pl.max_horizontal(2 * SAME_EUR_PER_KWH, 2 * SAME_SHARE * lowest)
    best = cells.filter(as_good).unique(request, keep="first", maintain_order=True)
    for table, frame in (("lead_time", cells), ("best_notice", best)):
        run.store.write(table, *run.place, frame, f"{at:%H%M}")
    return Studied(len(cells), int(cells["feasible"].sum()), best.select(pl.max("lead_h")).item())


def _checked(run: Run, at: datetime, requests: Requests) -> Requests:
    step = run.site.step_minutes
    if at.astimezone(run.site.zone).minute % step or at.second:
        raise InputError(f"Requests must start between periods of {step} minutes. Move the time.")
    if odd := [h for h in requests.durations_h if not 0 < h <= _BEFORE_H or h * 60 % step]:
        raise InputError(
            f"A duration is {odd[0]:g} h, but must be whole periods of {step} minutes, up to {_BEFORE_H} h."
        )
    if odd := [h for h in requests.leads_h if not 0 <= h <= _AFTER_H or h % 1]:
        raise InputError(f"A notice is {odd[0]:g} h, but must be whole hours from 0 to {_AFTER_H}.")
    if odd := [kw for kw in requests.powers_kw if not math.isfinite(kw)]:
        raise InputError(f"A power is {odd[0]}, but must be a number of kW.")
    if requests.powers_kw and not any(requests.powers_kw):
        raise InputError("Every power is 0 kW. Give one above zero for up, or below zero for down.")
    return Requests(
        sorted(set(requests.powers_kw)), sorted(set(requests.durations_h)), sorted(set(requests.leads_h))
    )


def _validate(run: Run) -> None:
    """The request's own day must be sound. The day-ahead tables in the store are left alone."""
    with TemporaryDirectory() as scratch:
        checking = replace(run, runs=replace(run.runs, out=scratch), feed=run.feed.in_hindsight())
        inputs.ingest(checking)
        inputs.validate(checking)


def _default_powers(study: Study) -> list[float]:
    least, most = Model(study.from_notice(0, study.at + DAY)).span_kw
    step = float((most - least).max()) / _POWERS_EACH_WAY
    if step < 1e-3:
        raise InputError(f"{study.problem.site.name} has no asset that can change its electric power.")
    step = float(np.format_float_positional(step, precision=2, fractional=False))
    return [round(step * i, 6) for i in range(-_POWERS_EACH_WAY, _POWERS_EACH_WAY + 1) if i]
