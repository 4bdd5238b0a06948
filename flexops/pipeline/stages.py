"""What the day-ahead steps share: their problem, their time, and the seals that tie their tables together."""

import hashlib

from flexops.errors import FlexopsError
from flexops.model.problem import Problem
from flexops.pipeline.inputs import read_estimated, read_inputs
from flexops.pipeline.run import Run
from flexops.planning.baseline import Baseline
from flexops.planning.budget import Budget
from flexops.planning.tables import SCENARIO_TABLES, Tables, baseline_from, states_from

_BASELINE_TABLES = ("meters", "schedules", "shortfalls", "solves", "baseline")


def stored_problem(run: Run) -> Problem:
    """The validated inputs, and the start state that the baseline was planned from."""
    has_start = run.store.has("start_state", *run.place)
    start_kwh = states_from(run.store.read("start_state", *run.place)) if has_start else {}
    return Problem(run.site, read_inputs(run), start_kwh, estimated=read_estimated(run))


def stored_baseline(run: Run, problem: Problem) -> Baseline:
    require(run, "baseline", problem)
    names = _BASELINE_TABLES + (SCENARIO_TABLES if run.site.scenarios else ())
    tables = {table: run.store.read(table, *run.place, "baseline") for table in names}
    return baseline_from(tables, problem.horizon)


def budget(run: Run) -> Budget:
    """Half the time to the gate, so that the steps after this one always have some.

    Past the gate nothing can be sent, but the day still needs its plan.
    """
    gate, now = run.site.gate(run.day), run.now()
    return Budget((gate - (now if now < gate else run.site.planning_time(run.day))).total_seconds() / 2)


def write_sealed(run: Run, tables: Tables, part: str, problem: Problem) -> None:
    """A step's tables count only once its seal, written last, says which problem they solve."""
    for table, frame in tables.items():
        run.store.write(table, *run.place, frame, part)
    run.store.put_work(*run.place, part, seal(problem))


def is_current(run: Run, part: str, problem: Problem) -> bool:
    return run.store.get_work(*run.place, part) == seal(problem)


def require(run: Run, part: str, problem: Problem) -> None:
    if not is_current(run, part, problem):
        raise FlexopsError(
            f"{run.site.name} has no {part} for its present inputs of {run.day}. Run the day again."
        )


def seal(problem: Problem) -> bytes:
    site = problem.site
    sold = site.members, site.tariff, site.pool, site.flexibility, site.reserve, site.services, site.scenarios
    digest = hashlib.sha256(repr((sold, sorted(problem.start_kwh.items()))).encode())
    digest.update("\n".join(sorted(problem.estimated)).encode())
    for _, values in sorted(problem.inputs.series.items()):
        digest.update(values.tobytes())
    return digest.hexdigest().encode()
