import gzip
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from flexops.core.errors import InputError
from flexops.site.file import parse_site
from flexops.sources import formats
from flexops.sources.file import FileSource
from flexops.sources.files.settings import TableSettings
from flexops.sources.formats import read_any
from tests.workbooks import UNCALCULATED, error, workbook

BERLIN = ZoneInfo("Europe/Berlin")
QUARTER = timedelta(minutes=15)
TEN = datetime(2024, 6, 5, 10, tzinfo=UTC)
A, B, C = "2024-06-05 12:00", "2024-06-05 12:15", "2024-06-05 12:30"
CLEAN = [("load", TEN, TEN + QUARTER, 2), ("load", TEN + QUARTER, TEN + 2 * QUARTER, 6)]
BOOK = [["Report"], [], ["time", "load [kWh]"], [A, 0.5], [B, 1.5]]


def read(content, **settings):
    raw = content.encode() if isinstance(content, str) else content
    return read_any(raw, "s.csv", BERLIN, TableSettings(**settings))


@pytest.mark.parametrize(
    ("content", "settings"),
    [
        (f"time,load [kWh]\n{A},0.5\n{B},1.5", {}),
        (f'time,"load\n(W)"\n{A},2000\n{B},6000\nTotal,8000', {}),
        (f"time;load\n;MW\n{A};0,002\n{B};0,006", {}),
        (f"time,load\n{A},500\n{B},1500", {"unit": "Wh"}),
        (f"time,load (kW)\n{A},2\n{B},6", {"unit": "Wh"}),
        (f"time,x,y\n{A},0.5,0\n{B},1.5,0", {"series": {"load": "X"}, "unit": {"lo*": "kWh"}}),
        (f"time,x,state\n{A},2,ok\n{B},6,ok", {"series": "load"}),
        (f"Exported;{C}\n\nZeitstempel;load\n{A};2\n{B};6", {}),
        (f"period end,load\n{B},2\n{C},6", {}),
        (f"time,load\n{C},6\n{B},2", {"stamps": "end"}),
        (f"from,to,load\n{A},{A[:-2]}14:59,2\n{B},{B[:-2]}29:59,6", {}),
        (f"MTU (CET/CEST),load\n{A} - {B},2\n{B} - {C},6", {}),
        ("time (UTC+3),load\n2024-06-05 13:00,2\n2024-06-05 13:15,6", {}),
        (
            "time,load\n05/06/24 11:00,2\n05/06/24 11:15,6",
            {"dates": "day_first", "timezone": "Europe/Lisbon"},
        ),
        ("time,load\n5 Jun 2024 12:00,2\n5 Jun 2024 12:14:59.999,6", {}),
        ("timestamp,load\n1717581600,2\n1717582500,6", {}),
        ("time,load\n45448.5,2\n45448.510417,6", {}),
        (f"time,series,value,unit\n{A},load,2000,W\n{B},load,1.5,kWh", {}),
        (f"time,load\n{A},2\n{B},5\n{B},6", {"duplicates": "last"}),
        (f'{{"rows": [{{"time": "{A}", "load": 2}}, {{"time": "{B}", "load": 6}}]}}', {}),
        (gzip.compress(f"time,load\n{A},2\n{B},6".encode(), mtime=0), {}),
        (f"time;load\n{A};2;2 guests\n{B};6\nSumme Juni;8", {}),
        (f"Zeit;load\n;-\n{A};2\n{B};6", {}),
        (f"time;load;;\n{A};2;;\n{B};6;estimated;8", {}),
        (f"time,load\n{A},2,estimated\n{B},6\nEnd of report", {}),
        (workbook(data=[*BOOK[:4], [B, 1.5, "estimated", 2]]), {}),
        (workbook(notes=[["Read me"]], data=BOOK), {}),
        (workbook(old=BOOK[:4], new=BOOK), {"sheet": "New"}),
    ],
    ids=lambda value: "packed" if isinstance(value, bytes) else None,
)
def test_each_way_of_saving_gives_the_clean_result(content, settings):
    assert read(content, **settings).sort("start").select("series", "start", "end", "value").rows() == CLEAN


def test_a_long_table_has_a_series_for_each_meter():
    readings = read(f"meter,time,kWh\n007,{A},1\n8,{A},2\n007,{B},3\n8,{B},4")
    assert readings.select("series", "value").rows() == [("007", 4), ("8", 8), ("007", 12), ("8", 16)]


@pytest.mark.parametrize(
    ("heading", "expected"),
    [
        ("spot (€/MWh)", ("spot", 0.05, "EUR/kWh")),
        ("spot [ct/kWh]", ("spot", 0.5, "EUR/kWh")),
        ("load_kwh", ("load_kwh", 200, "kW")),
        ("load_kw", ("load_kw", 50, "kW")),
        ("price_kwh", ("price_kwh", None, "")),
        ("spot (SEK/MWh)", ("spot (SEK/MWh)", None, "")),
    ],
)
def test_only_a_unit_that_is_plainly_stated_is_converted(heading, expected):
    assert read(f"time,{heading}\n{A},50\n{B},50").select("series", "value", "unit").row(0) == expected


def test_energy_between_two_gaps_is_not_turned_into_power():
    times = ["09:00", "10:00", "11:00", "11:15", "11:30", "11:45"]
    readings = read("time,a [kWh]\n" + "".join(f"2024-06-05 {time},1\n" for time in times))
    assert readings["value"][1] is None
    assert "how long" in readings["fault"][1]


