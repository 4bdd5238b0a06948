from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import polars as pl
import pytest

from flexops.core.errors import InputError
from flexops.sources.file import FileSource
from flexops.sources.files.settings import TableSettings
from flexops.sources.formats import read_any
from tests.sites import SHARED
from tests.workbooks import workbook

DATA = SHARED / "data"
# No export may depend on the site's clock.
ELSEWHERE = ZoneInfo("Asia/Tokyo")
real = pytest.mark.skipif(not DATA.is_dir(), reason="the real exports in ../shared/data are absent")

SMARD = """Datum;Anfang;Ende;Belgien [€/MWh] Originalauflösungen
29.10.2023;01:00;02:00;1.200
29.10.2023;02:00;03:00;-
29.10.2023;02:00;03:00;-5
"""
NORD_POOL = """Delivery Start (CET);Delivery End (CET);NO1 Up Price (EUR)
26.03.2023 01:45:00;26.03.2023 03:00:00;12.5
"""
NORD_POOL_JSON = """{"deliveryDateCET": "2023-01-02", "currency": "EUR", "multiAreaEntries": [
{"deliveryStart": "2023-01-02T05:00:00Z", "deliveryEnd": "2023-01-02T06:00:00Z", "entryPerArea": {"FI": 8}}]}
"""
FINGRID = """\
Start time UTC,End time UTC,Start time UTC+03:00,Up-regulating price in the Balancing energy market
2023-01-02 05:00:00,2023-01-02 06:00:00,2023-01-02 08:00:00,40
"""
DATAHUB = """Mittauspisteen tunnus;Resoluutio;Yksikkötyyppi;Alkuaika;Määrä;Laatu
0;PT1H;kWh;2023-01-02T05:00:00Z;1,500;OK
6,4E+17;PT15M;kWh;2023-01-02T06:00:00Z;0,500;OK
0;PT15M;kWh;2023-01-02T06:15:00Z;0,000;MISSING
"""
FLUVIUS = """Van (datum);Van (tijdstip);Tot (datum);Tot (tijdstip);Register;Volume;Eenheid;Validatiestatus
02-01-2023;06:45:00;02-01-2023;07:00:00;Afname Nacht;0,250;kWh;Gevalideerd
02-01-2023;07:00:00;02-01-2023;07:15:00;Afname Dag;;kWh;Geen verbruik
02-01-2023;07:00:00;02-01-2023;07:15:00;Injectie Dag;;kWh;Geen gegevens
"""
E_REDES = workbook(
    Leituras=[
        ["Data de Início", "2023-07-02"],
        ["Data", "Hora", "Consumo registado, Ativa (kW)", "Estado"],
        ["2023/07/02", "00:15", "1.234", "Real"],
        ["2023/07/02", "00:30", "2", "Estimada"],
    ]
)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (
            SMARD,
            [("Belgien", "23:00", 60, 1.2), ("Belgien", "00:00", 60, None), ("Belgien", "01:00", 60, -0.005)],
        ),
        (NORD_POOL, [("NO1 Up Price", "00:45", 15, 0.0125)]),
        (NORD_POOL_JSON, [("FI", "05:00", 60, 0.008)]),
        (FINGRID, [("up_price", "05:00", 60, 0.04)]),
        (DATAHUB, [("energy", "05:00", 60, 1.5), ("energy", "06:00", 15, 2), ("energy", "06:15", 15, None)]),
        (
            FLUVIUS,
            [
                ("consumption", "05:45", 15, 1),
                ("consumption", "06:00", 15, 0),
                ("injection", "06:00", 15, None),
            ],
        ),
        (E_REDES, [("consumption", "23:00", 15, 1.234), ("consumption", "23:15", 15, 2)]),
    ],
    ids=["smard", "nord pool", "nord pool json", "fingrid", "datahub", "fluvius", "e-redes"],
)
def test_an_export_needs_no_settings(content, expected):
    raw = content.encode() if isinstance(content, str) else content
    start, minutes = (
        pl.col("start").dt.strftime("%H:%M"),
        (pl.col("end") - pl.col("start")).dt.total_minutes(),
    )
    assert (
        read_any(raw, "x", ELSEWHERE, TableSettings()).select("series", start, minutes, "value").rows()
        == expected
    )


