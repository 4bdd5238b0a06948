"""What a run appends, one entry at a time or in a batch, and the table that is published from it."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl
import pytest

from flexops.core.errors import FlexopsError
from flexops.ledger.entry import Kind
from flexops.store.volume import Folder
from tests.runs import reopened, runs
from tests.sites import DAY, at, fields, home, write_site

TABLE = "step_profiles"


@pytest.fixture
def start(tmp_path):
    def started(out="out"):
        run = runs(write_site(tmp_path / "site", fields(home())), tmp_path / out).day_ahead(DAY)
        run.append(Kind.INGEST)
        return run

    return started


def curve(run, window, net_kw):
    rows = pl.DataFrame({"net_kw": net_kw}).with_columns(window=pl.lit(window), step=1, start=at(0))
    run.append(Kind.CURVE, {TABLE: rows}, part=window)


def recorded(run):
    return sorted(run.rows(TABLE)["net_kw"])


def published(run):
    """As a BI tool reads it."""
    return sorted(
        pl.read_parquet(f"{run.store.root}/{TABLE}/*/*/*.parquet", hive_partitioning=False)["net_kw"]
    )


def test_each_curve_is_replaced_alone_and_no_row_is_there_twice(start):
    run = start()
    for window, net_kw in (("y", [1, 2]), ("x.1", [3]), ("z", [6]), ("x.1", [4, 5]), ("z", [])):
        curve(run, window, net_kw)
    assert recorded(reopened(run)) == published(run) == [1, 2, 4, 5]


def test_a_batch_shows_and_writes_what_single_entries_do_but_only_at_its_end(start):
    def at_random(run):
        windows = np.random.default_rng(0).choice(["x", "x.y", "y", "_z"], 12)
        return [curve(run, str(window), [kw]) or recorded(run) for kw, window in enumerate(windows)]

    single, held = start("single"), start("held")
    with held.ledger.batch():
        assert at_random(held) == at_random(single)
        assert (recorded(reopened(held)), held.store.has(TABLE, *held.place)) == ([], False)
    assert recorded(reopened(held)) == published(held) == published(single) != []


def test_a_table_does_not_follow_its_writers_array(start):
    run, net_kw = start(), np.ones(1)
    with run.ledger.batch():
        curve(run, "x", net_kw)
        net_kw[0] = 2
    assert recorded(run) == published(run) == [1]


def test_a_batch_that_crashes_changes_nothing(start):
    curve(run := start(), "old", [1])
    with pytest.raises(ZeroDivisionError), run.ledger.batch():
        curve(run, "old", [2]), curve(run, "new", [3])
        raise ZeroDivisionError
    assert recorded(run) == recorded(reopened(run)) == published(run) == [1]


@pytest.mark.parametrize(("written", "net_kw"), [(0, [1]), (1, [1]), (2, [1]), (3, [2, 3]), (4, [2, 3])])
def test_a_batch_that_is_killed_counts_whole_or_not_at_all_and_the_next_writer_publishes_it(
    start, monkeypatch, written, net_kw
):
    """The writes are a note of the day, the rows, the journal, and the tables."""
    curve(run := start(), "old", [1])
    write, lives = Folder.write, iter(range(written))

    def dying(*arguments):
        if next(lives, None) is None:
            raise SystemExit
        write(*arguments)

    with monkeypatch.context() as patch, pytest.raises(SystemExit), run.ledger.batch():
        patch.setattr(Folder, "write", dying)
        curve(run, "old", [2]), curve(run, "new", [3])
    run = reopened(run)
    assert recorded(run) == net_kw
    run.append(Kind.FLAGS)
    assert published(run) == net_kw


def test_a_damaged_journal_is_named_and_is_not_written_over(start, tmp_path):
    run = start()
    (journal := next(tmp_path.rglob("journal.json.gz"))).write_bytes(b"PK")
    with pytest.raises(FlexopsError, match=r"journal\.json\.gz is damaged"):
        curve(run, "x", [1])
    assert journal.read_bytes() == b"PK"


def test_writers_side_by_side_lose_no_entry(start):
    run = start()
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda kw: curve(reopened(run), str(kw), [kw]), range(12)))
    assert recorded(run) == published(run) == list(range(12))
