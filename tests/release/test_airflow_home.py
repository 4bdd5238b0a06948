"""What a release left in its Airflow home still resolves, and its DAGs and pages keep their names."""

import json
import sqlite3
from contextlib import closing
from datetime import datetime, timedelta

import pytest

from flexops.deploy.home import Home
from flexops.pipeline.key import RunKey
from flexops.pipeline.run import open_run
from tests.release.interface import DAGS, in_airflow, served

pytestmark = pytest.mark.slow

DEADLINE = """
import asyncio, logging
from datetime import UTC, datetime
from pkgutil import resolve_name
from airflow.models import DagRun, import_all_models
from airflow.sdk.serde import deserialize
from airflow.serialization.decoders import decode_deadline_reference
from flexops.deploy.database import rewrite_moved_paths
from sqlalchemy import create_engine, insert, text
from sqlalchemy.orm import Session

stored = json.loads(Path(os.environ["STORED"]).read_text())
names = {"dag_id": os.environ["DAG"], "run_id": "queued"}
engine = create_engine("sqlite://")
import_all_models()
DagRun.metadata.create_all(engine)
with Session(engine) as session:
    alert = {name: json.dumps(value) for name, value in stored["deadline_alert"].items()}
    session.execute(text(
        "INSERT INTO deadline_alert (id, created_at, serialized_dag_id, reference, interval, callback_def) "
        "VALUES ('a', '2025-07-01', 'b', :reference, :interval, :callback)"
    ), alert)
    session.execute(text(
        "INSERT INTO callback (id, type, fetch_method, data, priority_weight, created_at) "
        "VALUES ('c', 'triggerer', 'import_path', :data, 1, '2025-07-01')"
    ), {"data": json.dumps(stored["queued_callback"])})
    rewrite_moved_paths(session)
    paths = text("SELECT reference, interval, callback_def, data FROM deadline_alert, callback")
    found = session.execute(paths).one()
    assert "orchestration" not in str(found)
    alert = dict(zip(("reference", "interval"), map(json.loads, found)))
    queued = json.loads(found[3])["__var"]
    asked = {"run_type": "manual", "conf": {"day": "2025-07-02"}, "run_after": datetime.now(UTC)}
    session.execute(insert(DagRun).values(**names, **asked))
    due = decode_deadline_reference(alert["reference"]).evaluate_with(
        session=session, interval=deserialize(alert["interval"]), **names
    )

logged = []
class Keep(logging.Handler):
    def emit(self, record):
        logged.append(record.getMessage())
logging.getLogger("flexops").addHandler(Keep())
run = {
    "dag_id": names["dag_id"], "dag_run_id": "queued", "run_type": "manual", "conf": {"day": "2025-07-02"},
    "logical_date": None, "run_after": "2025-07-01T06:30:00+00:00",
}
asyncio.run(resolve_name(queued["path"])(**queued["kwargs"]["__var"], context={"dag_run": run}))
result = {"due": due.isoformat(), "logged": logged}
"""

PAGES = """
from airflow import plugins_manager
from fastapi import FastAPI
from fastapi.testclient import TestClient

server = FastAPI()
for each in plugins_manager.get_fastapi_plugins()[0]:
    server.mount(each["url_prefix"], each["app"])
pages = ("sites", "days/day_ahead.a/2025-07-02", "runs/day_ahead.a/manual__1", "never-a-page")
result = [TestClient(server).get(f"/flexops/{page}").status_code for page in pages]
"""


def environment_of(sites, tmp_path):
    home = Home(tmp_path)
    home.configure(sites, tmp_path / "out", {})
    return home.environment({})


def test_dags_keep_their_ids_tasks_and_params(release, tmp_path):
    present = in_airflow(environment_of(release.site, tmp_path), DAGS)
    for dag, parts in release.json("interface")["dags"].items():
        assert set(parts) <= set(present[dag]), dag


def test_a_stored_deadline_falls_due_before_the_gate_and_its_callback_warns(release, tmp_path):
    variables = {"STORED": str(release.folder / "airflow.json"), "DAG": f"day_ahead.{release.name}"}
    found = in_airflow(environment_of(release.site, tmp_path) | variables, DEADLINE)
    # Twenty minutes before 10:30 in Brussels, on the day before.
    assert datetime.fromisoformat(found["due"]) == datetime.fromisoformat("2025-07-01T10:10+02:00")
    (warning,) = found["logged"]
    assert all(fact in warning for fact in (release.name, "2025-07-02", "10:30"))


def test_the_pages_in_airflows_ui_keep_their_addresses(tmp_path):
    """A page that exists asks who is there."""
    assert in_airflow(environment_of(tmp_path, tmp_path), PAGES) == [401, 401, 401, 404]


def test_the_sandbox_still_holds_its_books_and_orders_and_takes_a_released_clients(release, tmp_path):
    with closing(sqlite3.connect(tmp_path / "sandbox.db")) as db:
        db.executescript((release.folder / "sandbox.sql").read_text())
    files = release.store.glob(f"outbox/*/day={release.day}/*/*.json")
    sent = [entry for file in files for entry in json.loads(file.read_text())["entries"] if entry["receipt"]]
    assert {entry["book"]["product"] for entry in sent} == {"curves", "reserve", "energy"}
    place = {"site": release.name, "day": str(release.day)}
    later = {"Sandbox-Time": f"{release.day + timedelta(days=2)}T00:00:00Z"}

    with served("sandbox", "--state", tmp_path / "sandbox.db", "--sites", release.site) as ask:
        held = ask("GET", "/v1/books", params=place).json()["revisions"]
        assert {each["receipt"]["receipt_id"] for each in held} == {e["receipt"]["receipt_id"] for e in sent}

        orders = ask("GET", "/v1/orders", params=place, headers=later).json()
        for kind in ("awards", "activations"):
            # An hour's activation now comes as four orders, each with its own notice.
            for product in ("curves", "reserve"):
                stored = release.rows(kind).filter(product=product)["energy_kwh"].sum()
                own = (order["energy_kwh"] for order in orders[kind] if order["product"] == product)
                assert sum(own) == pytest.approx(stored)

        for entry in sent:
            revision = {"revision": entry["revision"], "book": entry["book"]}
            headers = {"Idempotency-Key": entry["idempotency_key"]} | later
            again = ask("POST", "/v1/books", json=revision, headers=headers)
            assert again.status_code == 201, again.text
            assert again.json()["receipt_id"] == entry["receipt"]["receipt_id"]


def test_the_key_of_a_run_that_the_release_started_opens_that_run(release):
    here = {"site_path": str(release.site), "out": str(release.store)}
    for key in release.json("airflow")["start_keys"].values():
        run = open_run(RunKey.model_validate(key | here))
        assert (str(run.day), run.at, run.mode) == (
            key["day"],
            datetime.fromisoformat(key["at"]),
            key["mode"],
        )
        assert run.clock.shift_seconds == key["shift_seconds"]
        assert run.rows("bills").height
