"""Weekly, or on demand: price requests by notice, power and duration → the page."""

from typing import Any

from airflow.sdk import Param, task

from flexops.airflow.factory import site_dag
from flexops.airflow.keys import study_key
from flexops.airflow.steps import Key, log, step, tell
from flexops.airflow.study import LAST_IN_LINE, SWEEPING, weekly
from flexops.site.schema import Site


@task
def sweep(key: Key) -> None:
    """Find whether each request can be met, and its extra cost. Writes `lead_time` and `best_notice`."""
    from flexops.pipeline.lead_time import Requests, lead_time

    with step(key) as run:
        study = run.site.lead_time
        given = study.model_dump(exclude={"day", "at"}, exclude_defaults=True) if study else {}
        tell(lead_time(run, run.at, Requests(**given), log.info))


@task
def report(key: Key) -> None:
    """Write the page with the heatmaps, the cost curves and the shortest notices."""
    from flexops.report.lead_time import write_page

    with step(key) as run:
        log.info("The report is %s.", write_page(run.store, run.site, run.at))


def lead_time_dag(site: Site) -> None:
    """Prices requests for flexibility by their notice, power and duration. It sends nothing.

    It runs each week if the site has a `lead_time` section, and otherwise only when triggered.
    A manual run may name the local time `at` which the requests start.
    """
    study = site.lead_time
    when = f"each {study.day.title()} at {study.at:%H:%M}" if study else "on demand"
    unnamed = f"the latest {study.day.title()} at {study.at:%H:%M}" if study else "this hour"
    with site_dag(
        "lead_time",
        site,
        doc=lead_time_dag.__doc__,
        description=f"{site.name}: prices flexibility by notice {when}, {site.timezone}",
        schedule=weekly(site),
        defaults=LAST_IN_LINE,
        params={"at": Param(None, f"Like 2026-05-13T19:00; {unnamed} if empty.", type=["null", "string"])},
    ):

        @task(multiple_outputs=False)
        def start() -> Key:
            """Fix the time at which the requests start."""
            return study_key(site)

        key: Any = start()
        sweep.override(**SWEEPING)(key) >> report(key)
