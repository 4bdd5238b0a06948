"""One `flexops up`, with a real scheduler, driven as an operator would drive it."""

import json
import os
import re
import shutil
import socket
import subprocess
import sys
import time
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from pathlib import Path

import psutil
import pytest
import requests

from flexops.examples import write_example
from flexops.market.json_api import BOOKS
from flexops.market.sandbox.server import Sandbox, serve
from flexops.orchestration.home import Home
from flexops.orchestration.sites import dag_id
from flexops.store.parquet import Store

pytestmark = pytest.mark.slow

FLEXOPS = Path(sys.executable).with_name("flexops")
FAIA = Path(__file__).parents[3] / "shared/cases/faia-50"
MARKUP = "<b>São {{ 1/0 }}</b>"
TODAY = datetime.now(UTC).date()


def eventually(probe, seconds=300):
    give_up = time.monotonic() + seconds
    while not (found := probe()):
        assert time.monotonic() < give_up, "It never happened."
        time.sleep(0.5)
    return found


@dataclass
class Airflow:
    root: Path
    process: subprocess.Popen
    url: str
    market: Sandbox
    token: str = ""

    @property
    def home(self):
        return Home(self.root / ".flexops/airflow")

    def api(self, path, body=None):
        headers = {"Authorization": f"Bearer {self.token}"}
        reply = requests.request(
            "POST" if body else "GET", self.url + path, json=body, headers=headers, timeout=60
        )
        assert reply.ok, reply.text
        return reply.json()

    def trigger(self, site, run_id, **conf):
        body = {"dag_run_id": run_id, "logical_date": None, "conf": conf}
        self.api(f"/api/v2/dags/{dag_id('day_ahead', site)}/dagRuns", body)

    def ended(self, dag, prefix, count=1):
        def probe():
            runs = self.api(f"/api/v2/dags/{dag}/dagRuns")["dag_runs"]
            over = [run for run in runs if run["dag_run_id"].startswith(prefix) and run["end_date"]]
            return len(over) >= count and [run["state"] for run in over]

        return eventually(probe)

    def in_sandbox(self, site, day):
        env = self.home.environment({})
        headers = {"Authorization": f"Bearer {env['FLEXOPS_SANDBOX_TOKEN']}"}
        query = {"site": site, "day": str(day)}
        reply = requests.get(env["FLEXOPS_SANDBOX_URL"] + BOOKS, query, headers=headers, timeout=60)
        return [[curve["window"] for curve in held["book"]["offers"]] for held in reply.json()["revisions"]]

    def logs(self, pattern):
        return "".join(file.read_text() for file in self.home.folder.glob(f"logs/{pattern}"))


def write_sites(sites, market):
    write_example("four-homes", sites / "four-homes")
    # A zone where it is now between 09:00 and 10:00: this site's run is due, and its alert time has passed.
    hours_ahead = (9 - datetime.now(UTC).hour + 11) % 24 - 11
    write_example("four-homes", sites / "due", MARKUP)
    file = sites / "due/site.yaml"
    text = file.read_text().replace("Europe/Lisbon", f"Etc/GMT{-hours_ahead:+}")
    text = text.replace("alert_minutes: 30", "alert_minutes: 120").replace("id: noon", f'id: "{MARKUP}"')
    file.write_text(f"{text}\nmarket: {{url: '{market.url}', connection: bsp}}\n")
    (sites / "broken").mkdir()
    (sites / "broken/site.yaml").write_text("nmae: broken")
    if FAIA.exists():
        shutil.copytree(FAIA, sites / "faia-50")


@pytest.fixture(scope="module")
def airflow(tmp_path_factory):
    root = tmp_path_factory.mktemp("live")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    with serve() as market, (root / "up.txt").open("w") as screen:
        write_sites(root / "sites", market)
        process = subprocess.Popen(
            [FLEXOPS, "up", "sites", "--port", str(port)],
            cwd=root,
            env=os.environ
            | {"AIRFLOW_CONN_BSP": json.dumps({"conn_type": "http", "password": market.token})},
            stdout=screen,
            stderr=screen,
        )

        def login():
            assert process.poll() is None, (root / "up.txt").read_text()
            return re.search(r"Login +(\S+) / (\S+)", (root / "up.txt").read_text())

        try:
            airflow = Airflow(root, process, f"http://127.0.0.1:{port}", market)
            user, password = eventually(login).groups()
            airflow.token = airflow.api("/auth/token", {"username": user, "password": password})[
                "access_token"
            ]
            eventually(lambda: airflow.api("/api/v2/dags")["total_entries"])
            # Started together, so that the tests wait side by side.
            if FAIA.exists():
                airflow.trigger("faia-50", "faia", day="2024-05-15", rehearse=True)
            airflow.trigger("four-homes", "rehearsal", day=str(TODAY - timedelta(20)), rehearse=True)
            airflow.trigger("four-homes", "late", day=str(TODAY - timedelta(30)))
            yield airflow
        finally:
            process.terminate()
            process.wait(90)


