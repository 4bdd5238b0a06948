"""What flexops adds to Airflow itself: the gate as a deadline, the pool, each run's report, and the sites.

Every Airflow finds it through the entry point in pyproject.toml. In plugins/ too, it would be loaded twice.
"""

from typing import Any

from airflow.plugins_manager import AirflowPlugin

from flexops.airflow import solver_pool
from flexops.airflow.deadline import GateDeadline
from flexops.airflow.links import PREFIX, TAB, ReportLink, page_path
from flexops.airflow.timetable import ApartFromBackfills


async def pages(*request: Any) -> None:
    """Loaded at the first request: every Airflow process reads this file, and polars hangs after a fork."""
    from flexops.airflow.pages import app

    await app(*request)


class FlexopsPlugin(AirflowPlugin):
    name = "flexops"
    deadline_references = [GateDeadline]  # noqa: RUF012
    listeners = [solver_pool]  # noqa: RUF012
    timetables = [ApartFromBackfills]  # noqa: RUF012
    global_operator_extra_links = [ReportLink()]  # noqa: RUF012
    fastapi_apps = [{"name": "flexops", "app": pages, "url_prefix": PREFIX}]  # noqa: RUF012
    external_views = [  # noqa: RUF012
        {
            "name": "Report",
            "destination": "dag_run",
            "url_route": TAB,
            "href": page_path("runs/{DAG_ID}/{RUN_ID}"),
        },
        {
            "name": "Sites",
            "destination": "nav",
            "nav_top_level": True,
            "url_route": "flexops-sites",
            "href": page_path("sites"),
        },
    ]
