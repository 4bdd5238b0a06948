"""Packing and pruning, on the store that a release wrote."""

import os
import shutil
from datetime import UTC, date, datetime, timedelta
from itertools import count
from pathlib import Path
from zipfile import ZipFile

import polars as pl
import pytest

from flexops.core.basis import Mode
from flexops.core.errors import FlexopsError
from flexops.ledger.entry import Author, Job, Kind, new_id
from flexops.ledger.journals import Journals
from flexops.ledger.upgrade import open_ledger
from flexops.market.outbox import Outbox
from flexops.pipeline.housekeeping import pack_past_days, prune_archive
from flexops.store.parquet import Store

RELEASED = Path(__file__).parents[1] / "release/49d6363/store"
SITE, DAY = PLACE = "quay-side", date(2025, 4, 9)
OUTBOX, LEDGER = (f"{folder}/site={SITE}/day={DAY}" for folder in ("outbox", "ledger"))
LATER = DAY + timedelta(2)


def ledger(out):
    return open_ledger(out, SITE, Store(out).timezones()[SITE])


def plan(out, net_kw):
    run = Author(id=new_id(), job=Job.DAY_AHEAD, mode=Mode.LIVE, at=datetime(2025, 4, 8, tzinfo=UTC))
    ledger(out).append(
        DAY, run, Kind.BASELINE, {"baseline": pl.DataFrame({"start": [run.at], "net_kw": net_kw})}
    )


@pytest.fixture(scope="module")
def upgraded(tmp_path_factory):
    """The day has a journal and three files of rows."""
    out = tmp_path_factory.mktemp("upgraded")
    for folder in ("outbox", "_work", "sites", "receipts"):
        shutil.copytree(RELEASED / folder, out / folder)
    plan(out, 1), plan(out, 2)
    return out


@pytest.fixture
def out(upgraded, tmp_path):
    return shutil.copytree(upgraded, tmp_path / "out")


def files(folder):
    return {
        file.relative_to(folder).as_posix(): file.read_bytes() for file in folder.rglob("*") if file.is_file()
    }


def seen(out):
    """What a later run finds."""
    hour = datetime(2025, 4, 9, 21, tzinfo=UTC)
    books = [Outbox(out, "sandbox", *PLACE, *own).entries() for own in (["curves"], ["energy", hour])]
    journals = Journals(Store(out), SITE)
    return books, [journals.rows(one, table).rows() for one in journals.entries(DAY) for table in one.tables]


def test_a_past_day_is_packed_byte_for_byte_and_reads_as_before(out):
    before = seen(out)
    assert all(before[0]) and all(before[1][-2:])
    assert pack_past_days(out, LATER - timedelta(1)).files == 0
    assert pack_past_days(out, LATER).files == 23 + 4
    assert [path.name for path in (out / OUTBOX).iterdir()] == ["books.zip"]
    assert list(files(out / LEDGER)) == ["packed.zip"]
    with ZipFile(out / OUTBOX / "books.zip") as pack:
        assert {name: pack.read(name) for name in pack.namelist()} == files(RELEASED / OUTBOX)
    assert seen(out) == before


def test_what_is_written_later_is_read_beside_the_pack_and_joins_it(out):
    outbox = Outbox(out, "sandbox", *PLACE, "curves")
    pack_past_days(out, LATER)
    outbox.put([outbox.entries()[0].model_copy(update={"revision": 7})])
    plan(out, 3)
    for _ in range(2):
        (curves, energy), tables = seen(out)
        assert ([entry.revision for entry in curves], len(energy)) == ([1, 7], 1)
        assert [rows[0][1] for rows in tables[-3:]] == [1, 2, 3]
        pack_past_days(out, LATER)
    assert list(files(out / LEDGER)) == ["packed.zip"]


@pytest.mark.slow
def test_between_any_two_changes_a_reader_finds_all_and_a_kill_loses_nothing(out, monkeypatch):
    before, kills = seen(out), count()

    def dying(real):
        def change(path, *arguments, **named):
            real(path, *arguments, **named)
            assert seen(out) == before
            if real.__name__ == "unlink" and path.suffix != ".tmp" and next(kills) % 8 == 0:
                raise SystemExit

        return change

    for name in ("replace", "unlink"):
        monkeypatch.setattr(Path, name, dying(getattr(Path, name)))
    for attempt in count(1):
        try:
            pack_past_days(out, LATER)
            break
        except SystemExit:
            assert attempt < 10
    assert attempt > 3 and len(files(out / OUTBOX) | files(out / LEDGER)) == 2


def test_damage_is_named_and_is_never_packed_over(out):
    (torn := out / OUTBOX / "product=reserve/to=sandbox.json").write_text("{")
    pack_past_days(out, LATER)
    assert torn.read_text() == "{"
    (pack := out / OUTBOX / "books.zip").write_bytes(half := pack.read_bytes()[:3000])
    with pytest.raises(FlexopsError, match=r"books\.zip is damaged"):
        seen(out)
    torn.write_text("{}")
    assert [str(pack) in problem for problem in pack_past_days(out, LATER).problems] == [True]
    assert (pack.read_bytes(), torn.read_text()) == (half, "{}")


def test_the_archive_loses_only_what_is_old_both_by_its_days_and_by_its_fetching(tmp_path):
    (folder := tmp_path / "archive/entsoe-0/down").mkdir(parents=True)
    february, june = "20250201T000000.000000Z", "20250601T000000.000000Z"
    old = [f"2025-01-30_2025-02-02_{february}_{february}.zip", "down/old.txt"]
    kept = [
        f"2025-01-30_2025-03-01_{february}_{february}.zip",
        f"2023-01-01_2023-01-31_{june}_{june}.zip",
        "down/new.txt",
        "mine.zip",
    ]
    for name in old + kept:
        (folder.parent / name).touch()
    os.utime(folder / "old.txt", (0, 0))
    assert prune_archive(tmp_path, datetime(2025, 3, 1, tzinfo=UTC)) == 2
    assert sorted(files(folder.parent)) == sorted(kept)