def test_a_three_day_backfill_writes_its_tables_and_sends_nothing(airflow):
    days = [TODAY - timedelta(n) for n in (9, 8, 7)]
    command = (
        "airflow backfill create --dag-id day_ahead.four-homes "
        f"--from-date {days[0] - timedelta(1)} --to-date {days[-1]} --max-active-runs 3"
    )
    subprocess.run([FLEXOPS, *command.split()], cwd=airflow.root, check=True, capture_output=True)

    assert airflow.ended("day_ahead.four-homes", "backfill", 3) == ["success"] * 3
    for day in days:
        assert set(Store(airflow.root / "out").read("curves", "four-homes", day)["window"]) == {
            "noon",
            "evening",
        }
        assert airflow.in_sandbox("four-homes", day) == []


def test_a_scheduled_run_reaches_the_sites_market_on_the_real_clock_with_the_connections_token(airflow):
    assert airflow.ended(dag_id("day_ahead", MARKUP), "scheduled") == ["success"]
    [held] = airflow.market.ledger.held(MARKUP, None, None)
    assert {curve.window for curve in held.book.offers} == {MARKUP, "evening"}
    assert airflow.market.token not in airflow.logs("**/*.log")


def test_a_rehearsal_is_accepted_by_the_sandbox_and_leaves_the_real_tables_alone(airflow):
    day = TODAY - timedelta(20)
    assert airflow.ended("day_ahead.four-homes", "rehearsal") == ["success"]
    assert [set(book) for book in airflow.in_sandbox("four-homes", day)] == [{"noon", "evening"}]
    assert not Store(airflow.root / "out").has("baseline", "four-homes", day)


def test_a_live_run_after_the_gate_sends_nothing_and_fails_at_once_saying_so(airflow):
    assert airflow.ended("day_ahead.four-homes", "late") == ["failed"]
    assert airflow.in_sandbox("four-homes", TODAY - timedelta(30)) == []
    assert "gate closed" in airflow.logs("*/run_id=late/task_id=submit/attempt=1.log")
    assert not airflow.logs("*/run_id=late/*/attempt=2.log")


def test_the_deadline_alert_fires_for_live_runs_only(airflow):
    def alerted():
        runs = set(re.findall(r"GATE AT RISK: run ([a-z]+)", (airflow.root / "up.txt").read_text()))
        return runs >= {"scheduled", "late"} and runs

    assert eventually(alerted, 60) == {"scheduled", "late"}


def test_a_broken_site_fails_with_its_error(airflow):
    assert set(airflow.ended("site_error.broken", "scheduled")) == {"failed"}
    assert "Did you mean name?" in airflow.logs("dag_id=site_error.broken/*/*/*.log")


@pytest.mark.skipif(not FAIA.exists(), reason="the faia-50 case is not beside this checkout")
def test_fifty_households_go_from_files_to_accepted_offers(airflow):
    assert airflow.ended("day_ahead.faia-50", "faia") == ["success"]
    assert [set(book) for book in airflow.in_sandbox("faia-50", date(2024, 5, 15))] == [{"noon", "evening"}]


def test_everything_listens_on_loopback_and_sigterm_leaves_nothing_running(airflow):
    family = [launcher := psutil.Process(airflow.process.pid), *launcher.children(recursive=True)]
    ours = {process.pid for process in family}
    listening = {
        one.laddr.ip for one in psutil.net_connections() if one.status == "LISTEN" and one.pid in ours
    }
    assert listening == {"127.0.0.1"}

    airflow.process.terminate()
    assert airflow.process.wait(90) == 0
    _, alive = psutil.wait_procs(family, timeout=5)
    assert [process for process in alive if process.status() != psutil.STATUS_ZOMBIE] == []
