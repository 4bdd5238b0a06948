"""However a file is damaged, it is read or refused with an InputError. FUZZ_RUNS sets how many are tried."""

import gzip
import io
import json
import os
import random
import re
import zipfile
from collections import Counter
from zoneinfo import ZoneInfo

import polars as pl
import pytest

from flexops.core.errors import InputError
from flexops.site.file import parse_site
from flexops.sources.file import FileSource
from tests.workbooks import workbook

RUNS = int(os.environ.get("FUZZ_RUNS", "40"))
TIMES = [f"2025-10-26T0{hour}:00:00Z" for hour in range(4)]
WIDE = [["time", "load [kWh]", "spot_eur_mwh"], *([time, "1.5", "80"] for time in TIMES)]
TABLES = [
    WIDE,
    [["Energy in Wh"], ["Datum", "von", "bis", "x", ""], ["13.05.2026", "00:00", "00:15", "0,1", "guessed"]],
    [["time", "tz", "series", "value", "unit"], *([t[:16], "UTC", s, "2", "W"] for t in TIMES for s in "ab")],
    [["Fecha", "Hora", "kWh"], *(["26/10/2025", str(hour), "0,5"] for hour in range(1, 26))],
    [
        ["day", *(f"{h:02}:00" for h in range(24))],
        *([day, *"1" * 24] for day in ("2025-10-26", "2026-03-28")),
    ],
    [["entity_id", "state", "last_changed"], *(["sensor.x", "on", time] for time in TIMES)],
    [["Resoluutio", "Yksikkötyyppi", "Alkuaika", "Määrä"], *(["PT1H", "kWh", time, "1,5"] for time in TIMES)],
    [
        ["Van datum", "Van tijdstip", "Tot datum", "Tot tijdstip", "Register", "Volume", "Eenheid"],
        *[["26-10-2025", "02:00:00", "26-10-2025", "02:15:00", "Afname Dag", "0,1", "kWh"]] * 2,
    ],
]
MEMBERS = [
    [
        ["id", "contracted_kw", "tariff.buy", "battery.capacity_kwh"],
        ["a", "6.9", "{series: spot}", "5"],
        ["b", "9", "", ""],
        ["Sum", "15.9", "", "5"],
    ],
    [["id", "asset", "load_kw", "capacity_kwh"], ["a", "battery", "x", "5"], ["a", "battery2", "", "50%"]],
]
SITE = """{name: a, timezone: UTC, tariff: {buy: 0.2},
members: {file: m, defaults: {contracted_kw: 7}, assets: {battery: {power_kw: 5}}}}"""
ODD = [
    *(
        "",
        " ",
        "-",
        "0",
        "25",
        "999",
        "1e999",
        "nan",
        "1,234",
        "1.234",
        "²",
        "٣",
        "9" * 400,
        "x" * 400,
        "\0",
        '"',
        "\n",
        ";",
        ",",
    ),
    *(
        "#REF!",
        "Total",
        "kWh",
        "W",
        "(kVA)",
        "time",
        "end",
        "hour",
        "unit",
        "value",
        "series",
        "time (UTC+99)",
        "UTC+1",
        "Europe/Oslo",
    ),
    *(
        "24:00",
        "00:00-00:15",
        "0001-01-01",
        "2200-12-31 24:00",
        "2026-03-29",
        "2026-03-29 02:30",
        "45448.5",
        "1717581600",
    ),
    *(
        "id",
        "type",
        "assets",
        "assets.x",
        "tariff",
        "tariff.",
        ".",
        "{",
        "[]",
        "{id: [1]}",
        "[{id: a}]",
        "yes",
        "^.*$",
        "*",
    ),
]
SETTINGS = [{}] * 6 + [
    {"counter": True},
    {"on_change": True},
    {"stamps": "end"},
    {"series": "x"},
    {"unit": "Wh"},
    {"dates": "day_first"},
]


