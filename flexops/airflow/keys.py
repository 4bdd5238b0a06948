"""Fixing once what a run is for, so that all its tasks and their retries agree."""

from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

from airflow.sdk import get_current_context

from flexops.airflow import purpose
from flexops.airflow.settings import out_of
from flexops.airflow.steps import Key, log, no_vain_retry, tell
from flexops.core.basis import Mode
from flexops.site.schema import Site

if TYPE_CHECKING:
    from flexops.pipeline.run import Runs


@no_vain_retry()
def day_ahead_key(site: Site) -> Key:
    from flexops.pipeline.day_ahead.drafts import require_plannable

    run = _runs(site).day_ahead(purpose.day_to_plan(_dag_run(), site.zone))
    if run.may_write():
        require_plannable(run)
    log.info("Planning %s for %s (%s).", site.name, run.day, run.mode)
    return run.key.model_dump(mode="json")


@no_vain_retry()
def hourly_key(site: Site) -> Key:
    """A backfill first makes the plans that are due."""
    runs = _runs(site)
    run = runs.hourly(purpose.time_to_reschedule(_dag_run(), site.zone, datetime.now(UTC)))
    log.info("Rescheduling %s from %s (%s).", site.name, _local(run.at, site), run.mode)
    if runs.mode is Mode.REPLAY:
        from flexops.pipeline.foresight import require_known
        from flexops.pipeline.replay.days import plan_what_is_due

        require_known(runs, run.day)
        tell(plan_what_is_due(runs, run.at))
    return run.key.model_dump(mode="json")


@no_vain_retry()
def settlement_key(site: Site) -> Key:
    """A live run first settles outdated days again, and a backfill replays the hours that are left."""
    from flexops.pipeline.foresight import require_known
    from flexops.pipeline.replay.days import replay_rest_of_day
    from flexops.pipeline.replay.late_data import runs_to_settle, settle_late_days

    runs, day = _runs(site), purpose.day_to_settle(_dag_run(), site.zone, datetime.now(UTC))
    current_site = purpose.asks_for_current_site(_dag_run())
    if runs.mode is Mode.REPLAY:
        require_known(runs, day)
    if runs.mode is Mode.LIVE:
        tell(settle_late_days(runs, day))
        runs = runs_to_settle(runs, day, current_site)
    run = runs.settlement(day, current_site)
    log.info("Settling %s for %s (%s).", site.name, run.day, run.mode)
    if runs.mode is Mode.REPLAY:
        tell(replay_rest_of_day(runs, run.day))
    return run.key.model_dump(mode="json")


@no_vain_retry()
def study_key(site: Site) -> Key:
    from flexops.pipeline.run import ReplayRuns

    at = purpose.time_to_study(_dag_run(), site.zone, site.lead_time)
    log.info("Pricing requests to %s from %s.", site.name, _local(at, site))
    # Not rounded, so that a time inside a period is refused instead of moved.
    run = ReplayRuns(site, out_of()).at(at.astimezone(site.zone).date(), at.astimezone(UTC))
    return run.key.model_dump(mode="json")


def _runs(site: Site) -> "Runs":
    from flexops.pipeline.run import runs_of

    mode = purpose.mode_of(_dag_run())
    return runs_of(mode, site, out_of(mode), dag_run=_dag_run().run_id)


def _dag_run() -> Any:
    return get_current_context()["dag_run"]


def _local(at: datetime, site: Site) -> str:
    return f"{at.astimezone(site.zone):%Y-%m-%d %H:%M %Z}"
