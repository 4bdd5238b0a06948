from datetime import date, timedelta

import pytest

from flexops.pipeline.replay.spans import days_to_replay
from flexops.report.yearly import lacking, yearly


def weeks(**eur_by_month):
    return {
        date(2025, int(month[1:]), 8) + timedelta(day): eur / 7
        for month, eur in eur_by_month.items()
        for day in range(7)
    }


def test_each_season_weighs_a_quarter_and_the_range_is_students():
    found = yearly(weeks(m1=9, m2=11, m4=19, m5=21, m7=29, m8=31, m10=39, m11=41))
    # 13.04 weeks a season. Each mean has a variance of 1, and t for 90 % with 4 degrees is 2.132.
    reach = 2.132 * 2 * 13.045
    assert found == pytest.approx((1304.5, 1304.5 - reach, 1304.5 + reach, 8), abs=0.1)


def test_a_season_with_one_whole_week_gives_no_year():
    days = weeks(m1=9, m2=11, m4=19, m5=21, m7=29, m8=31, m10=39, m11=41)
    del days[date(2025, 7, 10)]
    assert (yearly(days), lacking(days)) == (None, ["June to August"])


def test_twelve_sample_weeks_of_any_year_support_one():
    for first in (date(2024, 1, 1) + timedelta(day) for day in range(0, 366, 5)):
        days = days_to_replay(first, first + timedelta(364), 12)
        assert len(set(days)) == 84
        assert yearly(dict.fromkeys(days, 1.0)) == pytest.approx((365.25, 365.25, 365.25, 12))


@pytest.mark.parametrize(
    ("last", "count", "days"),
    [
        (30, 2, [*range(5, 12), *range(20, 27)]),
        (14, 2, range(1, 15)),
        (5, 1, range(1, 6)),
        (9, None, range(1, 10)),
    ],
)
def test_sample_weeks_lie_in_the_middle_of_equal_parts(last, count, days):
    assert [day.day for day in days_to_replay(date(2025, 6, 1), date(2025, 6, last), count)] == list(days)
