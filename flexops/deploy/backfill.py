"""A backfill by delivery day: Airflow's own, of the settlement DAG, which plans and replays what it needs."""

import subprocess
import time
from collections.abc import Iterator
from datetime import UTC, date, datetime
from typing import NamedTuple

from flexops.airflow import history
from flexops.airflow.sites import dag_id
from flexops.core.errors import FlexopsError, InputError
from flexops.core.retrying import wait_until
from flexops.core.time import DAY, MINUTE
from flexops.deploy.home import AIRFLOW
from flexops.site.schema import Site

_POLL_SECONDS = 2
_PATIENCE_SECONDS = 90
"""For a new DAG to be read, the last backfill to be marked as over, or a busy scheduler to show life."""


class DayEnded(NamedTuple):
    day: date
    has_failed: bool
    url: str


def start_backfill(site: Site, first: date, last: date) -> int:
    """Give its number. Days that an earlier backfill ran are run again."""
    dag, due = dag_id("settlement", site.name), site.settling_time(last)
    if due + MINUTE > datetime.now(UTC):
        when = f"{due.astimezone(site.zone):%H:%M} on {last + DAY}"
        raise InputError(f"--to is {last}, which is not settled until {when}. Name an earlier day.")
    _await_dag(dag)
    span = ("--from-date", site.settling_time(first).isoformat(), "--to-date", (due + MINUTE).isoformat())
    again = ("--max-active-runs", "1", "--reprocess-behavior", "completed", "--run-on-latest-version")
    done = subprocess.run(
        [*AIRFLOW, "backfill", "create", "--dag-id", dag, *span, *again], capture_output=True, text=True
    )
    if done.returncode or not (made := history.latest_backfill(dag)):
        cause = (done.stderr or done.stdout).strip().rpartition("\n")[2]
        raise FlexopsError(f"Airflow started no backfill of {dag}: {cause}")
    return made[0]


def follow_backfill(site: Site, number: int) -> Iterator[DayEnded]:
    """Each day as its run ends."""
    told, alive_at = set(), time.monotonic()
    while True:
        runs = history.backfill_runs(number)
        for due, state, url in runs:
            if state in ("success", "failed") and due not in told:
                told.add(due)
                yield DayEnded(due.astimezone(site.zone).date() - DAY, state == "failed", url)
        if len(told) == len(runs):
            return
        if history.is_scheduling():
            alive_at = time.monotonic()
        elif time.monotonic() - alive_at > _PATIENCE_SECONDS:
            raise FlexopsError("Airflow's scheduler has stopped. The backfill goes on when it runs again.")
        time.sleep(_POLL_SECONDS)


def _await_dag(dag: str) -> None:
    if not history.is_scheduling():
        raise FlexopsError(
            "Airflow's scheduler is not running. Start `flexops up` first, and leave it running."
        )
    wait_until(lambda: not _obstacle(dag), time.monotonic() + _PATIENCE_SECONDS, _POLL_SECONDS)
    if obstacle := _obstacle(dag):
        raise FlexopsError(obstacle)


def _obstacle(dag: str) -> str | None:
    if (is_paused := history.is_paused(dag)) is None:
        return f"Airflow has not read {dag} yet. Look for an import error in its UI."
    if is_paused:
        raise FlexopsError(f"{dag} is paused, so no backfill would run. Unpause it in Airflow's UI.")
    number, is_over = history.latest_backfill(dag) or (0, True)
    if is_over:
        return None
    busy = f"Another backfill of {dag} is running. Let it end, or cancel it in Airflow's UI."
    if any(state in ("queued", "running") for _, state, _ in history.backfill_runs(number)):
        raise FlexopsError(busy)
    return busy