def changed_cells(rng, table):
    rows = [list(row) for row in table]
    for _ in range(rng.choice([0, 1, 1, 2, 4])):
        row = rng.choice([rows[0], *rows])
        i, odd = rng.randrange(len(row) or 1), rng.choice(ODD)
        match rng.randrange(7):
            case 0:
                rows.insert(rng.randrange(len(rows)), list(rng.choice([row, [odd]])))
            case 1:
                del row[i : i + rng.choice([1, 99])]
            case 2:
                rows = [[*one[:i], odd, *one[i + rng.choice([0, 1]) :]] for one in rows]
            case 3:
                row[i : i + 1] = ["".join(row[i : i + 1]) + odd]
            case 4:
                rows = rows[: rng.randrange(len(rows)) + 1]
            case _:
                row[i : i + 1] = [odd]
    return rows


def changed_bytes(rng, raw):
    i = rng.randrange(len(raw) + 1)
    put = rng.choice([b"", rng.randbytes(1), rng.choice(ODD).encode(), raw[rng.randrange(i + 1) : i][:50]])
    return raw[:i] + put + raw[i + rng.choice([0, 1, len(put), len(put), 9, len(raw)]) :]


def changed_part(rng, raw):
    """Behind the checksums, which catch any change to the packed bytes."""
    with zipfile.ZipFile(io.BytesIO(raw)) as old, zipfile.ZipFile(packed := io.BytesIO(), "w") as new:
        chosen = rng.choice(old.namelist() + old.namelist()[-1:] * 4)
        for name in old.namelist():
            new.writestr(name, changed_bytes(rng, old.read(name)) if name == chosen else old.read(name))
    return packed.getvalue()


def saved(rng, rows, kind):
    records = [dict(zip(rows[0], row, strict=False)) for row in rows[1:]]
    if kind == "xlsx":
        typed = [
            [float(cell) if re.fullmatch(r"\d(\.\d)?", cell) else cell for cell in row[:26]] for row in rows
        ]
        raw = workbook(a=typed)
        return changed_part(rng, raw) if rng.random() < 0.3 else raw
    if kind == "parquet":
        frame = pl.DataFrame(records, dict.fromkeys(rows[0], pl.String))
        numbers = (column.cast(pl.Float64, strict=False) for column in frame)
        frame.with_columns(one for one in numbers if one.count()).write_parquet(file := io.BytesIO())
        return file.getvalue()
    if kind == "json":
        return json.dumps(rng.choice([records, {"unit": rng.choice(ODD), "rows": records}])).encode()
    raw = "\n".join(map(rng.choice(";;,\t").join, rows)).encode(rng.choice(["utf-8", "utf-8", "utf-16"]))
    return gzip.compress(raw, mtime=0) if kind == "gzip" else raw


def outcomes(tables, kind, file, read):
    found = Counter()
    for seed in range(RUNS):
        rng = random.Random(f"{kind}{seed}")
        raw = saved(rng, changed_cells(rng, rng.choice(tables)), kind)
        file.write_bytes(changed_bytes(rng, raw) if rng.random() < 0.3 else raw)
        try:
            read(rng)
            found["read"] += 1
        except InputError:
            found["refused"] += 1
    return found


@pytest.mark.parametrize("kind", ["csv", "xlsx", "parquet", "json", "gzip"])
def test_a_damaged_file_of_series_is_read_or_refused(tmp_path, kind):
    def read(rng):
        readings = FileSource(path="s", **rng.choice(SETTINGS)).read(tmp_path, ZoneInfo("Europe/Brussels"))
        assert readings["value"].is_finite().all()

    assert set(outcomes(TABLES, kind, tmp_path / "s", read)) == {"read", "refused"}


@pytest.mark.parametrize("kind", ["csv", "xlsx"])
def test_a_damaged_file_of_members_is_read_or_refused(tmp_path, kind):
    found = outcomes(MEMBERS, kind, tmp_path / "m", lambda _: parse_site(SITE, str(tmp_path / "site.yaml")))
    assert set(found) == {"read", "refused"}
