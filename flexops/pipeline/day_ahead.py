"""The day-ahead steps after validation: baseline, a curve for each window, the offers, and sending them."""

import hashlib

from flexops.errors import FlexopsError
from flexops.market.curve_book import curve_book, curve_offer, offers_frame
from flexops.model.problem import Problem
from flexops.pipeline.inputs import read_inputs
from flexops.pipeline.run import Run
from flexops.pipeline.submit import Submission, submit
from flexops.planning.baseline import Baseline, plan_baseline
from flexops.planning.budget import Budget
from flexops.planning.curve import plan_curve
from flexops.planning.tables import Tables, baseline_from, baseline_tables, curve_tables
from flexops.planning.together import exclusive_groups

_BASELINE_TABLES = ("meters", "schedules", "shortfalls", "solves", "baseline")
_DERIVED_TABLES = ("offers", "curves", "step_schedules", "step_profiles", "solves")


def baseline(run: Run) -> str:
    """Stage 1. It voids whatever was derived from an earlier baseline."""
    problem = _problem(run)
    planned = plan_baseline(problem, _budget(run))
    run.store.drop_work(*run.place)
    for table in _DERIVED_TABLES:
        run.store.drop(table, *run.place)
    _write(run, baseline_tables(planned, problem.horizon), "baseline", problem)

    solve, missed = planned.solve, {shortfall.owner for shortfall in planned.schedule.shortfalls}
    quality = solve.status if solve.status == "optimal" else f"{solve.status}, gap {solve.gap:.2%}"
    warning = f" {len(missed)} assets miss a limit or target: see the shortfalls table." if missed else ""
    return f"The baseline costs {solve.cost_eur:.2f} EUR ({quality}, {solve.solver}).{warning}"


def curve(run: Run, window_id: str) -> str:
    """Stage 2, for one window."""
    problem = _problem(run)
    found = plan_curve(problem, _stored_baseline(run, problem), run.site.window(window_id), _budget(run))
    _write(run, curve_tables(found, problem.horizon), f"curve-{window_id}", problem)

    top, steps = found.steps[-1], sum(step.energy_kwh > 0 for step in found.steps)
    summary = f"{steps} steps, up to {top.energy_kwh:.2f} kWh from {top.price_eur_per_kwh:.4f} EUR/kWh"
    warning = "" if found.finished else " Time ran out: these are the steps found so far."
    return f"{window_id}: {summary if steps else 'no flexibility'}.{warning}"


def offer(run: Run) -> str:
    """Round the curves into offers, and mark those that cannot be delivered together."""
    problem = _problem(run)
    planned = _stored_baseline(run, problem)
    windows = run.site.flexibility.windows
    missing = [window.id for window in windows if not _is_current(run, f"curve-{window.id}", problem)]
    offers = {}
    for window in windows:
        if window.id not in missing:
            steps = run.store.read("curves", *run.place, f"curve-{window.id}")
            if made := curve_offer(window, steps["price_eur_per_kwh", "energy_kwh"].rows(), problem.horizon):
                offers[window] = made

    top_kwh = {window: made.steps[-1].energy_kwh for window, made in offers.items()}
    groups = exclusive_groups(problem, planned.schedule, top_kwh, _budget(run))
    exclusive = sorted(sorted(window.id for window in group) for group in groups if len(group) > 1)
    names = {window: f"group-{number}" for number, group in enumerate(exclusive, 1) for window in group}
    _write(run, {"offers": offers_frame(offers.values(), names)}, "offers", problem)

    notes = [f"Only one of {', '.join(group)} can be accepted." for group in exclusive]
    notes += [f"Left out, with no curve: {', '.join(missing)}."] if missing else []
    return " ".join([f"Offers in {len(offers)} of {len(windows)} windows.", *notes])


def send(run: Run, token: str | None = None) -> Submission:
    """Put the day's offers in the BSP's hands, once, if this run may send at all."""
    _require(run, "offers", _problem(run))
    profile, offers = (run.store.read(table, *run.place) for table in ("baseline", "offers"))
    return submit(run, curve_book(run.site, run.day, profile, offers), run.site.gate(run.day), token)


def _problem(run: Run) -> Problem:
    return Problem(run.site, read_inputs(run))


def _budget(run: Run) -> Budget:
    """Half the time to the gate, so that the steps after this one always have some.

    Past the gate nothing can be sent, but the day still needs its plan.
    """
    gate, now = run.site.gate(run.day), run.now()
    return Budget((gate - (now if now < gate else run.site.planning_time(run.day))).total_seconds() / 2)


def _stored_baseline(run: Run, problem: Problem) -> Baseline:
    _require(run, "baseline", problem)
    tables = {table: run.store.read(table, *run.place, "baseline") for table in _BASELINE_TABLES}
    return baseline_from(tables, problem.horizon)


def _write(run: Run, tables: Tables, part: str, problem: Problem) -> None:
    """A step's tables count only once its seal, written last, says which problem they solve."""
    for table, frame in tables.items():
        run.store.write(table, *run.place, frame, part)
    run.store.put_work(*run.place, part, _seal(problem))


def _is_current(run: Run, part: str, problem: Problem) -> bool:
    return run.store.get_work(*run.place, part) == _seal(problem)


def _require(run: Run, part: str, problem: Problem) -> None:
    if not _is_current(run, part, problem):
        raise FlexopsError(
            f"{run.site.name} has no {part} for its present inputs of {run.day}. Run the day again."
        )


def _seal(problem: Problem) -> bytes:
    site = problem.site
    digest = hashlib.sha256(
        repr((site.members, site.tariff, site.pool, site.flexibility, problem.start_kwh)).encode()
    )
    for _, values in sorted(problem.inputs.series.items()):
        digest.update(values.tobytes())
    return digest.hexdigest().encode()
