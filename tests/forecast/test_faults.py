from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
import pytest

from flexops.core.fields import Role
from flexops.forecast.history import History
from flexops.site.daylight import Location
from flexops.site.series import SeriesTraits
from flexops.sources.file import FileSource
from tests.sites import hourly

START, HOUR = datetime(2025, 5, 5, tzinfo=UTC), timedelta(hours=1)
LIVELY, SUN = np.tile([0.7, 1, 1.3], 8), np.clip(3 - np.abs(np.arange(24) - 12) / 2, 0, None)
ZERO, PRICE = np.zeros(24), np.full(24, 0.1)
WORKSHOP = LIVELY * hourly(h6_20=1)


def history_of(role, days, known="after", zone="UTC", latitude=-45):
    """By default in the south, where May is winter."""
    values = np.concatenate(days)
    starts = pl.Series([START + i * HOUR for i in range(len(values))])
    rows = pl.DataFrame({"series": "s", "start": starts, "end": starts + HOUR, "value": values, "source": 0})
    rows = rows.with_columns(fault=pl.lit(None, pl.String))
    traits = {"s": SeriesTraits(role, zero_is_unpublished=role is Role.BUY)}
    span = START, START + timedelta(weeks=6)
    return History.of(
        rows, [FileSource(path="s", known=known)], traits, span, ZoneInfo(zone), Location(latitude)
    )


def believed(history, hours, as_of):
    return history.known(slice(0, 4 * hours), None if as_of is None else START + as_of * HOUR)[::4, 0]


@pytest.mark.parametrize(
    ("role", "sound", "value"),
    [
        (Role.LOAD, LIVELY, 0),
        (Role.LOAD, ZERO + 1, 0),
        (Role.LOAD, LIVELY, 0.7),
        (Role.PV, SUN, 2),
        (Role.HEAT, LIVELY, 1),
        (Role.TEMPERATURE, 10 * LIVELY, 0),
    ],
)
def test_a_day_without_change_is_disbelieved_from_its_end_and_in_hindsight(role, sound, value):
    history = history_of(role, [sound, sound, ZERO + value, ZERO + value, sound + 1])
    # A lively load shows it in six hours.
    shows = 54 if role is Role.LOAD and sound is LIVELY else 72
    assert not np.isnan(believed(history, shows - 2, shows - 2)).any()
    assert not history.stuck(START + (shows - 2) * HOUR) and history.stuck(START + shows * HOUR)
    assert np.isnan(believed(history, 72, 72)).tolist() == [False] * 48 + [True] * 24
    assert history.stuck(START + 72 * HOUR) == {"s": (START + 48 * HOUR, value)}
    assert not history.stuck(START + 97 * HOUR)
    assert np.isnan(believed(history, 120, None)).tolist() == [False] * 48 + [True] * 48 + [False] * 24


def test_panels_that_give_nothing_for_a_day_are_dead_unless_snow_may_lie():
    history = history_of(Role.PV, [SUN, SUN, ZERO, SUN], latitude=45)
    assert np.isnan(believed(history, 96, None))[48:72].all()


SOUND = {
    "a flat load": (Role.LOAD, [ZERO + 1] * 4),
    "a flat load that steps": (Role.LOAD, [ZERO + 1] * 2 + [ZERO + 3] * 2),
    "no load": (Role.LOAD, [ZERO] * 4),
    "a workshop's weekend": (Role.LOAD, [WORKSHOP] * 2 + [ZERO] * 2),
    "a workshop's standby": (Role.LOAD, [WORKSHOP + 0.2] * 3 + [ZERO + 0.2] * 2),
    "a house that has been off for four weeks": (Role.LOAD, [LIVELY] + [ZERO] * 28),
    "snow": (Role.PV, [SUN] + [ZERO] * 3),
    "an inverter's offset under snow": (Role.PV, [SUN + 0.01] + [ZERO + 0.01] * 3),
    "summer": (Role.HEAT, [LIVELY] + [ZERO] * 3),
    "a car that is away": (Role.PLUGGED, [np.tile([0.0, 1], 12)] + [ZERO] * 3),
    "a car that stands": (Role.DRIVING, [LIVELY] + [ZERO] * 3),
}


@pytest.mark.parametrize(("role", "days"), SOUND.values(), ids=SOUND)
def test_what_may_truly_stand_still_is_believed(role, days):
    hours = 24 * len(days)
    assert not np.isnan(believed(history_of(role, days), hours, hours)).any()


@pytest.mark.parametrize(
    ("zone", "days", "refused"),
    [
        pytest.param("Europe/Lisbon", [hourly(0.1, h22_24=0), hourly(h22_24=0.1)], 24, id="a CET day"),
        pytest.param("Europe/Helsinki", [PRICE, ZERO[:21]], 21, id="all there is of a UTC day"),
        pytest.param("UTC", [hourly(0.1, h14_24=0), hourly(h14_24=0.1)], 24, id="24 hours from any time"),
        pytest.param("UTC", [hourly(0.1, h8_19=0)] * 3, 0, id="sunny hours"),
        pytest.param("UTC", [hourly(h22=0.1)] * 3, 0, id="a price for one hour a day"),
    ],
)
def test_zeros_for_a_day_are_unpublished_wherever_it_starts(zone, days, refused):
    hours = sum(map(len, days))
    assert np.isnan(believed(history_of(Role.BUY, days, "ahead", zone), hours, 0)).sum() == refused


@pytest.mark.parametrize(
    ("role", "known", "days"),
    [
        (Role.LOAD, "after", [ZERO, ZERO, LIVELY, LIVELY, ZERO + 1, ZERO + 1, LIVELY]),
        (
            Role.BUY,
            "14:00",
            [PRICE, PRICE, hourly(0.1, h22_24=0), hourly(h22_24=0.1), PRICE, hourly(h0_9=0.1), ZERO],
        ),
    ],
)
def test_no_stall_shows_before_the_values_that_prove_it(role, known, days):
    values, whole = np.concatenate(days), history_of(role, days, known)
    for hour in range(1, len(values), 5):
        so_far = hour if known == "after" else 24 * ((hour + 10) // 24 + 1)
        live = history_of(role, [values[:so_far]], known)
        np.testing.assert_equal(believed(whole, 168, hour), believed(live, 168, hour))
