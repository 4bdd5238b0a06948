"""One contender on one site, in a process of its own.

Except for the whole plan, the clock starts once libraries are imported and the inputs are in memory.
"""

import importlib
import json
import subprocess
import sys
import time
from datetime import date
from pathlib import Path
from typing import Any

import polars as pl

from benchmarks.speed import operation
from benchmarks.speed.homes import Homes
from flexops.core.orders import Order
from flexops.core.time import HOUR
from flexops.model.problem import Problem
from flexops.pipeline.run import ReplayRuns, Run
from flexops.planning.budget import Budget
from flexops.planning.commitments import Commitments
from flexops.planning.day_ahead.baseline import plan_baseline
from flexops.planning.real_time.reschedule import reschedule
from flexops.site.file import load_site

_OTHERS = {"floor": "floor", "pypsa": "in_pypsa", "oemof": "in_oemof"}
_TEXTBOOK_SECONDS = 90


def plan(run: Run) -> dict[str, Any]:
    """The gap is the worst of the baseline's and each curve's, against its cost plus its top income."""
    began = time.monotonic()
    command = [
        sys.executable,
        "-m",
        "flexops",
        "plan",
        str(run.site.file),
        "--day",
        str(run.day),
        "--out",
        run.store.root,
    ]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    seconds = time.monotonic() - began
    solve = run.rows("solves").filter(stage="baseline").row(0, named=True)
    scale = abs(solve["cost_eur"]) + run.site.flexibility.max_price * pl.max("energy_kwh")
    errors = run.rows("curves").group_by("window").agg(gap=pl.max("error_eur") / scale)["gap"]
    proven = {} if errors.has_nulls() else {"gap": max([solve["gap"], *errors])}
    return {"seconds": seconds, "cost_eur": solve["cost_eur"]} | proven


def baseline(problem: Problem) -> dict[str, Any]:
    began = time.monotonic()
    solve = plan_baseline(problem, Budget(3600)).solve
    return {"seconds": time.monotonic() - began, "cost_eur": solve.cost_eur, "gap": solve.gap}


def hourly(run: Run, problem: Problem) -> dict[str, Any]:
    """Twenty-four hours from midnight, with a kilowatt a home called up in the evening."""
    horizon, start = problem.horizon, problem.horizon.start + 19 * HOUR
    energy = len(problem.site.members)
    call = Order(
        product="reserve",
        direction="up",
        start=start,
        end=start + HOUR,
        energy_kwh=energy,
        price_eur_per_kwh=0,
    )
    net_kw = run.store.read("baseline", *run.place)["net_kw"].to_numpy()
    commitments = Commitments(horizon, net_kw, [call])
    began = time.monotonic()
    (solve,) = reschedule(problem, commitments, Budget(3600)).solves
    return {"seconds": time.monotonic() - began, "cost_eur": solve.cost_eur, "gap": solve.gap}


def contend(name: str, run: Run) -> dict[str, Any]:
    if name == "plan":
        return plan(run)
    if name in ("offer", "hourly", "tracker", "day"):
        if run.site.reserve is None:
            sys.exit(f"{run.site.name} sells no reserve.")
        return dict(getattr(operation, name)(run))
    problem = Problem(run.site, run.feed.in_hindsight().forecast(run.site.horizon(run.day)).inputs)
    if name == "baseline":
        return baseline(problem)
    if name == "reschedule":
        return hourly(run, problem)
    if name == "textbook":
        net_kw = run.store.read("baseline", *run.place)["net_kw"].to_numpy()
        return dict(
            importlib.import_module("benchmarks.speed.textbook").sweep(problem, net_kw, _TEXTBOOK_SECONDS)
        )
    return dict(importlib.import_module(f"benchmarks.speed.{_OTHERS[name]}").solve(Homes.of(problem)))


if __name__ == "__main__":
    name, site, day, out = sys.argv[1:]
    result = contend(name, ReplayRuns(load_site(site), out).day_ahead(date.fromisoformat(day)))
    Path(out, f"{name}.json").write_text(json.dumps(result))
