import csv
import glob
from datetime import UTC, date, datetime

import duckdb
import fastexcel
import polars as pl
import pytest

from flexops.ledger.readable import readable
from flexops.store.parquet import Store, schema
from flexops.store.views import connect, select

pytestmark = pytest.mark.slow

DAY = date(2024, 10, 27)
NAMES = [
    "007",
    "NULL",
    "O'Neil/St. Mary's",
    "_x",
    "__HIVE_DEFAULT_PARTITION__",
    "=1+1",
    "[b]*?%20",
    "漢" * 80,
]


def utc(hour):
    return datetime(2024, 10, 27, hour, tzinfo=UTC)


def write(store, table, site="a", day=DAY, part="data", **given):
    """Columns that are not given hold nothing of note."""
    blanks = {pl.String: "", pl.Float64: 0, pl.Int64: 0, pl.Boolean: False, pl.Datetime: utc(0)}
    rest = {name: blanks[kind.base_type()] for name, kind in schema(table).items()}
    store.write(table, site, day, pl.DataFrame(rest | given, strict=False), part)


def in_an_older_store(folder, *queries):
    """Their rows, if the folder's files were of format 1."""
    for file in folder.rglob("*.parquet"):
        pl.read_parquet(file.read_bytes()).write_parquet(file, metadata={"flexops.format_version": "1"})
    with readable(folder) as store, connect(store) as db:
        return [select(db, query) for query in queries]


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    store = Store(folder := tmp_path_factory.mktemp("it's [a] out"), "Europe/Berlin")
    for name in NAMES:
        write(store, "meters", name, member=["a", "a", "b"], cost_eur=[1, 2, 4])
    write(store, "curves", step=[0, 1], energy_kwh=[2, 5])
    write(store, "validation", check=["x", "y"], outcome=["passed", "warning"])
    write(store, "delivery", start=[utc(0), utc(1), utc(2)], called_kwh=[1, 1, 2], delivered_kwh=[1, 0, 2])
    for day in (25, 26):
        write(store, "bills", day=date(2024, 10, day), bill_eur=[day / 100], provisional=[day == 26])
        write(store, "results", day=date(2024, 10, day), provisional=[day == 26])
    sent = {"revision": [1, 2, 3], "receipt_id": ["r", "s", None], "seconds_before_gate": [600, 90, None]}
    write(store, "receipts", product="curves", **sent)
    write(store, "receipts", part="r", product=["reserve"], receipt_id=None, seconds_before_gate=None)
    write(Store(folder), "baseline", "old", net_kw=[1])
    [old] = (folder / "baseline").rglob("*.parquet")
    pl.read_parquet(old.read_bytes()).drop("co2_kg").write_parquet(old)
    return folder


@pytest.fixture(scope="module")
def rows(out):
    with connect(Store(out)) as db:
        yield lambda query: select(db, query).rows()


def test_any_site_name_comes_back_as_it_was(rows):
    assert sorted(rows("FROM daily_baseline")) == sorted((name, DAY, 2, 7) for name in NAMES)
    assert rows("SELECT count(*) FROM meters WHERE site = '007' AND day = '2024-10-27'") == [(3,)]


def test_the_views_sum_the_tables(rows):
    assert rows("SELECT added_kwh FROM bidding_curves ORDER BY step") == [(2,), (3,)]
    assert rows('SELECT "check" FROM data_quality') == [("y",)]
    assert rows("SELECT shortfall_kwh, delivered_share FROM daily_delivery") == [(1, 0.75)]
    assert rows("SELECT DISTINCT delivered_share FROM daily_results") == [(None,)]


def test_a_backtests_saving_is_its_gain_or_on_older_days_what_it_cost_less_than_none(tmp_path):
    store = Store(tmp_path, "UTC")
    write(store, "backtest", strategy=["none", "firm"], net_cost_eur=[10, 7], gain_eur=[0, 2.999])
    write(
        store,
        "backtest",
        day=date(2024, 10, 28),
        strategy=["none", "x"],
        net_cost_eur=[20, 21],
        gain_eur=None,
    )
    write(store, "backtest", day=date(2024, 10, 29), strategy=["x"], gain_eur=None)
    [savings] = in_an_older_store(tmp_path, "SELECT strategy, saving_eur FROM backtest_totals ORDER BY 1")
    assert savings.rows() == [("firm", 3), ("none", 0), ("x", None)]


def test_a_month_is_provisional_if_any_of_its_days_is(rows):
    found = rows("SELECT month, days, bill_eur, provisional FROM monthly_bills")
    assert found == [(date(2024, 10, 1), 2, 0.51, True)]


def test_days_from_before_there_was_a_basis_get_it_from_how_they_were_run(tmp_path):
    store = Store(tmp_path, "UTC")
    ways = [
        ("replay", None),
        ("rehearsal", "sandbox"),
        ("live", "sandbox"),
        ("live", "https://bsp"),
        ("live", None),
    ]
    for number, (mode, destination) in enumerate(ways, 1):
        write(store, "results", day=(day := date(2024, 10, number)), basis=[None])
        start = datetime(2024, 10, number, tzinfo=UTC)
        write(store, "outlook", day=day, mode=[mode], planned_at=start, start=start)
        if destination:
            write(store, "receipts", day=day, destination=[destination])
    [found] = in_an_older_store(tmp_path, "SELECT basis FROM daily_results ORDER BY day")
    assert found["basis"].to_list() == ["replay", "sandbox", "sandbox", "live", "live"]


def test_the_gate_margin_is_that_of_the_revision_that_stands(rows):
    found = rows("SELECT product, revision, minutes_before_gate, on_time FROM gate_margins ORDER BY 1")
    assert found == [("curves", 2, 1.5, True), ("reserve", 0, None, False)]


