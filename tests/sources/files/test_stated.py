"""What a table states about its times and units is read, or refused with the mend."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from flexops.core.errors import InputError
from flexops.sources.files.settings import TableSettings
from flexops.sources.formats import read_any
from flexops.sources.url import UrlSource

A, B, C = "2024-05-15 12:00", "2024-05-15 12:15", "2024-05-15 12:30"
MIDNIGHT = datetime(2024, 5, 15, tzinfo=UTC)


def read(text, **settings):
    return read_any(text.encode(), "s.csv", ZoneInfo("Europe/Berlin"), TableSettings(**settings))


def hours(text, **settings):
    rows = read(text, **settings).select("start", "end").rows()
    return [tuple((edge - MIDNIGHT) / timedelta(hours=1) for edge in row) for row in rows]


def day(*times):
    return "date;time;load\n" + "".join(f"15.05.2024;{time};1\n" for time in times)


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        (("10:00-10:15", "10:15-10:30"), [(8, 8.25), (8.25, 8.5)]),
        (("22:00-23:00", "23:00-00:00"), [(20, 21), (21, 22)]),
        (("22:00\u201323:00", "23:00\u201324:00"), [(20, 21), (21, 22)]),
        (("02:00-06:00", "06:00-07:00"), [(0, 4), (4, 5)]),
        (("04:00-05:00", "05:00-05:00"), [(9, 10), (10, 11)]),
        (("10:00-05:00", "11:00-05:00"), [(15, 16), (16, 17)]),
    ],
)
def test_the_whole_column_tells_ranges_from_offsets(times, expected):
    assert hours(day(*times)) == expected


@pytest.mark.parametrize(
    ("text", "start"),
    [
        (f"time (Europe/Helsinki),load\n{A},1\n{B},1", 9),
        (f"time,timezone,load\n{A},UTC,1\n{B},UTC,1", 12),
        (f"time,tz,load\n{A},Europe/London,1\n{B},Europe/London,1", 11),
        (f"time,utc_offset,load\n{A},+05:30,1\n{B},+05:30,1", 6.5),
        (f"time,utc_offset,load\n{A},-4,1\n2024-05-15 11:15,-5,1", 16),
    ],
)
def test_a_stated_clock_outranks_the_sites(text, start):
    assert hours(text) == [(start, start + 0.25), (start + 0.25, start + 0.5)]


@pytest.mark.parametrize("name", ["BST", "EST", "Europe/Londn"])
def test_an_unclear_clock_needs_the_timezone_setting(name):
    for text in (f"time ({name}),load\n{A},1\n{B},1", f"time,timezone,load\n{A},{name},1\n{B},{name},1"):
        with pytest.raises(InputError, match="Set the source's timezone"):
            read(text)
        assert hours(text, timezone="Europe/London")[0] == (11, 11.25)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (day("10:00-15:00", "11:00-15:00"), "over 14 hours"),
        (day("10:00-11:00"), "a range or have an offset"),
        (f"time,tz,load\n{A},Europe/Oslo,1\n{B},Europe/Riga,1", "earlier rows are in Europe/Oslo"),
    ],
)
def test_times_that_cannot_be_settled_are_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


@pytest.mark.parametrize(
    ("heading", "value"),
    [
        *((heading, 12) for heading in ("load (kWh/15min)", "load-kWh", "loadKWh", "load (kW·h)")),
        *((heading, 12) for heading in ("1.8.0 kWh Bezug", "Meter 2 kWh import", "Tariff 1 kWh")),
        *(
            (heading, 12)
            for heading in ("Import tariff 1 (kWh)", "kWh per interval", "kWh pro Viertelstunde")
        ),
        ("load (kWh/h)", 3),
        ("load (Wh/5min)", 0.036),
        ("spot\uff08\uff25\uff35\uff32\uff0fMWh\uff09", 0.003),
        ("spotEurMWh", 0.003),
        ("battery_10kwh_soc", 3),
        ("sun (W/m2)", 3),
    ],
)
def test_a_stated_unit_is_converted(heading, value):
    assert read(f"time,{heading}\n{A},3\n{B},3")["value"].to_list() == pytest.approx([value, value])


@pytest.mark.parametrize(
    "heading",
    [
        "x (kVA)",
        "x (kWh/day)",
        "x (1000 kWh)",
        "mw_load",
        "x (mW)",
        "x (°F)",
        "flat_c_kwh",
        "Usage_kW_h",
        "Import tariff (kWh)",
        "x_kwh (kW)",
        "spotPriceMWh",
        "x (p/kWh)",
    ],
)
def test_an_unclear_unit_withholds_its_series_until_the_unit_is_set(heading):
    text = f"time,{heading},pv\n{A},3,1\n{B},3,1"
    assert read(text)["value"].to_list() == [None, 1, None, 1]
    assert "set the source's unit" in read(text)["fault"][0]
    assert read(text, unit={heading: "kWh"})["value"].to_list() == [12, 1, 12, 1]


def first(text, **settings):
    """Each series' first value, of rows that are a quarter-hour apart and hold only threes."""
    threes = ",3" * text.split("\n")[-1].count(",")
    readings = read(f"{text}\n{A}{threes}\n{B}{threes}", **settings).unique(
        "series", keep="first", maintain_order=True
    )
    return readings["value"].to_list(), readings["fault"].drop_nulls().to_list()


