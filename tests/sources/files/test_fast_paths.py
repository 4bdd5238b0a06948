"""Whole columns are read as the cell-by-cell reader reads them, with the same refusals."""

import io
import random
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import polars as pl
import pytest

from flexops.core.errors import InputError
from flexops.sources import formats
from flexops.sources.files import sheet, table
from flexops.sources.files.settings import TableSettings

ZONES = [ZoneInfo(name) for name in ("Europe/Berlin", "America/Chicago", "Asia/Kolkata", "UTC")]
NEAR_CLOCK_CHANGES = [(2024, 3, 30, 22), (2024, 10, 26, 22), (2024, 11, 3, 4), (2024, 5, 15, 21)]
HEADINGS = ["load", "pv [W]", "use [kWh]", "use [kW]", "spot [EUR/MWh]", "load", "gas (therms/h)", "b", '"c"']
ODD_CELLS = [
    "",
    " ",
    " 2",
    "2 ",
    "nan",
    "-nan",
    "inf",
    "1e999",
    "+1",
    "1.",
    ".5",
    ".",
    "1e",
    "x",
    '"1,5"',
    "1,2",
]
SETTINGS = [{"stamps": "end"}, {"decimal": "comma"}, {"unit": "Wh"}, {"series": "x"}, {"duplicates": "last"}]


def any_file(rng):
    """Mostly clean, and now and then odd in one of many ways."""

    def rarely():
        return rng.random() < 0.1

    zone, step = rng.choice(ZONES), timedelta(minutes=rng.choice([5, 15, 15, 30, 60, 60, 120]))
    first = datetime(*rng.choice(NEAR_CLOCK_CHANGES), tzinfo=UTC) + rng.randrange(8) * step
    stamps = [(first + i * step).astimezone(zone) for i in range(rng.choice([1, 2, 3, 9, 24]))]
    if rarely():
        stamps.insert(rng.randrange(len(stamps)), stamps.pop(rng.randrange(len(stamps))))
    if rarely() and len(stamps) > 2:
        del stamps[1]
    if rng.random() < 0.4:
        stamps = [stamp.replace(tzinfo=None) for stamp in stamps]
    names = rng.sample(HEADINGS, rng.randint(1, 3))
    columns = [[round(rng.uniform(-9, 99), rng.choice([0, 3, 17])) for _ in stamps] for _ in names]
    settings = TableSettings(**(rng.choice(SETTINGS) if rng.random() < 0.3 else {}))
    span = (first + step, first + 4 * step) if rng.random() < 0.5 else None

    if rng.random() < 0.4:
        columns[0][0] = rng.choice([1, 1e-7, 1e16, None, float("nan"), float("inf")])
        kinds = [pl.Float64, pl.Float64, pl.Float32, pl.Int64, pl.Boolean, pl.String]
        typed = {
            name: pl.Series(values, dtype=pl.Float64).cast(rng.choice(kinds), strict=False)
            for name, values in zip(names, columns, strict=True)
        }
        pl.DataFrame({"time": stamps} | typed).write_parquet(raw := io.BytesIO())
        return raw.getvalue(), "s", zone, settings, span
    if rng.random() < 0.3:
        columns[0][-1] = rng.choice(ODD_CELLS)
    form = rng.choice("T "), rng.choice(["minutes", "seconds", "milliseconds"])
    rows = zip((stamp.isoformat(*form) for stamp in stamps), *columns, strict=True)
    lines = [",".join(map(str, row)) for row in [("time", *names), *rows]]
    if rarely():
        lines.insert(rng.randrange(len(lines)), rng.choice(["", "# note", lines[0], "," * len(names)]))
    return ("\n".join(lines) + rng.choice(["", "\n", "\n", "\n\n"])).encode(), "s", zone, settings, span


def outcome(file):
    formats._kept.cache_clear()
    raw, name, *how = file
    try:
        readings = formats.joined(formats.read_file(raw, name, *how), *how[:2])
    except InputError as error:
        return str(error), []
    return readings.drop("value").rows(), readings["value"].to_list()


@pytest.mark.slow
def test_whole_columns_read_as_their_cells_do(monkeypatch):
    files = [any_file(random.Random(seed)) for seed in range(120)]
    fast = list(map(outcome, files))
    monkeypatch.setattr(table, "regular_intervals", lambda *_: None)
    monkeypatch.setattr(table, "_by_column", lambda *_: None)
    monkeypatch.setattr(sheet, "_plain_columns", lambda _: [])
    for file, (rest, values) in zip(files, fast, strict=True):
        # polars may divide by multiplying, which changes the last digit.
        assert outcome(file) == (rest, pytest.approx(values, abs=1e-13)), file


@pytest.mark.parametrize("offset", ["", "+01:00"])
@pytest.mark.parametrize("parquet", [False, True])
def test_a_clean_file_is_never_read_cell_by_cell(monkeypatch, offset, parquet):
    monkeypatch.delattr(table, "Timing")
    monkeypatch.delattr(table, "_by_cell")
    raw = f"time,a [Wh]\n2024-01-15T12:00{offset},250\n2024-01-15T12:15{offset},\n".encode()
    if parquet:
        pl.read_csv(raw).write_parquet(file := io.BytesIO())
        raw = file.getvalue()
    readings = formats.read_any(raw, "s", ZONES[0], TableSettings())
    first, second = (datetime(2024, 1, 15, 11, minute, tzinfo=UTC) for minute in (0, 15))
    assert readings.select("series", "start", "value").rows() == [("a", first, 1), ("a", second, None)]
