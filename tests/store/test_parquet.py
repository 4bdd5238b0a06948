import errno
import os
from datetime import UTC, date, datetime
from zoneinfo import ZoneInfo

import polars as pl
import pytest

from flexops.core.errors import FlexopsError
from flexops.store.parquet import Store

DAY = date(2024, 5, 15)
NOON = datetime(2024, 5, 15, 12, tzinfo=UTC)


def baseline(net_kw):
    return pl.DataFrame({"start": [NOON], "net_kw": [net_kw]})


@pytest.fixture
def store(tmp_path):
    return Store(tmp_path)


def test_a_table_holds_its_declared_columns_in_utc(store, tmp_path):
    local = NOON.astimezone(ZoneInfo("Europe/Berlin"))
    store.write("baseline", "a", DAY, pl.DataFrame({"extra": [0], "net_kw": [2], "start": [local]}))
    frame = pl.read_parquet(tmp_path / "baseline/site=a/day=2024-05-15/data.parquet")
    assert frame.schema == {"start": pl.Datetime("us", "UTC"), "net_kw": pl.Float64, "co2_kg": pl.Float64}
    assert frame.rows() == [(NOON, 2.0, None)]


def test_only_nullable_columns_may_be_left_out(store):
    store.write("receipts", "a", DAY, pl.DataFrame({"product": ["curves"], "status": ["sent"]}))
    assert store.read("receipts", "a", DAY)["gate"].to_list() == [None]
    with pytest.raises(ValueError, match=r"receipts\.status"):
        store.write("receipts", "a", DAY, pl.DataFrame({"product": ["curves"]}))


def test_a_stamp_without_a_zone_is_refused(store):
    with pytest.raises(ValueError, match="no time zone"):
        store.write(
            "baseline", "a", DAY, baseline(1).with_columns(pl.col("start").dt.replace_time_zone(None))
        )


def test_parts_are_replaced_and_read_alone_and_dropped_together(store):
    for part, net_kw in (("x", 1), ("y", 2), ("x", 3)):
        store.write("baseline", "a", DAY, baseline(net_kw), part)
    assert store.read("baseline", "a", DAY)["net_kw"].to_list() == [3, 2]
    assert store.read("baseline", "a", DAY, "y")["net_kw"].to_list() == [2]
    assert store.has("baseline", "a", DAY)
    store.drop("baseline", "a", DAY)
    with pytest.raises(FlexopsError, match="no baseline table for a on 2024-05-15"):
        store.read("baseline", "a", DAY)


@pytest.mark.parametrize("name", ["../..", "..", "a/b", "=*?['", "_x", "漢" * 80])
def test_any_name_stays_one_visible_path_segment(store, tmp_path, name):
    store.write("baseline", name, DAY, baseline(1), name)
    [file] = tmp_path.glob("baseline/*/*/[!._]*.parquet")
    assert store.read("baseline", name, DAY, name).equals(pl.read_parquet(file))


def test_a_full_disk_leaves_the_old_table_and_no_litter(store, tmp_path, monkeypatch):
    store.write("baseline", "a", DAY, baseline(1))
    visible = []

    def full(_):
        visible.extend(file.name for file in tmp_path.rglob("*.parquet"))
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(FlexopsError, match="No space left"):
        store.write("baseline", "a", DAY, baseline(2))
    assert visible == [file.name for file in tmp_path.rglob("*") if file.is_file()] == ["data.parquet"]
    assert store.read("baseline", "a", DAY)["net_kw"].to_list() == [1]


def test_a_newer_or_damaged_file_is_refused(store, tmp_path):
    store.write("baseline", "a", DAY, baseline(1))
    [file] = tmp_path.rglob("*.parquet")
    baseline(1).write_parquet(file, metadata={"flexops.format_version": "99"})
    with pytest.raises(FlexopsError, match=r"format 99.*Upgrade"):
        store.read("baseline", "a", DAY)
    file.write_bytes(file.read_bytes()[:40])
    with pytest.raises(FlexopsError, match="damaged"):
        store.read("baseline", "a", DAY)


def test_dropping_a_table_twice_is_harmless_and_spares_other_sites(store):
    for site in "ab":
        store.write("baseline", site, DAY, baseline(1))
    store.drop("baseline", "a", DAY)
    store.drop("baseline", "a", DAY)
    assert [store.has("baseline", site, DAY) for site in "ab"] == [False, True]