@pytest.mark.parametrize(
    ("header", "register", "nothing"),
    [
        (FLUVIUS.split("\n")[0], "Afname Nacht", "Geen verbruik"),
        (
            "From (date);From (time);Until (date);Until (time);Register;Volume;Unit;Validation status",
            "Offtake Night",
            "No consumption",
        ),
        (
            "Du (date);De (heure);Au (date);À (heure);Registre;Volume;Unité;Statut de validation",
            "Prélèvement Nuit",
            "Pas de consommation",
        ),
    ],
    ids=["Dutch", "English", "French"],
)
def test_fluvius_sorts_the_repeated_hour_by_the_clock_in_each_language(header, register, nothing):
    rows = [("02:30", "02:45", "1"), ("02:30", "02:45", "3"), ("02:45", "02:00", "2"), ("02:45", "03:00", "")]
    lines = [
        f"26/10/2025;{a};26/10/2025;{b};{register};{kwh};kWh;{'' if kwh else nothing}" for a, b, kwh in rows
    ]
    readings = read_any("\n".join([header, *lines]).encode(), "x", ELSEWHERE, TableSettings()).sort("start")
    assert readings.filter(series="consumption").select(
        pl.col("start", "end").dt.strftime("%H:%M"), "value"
    ).rows() == [("00:30", "00:45", 4), ("00:45", "01:00", 8), ("01:30", "01:45", 12), ("01:45", "02:00", 0)]


def read(path, series):
    return FileSource(path=path).read(DATA, ELSEWHERE).filter(series=series).sort("start")


@real
def test_smard_has_the_published_german_prices_of_2019():
    year = read("smard/*.csv", "Deutschland/Luxemburg").filter(
        pl.col("end") <= datetime(2019, 12, 31, 23, tzinfo=UTC)
    )
    prices = year["value"] * 1000
    assert (prices.count(), round(prices.mean(), 2), (prices < 0).sum()) == (8760, 37.67, 211)


@real
@pytest.mark.slow
@pytest.mark.parametrize(
    ("path", "series", "first", "rows", "blanks"),
    [
        ("smard/*.csv", "Belgien", "2018-12-31 23:00", 8760 + 744, 0),
        ("nordpool/Balance*", "SE2 Up Price", "2024-12-31 23:00", 62 * 24 + 272 * 96, 0),
        ("nordpool/delivery_period.json", "SE3", "2024-11-04 23:00", 24, 0),
        ("nordpool/single_area_15min.json", "FI", "2025-05-06 22:00", 96, 0),
        ("nordpool/multiple_area_hourly.json", "SE4", "2025-05-06 22:00", 24, 0),
        ("fingrid/history*/up_*", "up_price", "2016-12-31 21:00", 16056, 0),
        ("fingrid/history*/down_*", "down_price", "2016-12-31 21:00", 16056, 0),
        ("meter-exports/datahub-fi/15min*", "energy", "2023-09-17 00:00", 468, 9),
        ("meter-exports/datahub-fi/consumption.csv", "energy", "2022-01-01 00:00", 6909, 0),
        ("meter-exports/datahub-fi/consumption-test.csv", "energy", "2024-12-31 22:00", 26204, 0),
        ("meter-exports/datahub-fi/production-test.csv", "energy", "2024-12-31 22:00", 26204, 0),
        ("meter-exports/datahub-fi/*null.csv", "energy", "2022-09-30 21:00", 624, 9),
        ("meter-exports/datahub-fi/error*", "energy", "2022-07-24 21:00", 2208, 16),
        ("meter-exports/e-redes-pt/*", "consumption", "2024-09-12 23:00", 365 * 96, 0),
        ("meter-exports/fluvius-be/*", "consumption", "2021-10-11 22:00", 20 * 96 + 4, 0),
    ],
)
def test_a_real_export_has_no_gap_and_no_overlap(path, series, first, rows, blanks):
    readings = read(path, series)
    assert f"{readings['start'][0]:%Y-%m-%d %H:%M}" == first
    assert (len(readings), readings["value"].null_count()) == (rows, blanks)
    assert readings["start"][1:].to_list() == readings["end"][:-1].to_list()


@real
def test_an_unpublished_nord_pool_day_is_no_data():
    with pytest.raises(InputError, match=r"no data.*2025-05-10"):
        read("nordpool/prices_not_available.json", "FI")
