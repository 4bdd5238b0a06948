"""The upgrade pass: nothing is lost, a kill does no harm, and a day begun before it goes on after it."""

import io
import json
import os
import re
import shutil
import sqlite3
import subprocess
import sys
import tarfile
from contextlib import closing, suppress
from datetime import UTC, date, datetime, timedelta
from itertools import count
from unittest.mock import patch

import polars as pl
import pytest
import time_machine
from polars.testing import assert_frame_equal
from pytest import approx

from flexops.core.basis import Mode
from flexops.deploy.launcher import sandbox_for
from flexops.ledger.upgrade import upgrade
from flexops.pipeline.replay.late_data import settle_late_days
from flexops.store.parquet import Store
from flexops.store.volume import Folder
from tests.ledger.days import files
from tests.release.conftest import HERE, copied
from tests.runs import operate_live, runs, settled
from tests.sites import DAY, shared

pytestmark = pytest.mark.slow


def tables_in(store):
    """Read without flexops. Each day's rows, whatever files they are in."""
    folders = {file.parent for file in store.glob("*/site=*/day=*/*.parquet")}
    return {
        folder.relative_to(store): pl.concat(
            [pl.read_parquet(file, hive_partitioning=False) for file in sorted(folder.glob("*.parquet"))],
            how="diagonal",
        )
        for folder in folders
    }


def assert_holds(store, before):
    after = tables_in(store)
    for place, rows in before.items():
        if len(rows):
            assert_frame_equal(after[place].select(rows.columns), rows, check_row_order=False, abs_tol=1e-9)
    assert {file.name for file in store.iterdir()} & {"_work", "_live"} == set()
    formats = {pl.read_parquet_metadata(file)["flexops.format_version"] for file in store.rglob("*.parquet")}
    assert formats == {"2"}


@pytest.fixture
def begun(tmp_path):
    return copied(HERE / "79febc3/live", tmp_path)


def test_every_row_is_kept_and_can_be_published_again_from_the_ledger(any_release):
    before = tables_in(any_release.store)
    upgrade(Store(any_release.store))
    assert_holds(any_release.store, before)
    for table in {place.parts[0] for place in before}:
        shutil.rmtree(any_release.store / table)
    ledger = runs(any_release.site, any_release.store).ledger
    for day in {place.name.removeprefix("day=") for place in before}:
        ledger.publish_lost(date.fromisoformat(day))
    assert_holds(any_release.store, before)


@pytest.mark.parametrize("stride", [9, pytest.param(1, marks=pytest.mark.lengthy)])
def test_a_pass_that_is_killed_at_any_write_is_finished_by_the_next(begun, tmp_path, stride):
    before = tables_in(begun.store)

    def mortal(real):
        return lambda *arguments: real(*arguments) if next(changes) < last else sys.exit()

    for last in count(0, stride):
        store, changes = shutil.copytree(begun.store, tmp_path / str(last)), count()
        ways = {name: mortal(getattr(Folder, name)) for name in ("write", "remove", "remove_all")}
        with patch.multiple(Folder, **ways), suppress(SystemExit):
            upgrade(Store(store))
            break
        upgrade(Store(store))
        assert_holds(store, before)
    assert last > 40


def test_a_damaged_table_is_kept_aside_and_stops_nothing(begun):
    (file,) = begun.store.glob(f"solves/*/day={DAY}/*")
    file.write_bytes(b"half a file")
    upgrade(Store(begun.store))
    assert file.with_suffix(".parquet.damaged").read_bytes() == b"half a file"
    assert len(runs(begun.site, begun.store).ledger.day(DAY).reschedules) == 2


def test_a_query_leaves_an_old_store_as_it_is(release, flexops):
    before = files(release.store, but=())
    done = flexops("sql", "--out", release.store, "SELECT DISTINCT basis FROM daily_bills")
    assert (done.status, "sandbox" in done.out) == (0, True)
    assert files(release.store, but=()) == before


