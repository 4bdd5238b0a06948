"""The three live jobs at a chosen time: as the DAGs' steps in this process, or as the DAGs themselves."""

import subprocess
from datetime import UTC, datetime, timedelta

import time_machine

from flexops.core.basis import Mode
from flexops.core.time import Clock
from flexops.deploy.home import AIRFLOW, Home
from flexops.pipeline.day_ahead.plan_day import plan_day
from flexops.pipeline.replay.late_data import settle_late_days
from flexops.pipeline.report import write_report
from flexops.pipeline.settlement.bills import settle
from flexops.pipeline.settlement.closing import close_day
from tests.dags.test_dag import in_airflow
from tests.runs import HOURLY_STEPS, reopened, runs

RUN_DAG = """
import time_machine
from datetime import datetime
dag = bag.dags[{dag!r}]
dag.deadline = None
with time_machine.travel(datetime.fromisoformat({at!r})):
    result = dag.test().state
"""


def by_the_clock(run, now):
    """The same run, in a task that starts at this time."""
    return reopened(run, shift_seconds=Clock.starting_at(now).shift_seconds)


def as_steps(folder, out):
    def run_job(job, at):
        own, day = runs(folder, out, Mode.LIVE), at.astimezone(runs(folder, out).site.zone).date()
        with time_machine.travel(at):
            if job == "day_ahead":
                plan_day(own.day_ahead(day + timedelta(1)))
            elif job == "real_time":
                run = own.hourly(datetime.now(UTC))
                for step in HOURLY_STEPS:
                    step(run)
            else:
                settle_late_days(own, day - timedelta(1))
                if (run := own.settlement(day - timedelta(1))).record().was_run:
                    close_day(run), settle(run), write_report(run)

    return run_job


def as_dags(folder, out, **variables):
    (home := Home(out.parent / "airflow")).folder.mkdir(exist_ok=True)
    home.configure(folder, out, variables)
    subprocess.run([*AIRFLOW, "db", "migrate"], env=home.environment({}), check=True, capture_output=True)

    def run_job(job, at):
        script = RUN_DAG.format(dag=f"{job}.{runs(folder, out).site.name}", at=at.isoformat())
        # A market that is served from this process keeps the same time.
        with time_machine.travel(at):
            assert in_airflow(home, script) == "success"

    return run_job
