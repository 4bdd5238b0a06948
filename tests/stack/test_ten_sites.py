"""Ten sites on CeleryExecutor, with PostgreSQL, Redis and two workers, one of which is killed."""

import os
from collections import Counter
from contextlib import closing, suppress
from datetime import UTC, datetime, timedelta

import psutil
import pytest
import requests

from flexops.examples import write_example
from flexops.market.sandbox import Buyer
from flexops.store.parquet import Store
from tests.stack.services import API, LOOPBACK, stack_in

pytestmark = pytest.mark.stack

DAY = datetime.now(UTC).date() - timedelta(7)
CLOCKS = [
    ("Europe/Lisbon", "11:00"),
    ("Europe/Helsinki", "10:00"),
    ("Europe/Madrid", "12:00"),
    ("Europe/London", "09:45"),
    ("Europe/Berlin", "10:30"),
    ("Europe/Athens", "11:30"),
    ("Atlantic/Azores", "10:15"),
    ("Atlantic/Reykjavik", "12:30"),
    ("Europe/Oslo", "13:00"),
    ("Africa/Casablanca", "10:45"),
]
SITES = {f"site-{n}": clock for n, clock in enumerate(CLOCKS[: int(os.environ.get("STACK_SITES", 10))])}
SERVICES = ("api-server", "scheduler", "dag-processor", "triggerer", "sandbox")
WORKERS = ("first-worker", "second-worker")
PLANNING = {"baseline", "curve", "offer", "submit", "reserve", "submit_reserve"}


class Airflow:
    def __init__(self, stack):
        self.stack, self.url = stack, f"http://{LOOPBACK}:{stack.ports[API]}"
        self.session = requests.Session()
        self.session.trust_env = False
        self.session.headers["Connection"] = "close"
        login = {"username": "admin", "password": stack.secrets["ADMIN_PASSWORD"]}
        self.session.headers["Authorization"] = f"Bearer {self.api('/auth/token', login)['access_token']}"

    def api(self, path, body=None):
        reply = self.session.request("POST" if body else "GET", self.url + path, json=body, timeout=120)
        assert reply.ok, reply.text
        return reply.json()

    def rehearse(self, job, **conf):
        for site in SITES:
            body = {"dag_run_id": job, "logical_date": None, "conf": conf | {"rehearse": True}}
            self.api(f"/api/v2/dags/{job}.{site}/dagRuns", body)

    def outcomes(self, job):
        def probe():
            runs = [run for run in self.api("/api/v2/dags/~/dagRuns")["dag_runs"] if run["dag_run_id"] == job]
            return all(run["end_date"] for run in runs) and [run["state"] for run in runs]

        return self.stack.eventually(probe)

    def running_in(self, processes):
        pids = {process.pid for process in processes}
        tasks = self.api("/api/v2/dags/~/dagRuns/~/taskInstances?state=running")["task_instances"]
        return [task for task in tasks if task["pid"] in pids]

    def kill_while_planning(self, worker):
        """The tasks that died with it, or none if it was left alive."""
        if not any(task["task_id"] in PLANNING for task in self.running_in(self.stack.family(worker))):
            return []
        # Frozen first, so that those tasks cannot end between the look and the kill.
        frozen = self.stack.freeze(worker)
        if tasks := self.running_in(frozen):
            self.stack.kill(worker)
        for process in frozen:
            with suppress(psutil.NoSuchProcess):
                process.resume()
        return tasks


def write_sites(folder):
    for name, (zone, gate) in SITES.items():
        write_example("four-homes", folder / name, name)
        file = folder / name / "site.yaml"
        text = file.read_text().replace("Europe/Lisbon", zone).replace("gate: 11:00", f"gate: {gate}")
        file.write_text(text)


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    with stack_in(tmp_path_factory.mktemp("stack")) as stack:
        write_sites(stack.root / "sites")
        stack.start("init")
        stack.finish("init")
        for service in SERVICES:
            stack.start(service)
        for worker in WORKERS:
            stack.start("worker", worker, "--celery-hostname", worker)
        for check in [*((service,) for service in SERVICES), *(("worker", worker) for worker in WORKERS)]:
            stack.eventually(lambda check=check: stack.is_healthy(*check), 300)
        yield stack


@pytest.fixture(scope="module")
def airflow(stack):
    airflow = Airflow(stack)
    stack.eventually(lambda: airflow.api("/api/v2/dags?tags=day_ahead")["total_entries"] == len(SITES), 300)
    return airflow


@pytest.fixture(scope="module")
def killed(stack, airflow):
    """Plans the day, and gives the worker that was killed, with its tasks and the time."""

    def kill_one():
        for worker in WORKERS:
            if tasks := airflow.kill_while_planning(worker):
                return worker, tasks, datetime.now(UTC)
        return None

    airflow.rehearse("day_ahead", day=str(DAY))
    found = stack.eventually(kill_one, 900)
    airflow.outcomes("day_ahead")
    return found


def held(stack):
    with closing(Buyer(stack.root / "homes/sandbox/rehearsals.db")) as buyer:
        return buyer.held()


@pytest.mark.usefixtures("killed")
def test_every_site_plans_its_day_and_the_sandbox_holds_each_offer_exactly_once(stack, airflow):
    assert airflow.outcomes("day_ahead") == ["success"] * len(SITES)
    books = Counter((one.book.site, one.book.timezone, one.book.day, one.book.product) for one in held(stack))
    assert books == {
        (site, zone, DAY, product): 1
        for site, (zone, _) in SITES.items()
        for product in ("curves", "reserve")
    }
    for one in held(stack):
        if one.book.product == "curves":
            assert {curve.window for curve in one.book.offers} == {"noon", "evening"}


def test_the_dead_workers_tasks_succeed_on_the_other(airflow, killed):
    _, tasks, at = killed
    for task in tasks:
        path = f"/api/v2/dags/{task['dag_id']}/dagRuns/day_ahead/taskInstances/{task['task_id']}"
        again = airflow.api(f"{path}/{task['map_index']}")
        assert (again["state"], again["try_number"] > task["try_number"]) == ("success", True)
        waited = datetime.fromisoformat(again["start_date"]) - at
        print(f"{task['task_id']} of {task['dag_id']} started again {waited.seconds} s after the kill.")


def test_the_health_check_tells_the_dead_worker_from_the_living(stack, killed):
    assert {worker for worker in WORKERS if not stack.is_healthy("worker", worker)} == {killed[0]}


@pytest.mark.usefixtures("killed")
def test_every_site_then_runs_an_hour_and_is_settled_with_no_book_sent_twice(stack, airflow):
    airflow.rehearse("real_time", at=f"{DAY}T00:00")
    assert airflow.outcomes("real_time") == ["success"] * len(SITES)
    airflow.rehearse("settlement", day=str(DAY))
    assert airflow.outcomes("settlement") == ["success"] * len(SITES)

    for site in SITES:
        bills = Store(stack.root / "store/out/rehearsals").read("bills", site, DAY)
        assert set(bills["member"]) == {"flat", "cottage", "townhouse", "farm"}
    assert {one.revision for one in held(stack)} == {1}


def test_everything_listens_on_loopback(stack):
    ours = {process.pid for name in stack.running for process in stack.family(name)}
    listening = [one for one in psutil.net_connections() if one.status == "LISTEN" and one.pid in ours]
    assert {one.laddr.ip for one in listening} == {LOOPBACK}