def test_local_time_follows_the_clock_change(rows):
    assert rows("SELECT hour(start_local) FROM delivery ORDER BY start") == [(2,), (2,), (3,)]


def test_absent_tables_are_empty_and_absent_columns_null(rows):
    assert rows("SELECT start_local FROM awards") == []
    assert rows("SELECT site, net_kw, co2_kg, start_local FROM baseline") == [("old", 1, None, None)]


def test_the_command_lists_the_views_and_prints_names_as_text(out, flexops):
    assert "gate_margins" in flexops("sql", "--out", out).out
    query = "SELECT site, cost_eur, [1], 1 a, 2 a, INTERVAL 1 DAY FROM daily_baseline WHERE site ^@ '['"
    shown = flexops("sql", query, "--out", out).out
    assert shown.splitlines()[2].split() == ["[b]*?%20", "7", "[1]", "1", "2", "1", "day"]


@pytest.mark.parametrize(
    ("query", "cause"),
    [
        ("SELEC 1", "syntax error"),
        ("FROM bill", "bills"),
        ("SELECT site::INT FROM meters", "convert"),
        ("DROP VIEW bills", "one query"),
        ("FROM read_csv('pyproject.toml')", "only the tables"),
        ("FROM read_blob('{out}/sites/*')", "only the tables"),
        ("FROM read_blob('{out}/bills/../sites/*')", "only the tables"),
    ],
)
def test_a_mistake_in_the_query_is_bad_input(out, flexops, query, cause):
    outcome = flexops("sql", query.format(out=glob.escape(str(out)).replace("'", "''")), "--out", out)
    assert outcome.status == 2 and cause in outcome.err


def test_a_wrong_folder_or_a_damaged_file_is_named(tmp_path, flexops):
    assert "holds no tables" in flexops("sql", "--out", tmp_path).err
    write(Store(tmp_path), "bills", member=["m"])
    next(tmp_path.rglob("*.parquet")).write_text("half")
    outcome = flexops("sql", "FROM bills", "--out", tmp_path)
    assert outcome.status == 1 and "day=2024-10-27/data.parquet" in outcome.err


def test_exports_keep_text_as_text_and_numbers_as_numbers(out, flexops, tmp_path):
    texts = ["=1+1", "+a", "-1", "@a", "{=1}", "a=b"]
    query = (
        f'SELECT unnest({texts}) AS "=name", -1.5::DOUBLE AS eur, start, start_local FROM validation LIMIT 6'
    )
    for ending in ("csv", "parquet", "xlsx"):
        assert flexops("sql", query, "--out", out, "--to", tmp_path / f"a.{ending}").status == 0
    header, *lines = csv.reader((tmp_path / "a.csv").read_text("utf-8-sig").splitlines())
    assert header == ["'=name", "eur", "start", "start_local"]
    assert [line[0] for line in lines] == ["'=1+1", "'+a", "'-1", "'@a", "{=1}", "a=b"]
    assert lines[0][1:] == ["-1.5", "2024-10-27T00:00:00Z", "2024-10-27 02:00:00"]
    sheet = fastexcel.read_excel(tmp_path / "a.xlsx").load_sheet(0).to_polars()
    for frame in (sheet, pl.read_parquet(tmp_path / "a.parquet")):
        assert frame.select("=name", "eur").rows() == [(text, -1.5) for text in texts]
        assert frame["start_local"][0].hour == 2
    assert flexops("sql", query, "--out", out, "--to", tmp_path / "a.xls").status == 2


def test_a_snapshot_needs_neither_flexops_nor_the_store(out, flexops, tmp_path):
    assert flexops("sql", "--out", out, "--to", tmp_path / "all.duckdb").status == 0
    with duckdb.connect(tmp_path / "all.duckdb", config={"autoinstall_known_extensions": False}) as db:
        assert db.sql("SELECT bill_eur FROM monthly_bills").fetchall() == [(0.51,)]


def test_whatever_has_a_window_also_has_it_under_a_name_that_needs_no_quotes(rows):
    columns = rows("FROM duckdb_columns() SELECT table_name, column_name WHERE NOT table_name ^@ '_'")
    old, new = ({table for table, column in columns if column == name} for name in ("window", "window_id"))
    assert old == new > {"curves", "bidding_curves", "daily_delivery"}
    assert rows('SELECT DISTINCT window_id = "window" FROM bidding_curves') == [(True,)]


def test_noise_is_zero_in_new_files_and_in_views_of_old_ones_but_small_prices_are_kept(tmp_path):
    given, kept = [1e-14, -1e-14, -0.0, 2.5e-8, 0.1 + 0.2], "[0.0, 0.0, 0.0, 2.5e-08, 0.3]"
    write(
        store := Store(tmp_path), "delivery", price_eur_per_kwh=given, called_kwh=0.3, delivered_kwh=0.1 + 0.2
    )
    file = next(tmp_path.rglob("*.parquet"))
    assert str(pl.read_parquet(file.read_bytes())["price_eur_per_kwh"].to_list()) == kept
    noisy = {"price_eur_per_kwh": pl.Series(given), "delivered_kwh": 0.1 + 0.2}
    store.read("delivery", "a", DAY).with_columns(**noisy).write_parquet(file)
    write(Store(tmp_path, "UTC"), "results", basis=[None])
    sums = "SELECT shortfall_kwh, delivered_kwh, delivered_share FROM daily_delivery"
    delivery, summed = in_an_older_store(tmp_path, "FROM delivery", sums)
    assert str(delivery["price_eur_per_kwh"].to_list()) == kept
    assert str(summed.rows()) == "[(0.0, 1.5, 1.0)]"
