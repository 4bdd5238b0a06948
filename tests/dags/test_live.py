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
from itertools import pairwise
from pathlib import Path
from zoneinfo import ZoneInfo

import psutil
import pytest
import requests
from polars.testing import assert_frame_equal

from flexops.airflow.sites import dag_id
from flexops.core.basis import Mode
from flexops.core.time import Horizon
from flexops.deploy.home import Home
from flexops.examples import write_example
from flexops.market.json_api import BOOKS
from flexops.market.sandbox import Sandbox, serve
from flexops.store.parquet import Store
from tests.runs import operate_live, plan_live, runs, sandbox_of, settled
from tests.sites import DAY, at, battery, fields, home, recorded, window

pytestmark = [pytest.mark.slow, pytest.mark.lengthy]

FLEXOPS = Path(sys.executable).with_name("flexops")
FAIA = Path(__file__).parents[3] / "shared/cases/faia-50"
MARKUP = "<b>São {{ 1/0 }}</b>"
ZONE = ZoneInfo("Europe/Lisbon")
TODAY = datetime.now(ZONE).date()
PLAYED, PLANNED, REHEARSED = (TODAY - timedelta(days) for days in (7, 12, 20))
JOBS = ("day_ahead", "real_time", "settlement")
PLAIN = fields(home(load_kw=1), name="plain")
BOUND = fields(home(battery(), load_kw=6), name="bound", flexibility={"windows": [window(18, 19, "up")]})
LIVE_SANDBOX, REHEARSAL_SANDBOX = "FLEXOPS_SANDBOX_URL", "FLEXOPS_REHEARSAL_SANDBOX_URL"


def eventually(probe, seconds=900, pause=1):
    give_up = time.monotonic() + seconds
    while not (found := probe()):
        assert time.monotonic() < give_up, "It never happened."
        time.sleep(pause)
    return found


