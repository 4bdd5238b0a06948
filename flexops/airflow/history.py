"""What Airflow's database knows of a site's runs. Workers cannot reach it, so no task imports this."""

from datetime import datetime

from airflow.jobs.job import most_recent_job
from airflow.models import DagModel, DagRun, TaskInstance
from airflow.models.backfill import Backfill
from airflow.utils.session import create_session
from sqlalchemy import select

from flexops.airflow.links import run_url
from flexops.airflow.purpose import mode_of
from flexops.airflow.sites import dag_id
from flexops.core.basis import Mode
from flexops.report.runs import JOBS, EndedRun, JobHistory


def job_histories(site: str, since: datetime) -> list[JobHistory]:
    """Of live runs alone, since whoever starts a rehearsal or a backfill watches it."""
    histories = []
    with create_session() as session:
        for job in JOBS:
            dag = dag_id(job, site)
            ended = (
                select(DagRun).where(DagRun.dag_id == dag, DagRun.end_date >= since).order_by(DagRun.end_date)
            )
            runs = []
            for run in (run for run in session.scalars(ended) if mode_of(run) is Mode.LIVE):
                failed = select(TaskInstance.task_id).filter_by(dag_id=dag, run_id=run.run_id, state="failed")
                tasks = sorted(set(session.scalars(failed))) if run.state == "failed" else None
                runs.append(EndedRun(run.start_date or run.run_after, tasks, run_url(dag, run.run_id)))
            histories.append(JobHistory(job, bool(is_paused(dag)), runs))
    return histories


def is_paused(dag: str) -> bool | None:
    """None for a DAG that Airflow has not read."""
    with create_session(scoped=False) as session:
        return session.scalar(select(DagModel.is_paused).filter_by(dag_id=dag, is_stale=False))


def is_scheduling() -> bool:
    job = most_recent_job("SchedulerJob")
    return job is not None and job.is_alive()


def latest_backfill(dag: str) -> tuple[int, bool] | None:
    """Its number, and whether it is over."""
    with create_session() as session:
        found = session.scalar(select(Backfill).filter_by(dag_id=dag).order_by(Backfill.id.desc()).limit(1))
        return (found.id, found.completed_at is not None) if found else None


def backfill_runs(number: int) -> list[tuple[datetime, str, str]]:
    """Each one's logical date, state and address."""
    with create_session() as session:
        runs = session.scalars(select(DagRun).filter_by(backfill_id=number).order_by(DagRun.logical_date))
        return [
            (run.logical_date or run.run_after, run.state, run_url(run.dag_id, run.run_id)) for run in runs
        ]
