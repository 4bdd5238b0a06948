"""The DAGs with no scheduler. Airflow runs in a child process, since importing it takes over the logging."""

import json
import subprocess
import sys

import pytest

from flexops.deploy.home import AIRFLOW, Home
from flexops.deploy.launcher import sandbox_for
from flexops.examples import write_example
from flexops.store.parquet import Store
from tests.sites import DAY, battery, fields, window, write_site
from tests.sites import home as household

pytestmark = pytest.mark.slow

PARSE = """
import json, sys
from airflow.dag_processing.dagbag import BundleDagBag
from flexops.core.bundle import bundled
bag = BundleDagBag(bundled("dags"), bundle_path=bundled("dags"))
assert not bag.import_errors, bag.import_errors
"""


def in_airflow(home, script):
    done = subprocess.run(
        [sys.executable, "-c", f"{PARSE}\n{script}\nprint('\\nRESULT', json.dumps(result))"],
        env=home.environment({}),
        capture_output=True,
        text=True,
        timeout=240,
    )
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return json.loads(done.stdout.rpartition("\nRESULT")[2].splitlines()[0])


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    return tmp_path_factory.mktemp("dag")


@pytest.fixture(scope="module")
def sandbox(root):
    with sandbox_for(root / "sites") as running:
        yield running


@pytest.fixture(scope="module")
def home(root, sandbox):
    edits = {
        "plain": ("", ""),
        "broken": ("soc_min: 0.2", "soc_min: 20"),
        "no-data": ("load_kw: flat_load", "load_kw: nowhere"),
        "no-windows": (
            "    - {id: noon, start: 11:00, end: 14:00, direction: down}\n    - {id: evening",
            "#",
        ),
    }
    for name, edit in edits.items():
        write_example("four-homes", root / "sites" / name, name)
        file = root / "sites" / name / "site.yaml"
        file.write_text(file.read_text().replace(*edit))
    offered = {"windows": [window(18, 19, "up")], "tolerance_kw": 5}
    member = household(battery(capacity_kwh=100, wear_eur_per_kwh=0.01), load_kw=6)
    study = {"day": "monday", "at": "07:00", "powers_kw": [1], "durations_h": [1], "leads_h": [0]}
    small = fields(member, name="small", flexibility=offered, control={"horizon_hours": 3}, lead_time=study)
    write_site(root / "sites/small", small)
    home = Home(root)
    home.configure(root / "sites", root / "out", sandbox.environment)
    subprocess.run([*AIRFLOW, "db", "migrate"], env=home.environment({}), check=True, capture_output=True)
    return home


@pytest.fixture(scope="module")
def parsed(home):
    return in_airflow(
        home,
        """
import os
import pendulum
from airflow.serialization.encoders import coerce_to_core_timetable
from airflow.timetables.base import TimeRestriction

def ticks(job, day):
    first = pendulum.parse(day, tz="Europe/Lisbon")
    span = TimeRestriction(first, first.add(days=1).subtract(seconds=1), catchup=True)
    timetable, last, found = coerce_to_core_timetable(bag.dags[f"{job}.plain"].timetable), None, []
    while info := timetable.next_dagrun_info(last_automated_data_interval=last, restriction=span):
        last = info.data_interval
        found.append(info.run_after.in_timezone("Europe/Lisbon").format("HH:mm"))
    return found

dags = [bag.dags[f"{job}.plain"] for job in ("day_ahead", "real_time", "settlement")]
modules = list(sys.modules)
os.environ["_AIRFLOW_PARSING_CONTEXT_DAG_ID"] = "real_time.plain"
result = {
    "modules": modules,
    "for_a_task": list(BundleDagBag(bundled("dags"), bundle_path=bundled("dags")).dags),
    "dags": {name: each.description for name, each in bag.dags.items()},
    "empty": sorted(t.task_id for t in dags[1].tasks if t.inherits_from_empty_operator),
    "limits": [[dag.catchup, dag.max_active_runs] for dag in dags],
    "ticks": {
        day: [ticks(job, day) for job in ("day_ahead", "real_time", "settlement")]
        for day in ("2025-03-30", "2025-06-01", "2025-10-26")
    },
    "tasks": [
        [t.task_id, t.pool, bool(t.doc_md and t.execution_timeout)] for dag in dags for t in dag.tasks
    ],
}""",
    )