def files_of(out, site, day):
    return {file: file.read_bytes() for file in out.glob(f"*/site={site}/day={day}/*") if file.is_file()}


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

    def api(self, path, body=None, method="POST"):
        headers = {"Authorization": f"Bearer {self.token}"}
        reply = requests.request(
            method if body else "GET", self.url + path, json=body, headers=headers, timeout=60
        )
        assert reply.ok, reply.text
        return reply.json()

    def trigger(self, dag, run_id, **conf):
        body = {"dag_run_id": run_id, "logical_date": None, "conf": conf}
        self.api(f"/api/v2/dags/{dag}/dagRuns", body)

    def flexops(self, command):
        done = subprocess.run([FLEXOPS, *command.split()], cwd=self.root, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def backfill(self, dag, first, last, at_once):
        span = {"from_date": first.isoformat(), "to_date": last.isoformat()}
        self.api("/api/v2/backfills", {"dag_id": dag, "max_active_runs": at_once} | span)

    def runs(self, dag, prefix):
        runs = self.api(f"/api/v2/dags/{dag}/dagRuns?limit=100&order_by=run_after")["dag_runs"]
        return [run for run in runs if run["dag_run_id"].startswith(prefix)]

    def task(self, run, name):
        return self.api(f"/api/v2/dags/{run['dag_id']}/dagRuns/{run['dag_run_id']}/taskInstances/{name}")

    def ended(self, dag, prefix, count=1):
        def probe():
            over = [run for run in self.runs(dag, prefix) if run["end_date"]]
            return len(over) >= count and [run["state"] for run in over]

        return eventually(probe)

    def kill(self, run, name, times):
        killed = set()

        def probe():
            task = self.task(run, name)
            assert task["state"] not in ("success", "failed")
            if task["state"] == "running" and task["try_number"] not in killed:
                ours = psutil.Process(self.process.pid).children(recursive=True)
                next(process for process in ours if process.pid == task["pid"]).kill()
                killed.add(task["try_number"])
            return len(killed) == times

        eventually(probe, pause=0.1)

    def sandbox(self, variable, path, query, body=None):
        env = self.home.environment({})
        headers = {"Authorization": f"Bearer {env['FLEXOPS_SANDBOX_TOKEN']}"}
        reply = requests.request(
            "POST" if body else "GET",
            env[variable] + path,
            params=query,
            json=body,
            headers=headers,
            timeout=60,
        )
        assert reply.ok, reply.text
        return reply

    def in_sandbox(self, site, day, variable=LIVE_SANDBOX):
        reply = self.sandbox(variable, BOOKS, {"site": site, "day": str(day), "product": "curves"})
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
    recorded(sites / "plain", PLAIN)
    recorded(sites / "bound", BOUND)
    recorded(sites / "new", PLAIN | {"name": "new", "schedule": {"settle_at": "00:00"}})
    recorded(sites / "killed", PLAIN | {"name": "killed"})
    recorded(sites / "stale", fields(home(load_kw="load"), name="stale"), load=[1.0, 2.0])
    (sites / "broken").mkdir()
    (sites / "broken/site.yaml").write_text("nmae: broken")
    if FAIA.exists():
        shutil.copytree(FAIA, sites / "faia-50")


def start_runs(airflow):
    """Together, so that the tests wait side by side. DAGs that no test looks at stay paused."""
    dags = [
        *(f"{job}.four-homes" for job in JOBS),
        dag_id("day_ahead", MARKUP),
        "site_error.broken",
        "real_time.stale",
    ]
    for dag in dags + ["day_ahead.faia-50"] * FAIA.exists():
        airflow.api(f"/api/v2/dags/{dag}", {"is_paused": False}, "PATCH")
    airflow.flexops(
        "airflow backfill create --dag-id day_ahead.four-homes "
        f"--from-date {PLANNED - timedelta(3)} --to-date {PLANNED} --max-active-runs 3"
    )
    airflow.trigger("day_ahead.four-homes", "rehearsal", day=str(REHEARSED), rehearse=True)
    airflow.trigger("day_ahead.four-homes", "late", day=str(TODAY - timedelta(30)))
    if FAIA.exists():
        airflow.trigger("day_ahead.faia-50", "faia", day="2024-05-15", rehearse=True)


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
            | {"AIRFLOW__CORE__DAGS_ARE_PAUSED_AT_CREATION": "True"}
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
            start_runs(airflow)
            yield airflow
        finally:
            process.terminate()
            process.wait(90)


@pytest.fixture(scope="module")
def played(airflow):
    """The hourly runs of a day that is planned by its first one, then settled, and backtested meanwhile."""
    hours = Horizon.of_day(PLAYED, ZONE, 60).starts
    airflow.ended("day_ahead.four-homes", "backfill", 3)
    airflow.backfill("real_time.four-homes", hours[0], hours[-3], at_once=1)
    airflow.flexops(
        f"backtest sites/four-homes --from {PLAYED} --to {PLAYED} --out backtest --strategies firm"
    )
    airflow.ended("real_time.four-homes", "backfill", len(hours) - 2)
    eventually(
        lambda: airflow.api("/api/v2/backfills?dag_id=real_time.four-homes")["backfills"][0]["completed_at"]
    )
    airflow.backfill("real_time.four-homes", hours[-2], hours[-1], at_once=2)
    airflow.ended("real_time.four-homes", "backfill", len(hours))
    airflow.backfill("settlement.four-homes", hours[-1], hours[-1] + timedelta(1), at_once=1)
    airflow.ended("settlement.four-homes", "backfill")
    return airflow.runs("real_time.four-homes", "backfill")


@pytest.mark.long
def test_a_whole_day_runs_through_all_three_dags(airflow, played):
    assert [run["state"] for run in played] == ["success"] * len(Horizon.of_day(PLAYED, ZONE, 60))
    assert airflow.ended("settlement.four-homes", "backfill") == ["success"]
    assert "Replayed 0 hours" in airflow.logs(
        "dag_id=settlement.four-homes/run_id=backfill*/task_id=start/*.log"
    )
    result = Store(airflow.root / "out").read("results", "four-homes", PLAYED).row(0, named=True)
    assert result["delivered_kwh"] > 0 and result["awarded_kwh"] > 0


@pytest.mark.long
def test_backfilled_hours_run_in_order_even_if_they_start_together(airflow, played):
    assert played[-1]["start_date"] < played[-2]["end_date"]
    for before, run in pairwise(played):
        assert before["end_date"] < airflow.task(run, "listen")["start_date"]


@pytest.mark.usefixtures("played")
@pytest.mark.long
def test_backfills_give_the_tables_of_a_backtest(airflow):
    planned = ("baseline", "offers", "reserve_offers", "awards", "activations", "energy_bids")
    for table in (*planned, "states", "dispatch", "readings", "delivery", "capacity", "bills", "results"):
        ours, theirs = (
            Store(airflow.root / out).read(table, "four-homes", PLAYED) for out in ("out", "backtest")
        )
        assert_frame_equal(ours, theirs, abs_tol=1e-6)


@pytest.mark.long
def test_backfills_leave_a_live_day_alone_and_it_is_settled_on_a_new_tariff_only_if_asked(airflow):
    folder, out, day = airflow.root / "sites/plain", airflow.root / "out", DAY
    operate_live(live := runs(folder, out, Mode.LIVE), [0])
    run = settled(live)
    recorded(folder, PLAIN | {"tariff": {"buy": 0.5}})

    before = files_of(out, "plain", day)
    for job in ("day_ahead", "settlement"):
        airflow.api(f"/api/v2/dags/{job}.plain", {"is_paused": False}, "PATCH")
        airflow.backfill(f"{job}.plain", at(-48), at(48), at_once=1)
        assert set(airflow.ended(f"{job}.plain", "backfill", 4)) == {"success"}
        assert f"{day} is left as it was run live" in airflow.logs(f"dag_id={job}.plain/*/*/*.log")
    assert files_of(out, "plain", day) == before
    assert run.store.read("results", "plain", day - timedelta(1))["basis"].item() == "replay"

    for name, current_site, eur in (("again", False, 24 * 0.2), ("anew", True, 24 * 0.5)):
        airflow.trigger("settlement.plain", name, day=str(day), current_site=current_site)
        assert airflow.ended("settlement.plain", name) == ["success"]
        assert run.rows("bills")["bill_eur", "basis"].row(0) == (pytest.approx(eur), "live")


@pytest.mark.long
def test_a_task_whose_worker_is_killed_three_times_in_a_row_still_meets_the_gate(airflow):
    day = REHEARSED - timedelta(5)
    airflow.trigger("day_ahead.four-homes", "killed", day=str(day), rehearse=True)
    [run] = airflow.runs("day_ahead.four-homes", "killed")
    airflow.kill(run, "validate", times=3)
    assert airflow.ended("day_ahead.four-homes", "killed") == ["success"]
    assert airflow.task(run, "validate")["try_number"] == 4
    assert airflow.in_sandbox("four-homes", day, REHEARSAL_SANDBOX) == [["noon", "evening"]]


@pytest.mark.long
def test_a_task_that_is_always_killed_is_told_of_and_one_that_fails_by_itself_is_told_of_only_once(airflow):
    assert airflow.ended("real_time.stale", "scheduled")[0] == "failed"
    airflow.api("/api/v2/dags/real_time.killed", {"is_paused": False}, "PATCH")
    run = eventually(lambda: airflow.runs("real_time.killed", "scheduled"))[0]
    airflow.kill(run, "reschedule", times=8)

    [notice] = eventually(lambda: re.findall(r"RUN FAILED.*", airflow.logs("dag_processor/20*/**/*.log")))
    assert "of killed" in notice
    assert "The task reschedule of real_time failed: It was stopped, killed or lost" in notice
    assert "RUN FAILED" in airflow.logs("dag_id=real_time.stale/**/*.log")


def test_a_new_sites_first_morning_has_nothing_to_settle(airflow):
    assert airflow.ended("settlement.four-homes", "scheduled")[0] == "success"
    assert airflow.task(airflow.runs("settlement.four-homes", "scheduled")[0], "settle")["state"] == "skipped"
    assert "nothing to settle" in airflow.logs("dag_id=settlement.four-homes/run_id=scheduled*/*/*.log")


@pytest.mark.long
def test_a_new_site_is_backfilled_by_delivery_day_up_to_yesterday_beside_its_live_day(airflow):
    """Its first scheduled settlement found nothing to settle, on the very date that the last day needs."""
    today = datetime.now(UTC).date()
    for job in ("real_time", "settlement"):
        airflow.api(f"/api/v2/dags/{job}.new", {"is_paused": False}, "PATCH")
        assert airflow.ended(f"{job}.new", "scheduled")[0] == "success"
    first, last = today - timedelta(2), today - timedelta(1)
    said = airflow.flexops(f"backfill sites/new --from {first} --to {last}").splitlines()
    assert said[1:] == [f"1 of 2  {first}  bills", f"2 of 2  {last}  bills", f"Bills: {first} to {last}."]
    store = Store(airflow.root / "out")
    assert store.read("bills", "new", last)["bill_eur"].item() == pytest.approx(24 * 0.2)
    assert store.read("outlook", "new", last)["planned_at"].n_unique() == 24
    assert set(store.read("outlook", "new", today)["mode"]) == {"live"}


def test_the_documented_call_reschedules_from_the_current_quarter_hour(airflow):
    called = datetime.now(UTC)
    run = airflow.api("/api/v2/dags/real_time.four-homes/dagRuns", {"logical_date": None})
    airflow.ended("real_time.four-homes", run["dag_run_id"])
    assert airflow.task(run, "publish")["state"] == "success"
    last = (
        Store(airflow.root / "out")
        .read("outlook", "four-homes", datetime.now(ZONE).date())
        .row(-1, named=True)
    )
    assert (last["mode"], last["planned_at"] > called - timedelta(minutes=15)) == ("live", True)


def test_an_activation_within_the_hour_is_delivered_by_a_triggered_run(airflow):
    airflow.ended("day_ahead.four-homes", "rehearsal")
    start = Horizon.of_day(REHEARSED, ZONE, 15).starts[2]
    site_day = {"site": "four-homes", "day": str(REHEARSED)}
    order = {"product": "reserve", "direction": "down", "energy_kwh": 0.25, "price_eur_per_kwh": 0}
    span = {"start": start.isoformat(), "end": (start + timedelta(minutes=15)).isoformat()}
    airflow.sandbox(REHEARSAL_SANDBOX, "/v1/sandbox/activations", site_day, order | span)
    airflow.trigger("real_time.four-homes", "hook", at=f"{REHEARSED}T00:32", rehearse=True)

    assert airflow.ended("real_time.four-homes", "hook") == ["success"]
    first = Store(airflow.root / "out/rehearsals").read("outlook", "four-homes", REHEARSED).row(0, named=True)
    assert (first["start"], first["called_kw"]) == (start, pytest.approx(1))
    assert first["net_kw"] >= first["baseline_kw"] + 1 - 1e-6


def test_a_three_day_backfill_writes_its_tables_and_sends_nothing(airflow):
    assert airflow.ended("day_ahead.four-homes", "backfill", 3) == ["success"] * 3
    for day in (PLANNED - timedelta(n) for n in range(3)):
        assert set(Store(airflow.root / "out").read("curves", "four-homes", day)["window"]) == {
            "noon",
            "evening",
        }
        assert airflow.in_sandbox("four-homes", day) == []


def test_a_scheduled_run_reaches_the_sites_market_on_the_real_clock_with_the_connections_token(airflow):
    assert airflow.ended(dag_id("day_ahead", MARKUP), "scheduled") == ["success"]
    [held] = airflow.market.buyer.held(MARKUP, product="curves")
    assert {curve.window for curve in held.book.offers} == {MARKUP, "evening"}
    assert len(airflow.market.buyer.held(MARKUP, product="reserve")) == 1
    assert airflow.market.token not in airflow.logs("**/*.log")


def test_a_rehearsal_is_accepted_by_its_own_sandbox_and_leaves_live_books_and_tables_alone(airflow):
    assert airflow.ended("day_ahead.four-homes", "rehearsal") == ["success"]
    [book] = airflow.in_sandbox("four-homes", REHEARSED, REHEARSAL_SANDBOX)
    assert set(book) == {"noon", "evening"}
    assert airflow.in_sandbox("four-homes", REHEARSED) == []
    assert not Store(airflow.root / "out").has("baseline", "four-homes", REHEARSED)


def test_a_live_run_for_a_past_day_sends_nothing_and_fails_at_once_saying_so(airflow):
    assert airflow.ended("day_ahead.four-homes", "late") == ["failed"]
    assert airflow.in_sandbox("four-homes", TODAY - timedelta(30)) == []
    assert "is over, so it cannot be planned live" in airflow.logs(
        "*/run_id=late/task_id=start/attempt=1.log"
    )
    assert not airflow.logs("*/run_id=late/*/attempt=2.log")


def test_a_trigger_changes_nothing_of_a_day_whose_offers_bind_or_that_was_backfilled(airflow):
    airflow.ended("day_ahead.four-homes", "backfill", 3)
    folder, today = airflow.root / "sites/bound", datetime.now(UTC).date()
    with sandbox_of(folder):
        sent = plan_live(runs(folder, airflow.root / "out", Mode.LIVE), today).rows("receipts")
    assert sent["status"].to_list() == ["accepted"]
    recorded(folder, BOUND | {"members": [home(battery(), load_kw=9)]})
    airflow.api("/api/v2/dags/day_ahead.bound", {"is_paused": False}, "PATCH")
    for site, day in (("bound", today), ("four-homes", PLANNED)):
        before = files_of(airflow.root / "out", site, day)
        airflow.trigger(f"day_ahead.{site}", "late-again", day=str(day))
        assert airflow.ended(f"day_ahead.{site}", "late-again") == ["failed"]
        assert airflow.task(airflow.runs(f"day_ahead.{site}", "late-again")[0], "start")["state"] == "failed"
        assert files_of(airflow.root / "out", site, day) == before != {}


def test_the_deadline_alert_fires_for_live_runs_only(airflow):
    def alerted():
        runs = set(re.findall(r"GATE AT RISK: run ([a-z]+)", (airflow.root / "up.txt").read_text()))
        return runs >= {"scheduled", "late"} and runs

    assert eventually(alerted, 60) == {"scheduled", "late"}


def test_a_site_whose_files_are_too_old_is_told_so_before_airflow_starts_and_its_failed_run_shows(airflow):
    assert (
        "stale: series.csv has no load after"
        in (airflow.root / "up.txt").read_text().partition("Starting")[0]
    )
    assert airflow.ended("real_time.stale", "scheduled")[0] == "failed"
    page = requests.get(
        f"{airflow.url}/flexops/sites", headers={"Authorization": f"Bearer {airflow.token}"}, timeout=60
    )
    assert re.search(r"The hourly run of [^<]* failed at observe", page.text)


def test_a_broken_site_fails_with_its_error(airflow):
    assert set(airflow.ended("site_error.broken", "scheduled")) == {"failed"}
    assert "Did you mean name?" in airflow.logs("dag_id=site_error.broken/*/*/*.log")


@pytest.mark.skipif(not FAIA.exists(), reason="the faia-50 case is not beside this checkout")
def test_fifty_households_go_from_files_to_accepted_offers(airflow):
    assert airflow.ended("day_ahead.faia-50", "faia") == ["success"]
    [book] = airflow.in_sandbox("faia-50", date(2024, 5, 15), REHEARSAL_SANDBOX)
    assert set(book) == {"noon", "evening"}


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