@pytest.mark.parametrize("new_time", [True, False])
@pytest.mark.parametrize(
    "first", [datetime(2019, 3, 30, 23, tzinfo=UTC), datetime(2019, 10, 26, 22, tzinfo=UTC)]
)
def test_stamps_that_end_their_rows_cross_both_clock_changes(first, new_time):
    starts = [first + i * QUARTER for i in range(20)]
    ends = [(s + QUARTER).astimezone(BERLIN) if new_time else s.astimezone(BERLIN) + QUARTER for s in starts]
    text = "time,a\n" + "".join(f"{end:%Y-%m-%d %H:%M},1\n" for end in ends)
    assert read(text, stamps="end")["start"].to_list() == starts


def test_a_day_that_runs_to_24_00_is_stamped_by_its_ends():
    readings = read("date,time,a\n" + "".join(f"2024-06-05,{hour}:00,1\n" for hour in range(1, 25)))
    assert readings["start"].to_list() == [TEN + timedelta(hours=hour) for hour in range(-12, 12)]


@pytest.mark.parametrize(
    ("content", "settings", "message"),
    [
        (
            "time,a\n05/06/2024 12:00,1\n05/06/2024 13:00,1",
            {},
            "line 2: .* dates to day_first or month_first",
        ),
        ("date,hour,a\n2024-06-05,1,1\n2024-06-05,2,1", {}, "from 0 or from 1"),
        (f"time,a,\n{A},1,5", {}, "line 2: '5' is in column 3, which has no heading"),
        (f"time,a\n{A},1,5 kWh", {}, "line 2: this row has 3 cells"),
        (f"time,a,state\n{A},1,5,ok", {}, "line 2: this row has 4 cells, but the header has 3"),
        (f"time,a\n{A},1\n,Wh\n{B},1", {}, "line 3: this line stands among the rows"),
        (f'time,a,note\n{A},1,"\n{B},1,"\n{C},1,', {}, "line 2: a quote in this row takes in"),
        (f"time,a\n{A},1\n#BEZUG!,1\n{C},1", {}, "line 3: the time '#BEZUG!'"),
        (f"start,end,a\n{B},{A},1", {}, "line 2: .* not before its row's end"),
        (f"time,a,b\n{A},1,2\n{B},1,2", {"series": "load"}, "say which is load"),
        (f"time,series,value,unit\n{A},a,1,kWh\n{B},a,1,kVAh", {}, "some rows of a have the unit 'kVAh'"),
        (workbook(old=BOOK, new=BOOK), {}, "sheet to old or new"),
        (workbook(a=BOOK)[:-30], {}, "damaged"),
        (workbook('<row r="999999"><c r="XFD999999"><v>1</v></c></row>', a=BOOK), {}, "spans over"),
        (workbook('<!ENTITY a "b">', a=BOOK), {}, "entities"),
        ("time" + ",a" * 20_001, {}, "20,000 columns"),
        ("[" * 100_000, {}, "nested too deeply"),
    ],
    ids=lambda value: str(value)[:20] if isinstance(value, str) else "",
)
def test_what_is_ambiguous_or_excessive_is_refused_with_its_mend(content, settings, message):
    with pytest.raises(InputError, match=message):
        read(content, **settings)


@pytest.mark.parametrize(
    ("cell", "fault"),
    [
        *((error(text), f"'{text}' is not a number") for text in ("#REF!", "#N/A", "#SPILL!")),
        *((cell, "a formula with no saved result") for cell in UNCALCULATED),
    ],
)
def test_a_cell_that_a_spreadsheet_could_not_work_out_is_a_named_gap(cell, fault):
    readings = read(workbook(a=[["time", "a"], [A, cell], [B, b"><f>A1</f><v>0</v>"]]))
    assert readings["value"].to_list() == [None, 0]
    assert fault in readings["fault"][0]


def test_unpacking_stops_at_the_limit(monkeypatch):
    monkeypatch.setattr(formats, "MAX_UNPACKED_BYTES", 10**6)
    with pytest.raises(InputError, match="unpacks to over 1 MB"):
        read(gzip.compress(b"0" * (10**6 + 1)))


def test_a_star_reads_each_file_under_its_own_name_and_notices_a_new_one(tmp_path):
    source = FileSource(path="*.csv", series="{file}_load")
    (tmp_path / "h1.csv").write_text(f"time,x\n{A},1\n{B},2")
    before = source.version(tmp_path)
    (tmp_path / "h2.csv").write_text(f"time,x\n{A},3\n{B},4")
    readings = source.read(tmp_path, BERLIN).select("series", "value")
    assert readings.rows() == [("h1_load", 1), ("h1_load", 2), ("h2_load", 3), ("h2_load", 4)]
    assert source.version(tmp_path) != before


@pytest.fixture
def price(tmp_path):
    def price(buy):
        (tmp_path / "s.csv").write_text(f"time,spot (EUR/MWh)\n{A},50\n{B},50")
        text = f"name: a\ntimezone: UTC\nsources: [{{path: s.csv}}]\ntariff: {{buy: {buy}}}\n"
        site = parse_site(text + "members: [{id: m, contracted_kw: 1}]")
        readings = site.sources[0].read(tmp_path, BERLIN).filter(series=site.tariff.buy.series)
        return readings["value"][0] * site.tariff.buy.scale

    return price


@pytest.mark.parametrize("buy", ["spot", "spot (EUR/MWh)", "{series: spot (EUR/MWh), scale: 0.001}"])
def test_a_price_is_converted_once_however_the_site_names_it(price, buy):
    assert price(buy) == pytest.approx(0.05)


def test_a_scale_that_repeats_the_conversion_is_refused(price):
    with pytest.raises(InputError, match="convert it twice"):
        price("{series: spot, scale: 0.001}")