@pytest.fixture(scope="module")
def rehearsed(home):
    """The end state and the number of tries of each task, in runs where some step fails."""
    return in_airflow(
        home,
        """
from contextlib import nullcontext
from datetime import UTC, datetime, timedelta
from unittest.mock import patch
from flexops.core.errors import InputError
from flexops.core.time import Clock
from flexops.pipeline.day_ahead import plans

def outcome(dag_id, fault=nullcontext(), rehearse=True):
    dag = bag.dags[dag_id]
    dag.deadline = None
    for task in dag.tasks:
        task.retry_delay = timedelta(0)
    with fault:
        run = dag.test(run_conf={"rehearse": rehearse})
    return {"run": run.state} | {
        ti.task_id + ("" if ti.map_index < 0 else str(ti.map_index)): [ti.state, ti.try_number]
        for ti in run.get_task_instances()
    }

def failing(step):
    return patch(f"flexops.pipeline.{step}", side_effect=InputError("On purpose."))

real = plans.curve
curve = lambda run, window: 1 / 0 if window == "noon" else real(run, window)
no_noon = patch.object(plans, "curve", curve)
resumed_late = patch.object(Clock, "now", lambda clock: datetime.now(UTC) + timedelta(hours=1))
result = {
    "plain": outcome("day_ahead.plain", no_noon),
    "no-data": outcome("day_ahead.no-data"),
    "no-windows": outcome("day_ahead.no-windows"),
    "reserve": outcome("day_ahead.no-windows", failing("day_ahead.reserve.offer_reserve")),
    "submit": outcome("day_ahead.no-windows", failing("day_ahead.send.send")),
    "report": outcome("day_ahead.no-windows", failing("report.write_report")),
    "listen": outcome("real_time.plain", failing("hourly.steps.listen")),
    "bid": outcome("real_time.plain", failing("hourly.steps.bid")),
    "stale": outcome("real_time.plain", resumed_late, rehearse=False),
}""",
    )


def test_parsing_loads_no_solver_and_no_data_library(parsed):
    assert not {"pyomo", "highspy", "great_expectations", "polars", "pandas"} & set(parsed["modules"])


def test_a_broken_site_shows_its_error_beside_the_dags_of_the_others(parsed):
    jobs, sites = (
        ("day_ahead", "real_time", "settlement", "lead_time"),
        ("plain", "no-data", "no-windows", "small"),
    )
    others = {"site_error.broken", "housekeeping"}
    assert set(parsed["dags"]) == {f"{job}.{site}" for job in jobs for site in sites} | others
    assert "Did you mean 0.2?" in parsed["dags"]["site_error.broken"]


def test_no_other_writer_can_come_between_a_read_and_a_write_in_a_savepoint(home):
    script = """
import sqlite3
from airflow import settings
from sqlalchemy import text
with settings.Session() as session, session.begin_nested():
    session.execute(text("SELECT * FROM slot_pool")).all()
    try:
        sqlite3.connect(settings.engine.url.database, 0, isolation_level=None).execute("DELETE FROM job")
        result = "written"
    except sqlite3.OperationalError as error:
        result = str(error)
    session.execute(text("UPDATE slot_pool SET slots = slots"))"""
    assert in_airflow(home, script) == "database is locked"


def test_each_dag_runs_and_together_they_take_a_day_from_its_offer_to_its_bill(home, sandbox):
    script = """
def run(name, **conf):
    bag.dags[name].deadline = None
    return bag.dags[name].test(run_conf=conf).state

result = [
    run("day_ahead.small", day="2024-05-15", rehearse=True),
    run("real_time.small", at="2024-05-15T18:00", rehearse=True),
    run("settlement.small", day="2024-05-15", rehearse=True),
    run("lead_time.small", at="2024-05-15T07:00"),
    run("housekeeping"),
]"""
    assert in_airflow(home, script) == ["success"] * 5
    [held] = sandbox.buyer.held("small")
    assert held.book.offers[0].steps[-1].energy_kwh == 5
    store = Store(home.folder / "out/rehearsals")
    assert store.read("results", "small", DAY)["called_kwh", "delivered_kwh"].row(0) == pytest.approx((5, 5))
    assert store.read("runs", "small", DAY)["job", "stands"].rows() == [
        (job, True) for job in ("day_ahead", "real_time", "settlement")
    ]


