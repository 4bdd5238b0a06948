"""Numbered hours and quarter-hours, in a column or as one row a day. The values count up through time."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from flexops.core.errors import InputError
from flexops.sources.file import FileSource
from flexops.sources.formats import read_any

MAY, SPRING, AUTUMN = "2026-05-13", "2026-03-29", "2026-10-25"
MIDNIGHTS = {
    MAY: datetime(2026, 5, 12, 22, tzinfo=UTC),
    SPRING: datetime(2026, 3, 28, 23, tzinfo=UTC),
    AUTUMN: datetime(2026, 10, 24, 22, tzinfo=UTC),
}
HOURS = {MAY: 24, SPRING: 23, AUTUMN: 25}
CLOCK = [f"{quarter // 4:02}:{quarter % 4 * 15:02}" for quarter in range(97)]
RANGES = [f"{CLOCK[i]}-{CLOCK[(i + 1) % 96]}" for i in range(96)]


def span(first, last):
    return list(range(first, last + 1))


def read(rows, **settings):
    text = "\n".join(";".join(map(str, row)) for row in rows)
    source = FileSource(path="s.csv", **settings)
    return read_any(text.encode(), "s.csv", ZoneInfo("Europe/Madrid"), source).sort("series", "start")


def numbered(day, numbers, heading="Periodo"):
    return [["Fecha", heading, "x"], *([day, number, i] for i, number in enumerate(numbers, 1))]


def assert_counts_up(readings, day, minutes):
    length = timedelta(minutes=minutes)
    starts = (MIDNIGHTS[day] + i * length for i in range(HOURS[day] * 60 // minutes))
    assert readings["start", "end", "value"].rows() == [(s, s + length, i) for i, s in enumerate(starts, 1)]


@pytest.mark.parametrize("stamps", [None, "end"])
@pytest.mark.parametrize("minutes", [60, 30, 15])
@pytest.mark.parametrize("day", HOURS)
def test_periods_that_count_from_one_fill_their_day(day, minutes, stamps):
    assert_counts_up(read(numbered(day, span(1, HOURS[day] * 60 // minutes)), stamps=stamps), day, minutes)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("day", "numbers"),
    [
        (MAY, span(0, 23)),
        (SPRING, [0, 1, *span(3, 23)]),
        (SPRING, [1, 2, *span(4, 24)]),
        (SPRING, [1, *span(3, 24)]),
        (AUTUMN, [0, 1, 2, *span(2, 23)]),
        (AUTUMN, [1, 2, "3A", "3B", *span(4, 24)]),
        (AUTUMN, [1, 2, 3, 25, *span(4, 24)]),
    ],
)
def test_hours_that_follow_the_clock_skip_or_repeat_one(day, numbers, order):
    header, *rows = numbered(day, numbers, "Hour")
    assert_counts_up(read([header, *rows[::order]]), day, 60)


@pytest.mark.parametrize("heading", ["Time", "Hours", "Std", "Hour (1-24)", "HH"])
@pytest.mark.parametrize("day", HOURS)
def test_a_column_that_counts_through_its_day_is_the_hour_whatever_its_heading(day, heading):
    assert_counts_up(read(numbered(day, span(1, HOURS[day]), heading)), day, 60)


@pytest.mark.parametrize("names", [["meter", "no"], ["no", "house"]])
def test_24_numbered_meters_with_a_value_a_day_stay_24_series(names):
    cells = {"meter": "{}", "no": "{}", "house": "h{}"}
    rows = ([day, *(cells[h].format(n) for h in names)] for day in (MAY, "2026-05-14") for n in span(1, 24))
    assert read([["date", *names], *rows])["series"].n_unique() == 24


@pytest.mark.parametrize(("heading", "last_day"), [("Hour", MAY), ("Hour ending", "2026-05-14")])
def test_an_hour_0_after_23_ends_at_midnight(heading, last_day):
    assert_counts_up(read([*numbered(MAY, span(1, 23), heading), [last_day, 0, 24]]), MAY, 60)


def test_an_hour_and_a_minute_are_a_time():
    rows = ([MAY, i // 4, i % 4 * 15, i + 1] for i in range(96))
    assert_counts_up(read([["date", "hour", "minute", "x"], *rows]), MAY, 15)


@pytest.mark.parametrize(("stamps", "hour"), [("start", 23), ("end", 22)])
def test_part_of_a_day_needs_the_setting_to_say_where_it_counts_from(stamps, hour):
    assert read(numbered(MAY, [1, 2], "Hora"), stamps=stamps)["start"][0].hour == hour


def test_each_meter_of_a_long_table_has_its_own_hours():
    rows = ([meter, AUTUMN, hour, hour] for hour in span(1, 25) for meter in ("ES1", "ES2"))
    assert_counts_up(read([["CUPS", "Fecha", "Hora", "kWh"], *rows]).filter(series="ES2"), AUTUMN, 60)


def test_a_spreadsheets_day_number_has_hours_too():
    assert_counts_up(read([["date", "hour", "x"], *([46155, hour, hour] for hour in span(1, 24))]), MAY, 60)


def test_a_counter_is_read_at_the_end_of_its_numbered_hour():
    assert read(numbered(MAY, span(1, 24)), counter=True)["start"][0].hour == 23


@pytest.mark.parametrize(
    ("day", "headings", "cells"),
    [
        (MAY, RANGES, span(1, 96)),
        (MAY, CLOCK[:96], span(1, 96)),
        (MAY, CLOCK[1:], span(1, 96)),
        (MAY, [*(f"V{n}" for n in span(1, 96)), "T1"], [*span(1, 96), 4656]),
        (MAY, [*CLOCK[1:96], "00:00", "Total"], [*span(1, 96), 4656]),
        (MAY, [f"Q{n}" for n in span(1, 100)], [*span(1, 96), 0, 0, 0, 0]),
        (MAY, RANGES[:12] + RANGES[8:], [*span(1, 12), 0, 0, 0, 0, *span(13, 96)]),
        (SPRING, RANGES, span(1, 92)),
        (SPRING, RANGES, [*span(1, 92), "", "", "", ""]),
        (SPRING, RANGES, [*span(1, 8), "", "-", 0, 0, *span(9, 92)]),
        (SPRING, span(1, 100), span(1, 92)),
        (AUTUMN, RANGES, span(1, 100)),
        (AUTUMN, span(1, 100), span(1, 100)),
        (AUTUMN, RANGES[:12] + RANGES[8:], span(1, 100)),
        (AUTUMN, RANGES + RANGES[8:12], [*span(1, 12), *span(17, 100), *span(13, 16)]),
    ],
    ids=lambda value: value if isinstance(value, str) else len(value),
)
def test_a_row_a_day_is_one_series(day, headings, cells):
    assert_counts_up(read([["Giorno", *headings], [day, *cells]], series="load"), day, 15)


def test_rows_of_one_day_are_named_by_their_text_and_converted_by_their_unit():
    rows = ([MAY, name, "Wh", *[wh] * 24] for name, wh in (("in", 500), ("out", 250)))
    readings = read([["date", "direction", "unit", *(f"H{n:02}" for n in span(1, 24))], *rows])
    assert readings["series", "value"].rows() == [("in", 0.5)] * 24 + [("out", 0.25)] * 24


@pytest.mark.parametrize(
    "headings",
    [[f"hh_{n}" for n in range(48)], [f"{n % 12 or 12} {'AM' if n < 12 else 'PM'}" for n in range(24)]],
    ids=["hh_0", "12 AM"],
)
def test_a_row_a_day_may_have_longer_periods(headings):
    assert_counts_up(read([["day", *headings], [MAY, *span(1, len(headings))]]), MAY, 1440 // len(headings))


@pytest.mark.parametrize(("heading", "ids"), [("OBIS", ("1.8.0", "2.8.0")), ("Zählpunkt", ("1", "2"))])
def test_rows_of_one_day_are_named_by_their_number(heading, ids):
    rows = ([MAY, name, *[kw] * 24, 24 * kw] for kw, name in enumerate(ids, 1))
    readings = read([["Datum", heading, *span(1, 24), "Summe"], *rows], series={name: name for name in ids})
    assert readings["series", "value"].rows() == [(ids[0], 1)] * 24 + [(ids[1], 2)] * 24


@pytest.mark.parametrize("heading", ["Total kWh", "Tagesverbrauch (kWh)"])
@pytest.mark.parametrize(
    ("cell", "kw", "is_settled"), [(1, 1, True), (0.25, 1, True), (250, 1, True), (3, 3, False)]
)
def test_a_days_total_settles_the_unit_of_its_periods(heading, cell, kw, is_settled):
    readings = read([["day", heading, *CLOCK[:96]], [MAY, 24, *[cell] * 96]])
    assert readings["value"].to_list() == [kw] * 96
    assert ("set the source's unit" in (readings["fault"][0] or "")) != is_settled


def test_24_houses_with_a_value_a_day_stay_series_for_whoever_asks_for_one():
    rows = ([day, *span(1, 24)] for day in (MAY, "2026-05-14"))
    readings = read([["day", *(f"m{n}" for n in span(1, 24))], *rows], series={"load": "m7"})
    assert readings["value"].to_list() == [7, 7]


def test_one_value_for_the_repeated_hour_spoils_only_that_hour():
    readings = read([["day", *CLOCK[:96:4]], [AUTUMN, *span(1, 24)]])
    assert readings["value"].to_list() == [1, 2, None, *span(4, 24)]
    assert "comes twice in Europe/Madrid" in readings["fault"][2]
    assert readings["end"][-1] == datetime(2026, 10, 25, 23, tzinfo=UTC)


def test_24_houses_with_times_of_day_stay_24_series():
    rows = ([f"{MAY} {time}", *span(1, 24)] for time in CLOCK[:2])
    assert read([["time", *(f"h{n}" for n in span(1, 24))], *rows])["series"].n_unique() == 24


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (numbered(SPRING, span(1, 24)), "line 25: .* has 23 periods in Europe/Madrid.* timezone"),
        (numbered(MAY, span(1, 25), "Hora"), "line 26: .* has 24 periods"),
        (numbered(MAY, span(1, 30)), "no whole day shows how long"),
        (numbered(MAY, span(1, 24)) + numbered(AUTUMN, span(1, 100))[1:], "each resolution its own file"),
        ([*numbered(MAY, span(1, 23), "Hour"), ["2026-05-14", 0, 1]], "line 2: .* stamps to end or start"),
        (
            [["date", "hour", "quarter", "x"], *([MAY, i // 4 + 1, i % 4 + 1, 1] for i in range(96))],
            "hour and quarter together number the periods",
        ),
        (numbered(MAY, [1, "noon"]), "line 3: Periodo is 'noon'"),
        ([["day", *RANGES], [MAY, *span(1, 95)]], "line 2: this row has 96 cells, but the header has 97"),
        ([["day", *RANGES], [MAY, *span(1, 100)]], "line 2: .* has 96 periods"),
    ],
    ids=lambda value: "" if isinstance(value, list) else None,
)
def test_periods_that_do_not_fit_their_day_are_refused(rows, message):
    with pytest.raises(InputError, match=message):
        read(rows)
