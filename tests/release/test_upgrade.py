"""The release itself, out of git's history, runs a site. Today's code takes over its home and its store."""

import io
import json
import os
import socket
import sqlite3
import subprocess
import sys
import tarfile
from contextlib import closing, contextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
import time_machine
from pytest import approx

from flexops.deploy.launcher import sandbox_for
from flexops.store.parquet import Store
from tests.dags.test_live import eventually
from tests.jobs import as_dags
from tests.sites import DAY, at, battery, fields, home, recorded, reserve, window

pytestmark = [pytest.mark.slow, pytest.mark.long]

ROOT = Path(__file__).parents[2]
RUN_DAG = """
import os, sys
from datetime import datetime
import flexops, time_machine
assert flexops.__file__.startswith(os.environ["PYTHONPATH"]), flexops.__file__
from airflow.dag_processing.dagbag import BundleDagBag
folder = os.environ["PYTHONPATH"] + "/dags"
dag = BundleDagBag(folder, bundle_path=folder).dags[sys.argv[1]]
dag.deadline = None
with time_machine.travel(datetime.fromisoformat(sys.argv[2])):
    assert dag.test().state == "success"
"""


def at_noon(value):
    return {"bands": [{"start": "12:00", "end": "13:00", "value": value}], "otherwise": 0}


@contextmanager
def up(code, root, environment):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = str(free.getsockname()[1])
    command = [sys.executable, "-m", "flexops", "up", "site", "--home", "airflow", "--port", port]
    environment = environment | {"PYTHONPATH": str(code)}
    with (root / "up.txt").open("w") as screen:
        process = subprocess.Popen(command, cwd=root, env=environment, stdout=screen, stderr=screen)
    try:
        eventually(lambda: "Login" in (root / "up.txt").read_text() or process.poll() is not None)
        assert process.poll() is None, (root / "up.txt").read_text()
        yield lambda *words: subprocess.run([*command[:3], *words], cwd=root, env=environment, check=True)
    finally:
        process.terminate()
        process.wait(90)


def states(root, dag):
    with closing(sqlite3.connect(root / "airflow/airflow.db", timeout=60)) as db:
        return dict(db.execute("SELECT run_id, state FROM dag_run WHERE dag_id = ?", [dag]))


def have_ended(root, *dags):
    return all((own := set(states(root, dag).values())) and own <= {"success", "failed"} for dag in dags)


@pytest.mark.parametrize(("commit", "package"), [("49d6363", "orchestration"), ("79febc3", "deploy")])
def test_a_day_that_the_release_sold_and_began_is_delivered_and_settled_after_the_upgrade(
    tmp_path, commit, package
):
    """5 kW earn 5 kWh * 0.15 for the curve, 2 * 5 kW * 0.05 for an hour, and 5 kWh * (0.50 - 0.05)."""
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=True)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(old := tmp_path / "release", filter="data")
    site = fields(
        home(battery(capacity_kwh=100, wear_eur_per_kwh=0.01), load_kw=6),
        flexibility={"windows": [window(18, 19, "up")]},
        reserve=reserve(
            capacity_price=at_noon(0.05), direction=at_noon(1), reference_price=0.05, up_price=0.5
        ),
        schedule={"settle_at": "00:00"},
    )
    folder, out = tmp_path / "site", tmp_path / "out"
    with sandbox_for(folder) as bsp:
        recorded(folder, site | {"market": {"url": bsp.url}})
        environment = os.environ | {"FLEXOPS_BSP_TOKEN": bsp.token}
        with up(old, tmp_path, environment):
            eventually(lambda: have_ended(tmp_path, "real_time.test", "settlement.test"))
        before = states(tmp_path, "real_time.test")

        released = f"from flexops.{package}.home import Home; import json, pathlib, sys; "
        released += "print(json.dumps(Home(pathlib.Path(sys.argv[1])).environment()))"
        old_environment = environment | {"PYTHONPATH": str(old)}
        found = subprocess.check_output(
            [sys.executable, "-c", released, tmp_path / "airflow"], env=old_environment, cwd=old
        )
        for dag, hour in (("day_ahead.test", 9 - 24), ("real_time.test", 11)):
            with time_machine.travel(at(hour)):
                command = [sys.executable, "-c", RUN_DAG, dag, at(hour).isoformat()]
                subprocess.run(command, env=json.loads(found), cwd=old, check=True)

        with up(ROOT, tmp_path, environment) as flexops:
            flexops("airflow", "--home", "airflow", "dags", "trigger", "real_time.test", "--run-id", "after")
            eventually(lambda: have_ended(tmp_path, "real_time.test"))
            assert states(tmp_path, "real_time.test").items() >= (before | {"after": "success"}).items()
            # The release's first settlement took this day's date, and found nothing to settle.
            yesterday = str(datetime.now(UTC).date() - timedelta(1))
            flexops("backfill", "site", "--from", yesterday, "--to", yesterday, "--home", "airflow")

        run_job = as_dags(folder, out, FLEXOPS_BSP_TOKEN=bsp.token)
        for hour in (12, 12.15, 12.4, 12.65, 17):
            run_job("real_time", at(hour))
        run_job("settlement", at(30))
        assert [one.book.product for one in bsp.buyer.held(day=DAY)] == ["curves", "reserve", "energy"]
    (result,) = Store(out).read("results", "test", DAY).to_dicts()
    assert (result["called_kwh"], result["delivered_kwh"], result["income_eur"]) == approx((10, 10, 3.5))
    assert (result["basis"], result["provisional"]) == ("live", False)
