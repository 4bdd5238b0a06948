from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import polars as pl
import pytest

from flexops.core.time import Horizon
from flexops.forecast.known import align
from flexops.sources.file import FileSource

BERLIN = ZoneInfo("Europe/Berlin")
MIDNIGHT = datetime(2024, 5, 14, 22, tzinfo=UTC)


def at(minutes):
    return MIDNIGHT + timedelta(minutes=minutes)


@pytest.fixture
def readings(tmp_path):
    def readings(rows):
        text = "".join(f"{at(minutes).isoformat()},{value}\n" for minutes, value in rows)
        (tmp_path / "s.csv").write_text(f"time,a\n{text}")
        return FileSource(path="s.csv").read(tmp_path, BERLIN)

    return readings


@pytest.mark.parametrize(
    ("rows", "step", "expected"),
    [
        pytest.param([(0, 1), (60, 2)], 30, [1, 1, 2, 2, None], id="coarser is held, but not past its end"),
        pytest.param([(0, 1), (15, 3), (30, 5), (45, 9)], 30, [2, 7], id="finer is averaged"),
        pytest.param([(0, 3), (20, 6), (40, 9)], 30, [4, 8], id="straddling is weighted by time"),
        pytest.param([(0, 1), (60, 2), (180, 4)], 60, [1, 2, None, 4], id="a missing row is a gap"),
        pytest.param([(0, 1), (15, 3), (45, 9)], 30, [2, None], id="half a period is a gap"),
        pytest.param([(0, 1), (60, "")], 60, [1, None], id="an empty cell is a gap"),
        pytest.param([(0, 1), (0, 1), (15, 4)], 30, [2.5], id="a repeat counts once"),
        pytest.param([(-120, 1), (-60, 1)], 60, [None], id="another day gives only gaps"),
    ],
)
def test_readings_become_one_value_a_period(readings, rows, step, expected):
    horizon = Horizon(MIDNIGHT, at(step * len(expected)), step, BERLIN)
    assert align(readings(rows), horizon)["value"].to_list() == pytest.approx(expected)


def test_an_hourly_day_may_precede_quarter_hours(readings):
    rows = [(m, 1) for m in range(0, 1440, 60)] + [(m, 2) for m in range(1440, 2880, 15) if m != 1455]
    values = align(readings(rows), Horizon(MIDNIGHT, at(2880), 15, BERLIN))["value"]
    assert values.to_list() == [1] * 96 + [2, None] + [2] * 94


def test_a_daily_value_covers_a_day_of_25_hours(tmp_path):
    (tmp_path / "s.csv").write_text("date,a\n2019-10-26,1\n2019-10-27,2\n2019-10-28,3\n")
    daily = FileSource(path="s.csv").read(tmp_path, BERLIN)
    assert align(daily, Horizon.of_day(date(2019, 10, 27), BERLIN, 60))["value"].to_list() == [2] * 25


def test_overlaps_at_different_resolutions_show_as_repeats(readings):
    both = pl.concat([readings([(0, 1), (60, 2)]), readings([(0, 1), (30, 1), (60, 2), (90, 5)])])
    aligned = align(both, Horizon(MIDNIGHT, at(120), 60, BERLIN))
    assert aligned.select("repeats", "spread").rows() == [(2, 0), (2, 3)]


def test_an_average_points_to_its_largest_reading(readings):
    aligned = align(readings([(0, 1), (15, 900), (30, 1), (45, 1)]), Horizon(MIDNIGHT, at(60), 60, BERLIN))
    assert aligned["line"].to_list() == [3]
