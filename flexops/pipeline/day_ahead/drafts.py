"""What the day-ahead steps share: the run's own drafts, their problem, and the time that is left.

Each run reads only what it wrote itself, so two runs of one day may overlap. None changes the plan that
stands until the buyer has taken its offers.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import polars as pl

from flexops.core.errors import InputError
from flexops.ledger.entry import Entry, Kind
from flexops.ledger.journals import Tables
from flexops.market.outbox import SendStatus
from flexops.model.problem import Problem
from flexops.pipeline.day_ahead.estimates import estimated_members
from flexops.pipeline.run import Run
from flexops.planning.budget import Budget
from flexops.planning.day_ahead.baseline import Baseline
from flexops.planning.tables import baseline_from, peaks_from, states_from
from flexops.products import PRODUCTS
from flexops.quality.findings import as_inputs
from flexops.site.digest import digest_of
from flexops.site.products import RequestedWindow
from flexops.site.schema import Site
from flexops.site.timeline import during

UNRELIABLE = "unready"
"""The check, in the `validation` table, of a member whose devices cannot be counted on."""
_STEPS = (Kind.INGEST, Kind.VALIDATE, Kind.BASELINE, Kind.CURVE, Kind.OFFER, Kind.RESERVE)
_TASK_SECONDS = 8


def require_plannable(run: Run) -> None:
    """Past the gate, a live run may only give a plan to a day that is not over and has no offer."""
    site, record = run.site, run.record()
    run.require_may_write()
    if not run.is_past(site.gate(run.day)):
        return
    if run.is_past(record.quarters.end):
        raise InputError(f"{run.day} is over, so it cannot be planned live. A backfill replays a past day.")
    daily = record.rows("receipts").filter(pl.col("hour").is_null())
    has_left = daily["receipt_id"].is_not_null().any() or SendStatus.UNKNOWN.value in daily["status"]
    if has_left or any(run.market.may_stand(run.day, product) for product in PRODUCTS):
        closed = f"{site.gate(run.day).astimezone(site.zone):%Y-%m-%d %H:%M}"
        raise InputError(
            f"The gate for {run.day} closed at {closed}, and the offers that were sent bind {site.name}. So "
            "their plan stays as it is. The hourly runs go by the newest data and site file anyway."
        )


def own_plan(run: Run, before: Kind | None = None) -> list[Entry]:
    """This run's drafts in the order of the steps: all, or those of the steps before one."""
    steps = _STEPS[: _STEPS.index(before)] if before else _STEPS
    drafts = (entry for entry in run.record().drafts(run.key.id) if entry.kind in steps)
    return sorted(drafts, key=lambda entry: (steps.index(entry.kind), entry.part))


def required(run: Run, kind: Kind) -> Entry:
    if (entry := run.draft(kind)) is None or entry.digest != site_digest(run.site) or not _fits(run, entry):
        cause = f"{run.site.name} has changed since this run's" if entry else "This run has no"
        raise InputError(f"{cause} {kind} step for {run.day}. Run the day again.")
    if entry.reason:
        raise InputError(f"The inputs of {run.site.name} for {run.day} failed validation:\n{entry.reason}")
    return entry


def _fits(run: Run, entry: Entry) -> bool:
    """Whether the site file that it was made on has the same periods and series."""
    then, now = run.record().site_of(entry.version, run.site), run.site
    then = during(then, (day := then.quarters(run.day)).start, day.end)
    return (then.horizon(run.day), then.series().keys()) == (now.horizon(run.day), now.series().keys())


def append(run: Run, kind: Kind, tables: Tables, rests_on: Sequence[Entry], **facts: Any) -> Entry:
    return run.append(kind, tables, rests_on, digest=site_digest(run.site), **facts)


def validated_problem(run: Run) -> Problem:
    validated = required(run, Kind.VALIDATE)
    inputs = run.rows_of(validated if "inputs" in validated.tables else required(run, Kind.INGEST), "inputs")
    unreliable = run.rows_of(validated, "validation").filter(check=UNRELIABLE)["member"]
    estimated = estimated_members(run.site, inputs) | frozenset(unreliable)
    return Problem(run.site, as_inputs(inputs, run.site.horizon(run.day)), estimated=estimated)


def planned(run: Run) -> tuple[Problem, Baseline]:
    """The run's baseline, and the problem with the state and the peaks that it started from."""
    entry = required(run, Kind.BASELINE)
    tables = {table: run.rows_of(entry, table) for table in entry.tables}
    start, peaks = states_from(tables["start_state"]), peaks_from(run.rows_of(entry, "start_peaks"))
    problem = replace(validated_problem(run), start=start, peaks=peaks)
    return problem, baseline_from(tables, problem.horizon)


def budget(run: Run, *, before_offer: bool = False) -> Budget:
    """Half the time to the gate, less what later tasks need to start, build their models and send.

    Halving alone would leave them nothing after a few slow windows. A run that began late keeps half its time
    for solving. Past the gate nothing can be sent, but the day still needs its plan.
    """
    gate, now = run.site.gate(run.day), run.clock.now()
    if now >= gate:
        return Budget((gate - run.site.planning_time(run.day)).total_seconds() / 2)
    # Each window's curve, the offer, the reserve and two sends; or the last two alone.
    tasks = len(run.site.flexibility.windows) + 4 if before_offer else 2
    kept = min(tasks * _TASK_SECONDS, (gate - min(run.at, now)).total_seconds() / 2)
    return Budget(((gate - now).total_seconds() - kept) / 2)


def site_digest(site: Site) -> str:
    """Of all in the site file that an offer rests on. A buyer's new request makes none undeliverable."""
    own = tuple(window for window in site.flexibility.windows if not isinstance(window, RequestedWindow))
    flexibility = site.flexibility.model_copy(update={"windows": own})
    sold = site.members, site.tariff, site.pool, flexibility, site.reserve, site.services, site.scenarios
    return digest_of(sold, site.connection, *filter(None, [site.currency])).decode()
