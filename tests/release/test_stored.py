"""What a release stored opens whole. The expected values are that release's own output."""

import json
from datetime import date, datetime, timedelta

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from flexops.ledger.upgrade import upgrade
from flexops.market.outbox import Outbox
from flexops.store.parquet import Store
from flexops.store.tables import TABLES
from tests.release.interface import contents


@pytest.fixture
def exported(flexops, tmp_path):
    def run(release):
        done = flexops("sql", "--out", release.store, "--to", tmp_path / "all.duckdb")
        assert done.status == 0, done.err
        return contents(tmp_path / "all.duckdb")

    return run


def within(stored, present):
    """`present`, without the fields that have been added since."""
    if isinstance(stored, dict) and isinstance(present, dict):
        return {key: within(stored[key], value) for key, value in present.items() if key in stored}
    if isinstance(stored, list) and isinstance(present, list) and len(stored) == len(present):
        return list(map(within, stored, present))
    return present


@pytest.mark.slow
def test_every_table_and_view_keeps_its_types_and_values(release, exported):
    types, totals = exported(release)
    columns, stored = release.json("interface")["columns"], release.json("totals")
    assert within(columns, types) == columns

    def leeway(name):
        """Views round each row's money to cents."""
        table, _, column = name.partition(".")
        return 0.005 * stored[table] if table not in TABLES and column.endswith("_eur") else 1e-7

    near = {
        name: total and pytest.approx(total, rel=1e-12, abs=leeway(name)) for name, total in stored.items()
    }
    assert within(stored, totals) == near


@pytest.mark.slow
def test_the_reference_store_keeps_its_rows_columns_and_bill(reference, exported):
    types, totals = exported(reference)
    listed = reference.json("interface")
    tables = listed["tables"]
    assert {name: totals.get(name) for name in tables} == {name: tables[name]["rows"] for name in tables}
    assert {f"{name}.{column}" for name in tables for column in tables[name]["columns"]} <= types.keys()
    assert totals["bills.bill_eur"] == pytest.approx(listed["billed_eur"], abs=0.005)


def test_the_store_reads_every_file_as_it_was_written(any_release):
    store, folders = Store(any_release.store), list(any_release.store.glob("*/site=*/day=*"))
    places = [
        (each.parts[-3], each.name.removeprefix("day=")) for each in folders if any(each.glob("*.parquet"))
    ]
    assert len(places) > 25
    for table, day in places:
        written = any_release.rows(table, day)
        read = store.read(table, any_release.name, date.fromisoformat(day))
        assert_frame_equal(read.select(written.columns), written)
    assert list(store.timezones()) == [any_release.name]


def test_the_outbox_finds_and_reads_every_book(any_release):
    products = set()
    for file in any_release.store.glob("outbox/*/*/*/*.json"):
        stored = json.loads(file.read_text())
        book = stored["entries"][-1]["book"]
        place = book["site"], date.fromisoformat(book["day"]), book["product"]
        hour = datetime.fromisoformat(book["hour"]) if "hour" in book else None
        outbox = Outbox(any_release.store, stored["destination"], *place, hour)
        read = [entry.model_dump(mode="json") for entry in outbox.entries()]
        assert within(stored["entries"], read) == stored["entries"], file.name
        if outbox.standing():
            products.add(book["product"])
    assert products == {"curves", "reserve", "energy"}


@pytest.mark.slow
def test_the_report_draws_the_stored_day(any_release, flexops):
    done = flexops("report", any_release.site, "--day", any_release.day, "--out", any_release.store)
    assert done.status == 0, done.err
    page = Store(any_release.store).read_page("day", any_release.name, any_release.day)
    shown = page.replace("\N{MINUS SIGN}", "-")
    for member, bill in any_release.rows("bills").select("member", "bill_eur").rows():
        assert f">{member}<" in shown
        assert f">{bill:.2f}<" in shown


@pytest.mark.slow
@pytest.mark.lengthy
def test_the_site_plans_its_day_again_at_the_stored_cost(any_release, flexops):
    """In the store itself, since the day may start from the state that the day before left."""
    cost = any_release.rows("meters")["cost_eur"].sum()
    windows = set(any_release.rows("offers")["window"])
    # The readings from the day before's one run on came after the plan, and would tell it of a peak.
    for file in any_release.store.glob(f"readings/*/day={any_release.day - timedelta(days=1)}/*.parquet"):
        ran_at = any_release.rows("outlook", any_release.day - timedelta(days=1))["planned_at"].min()
        rows, metadata = pl.read_parquet(file, hive_partitioning=False), pl.read_parquet_metadata(file)
        version = {key: value for key, value in metadata.items() if key.startswith("flexops")}
        rows.filter(pl.col("start") < ran_at).write_parquet(file, metadata=version)
    upgrade(Store(any_release.store))
    for table in ("meters", "offers", "reserve_offers"):
        Store(any_release.store).drop(table, any_release.name, any_release.day)
    done = flexops("plan", any_release.site, "--day", any_release.day, "--out", any_release.store)
    assert done.status == 0, done.err
    assert any_release.rows("meters")["cost_eur"].sum() == pytest.approx(cost, abs=1e-4)
    assert set(any_release.rows("offers")["window"]) == windows
    assert any_release.rows("reserve_offers")["down_kw"].sum() > 0


@pytest.mark.slow
@pytest.mark.lengthy
def test_a_backtest_of_the_next_day_carries_on_from_the_stored_one(release, flexops):
    day, states, bills = release.day + timedelta(days=1), release.rows("states"), release.rows("bills")
    days = ("--from", day, "--to", day, "--strategies", "firm", "--jobs", 1)
    file = release.site / "site.yaml"
    file.write_text(file.read_text().replace("forecasts.csv}", "forecasts.csv, known: ahead}"))
    done = flexops("backtest", release.site, *days, "--out", release.store)
    assert done.status == 0, done.err

    def by_asset(rows, column):
        return {(member, asset): kwh for member, asset, kwh in rows.select("member", "asset", column).rows()}

    # The baseline starts from what the last reschedule before `plan_at`, 08:30, expected at midnight.
    expected = by_asset(states.filter(pl.col("at") == states["at"].min() + timedelta(hours=8)), "day_end_kwh")
    assert len(expected) == 3
    assert by_asset(release.rows("start_state", day), "stored_kwh") == pytest.approx(expected)

    # The battery and the car start where the day left them. Readings do not count a water heater.
    left = release.rows("readings").filter(pl.col("start") == pl.col("start").max())
    began = release.rows("states", day).filter(pl.col("at") == pl.col("at").min())
    held = dict(began.filter(pl.col("asset") != "cylinder").select("member", "stored_kwh").rows())
    assert held == pytest.approx(dict(left.select("member", "stored_kwh").rows()))
    assert set(release.rows("bills", day)["member"]) == set(bills["member"])
    assert_frame_equal(release.rows("bills").select(bills.columns), bills)
