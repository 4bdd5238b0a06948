"""Giving each site its DAGs, with the settings that all of them share."""

import inspect
import re
from collections.abc import Callable, Mapping
from datetime import time, timedelta
from functools import partial
from typing import Any

from airflow.providers.standard.operators.empty import EmptyOperator
from airflow.sdk import DAG, CronTriggerTimetable, Param, get_parsing_context, task

from flexops.airflow.notices import tell_of_broken_site, tell_of_failure, tell_of_killed_tasks
from flexops.airflow.retries import DAILY, HOURLY
from flexops.airflow.retry_policy import retrying
from flexops.airflow.settings import SOLVER_POOL, out_of, sites_folder
from flexops.airflow.sites import Broken, dag_id, discover, owner_of
from flexops.airflow.steps import final
from flexops.airflow.timetable import ApartFromBackfills
from flexops.site.schema import Site

STEP_TIMEOUT = timedelta(minutes=10)
TASK_DEFAULTS = {
    "owner": "flexops",
    **retrying(DAILY),
    "execution_timeout": STEP_TIMEOUT,
}
URGENT = {
    **retrying(HOURLY),
    "execution_timeout": timedelta(minutes=3),
    "priority_weight": 100,
    "weight_rule": "absolute",
}
"""For the hourly tasks: they take the next free worker, and wait for no solver slot."""
WAITING: dict[str, Any] = {"mode": "reschedule", "poke_interval": 20}
"""For a sensor, which then holds no worker while it waits."""
REPLAY_TIMEOUT = timedelta(hours=6)
"""For a task that may plan and replay a whole day."""
REHEARSE = Param(False, "At any hour, only with the sandbox, and apart from the real tables.", type="boolean")


def for_each_site(**jobs: Callable[[Site], None]) -> None:
    """Declare these jobs' DAGs for every site, and a failing DAG for each site that cannot be read."""
    root = sites_folder()
    # A missing setting should show as an import error, and not at the first run.
    out_of()
    # Each task parses this again, and needs only its own DAG.
    wanted = get_parsing_context().dag_id or ""
    if (own_job := jobs.get(wanted.partition(".")[0])) and (owner := owner_of(root, wanted)):
        own_job(owner)
        return
    found, broken = discover(root)
    for one in found:
        for job in jobs.values():
            job(one)
    for fault in broken:
        _site_error(fault)


def site_dag(
    job: str, site: Site, doc: str | None, defaults: Mapping[str, Any] | None = None, **settings: Any
) -> DAG:
    return DAG(
        dag_id(job, site.name),
        doc_md=inspect.cleandoc(doc or ""),
        catchup=False,
        max_active_runs=1,
        default_args={
            **TASK_DEFAULTS,
            "on_failure_callback": partial(tell_of_failure, site),
            **(defaults or {}),
        },
        on_failure_callback=partial(tell_of_killed_tasks, site),
        tags={"flexops", job},
        **settings,
    )


def daily(site: Site, at: time, useful_for: timedelta) -> ApartFromBackfills:
    """Every day on the site's clock. A new DAG makes up its last tick only while that is of use."""
    return ApartFromBackfills(
        f"{at.minute} {at.hour} * * *", timezone=site.timezone, run_immediately=useful_for
    )


def hourly(site: Site) -> CronTriggerTimetable:
    """On each hour of the site's clock: 23 or 25 times on a day when it changes."""
    return CronTriggerTimetable("0 * * * *", timezone=site.timezone, run_immediately=True)


def solving(site: Site) -> dict[str, Any]:
    """For a task that solves. It stops by itself at half the time to the gate, unless it hangs."""
    return {"pool": SOLVER_POOL, "execution_timeout": max(site.schedule.planning_span * 0.6, STEP_TIMEOUT)}


def idle(task_id: str, why: str) -> EmptyOperator:
    """In place of a task that this site has no use for. The scheduler passes it without a worker."""
    return EmptyOperator(task_id=task_id, doc_md=f"Does nothing: {why}.")


def _site_error(broken: Broken) -> None:
    # Airflow's own import errors belong to a file, and would take every site's DAGs down with them.
    as_code = re.sub(r"(?m)^", "    ", broken.error)
    with DAG(
        dag_id("site_error", broken.folder.name),
        description=broken.error[:1000],
        doc_md=f"**Nothing is planned or sent for this site until its file is mended.**\n\n{as_code}\n\n",
        schedule=CronTriggerTimetable("0 * * * *", timezone="UTC", run_immediately=True),
        catchup=False,
        max_active_runs=1,
        tags={"flexops", "site_error"},
    ):

        @task(on_failure_callback=partial(tell_of_broken_site, broken.folder.name, broken.error))
        def read_site_file() -> None:
            """Fails every hour with the site file's error, until it is mended."""
            raise final(broken.error)

        read_site_file()
