"""The wheel beside a stock Airflow, set up by the manual's own commands, with none of our configuration."""

import json
import os
import re
import socket
import sqlite3
import subprocess
import sys
import sysconfig
import time
import venv
from contextlib import ExitStack, closing, suppress
from datetime import date, datetime
from pathlib import Path
from signal import SIGKILL

import psutil
import pytest
from hatchling.builders.wheel import WheelBuilder

from flexops.core.retrying import wait_until
from flexops.store.parquet import Store

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs/how-to/own-airflow.md").read_text("utf-8")
_, ADD_SITES, START_SANDBOXES, TRY_IT = re.findall(r"```sh\n(.*?)```", PAGE, re.DOTALL)
# Airflow's own examples would only take time.
STOCK = {"AIRFLOW__CORE__LOAD_EXAMPLES": "False"}

PROBE = """
import json, os
from datetime import UTC, datetime
from airflow.cli.cli_parser import get_parser

def airflow(*words):
    arguments = get_parser().parse_args(words)
    arguments.func(arguments)

airflow("db", "migrate")
airflow("dags", "reserialize")

from airflow import plugins_manager
from airflow.api_fastapi.app import create_app
from airflow.dag_processing.dagbag import DagBag
from airflow.jobs.job import Job
from airflow.models import DagModel, DagRun, Pool, TaskInstance
from airflow.models.deadline import Deadline
from airflow.models.xcom import XComModel
from airflow.utils.session import create_session
from fastapi.testclient import TestClient
from sqlalchemy import select, update
import flexops
from flexops.airflow import history
from flexops.core.bundle import bundled
from flexops.pipeline.run import LiveRuns

DAG = "day_ahead.my-site"
found = {"package": flexops.__file__, "plugins": []}

def stored(*columns):
    with create_session() as session:
        return [list(row) for row in session.execute(select(*columns).order_by(columns[0]))]

def change(statement):
    with create_session() as session:
        session.execute(statement)

Job()
found["pools"] = stored(Pool.pool)
change(update(Pool).filter_by(pool="solver").values(slots=17))
Job()
found["resized"] = stored(Pool.pool, Pool.slots)[-1]
found["dags"] = dict(stored(DagModel.dag_id, DagModel.next_dagrun))

airflow("dags", "trigger", DAG, "--run-id", "live", "--conf", '{"day": "2025-07-02"}')
airflow("dags", "trigger", DAG, "--run-id", "rehearsal", "--conf", '{"rehearse": true}')
airflow("backfill", "create", "--dag-id", DAG, "--from-date", "2025-03-01", "--to-date", "2025-03-03")
found["deadlines"] = stored(Deadline.deadline_time)
found["backfill"] = [row[:2] for row in history.backfill_runs(history.latest_backfill(DAG)[0])]

run = LiveRuns(flexops.load_site(os.environ["FLEXOPS_SITES"] + "/my-site"), os.environ["FLEXOPS_OUT"])
key = run.day_ahead(datetime(2025, 7, 2).date()).key.model_dump(mode="json")
XComModel.set("return_value", key, dag_id=DAG, task_id="start", run_id="live", serialize=False)
change(update(TaskInstance).filter_by(run_id="live", task_id="validate").values(state="failed"))
change(update(DagRun).filter_by(run_id="live").values(state="failed", end_date=datetime.now(UTC)))
os.environ["AIRFLOW__CORE__SIMPLE_AUTH_MANAGER_ALL_ADMINS"] = "True"
with TestClient(create_app("core")) as ui:
    login = {"Authorization": "Bearer " + ui.get("/auth/token").json()["access_token"]}
    routes = ("sites", f"runs/{DAG}/live", f"runs/{DAG}/rehearsal")
    pages = [ui.get(f"/flexops/{route}", headers=login) for route in routes]
found["pages"] = [[page.status_code, page.text] for page in pages]

found["errors"] = []
for name, value in (("FLEXOPS_OUT", "out"), ("FLEXOPS_SITES", "")):
    os.environ[name] = value
    found["errors"] += DagBag().import_errors.values()

for folder in (plugins_manager.settings.PLUGINS_FOLDER, str(bundled("plugins"))):
    plugins_manager.settings.PLUGINS_FOLDER = folder
    loaded, errors = plugins_manager._get_plugins.__wrapped__()
    found["plugins"].append([[one.name for one in loaded], errors])
with open("found.json", "w") as file:
    json.dump(found, file, default=str)
"""


@pytest.fixture(scope="module")
def programs(tmp_path_factory):
    """The `bin` of a venv that has the wheel and this one's other packages, and so no checkout."""
    root = tmp_path_factory.mktemp("installed")
    [wheel] = WheelBuilder(str(ROOT)).build(directory=str(root), versions=["standard"])
    venv.create(root, symlinks=True)
    python, ours = root / "bin/python", Path(sysconfig.get_path("purelib"))
    install = ["pip", "install", "--quiet", "--offline", "--no-cache", "--no-deps", "--python", python, wheel]
    subprocess.run([sys.executable, "-m", "uv", *install], check=True)
    for package in ours.iterdir():
        if "flexops" not in package.name and package.name != "__pycache__":
            (root / ours.relative_to(sys.prefix) / package.name).symlink_to(package)
    (root / "bin/airflow").write_text(f'#!/bin/sh\nexec "{python}" -m airflow "$@"\n')
    (root / "bin/airflow").chmod(0o755)
    return root / "bin"