def test_a_day_that_the_release_planned_and_began_is_delivered_and_settled(begun):
    """5 kW earn 5 kWh * 0.15 for the curve, 2 * 5 kW * 0.05 for an hour, and 5 kWh * (0.50 - 0.05)."""
    with closing(sqlite3.connect(begun.folder / "sandbox.db")) as db:
        db.executescript((begun.folder / "sandbox.sql").read_text())
    live = runs(begun.site, begun.store, Mode.LIVE)
    with sandbox_for(begun.site, begun.folder / "sandbox.db") as bsp, patch.dict(os.environ, bsp.environment):
        operate_live(live, [12, 12.15, 12.4, 12.65, 17])
        result = settled(live).rows("results").row(0, named=True)
    assert (result["called_kwh"], result["delivered_kwh"], result["income_eur"]) == approx((10, 10, 3.5))
    assert (result["basis"], result["provisional"]) == ("sandbox", False)


def test_a_provisional_day_of_the_release_is_settled_once_its_data_comes(tmp_path):
    old = copied(shared("released/79febc3/live"), tmp_path)
    live, days = runs(old.site, old.store, Mode.LIVE), [date(2026, 12, 29), date(2026, 12, 30)]
    with time_machine.travel(datetime(2027, 1, 1, 6, tzinfo=UTC)):
        assert settle_late_days(live, date(2026, 12, 31)).days == []
        shutil.copyfile(old.folder / "meter-complete.csv", old.site / "meter.csv")
        assert settle_late_days(live, date(2026, 12, 31)).days == days[1:]
    assert old.rows("bills", days[1]).filter(member="a")["bill_eur"].item() == 21.60
    assert not old.rows("results", days[1])["provisional"].item()
    assert set(old.rows("bill_changes", days[1])["reason"]) == {"late values of meter have come"}


def test_records_of_the_first_releases_uftp_get_a_power_for_each_isp(tmp_path):
    span = {"start": "2025-04-09T16:00:00Z", "end": "2025-04-09T16:30:00Z"}
    terms = span | {"options": [{"watts": -4000}], "request": None}
    old = {
        "needs": [span | {"direction": "up", "most_watts": 5000}],
        "offer": {"terms": terms, "order": span},
    }
    (file := tmp_path / "uftp/us/them/site=a/day=2025-04-09/point.json").parent.mkdir(parents=True)
    file.write_text(json.dumps(old))
    upgrade(Store(tmp_path))
    new = json.loads(file.read_text())
    assert new["needs"] == [span | {"direction": "up", "bounds": [{"isps": 1, "watts": -5000}] * 2}]
    assert new["offer"]["terms"]["options"] == [{"spans": [{"isps": 1, "watts": -4000}] * 2}]
    assert (new["offer"]["terms"]["direction"], new["offer"]["orders"]) == ("up", [span])


@pytest.mark.lengthy
def test_the_release_refuses_the_upgraded_store(release, request, tmp_path):
    commit = request.node.callspec.params["release"]
    archive = subprocess.run(["git", "archive", commit], cwd=HERE.parents[1], capture_output=True, check=True)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as code:
        code.extractall(tmp_path / "code", filter="data")
    upgrade(Store(release.store))
    day = ("--day", str(release.day))
    before = files(release.store, but=())
    fresh = ("--day", str(release.day + timedelta(days=1)))
    commands = {("sql", "FROM bills"): "has format 2"}
    commands |= {("plan", release.site, *own): "has format 2|Could not lock" for own in (day, fresh)}
    for command, refusal in commands.items():
        words = [sys.executable, "-m", "flexops", *command, "--out", release.store]
        done = subprocess.run(words, cwd=tmp_path / "code", capture_output=True, text=True)
        assert done.returncode == 1 and re.search(refusal, done.stderr), done.stderr
    assert files(release.store, but=()) == before
