"""The DAG without a scheduler. Airflow runs in a child process, since importing it takes over the logging."""

import json
import subprocess
import sys

import pytest

from flexops.examples import write_example
from flexops.orchestration.home import AIRFLOW, Home
from flexops.orchestration.launcher import sandbox_for

pytestmark = pytest.mark.slow

PARSE = """
import json, sys
from airflow.dag_processing.dagbag import DagBag
bag = DagBag()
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
def sandbox(tmp_path_factory):
    with sandbox_for(tmp_path_factory.mktemp("none")) as running:
        yield running


@pytest.fixture(scope="module")
def home(tmp_path_factory, sandbox):
    root = tmp_path_factory.mktemp("dag")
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
    home = Home(root)
    home.configure(root / "sites", root / "out", sandbox.environment)
    subprocess.run([*AIRFLOW, "db", "migrate"], env=home.environment({}), check=True, capture_output=True)
    return home


@pytest.fixture(scope="module")
def parsed(home):
    return in_airflow(
        home,
        """
dag = bag.dags["day_ahead.plain"]
result = {
    "modules": list(sys.modules),
    "dags": {name: each.description for name, each in bag.dags.items()},
    "schedule": [dag.timetable.expression, str(dag.timetable.timezone), dag.catchup, dag.max_active_runs],
    "tasks": {t.task_id: [t.pool, bool(t.doc_md), bool(t.execution_timeout)] for t in dag.tasks},
}""",
    )


@pytest.fixture(scope="module")
def rehearsed(home):
    """The end state and the number of tries of each task, with the solver failing on the noon window."""
    return in_airflow(
        home,
        """
from datetime import timedelta
from flexops.pipeline import day_ahead
real = day_ahead.curve
day_ahead.curve = lambda run, window: 1 / 0 if window == "noon" else real(run, window)
result = {}
for site in ("plain", "no-data", "no-windows"):
    dag = bag.dags[f"day_ahead.{site}"]
    dag.deadline = None
    dag.get_task("curve").retry_delay = timedelta(0)
    run = dag.test(run_conf={"rehearse": True})
    result[site] = {"run": run.state} | {
        ti.task_id + ("" if ti.map_index < 0 else str(ti.map_index)): [ti.state, ti.try_number]
        for ti in run.get_task_instances()
    }""",
    )


def test_parsing_loads_no_solver_and_no_data_library(parsed):
    assert not {"pyomo", "highspy", "great_expectations", "polars", "pandas"} & set(parsed["modules"])


def test_a_broken_site_shows_its_error_beside_the_dags_of_the_others(parsed):
    assert set(parsed["dags"]) == {
        "day_ahead.plain",
        "day_ahead.no-data",
        "day_ahead.no-windows",
        "site_error.broken",
    }
    assert "Did you mean 0.2?" in parsed["dags"]["site_error.broken"]


def test_the_dag_runs_one_day_at_a_time_on_the_sites_clock(parsed):
    assert parsed["schedule"] == ["0 9 * * *", "Europe/Lisbon", False, 1]


def test_solves_share_a_pool_and_every_task_has_docs_and_a_time_out(parsed):
    tasks = parsed["tasks"]
    assert {name for name, (pool, *_) in tasks.items() if pool == "solver"} == {"baseline", "curve", "offer"}
    assert all(documented and limited for _, documented, limited in tasks.values())


def test_a_failed_window_is_retried_and_fails_the_run_but_the_other_is_sent(rehearsed, sandbox):
    tasks = rehearsed["plain"]
    assert (tasks["curve0"], tasks["submit"], tasks["run"]) == (["failed", 3], ["success", 1], "failed")
    [held] = sandbox.ledger.held("plain", None, None)
    assert [curve.window for curve in held.book.offers] == ["evening"]


def test_bad_input_is_not_retried_and_nothing_is_offered(rehearsed):
    tasks = rehearsed["no-data"]
    assert ["failed", 1] in (tasks["ingest"], tasks["validate"])
    assert (tasks["offer"][0], tasks["run"]) == ("upstream_failed", "failed")


def test_a_site_without_windows_completes(rehearsed):
    assert (rehearsed["no-windows"]["offer"][0], rehearsed["no-windows"]["run"]) == ("success", "success")