def new_user(programs, home):
    return STOCK | {"PATH": f"{programs}:{os.defpath}", "HOME": str(home), "AIRFLOW_HOME": str(home)}


@pytest.fixture(scope="module")
def found(programs, tmp_path_factory):
    home = tmp_path_factory.mktemp("home")
    (home / "probe.py").write_text(PROBE)
    command = ["bash", "-ec", f"{ADD_SITES}python probe.py"]
    done = subprocess.run(command, cwd=home, env=new_user(programs, home), capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return json.loads((home / "found.json").read_text())


def test_the_wheel_registers_the_plugin_once_with_or_without_our_plugins_folder(found, programs):
    assert Path(found["package"]).is_relative_to(programs.parent)
    assert found["plugins"] == [[["flexops"], {}]] * 2


def test_the_short_dag_file_gives_every_dag(found):
    jobs = ("day_ahead", "real_time", "settlement", "lead_time")
    assert set(found["dags"]) == {"housekeeping", *(f"{job}.my-site" for job in jobs)}


def test_a_component_that_starts_makes_the_solver_pool_and_leaves_its_size_alone(found):
    assert (found["pools"], found["resized"]) == ([["default_pool"], ["solver"]], ["solver", 17])


def test_a_setting_that_is_missing_or_relative_is_named_in_an_import_error(found):
    relative, missing = found["errors"]
    assert "FLEXOPS_OUT is out. For every Airflow component, set it to the absolute path" in relative
    assert "FLEXOPS_SITES is not set." in missing


class TestAirflowsInternals:
    """Each rests on what Airflow does not promise. They must pass before its pin is lifted."""

    def test_a_deadline_is_told_its_run(self, found):
        """The example's gate is at 11:00 in Lisbon, and the alert 30 minutes before. Only one run is live."""
        assert found["deadlines"] == [["2025-07-01 09:30:00+00:00"]]

    def test_only_a_backfill_asks_the_timetable_to_catch_up(self, found):
        assert found["backfill"] == [[f"2025-03-0{day} 09:00:01+00:00", "queued"] for day in (1, 2)]
        assert datetime.fromisoformat(found["dags"]["day_ahead.my-site"]).second == 0

    def test_the_pages_read_runs_tasks_and_xcoms_from_its_models(self, found):
        assert [status for status, _ in found["pages"]] == [200, 200, 404]
        sites, started, waiting = (text for _, text in found["pages"])
        assert "validate" in sites and "paused" in sites
        assert "2 July 2025" in started and "until its task start has succeeded" in waiting


@pytest.mark.long
def test_a_stock_scheduler_runs_a_day_ahead_dag_to_its_end(programs, tmp_path):
    with ExitStack() as held:
        probes = [held.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(3)]
        port, live, rehearsals = (str(probe.getsockname()[1]) for probe in probes)
    addresses = {"HOST": "127.0.0.1", "PORT": port, "BASE_URL": f"http://127.0.0.1:{port}"}
    environment = new_user(programs, tmp_path) | {f"AIRFLOW__API__{k}": v for k, v in addresses.items()}
    sandboxes = re.sub("808[13]", lambda usual: live if usual[0] == "8081" else rehearsals, START_SANDBOXES)
    script = f"""
airflow db migrate
{ADD_SITES}{sandboxes}
airflow api-server & airflow dag-processor &
airflow scheduler --skip-serve-logs & airflow triggerer --skip-serve-logs &
until airflow dags list | grep day_ahead; do sleep 5; done
{TRY_IT}
airflow dags unpause housekeeping
airflow dags trigger housekeeping
wait -n"""

    def ended():
        assert shell.poll() is None, log.read_text()[-5000:]
        with suppress(sqlite3.OperationalError), closing(sqlite3.connect(tmp_path / "airflow.db")) as db:
            over = "run_type = 'manual' AND state IN ('success', 'failed')"
            return db.execute(f"SELECT dag_id, state FROM dag_run WHERE {over} ORDER BY 1").fetchall()
        return []

    with (log := tmp_path / "shell.log").open("w") as output:
        options = {"cwd": tmp_path, "env": environment, "stdout": output, "stderr": output}
        shell = subprocess.Popen(["bash", "-ec", script], start_new_session=True, **options)
    try:
        wait_until(lambda: len(ended()) == 2, time.monotonic() + 900, 2)
        assert ended() == [("day_ahead.my-site", "success"), ("housekeeping", "success")]
    finally:
        started = psutil.Process(shell.pid).children(recursive=True) if shell.poll() is None else []
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, SIGKILL)
        # Airflow gives some of its children a process group of their own.
        for process in started:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        shell.wait()
    [page] = tmp_path.glob("out/rehearsals/reports/site=my-site/day=*/day.html")
    day = date.fromisoformat(page.parent.name.removeprefix("day="))
    receipts = Store(tmp_path / "out/rehearsals").read("receipts", "my-site", day)
    assert sorted(receipts["product", "status"].rows()) == [("curves", "accepted"), ("reserve", "accepted")]