@pytest.mark.parametrize(
    ("head", "values"),
    [
        ("time,Active energy Wh (A),Energy_Wh,energyWh,Energy/Wh", [0.012] * 4),
        ("time,Power W,load_w,LeistungW,Valeur (en W),power in watts", [0.003] * 5),
        ("time,kwh_in,kWh Bezug,Energy (kWh) (A),Energy per 15 min (kWh)", [12] * 4),
        ("time,EUR/MWh day-ahead,Preis pro kWh (ct/kWh),spot_c_kwh", [0.003, 0.03, 0.03]),
        ("time,pv_e,pv_w,Power U,Power W,Current A", [3] * 5),
        ("time,phase_b_kwh,phase_c_kwh,PV W 10 kW (Wh)", [12, 12, 0.012]),
        ("time,L1 (V),L1 (W)", [3, 0.003]),
        ("Consumption in kWh\ntime,load,temperature,peak (kW)", [12, 3, 3]),
        ("Verbrauch in kWh - Zähler: 4711\ntime,x", [12]),
        ("Consumption in kWh, 13.05.2026\ntime,x", [12]),
        ("Consumption in kWh for meter: 4711\ntime,x", [12]),
        ("Tariff T1 consumption in kWh\ntime,x", [12]),
        ("Werte in Kilowattstunden, Mai 2026\ntime,x", [12]),
        ("Power in kW (divide by 4 for kWh)\ntime,x", [3]),
        ("Tariff: 0.30 EUR/kWh\ntime,x", [3]),
        ("Prices in SEK/MWh\ntime,load", [3]),
        ("Unit,W\ntime,flat 1,flat 2", [0.003, 0.003]),
        ("Contracted power (kW),6.9\nEnergy per quarter-hour [Wh]\ntime,x", [0.012]),
        ("Use in kWh and prices in EUR/MWh\ntime,load,spot", [12, 0.003]),
        ("Transformer: 400 kVA\nPeak 12 kW\ntime,x", [3]),
        ("time,a,b\n,Energy in kWh,Power W", [12, 0.003]),
        (",kWh,W\ntime,a,b", [12, 0.003]),
        ("Zeitpunkt,a,b\nEinheit,kWh,%", [12, 3]),
        ("Zeitpunkt,a\ndd.mm.yyyy hh:mm,kWh", [12]),
    ],
)
def test_a_unit_counts_wherever_it_stands_and_a_mere_letter_does_not(head, values):
    assert first(head) == (pytest.approx(values), [])


