from dataclasses import replace
from datetime import UTC, date, datetime, timedelta

import numpy as np
import polars as pl
import pytest
import yaml

from flexops.core.errors import InputError
from flexops.core.fields import Bands, Series
from flexops.core.time import DAY, HOUR, Horizon
from flexops.pipeline.day_ahead.inputs import ingest, validate
from tests.runs import moved, runs
from tests.sites import car, fields, home, hourly, pv

FIRST = datetime(2024, 3, 1, tzinfo=UTC)
NOON = FIRST + 20 * DAY + 12 * HOUR
NOW = 20 * 24 + 12
"""Noon of 21 March, in hours since the first row."""
HOURS = 35 * 24
ONES = np.ones(HOURS)
LOAD = fields(home(load_kw="load"))
MARKET = fields(
    home(pv("pv"), load_kw="load", meter="meter"),
    tariff={"buy": "spot"},
    reserve={
        "capacity_price": 0.01,
        "reference_price": "spot",
        "up_price": "up",
        "down_price": "up",
        "direction": "way",
        "shortfall_price": 0.1,
    },
)


def daily(values):
    return np.tile(values, HOURS // 24)


@pytest.fixture
def make(tmp_path):
    """A run on hourly series from 1 March, given as {known: {name: values}}."""

    def make(site, sources, at=NOON):
        for i, series in enumerate(sources.values()):
            frame = pl.DataFrame(series).fill_nan(None)
            stamps = [(FIRST + hour * HOUR).isoformat() for hour in range(frame.height)]
            frame.with_columns(time=pl.Series(stamps)).write_csv(tmp_path / f"{i}.csv")
        listed = [{"path": f"{i}.csv", "known": known} for i, known in enumerate(sources)]
        (tmp_path / "site.yaml").write_text(yaml.safe_dump(site | {"sources": listed}))
        return runs(tmp_path, tmp_path / "out").hourly(at)

    return make


def ahead(run, hours=24, step=60, back=0):
    start = run.at - back * HOUR
    return Horizon(start, start + hours * HOUR, step, run.site.zone)


def market(seed):
    rng = np.random.default_rng(seed)
    after = {name: rng.uniform(0.1, 1, HOURS) for name in ("load", "up", "way", "meter")}
    after["way"] = after["way"].round()
    return {
        "after": after | {"pv": daily(hourly(h8_17=1)) * rng.uniform(0, 5, HOURS)},
        "14:00": {"spot": rng.uniform(0.1, 0.2, HOURS)},
    }


def day_ahead(run):
    return runs(run.site.file, run.store.root).day_ahead(date(2024, 3, 22))


@pytest.mark.parametrize(("changed_from", "same"), [(20 * 24 + 9, True), (20 * 24 + 8, False)])
def test_a_value_changes_what_is_seen_only_once_it_is_known(make, changed_from, same):
    def seen(sources):
        run = day_ahead(make(MARKET, sources))
        ingest(run)
        horizon = ahead(run, 48, 15, back=3)
        errors = run.feed.past_errors(horizon, {"load": 1, "pv": -1, "spot": 1})
        expected = [values.tobytes() for values in run.feed.forecast(horizon).inputs.series.values()]
        return run.store.read("inputs", *run.place).rows(), expected, errors.tobytes()

    changed, other = market(1), market(2)
    for known, first in (("after", changed_from), ("14:00", 21 * 24)):
        for name, values in changed[known].items():
            values[first:] = other[known][name][first:]
    assert [a == b for a, b in zip(seen(market(1)), seen(changed), strict=True)] == [same] * 3


def test_a_day_that_is_all_forecast_passes_validation(make):
    run = day_ahead(make(MARKET, market(1)))
    ingest(run)
    inputs = run.store.read("inputs", *run.place)
    assert set(inputs["origin"]) == {"forecast"}
    assert set(inputs.filter(series="way")["value"]) == {0}
    assert validate(run).warnings == []


def test_a_long_gap_in_what_was_due_is_not_forecast_for_the_day_ahead(make):
    load = 2 * ONES
    load[21 * 24 + 5 : 21 * 24 + 7] = np.nan
    run = day_ahead(make(LOAD, {"ahead": {"load": load}, "after": {"load": ONES}}))
    ingest(run)
    inputs = run.store.read("inputs", *run.place)
    assert inputs["value"].to_list() == [2] * 5 + [None] * 2 + [2] * 17
    assert set(inputs.select("origin", "repeats").rows()) == {("given", 0)}


@pytest.mark.parametrize(("hours_on", "expected"), [(1.75, [1, 2, 3]), (2, [1, 2, 2])])
def test_a_measurement_beats_a_published_value_which_beats_a_forecast(make, hours_on, expected):
    run = make(LOAD, {"ahead": {"load": 3 * ONES}, "after": {"load": ONES}, "14:00": {"load": 2 * ONES}})
    seen = moved(run, run.day, NOON + hours_on * HOUR).feed.forecast(ahead(run))
    assert list(seen.inputs.series["load"][[0, 11, 12]]) == expected
    assert not seen.unknown["load"].any()


def test_a_meter_is_known_when_its_own_interval_ends(make):
    site = fields(home(meter="meter", contracted_kw=500))
    run = make(site, {"after": {"meter": np.arange(HOURS) % 7 + 10.0}}, NOON + timedelta(minutes=30))
    values = run.feed.metered(ahead(run, 1, 15, back=1)).inputs.series["meter"]
    np.testing.assert_array_equal(values, [(NOW - 1) % 7 + 10, (NOW - 1) % 7 + 10, np.nan, np.nan])
    run = make(site, {"after": {"other": ONES}})
    with pytest.raises(InputError, match="home/meter names the series meter"):
        run.feed.metered(ahead(run))


def test_one_day_of_values_is_repeated(make):
    run = make(LOAD, {"ahead": {"load": np.arange(24.0)}}, FIRST + 18 * HOUR)
    seen = run.feed.forecast(ahead(run, 168, 30))
    assert seen.inputs.series["load"] == pytest.approx((np.arange(336) // 2 + 18) % 24)
    assert list(seen.unknown["load"]) == [False] * 12 + [True] * 324


def test_a_deviation_fades_and_a_bright_day_leaves_the_night_dark(make):
    load, sun = ONES.copy(), daily(hourly(-0.003, h8_17=2))
    load[NOW - 1], sun[NOW - 1] = 3, 4
    run = make(fields(home(pv("pv"), load_kw="load")), {"after": {"load": load, "pv": sun}})
    series = run.feed.forecast(ahead(run, 20)).inputs.series
    assert 2 < series["load"][0] < 3 and series["load"][-1] < 1.5 and (np.diff(series["load"]) < 0).all()
    assert series["pv"][0] > 3 and not series["pv"][5:].any()


def test_a_car_keeps_its_weekday_and_clock_time_when_the_clocks_change(make):
    plugged = ONES.copy()
    plugged[3 * 24 + 8 :: 7 * 24] = 0  # Mondays at 08:00, in winter time.
    site = fields(home(car(plugged="plugged")), timezone="Europe/Lisbon")
    run = make(site, {"after": {"plugged": plugged}}, FIRST + 29 * DAY)
    horizon = ahead(run, 96)
    away = np.flatnonzero(run.feed.forecast(horizon).inputs.series["plugged"] < 1)
    assert [horizon.label(period) for period in away] == ["2024-04-01 08:00+01:00"]


@pytest.mark.parametrize("hours_ago", [1, 70])
def test_an_absurd_value_spoils_neither_forecast_nor_errors(make, hours_ago):
    load = ONES.copy()
    load[NOW - hours_ago] = 2000
    run = make(LOAD, {"after": {"load": load}})
    assert run.feed.forecast(ahead(run)).inputs.series["load"] == pytest.approx(1)
    assert np.nanmax(np.abs(run.feed.past_errors(ahead(run), {"load": 1}))) == pytest.approx(0)


def test_a_day_of_zero_prices_is_not_yet_published(make):
    spot = np.where(np.arange(HOURS) < 21 * 24, 0.1, 0)
    run = make(fields(home(), tariff={"buy": "spot"}), {"ahead": {"spot": spot}})
    assert run.feed.forecast(ahead(run)).inputs.series["spot"] == pytest.approx(0.1)


def test_old_values_serve_when_there_are_no_recent_ones_and_none_is_an_error(make):
    run = make(LOAD, {"after": {"load": ONES[:48]}})
    assert run.feed.forecast(ahead(run)).inputs.series["load"] == pytest.approx(1)
    run = make(LOAD, {"after": {"load": ONES}}, FIRST)
    assert run.feed.past_errors(ahead(run), {"load": 1}).shape == (0, 24)
    with pytest.raises(InputError, match=r"home/load_kw \(series load\) cannot be forecast"):
        run.feed.forecast(ahead(run))


def test_a_given_forecast_errs_by_its_difference_from_the_measurement(make):
    run = make(LOAD, {"ahead": {"load": 3 * ONES}, "after": {"load": ONES}})
    errors = run.feed.past_errors(ahead(run, 27, back=1), {"load": 2})
    np.testing.assert_array_equal(errors[0], [0] + [-4] * 24 + [np.nan] * 2)


def test_past_errors_are_those_of_the_outlooks_of_earlier_days(make):
    sources = market(1)
    run, weights = make(MARKET, sources), {"load": 1, "pv": -2, "spot": 10}
    errors = run.feed.past_errors(ahead(run), weights)
    then = moved(run, run.day, NOON - 3 * DAY)
    expected, actual = then.feed.forecast(ahead(then)).inputs.series, sources["after"] | sources["14:00"]
    misses = [
        weight * (actual[name][NOW - 72 : NOW - 48] - expected[name]) for name, weight in weights.items()
    ]
    assert errors[2] == pytest.approx(sum(misses))


def test_hindsight_knows_everything(make):
    sources = market(1)
    run = make(MARKET, sources)
    run = replace(run, feed=run.feed.in_hindsight())
    assert run.feed.forecast(ahead(run)).inputs.series["load"] == pytest.approx(
        sources["after"]["load"][NOW : NOW + 24]
    )
    np.testing.assert_array_equal(run.feed.past_errors(ahead(run), {"load": 1}), np.zeros((28, 24)))


def test_the_past_is_what_was_known_of_a_series_and_all_of_a_number_or_bands(make):
    run = make(LOAD, {"after": {"load": np.arange(HOURS) % 17 / 100 + 1}})
    past = run.feed.past(NOON + HOUR, 42, Series(series="load", scale=100, add=1))
    on_record = np.repeat(np.arange(NOW) % 17 + 101.0, 4)
    np.testing.assert_allclose(past, [np.nan] * (42 * 96 - 4 * NOW - 4) + [*on_record] + [np.nan] * 4)
    assert list(run.feed.past(NOON, 1, 0.3)) == [0.3] * 96
    bands = Bands(bands=[{"start": "11:00", "end": "12:30", "days": "wednesday", "value": 2}], otherwise=1)
    # From noon on Tuesday to noon on Thursday.
    assert list(run.feed.past(NOON, 2, bands)) == [1] * 92 + [2] * 6 + [1] * 94