def test_a_task_builds_only_its_own_dag(parsed):
    assert parsed["for_a_task"] == ["real_time.plain"]


@pytest.mark.parametrize(
    ("day", "hours"),
    [("2025-03-30", [0, *range(2, 24)]), ("2025-06-01", range(24)), ("2025-10-26", [0, 1, *range(1, 24)])],
)
def test_runs_keep_to_the_sites_clock_on_days_of_23_24_and_25_hours(parsed, day, hours):
    assert parsed["ticks"][day] == [["09:00"], [f"{hour:02}:00" for hour in hours], ["06:00"]]
    assert parsed["limits"] == [[False, 1]] * 3


def test_only_day_ahead_solves_share_the_pool_and_every_task_has_docs_and_a_time_out(parsed):
    pooled = {name for name, pool, _ in parsed["tasks"] if pool == "solver"}
    assert pooled == {"baseline", "curve", "offer", "reserve"}
    assert [name for name, _, complete in parsed["tasks"] if not complete] == []


@pytest.mark.lengthy
def test_a_failed_window_is_retried_and_fails_the_run_but_the_other_is_sent(rehearsed, sandbox):
    tasks = rehearsed["plain"]
    assert (tasks["curve0"], tasks["submit"], tasks["run"]) == (["failed", 3], ["success", 1], "failed")
    [held] = sandbox.buyer.held("plain", product="curves")
    assert [curve.window for curve in held.book.offers] == ["evening"]


@pytest.mark.lengthy
def test_bad_input_is_not_retried_and_nothing_is_offered(rehearsed):
    tasks = rehearsed["no-data"]
    assert ["failed", 1] in (tasks["ingest"], tasks["validate"])
    assert (tasks["offer"][0], tasks["run"]) == ("upstream_failed", "failed")


@pytest.mark.lengthy
def test_the_report_is_written_after_a_failure_and_does_not_hide_it(rehearsed, home):
    for fault in ("plain", "no-data", "submit"):
        assert (rehearsed[fault]["report"][0], rehearsed[fault]["run"]) == ("success", "failed")
    assert list(home.folder.glob("out/rehearsals/reports/site=no-data/day=*/day.html"))


@pytest.mark.lengthy
def test_a_report_that_cannot_be_written_fails_no_run(rehearsed):
    assert (rehearsed["report"]["report"][0], rehearsed["report"]["run"]) == ("failed", "success")


def test_an_hourly_task_that_a_site_has_no_use_for_takes_no_worker(parsed):
    assert parsed["empty"] == ["finish", "listened", "publish"]


@pytest.mark.lengthy
def test_a_site_without_windows_completes(rehearsed):
    assert (rehearsed["no-windows"]["offer"][0], rehearsed["no-windows"]["run"]) == ("success", "success")


@pytest.mark.parametrize(
    ("fault", "expected"),
    [
        ("reserve", {"submit": "success", "submit_reserve": "upstream_failed"}),
        ("submit", {"reserve": "success", "submit_reserve": "upstream_failed"}),
        ("listen", {"publish": "success"}),
        ("bid", {"publish": "success"}),
    ],
)
@pytest.mark.lengthy
def test_a_failed_step_fails_the_run_but_holds_back_only_what_needs_it(rehearsed, fault, expected):
    tasks = rehearsed[fault]
    assert (tasks[fault], tasks["run"]) == (["failed", 1], "failed")
    assert {name: tasks[name][0] for name in expected} == expected


@pytest.mark.lengthy
def test_a_live_hourly_run_that_is_resumed_an_hour_late_sets_nothing(rehearsed):
    tasks = rehearsed["stale"]
    assert (tasks["observe"], tasks["publish"][0]) == (["failed", 1], "upstream_failed")