@pytest.mark.parametrize(
    ("head", "cause"),
    [
        ("time,x (kW)\n,kWh", "its unit as kW or kWh"),
        ("time,x\n,kVA", "'kVA' is not understood"),
    ],
)
def test_units_that_disagree_or_are_unknown_withhold_the_series(head, cause):
    [value], [fault] = first(head)
    assert value is None
    assert cause in fault
    assert first(head, unit={"x": "Wh"}) == ([0.012], [])


@pytest.mark.parametrize(
    ("head", "values"),
    [
        ("time,pv_w", [3]),
        ("time,h1_wh", [3]),
        ("time,load_w_pv", [3]),
        *((f"time,{heading}", [3]) for heading in ("Consumo K Wh", "energywh", "activepowerw")),
        *(
            (f"{title}\ntime,x", [3])
            for title in (
                "Total: 345 kWh",
                "Jahresverbrauch 2000 kWh",
                "Consumption: 2050 kWh",
                "Consumption of meter 4711 kWh",
                "Lastgang kWh-Zähler 4711",
                "kWh meter 4711, average power",
                "Consumption (kWh): approx. 3500",
                "Total consumption (kWh): 24.0 on 13 May",
                "Meter,Annual consumption (kWh)\n4711,3500",
                "Divide by 4 for values in kWh",
                "Billed in kWh",
                "In kWh\nIn Wh",
                "Prices in SEK/MWh",
                "Day-ahead SE3 EUR/MWh",
                "Auction 7, prices in EUR/MWh",
            )
        ),
        ("In kWh\ntime,load,outdoors", [12, 12]),
    ],
)
def test_a_unit_that_is_a_guess_is_remarked_on_until_it_is_set(head, values):
    found, [remark] = first(head)
    assert found == values
    assert "set the source's unit" in remark
    assert first(head, unit="kW") == ([3] * len(values), [])


@pytest.mark.parametrize(
    ("head", "cells", "values"),
    [
        ("time,a,unit,b,unit", "3,kWh,3,W", [12, 0.003]),
        ("time,a,Maßeinheit,temperature", "3,Wh,3", [0.012, 3]),
        ("time,Tariff 1,Tariff 2,unit", "3,3,kWh", [12, 12]),
        ("time,a,,", "3,kWh,", [12]),
        ("time,series,value,unit", "load_kwh,3,kW", [3]),
        ("time,a (kW),unit", "3,kWh", [None]),
        ("time,series,value,unit", "spot,3,SEK/kWh", [None]),
    ],
)
def test_a_column_of_units_is_about_its_own_values(head, cells, values):
    assert read(f"{head}\n{A},{cells}\n{B},{cells}")["value"].to_list() == values * 2


def test_a_unit_counts_in_a_footnote_and_beside_json_records():
    assert read(f"time,a\n{A},3\n{B},3\n\nAll values in kWh")["value"][0] == 12
    assert read(f'{{"unit": "kWh", "x": [{{"time": "{A}", "a": 3}}, {{"time": "{B}"}}]}}')["value"][0] == 12


@pytest.mark.parametrize("last", ["3\nTo get kWh, divide by 4", "3\nTotal kWh,1.5", "3,kWh"])
def test_a_unit_in_a_footer_or_beside_one_row_converts_nothing(last):
    readings = read(f"time,a\n{A},3\n{B},{last}")
    assert readings["value"].to_list() == [3, 3]
    assert "'kWh' may be its unit" in readings["fault"][0]


def test_a_url_says_that_its_unit_is_in_doubt():
    source = UrlSource(base_url="https://example.org", series={"pv": "pv_w"})
    with pytest.raises(InputError, match="'w' may be its unit"):
        source.parse(f"time,pv_w\n{A},3\n{B},3".encode(), ZoneInfo("UTC"))


