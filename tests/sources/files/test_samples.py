"""Counters and logs on change, whose rows are readings at an instant."""

from zoneinfo import ZoneInfo

import polars as pl
import pytest

from flexops.sources.file import FileSource
from tests.sites import at

UTC = ZoneInfo("UTC")


def written(folder, values, name="s.csv", first=0, heading="meter"):
    rows = "".join(f"{at(first + hour).isoformat()},{value}\n" for hour, value in enumerate(values))
    (folder / name).write_text(f"time,{heading}\n{rows}")


def counted(folder, span=None):
    return FileSource(path="*.csv", counter=True).read(folder, UTC, span)


TOTALS = {
    "a lifetime total": ([5000, 5001, 5003], [1, 2]),
    "a reset at midnight wipes the last hour": ([10, 11, 13, 0, 1], [1, 2, 2, 1]),
    "a reset just after midnight's reading": ([9, 10, 11, 13, 0.5], [1, 1, 2, 0.5]),
    "a restart": ([700, 702, 1, 3], [2, 1, 2]),
    "five digits roll over": ([99996, 99998, 1, 2], [2, 3, 1]),
    "sixteen bits of Wh roll over": ([64.036, 65.036, 1.5], [1, 2]),
    "a dropout to zero": ([5000, 5001, 0, 5004, 5005], [1, 1, 2, 1]),
    "a long dropout": ([5000, 5001, 0, 0, 5004, 5005], [1, 1, 0, None, 1]),
    "a rounding": ([5000, 5001, 5000.99, 5002], [1, 0, 1]),
    "another meter": ([5000, 5001, 1200, 1201], [1, None, 1]),
    "a meter that runs back": ([5000, 5001, 4999, 5000], [1, None, 1]),
    "a spike": ([5000, 5001, 99999, 5003, 5004], [1, 94998, None, 1]),
    "a missed reading": ([1, 2, "unavailable", 6], [1, 2]),
}


@pytest.mark.parametrize(("totals", "kw"), TOTALS.values(), ids=TOTALS)
def test_a_counter_gives_the_power_between_its_readings_and_no_later_one_changes_it(tmp_path, totals, kw):
    for end in range(2, len(totals) + 1):
        written(tmp_path, totals[:end], first=21)
        found = counted(tmp_path)["value"].to_list()
        assert found == pytest.approx(kw[: len(found)])
    assert len(found) == len(kw)


def test_a_counter_runs_on_across_files_and_past_the_span(tmp_path):
    written(tmp_path, [1000, 2000], "a.csv", heading="meter [Wh]")
    written(tmp_path, [5000, 5500], "b.csv", first=2, heading="meter [Wh]")
    found = counted(tmp_path, (at(1), at(2))).filter(start=at(1))
    assert found["end", "value", "file"].rows() == [(at(2), 3, "b.csv")]


def test_a_reading_that_is_passed_over_is_named(tmp_path):
    written(tmp_path, [1, "ERR", 3, 4])
    assert counted(tmp_path)["value", "fault"].rows() == [
        (1, "'ERR' is not a number, so that reading of the counter is passed over"),
        (1, None),
    ]


def test_a_blank_in_a_wide_log_is_no_change(tmp_path):
    written(tmp_path, ["1,5", ",6", "2,"], heading="a,b")
    rows = FileSource(path="s.csv", on_change=True).read(tmp_path, UTC)
    on_the_hour = rows.filter(pl.col("start").dt.minute() == 0)
    assert on_the_hour["value"].to_list() == [1, 1, 2, 5, 6, 6]


def test_a_counter_of_power_is_refused(tmp_path):
    written(tmp_path, [1, 2], heading="meter [kW]")
    assert "a counter counts energy" in counted(tmp_path)["fault"][0]


LOG = [
    ("binary_sensor.car", "on", 0.1),
    ("sensor.house", "2", 0.1),
    ("sensor.house", "unavailable", 1.6),
    ("sensor.house", "9", 2.1),
    ("sensor.house", "4", 2.1 + 0.2 / 3600),
    ("binary_sensor.car", "off", 5.3),
]


def history(folder, rows):
    lines = (
        f"{name},{state},{at(hour):%Y-%m-%dT%H:%M:%S.%f}Z\n"
        for name, state, hour in sorted(rows, key=lambda r: r[0])
    )
    (folder / "history.csv").write_text("entity_id,state,last_changed\n" + "".join(lines))
    return FileSource(path="history.csv").read(folder, UTC).select("series", "start", "end", "value")


def test_a_state_holds_until_the_next_or_until_the_log_ends(tmp_path):
    spells = (
        history(tmp_path, LOG)
        .group_by("series", "value", maintain_order=True)
        .agg(pl.min("start"), pl.max("end"))
    )
    assert spells.rows() == [
        ("binary_sensor.car", 1, at(0.1), at(5.3)),
        ("binary_sensor.car", 0, at(5.3), at(5.5)),
        ("sensor.house", 2, at(0.1), at(1.6)),
        ("sensor.house", None, at(1.6), at(2.1)),
        ("sensor.house", 4, at(2.1), at(5.5)),
    ]


@pytest.mark.parametrize("hour", [0.5, 1.7, 1.8, 4])
def test_the_rows_that_have_ended_are_those_of_a_log_that_ends_then(tmp_path, hour):
    whole, so_far = history(tmp_path, LOG), history(tmp_path, [row for row in LOG if row[2] <= hour])
    ended = pl.col("end") <= at(hour)
    assert whole.filter(ended).rows() == so_far.filter(ended).rows() != []


def test_a_lone_entity_keeps_the_name_of_its_column_too(tmp_path):
    history(tmp_path, LOG[:1])
    assert set(FileSource(path="history.csv", series={"car": "state"}).read(tmp_path, UTC)["series"]) == {
        "car"
    }
