"""Fill a release's folder from its `site`. Run it with that release's Python: see README.md."""

import json
import shutil
import sqlite3
import subprocess
import sys
from contextlib import chdir, closing
from datetime import date, datetime, time, timedelta
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import interface
import polars as pl

from flexops.site.file import load_site

NEUTRAL_ROOT = "/srv/flexops"

homes = interface.moved("flexops.deploy.home", "flexops.orchestration.home")
rehearsal = interface.moved("flexops.deploy.rehearsal", "flexops.orchestration.rehearsal")
rehearsal_of = getattr(rehearsal, "rehearsal_of", None) or rehearsal.stage_for


def record(folder, day, root):
    site = load_site(folder / "site")
    shutil.copytree(folder / "site", root / "sites" / site.name)
    home, store = homes.Home(root / "airflow"), folder / "store"
    rehearse(home, root, site, day)
    # With no scheduler this run stays queued, and its deadline is stored.
    for command in ("reserialize", f"trigger day_ahead.{site.name}"):
        subprocess.run([*homes.AIRFLOW, "dags", *command.split()], env=home.environment({}), check=True)

    keep(root / "out" / "rehearsals", store)
    with closing(sqlite3.connect(home.folder / "rehearsals.db")) as ledger:
        (folder / "sandbox.sql").write_text("\n".join(ledger.iterdump()) + "\n")
    write(folder / "airflow.json", stored_by_airflow(home), root)

    subprocess.run([*interface.FLEXOPS, "sql", "--out", store, "--to", root / "all.duckdb"], check=True)
    columns, totals = interface.contents(root / "all.duckdb")
    write(folder / "totals.json", totals, root)
    with interface.served("sandbox") as ask:
        routes = interface.routes(ask("GET", "/openapi.json").json())
    listing = {
        "commands": interface.commands(),
        "routes": routes,
        "site_fields": interface.site_fields(),
        "columns": columns,
        "dags": interface.in_airflow(home.environment({}), interface.DAGS),
    }
    write(folder / "interface.json", listing, root)


def rehearse(home, root, site, day):
    midnight = datetime.combine(day, time(), site.zone)
    runs = [
        # One hour of the day before, so that the day starts from a state that was carried over.
        ("real_time", {"at": (midnight - timedelta(hours=17)).isoformat()}),
        ("day_ahead", {"day": str(day)}),
        *(("real_time", {"at": (midnight + timedelta(hours=hour)).isoformat()}) for hour in range(24)),
        ("settlement", {"day": str(day)}),
    ]
    on_disk = partial(rehearsal.sandbox_for, state=home.folder / "rehearsals.db")
    with (
        home.claimed(),
        patch.object(rehearsal, "sandbox_for", on_disk),
        rehearsal_of(home, root / "sites", root / "out") as stage,
    ):
        for job, params in runs:
            for task, decision in stage.run(f"{job}.{site.name}", **params):
                print(job, task, decision, flush=True)


def keep(written, store):
    """Copy the store, less what is large or says nothing."""
    shutil.rmtree(store, ignore_errors=True)
    shutil.copytree(written, store, ignore=shutil.ignore_patterns("reports", "_locks", ".lock"))
    for file in sorted(store.glob("solves/*/*/reschedule-*"))[2:]:
        file.unlink()
    for file in store.glob("receipts/*/*/*"):
        if pl.read_parquet(file).is_empty():
            file.unlink()


def stored_by_airflow(home):
    """What Airflow's database holds of ours: each job's latest key, and the queued run's deadline."""
    with closing(sqlite3.connect(home.folder / "airflow.db")) as db:
        keys = db.execute(
            "SELECT dag_id, value FROM xcom WHERE task_id = 'start' AND key = 'return_value'"
            " ORDER BY timestamp"
        ).fetchall()
        alert = db.execute("SELECT reference, interval, callback_def FROM deadline_alert").fetchall()[-1]
        (callback,) = db.execute("SELECT data FROM callback").fetchone()
    return {
        "start_keys": {dag: json.loads(value) for dag, value in keys},
        "deadline_alert": dict(
            zip(("reference", "interval", "callback"), map(json.loads, alert), strict=True)
        ),
        "queued_callback": json.loads(callback),
    }


def write(file, content, root):
    file.write_text(json.dumps(content, indent=0).replace(str(root), NEUTRAL_ROOT) + "\n")


if __name__ == "__main__":
    release = Path(sys.argv[1]).resolve()
    # Child processes would import the flexops of the working directory, and not the release's.
    with TemporaryDirectory() as scratch, chdir(scratch):
        record(release, date.fromisoformat(sys.argv[2]), Path.cwd())