@pytest.mark.parametrize(
    ("title", "start"),
    [
        ("All times in UTC", 12),
        ("Time zone: UTC; exported 2024-05-16 08:00", 12),
        ("Zeitzone,Europe/Helsinki", 9),
        ("Time zone: Europe/Helsinki (UTC+03:00)", 9),
        ("Times in EET/EEST", 9),
        ("Exported at 09:30 UTC", 10),
        ("Export time (UTC): 2024-05-16 08:00", 10),
        ("Created (UTC);2024-05-16 08:00", 10),
        ("Time series export, WEST building", 10),
        ("Load (CET)", 10),
    ],
)
def test_only_a_line_about_the_rows_states_their_clock(title, start):
    text = f"{title}\ntime,load\n{A},1\n{B},1"
    assert (hours(text)[0][0], read(text)["fault"].count()) == (start, 0)


@pytest.mark.parametrize(
    "title",
    [
        "Generated on 14 May 2024 UTC",
        "All times are local time (not UTC)",
        "Local time; UTC offset +2",
        "(UTC+01:00) Amsterdam",
        "Load (UTC)",
    ],
)
def test_another_clock_that_is_only_mentioned_shifts_nothing_and_is_remarked_on(title):
    text = f"{title}\ntime,load\n{A},1\n{B},1"
    assert hours(text)[0][0] == 10
    assert "taken as Europe/Berlin, though the file names UTC" in read(text)["fault"][0]
    assert not read(text, timezone="Europe/Berlin")["fault"].count()
    assert not read(f"{title}\ntime,load\n{A}Z,1\n{B}Z,1")["fault"].count()


def test_an_offset_in_a_title_may_have_summer_time_and_so_needs_the_setting():
    text = f"Time zone: UTC+01:00\ntime,load\n{A},1\n{B},1"
    with pytest.raises(InputError, match=r"title's clock 'UTC\+01:00'"):
        read(text)
    assert hours(text, timezone="Etc/GMT-1")[0][0] == 11


@pytest.mark.parametrize(
    "headings",
    [
        "Startdatum,Enddatum",
        "Beginn,Messzeitende",
        "Begindatum,Einddatum",
        "Starttid,Sluttid",
        "Début,Fin",
        "Alkuaika,Päättymisaika",
        "Fecha inicio,Fecha final",
        "startdate,enddate",
    ],
)
def test_a_start_and_an_end_are_told_apart_in_either_order(headings):
    start, end = headings.split(",")
    assert hours(f"{start},{end},x\n{A},{B},1") == hours(f"{end},{start},x\n{B},{A},1") == [(10, 10.25)]


@pytest.mark.parametrize(
    "text",
    [
        *(f"{names},kWh\n{A},{B},1\n{B},{C},1" for names in ("Alkaa,Päättyy", "Od,Do", "dtstart,dtend")),
        f"Au,Du,x\n{C},{B},1\n{B},{A},1",
        "Datum,Od,Do,x\n15.05.2024,12:00,12:15,1\n15.05.2024,12:15,12:30,1",
    ],
)
def test_a_time_at_which_the_next_row_starts_is_the_end_whatever_its_heading(text):
    assert sorted(hours(text)) == [(10, 10.25), (10.25, 10.5)]


@pytest.mark.parametrize(
    "text", [f"made,sent,x\n{A},{C},1\n{B},{C},1", f"HourCET,HourEET,x\n{A},{B},1\n{B},{C},1"]
)
def test_two_other_times_are_refused(text):
    with pytest.raises(InputError, match="could each be the time"):
        read(text)


@pytest.mark.parametrize("heading", ["Enddatum", "Einde van periode"])
def test_a_lone_end_ends_its_row(heading):
    assert hours(f"{heading},x\n{A},1\n{B},1") == [(9.75, 10), (10, 10.25)]


def test_monthly_energy_needs_its_ends():
    readings = read("time,load [kWh]\n2024-04-01,720\n2024-05-01,744\n2024-06-01,720")
    assert readings["value"].to_list() == [None] * 3
    assert "add a column of end times" in readings["fault"][0]
    assert read("start,end,load [kWh]\n2024-04-01,2024-05-01,720")["value"].to_list() == [1]
