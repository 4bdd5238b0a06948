"""The pages inside Airflow's UI, drawn from the tables on request. Only the API server loads this."""

from datetime import UTC, date, datetime
from html import escape
from typing import Any

from airflow.api_fastapi.app import get_auth_manager
from airflow.api_fastapi.auth.managers.models.resource_details import DagAccessEntity, DagDetails
from airflow.api_fastapi.core_api.security import GetUserDep, requires_access_dag, requires_authenticated
from airflow.models import DagModel
from airflow.models.xcom import XComModel
from airflow.utils.session import create_session
from fastapi import Depends, FastAPI, Request
from fastapi.responses import HTMLResponse

from flexops.airflow.history import job_histories
from flexops.airflow.links import JOBS, page_path
from flexops.airflow.settings import out_of, sites_folder
from flexops.airflow.sites import dag_id as dag_of
from flexops.airflow.sites import discover, owner_of
from flexops.core.basis import Mode
from flexops.core.errors import FlexopsError
from flexops.core.time import Clock
from flexops.pipeline.key import RunKey
from flexops.report.day import day_page
from flexops.report.library import as_single_file
from flexops.report.overview import Row, overview_page, site_row
from flexops.report.runs import LOOK_BACK
from flexops.report.stored import StoredDay, last_site_in
from flexops.site.file import SITE_FILE
from flexops.site.schema import Site
from flexops.store.parquet import Store

# Airflow leaves a plugin's routes open, and FastAPI's own docs would ignore this dependency.
app = FastAPI(
    openapi_url=None, default_response_class=HTMLResponse, dependencies=[Depends(requires_authenticated())]
)
_MAY_SEE_RUNS = [Depends(requires_access_dag("GET", DagAccessEntity.RUN))]


class NoReport(Exception):
    """Says why not."""


@app.get("/sites")
def overview(user: GetUserDep) -> str:
    """Each site whose runs this user may see."""
    found, broken = discover(sites_folder())
    store, now = Store(out_of()), datetime.now(UTC)
    rows = [
        site_row(store, one, now, job_histories(one.name, now - LOOK_BACK))
        for one in found
        if _may_see(user, dag_of("day_ahead", one.name))
    ]
    for one in broken:
        site = last_site_in(store, one.folder / SITE_FILE)
        if _may_see(user, dag_of("site_error", one.folder.name)):
            is_shown = (
                site
                and site.name not in {own.name for own in found}
                and _may_see(user, dag_of("day_ahead", site.name))
            )
            rows.append(
                site_row(store, site, now, error=one.error)
                if site and is_shown
                else Row(one.folder.name, error=one.error)
            )
    return overview_page(rows, lambda site, day: page_path(f"days/{dag_of('day_ahead', site)}/{day}"))


@app.get("/days/{dag_id}/{day}", dependencies=_MAY_SEE_RUNS)
def report_of_day(dag_id: str, day: date) -> str:
    site, error = _owner(dag_id)
    return as_single_file(day_page(StoredDay(Store(out_of()), site, day, error), datetime.now(UTC)))


@app.get("/runs/{dag_id}/{run_id:path}", dependencies=_MAY_SEE_RUNS)
def report_of_run(dag_id: str, run_id: str) -> str:
    (site, error), key = _owner(dag_id), _started(dag_id, run_id)
    # An XCom can be edited in the UI, so the paths in it are not followed.
    store, now = Store(out_of(key.mode)), Clock(key.shift_seconds).now()
    if not dag_id.startswith("lead_time."):
        return as_single_file(
            day_page(StoredDay(store, site, key.day, error), now, replay=key.mode is Mode.REPLAY)
        )
    if page := store.read_page(f"lead_time-{key.at.astimezone(site.zone):%H%M}", site.name, key.day):
        return as_single_file(page)
    raise NoReport("This run has no report until its task report has succeeded.")


@app.exception_handler(NoReport)
@app.exception_handler(FlexopsError)
def _explain(_: Request, error: Exception) -> HTMLResponse:
    style = "margin: 0; padding: 2rem; background: #fff; font: 16px system-ui"
    page = f'<!doctype html><title>No report</title><body style="{style}">{escape(str(error))}'
    return HTMLResponse(page, 404 if isinstance(error, NoReport) else 500)


def _may_see(user: Any, dag_id: str) -> bool:
    details = DagDetails(id=dag_id, team_name=DagModel.get_team_name(dag_id))
    return get_auth_manager().is_authorized_dag(
        method="GET", access_entity=DagAccessEntity.RUN, details=details, user=user
    )


def _owner(dag_id: str) -> tuple[Site, str | None]:
    """If its file is broken: the site as a run last read it, and the error."""
    root, job = sites_folder(), dag_id.partition(".")[0]
    if job in JOBS and (found := owner_of(root, dag_id)):
        return found, None
    for broken in discover(root)[1] if job in JOBS else ():
        site = last_site_in(Store(out_of()), broken.folder / SITE_FILE)
        if site and dag_of(job, site.name) == dag_id:
            return site, broken.error
    raise NoReport(f"{dag_id} has no report: it belongs to no site that is here.")


def _started(dag_id: str, run_id: str) -> RunKey:
    with create_session() as session:
        keys = session.query(XComModel).filter_by(dag_id=dag_id, run_id=run_id, task_id="start")
        if key := keys.filter_by(key="return_value").first():
            return RunKey.model_validate(XComModel.deserialize_value(key))
    raise NoReport("This run has no report until its task start has succeeded.")
