"""Nothing that a feed gives depends on a value before that value is known."""

from datetime import UTC, datetime, time, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
import pytest
import yaml

from flexops.core.fields import Series
from flexops.core.time import DAY, HOUR, Horizon
from flexops.pipeline.feed import Feed
from flexops.site.file import load_site
from tests.sites import car, fields, home, pv

ZONE = ZoneInfo("Europe/Copenhagen")
QUARTER = timedelta(minutes=15)
# The clocks go back on 26 October.
STARTS = Horizon(datetime(2025, 10, 1, tzinfo=UTC), datetime(2025, 11, 1, tzinfo=UTC), 15, ZONE).starts
SOURCES = {
    "after": ["load", "pv", "plugged", "driving", "up", "way"],
    "13:00": ["spot"],
    "09:10": ["capacity"],
}
SITE = fields(
    home(pv("pv"), car(plugged="plugged", driving_kw="driving"), load_kw="load"),
    timezone=ZONE.key,
    step_minutes=15,
    tariff={"buy": "spot"},
    reserve={
        "capacity_price": "capacity",
        "reference_price": "spot",
        "up_price": "up",
        "down_price": "up",
        "direction": "way",
        "shortfall_price": 0.1,
    },
    sources=[{"path": f"{i}.parquet", "known": known} for i, known in enumerate(SOURCES)],
)
NAMES = [name for names in SOURCES.values() for name in names]
CHANGES = {
    "other values": lambda value: 1 - value,
    "absurd values": lambda value: 1e6 * (1 + value),
    "zeros": lambda value: 0 * value,
    "blanks": lambda _: None,
}


def known_at(known, start):
    if known == "after":
        return start + QUARTER
    return datetime.combine(start.astimezone(ZONE).date() - DAY, time.fromisoformat(known), ZONE)


def site_with(folder, change, after):
    """Every value that becomes known after an instant is changed. With no change, its row is left out."""
    folder.mkdir()
    rng = np.random.default_rng(1)
    for i, (known, names) in enumerate(SOURCES.items()):
        values = {name: rng.uniform(0.1, 0.4, len(STARTS)) for name in names}
        frame = pl.DataFrame({"time": STARTS} | values)
        frame = frame.with_columns(pl.col("^pv$") * pl.col("time").dt.hour().is_between(5, 17))
        later = pl.Series([known_at(known, start) > after for start in STARTS])
        if change:
            frame = frame.with_columns(
                pl.when(later).then(change(pl.col(name))).otherwise(name).alias(name) for name in names
            )
        (frame if change else frame.filter(~later)).write_parquet(folder / f"{i}.parquet")
    (folder / "site.yaml").write_text(yaml.safe_dump(SITE))
    return load_site(folder)


def feed_at(site, at):
    return Feed.of(site, at.astimezone(ZONE).date(), at, site.folder)


def issued(feed):
    start = feed.at.replace(minute=0)
    horizon = Horizon(start, start + 40 * HOUR, 15, ZONE)
    forecast = feed.forecast(horizon)
    return {
        "forecast": dict(forecast.inputs.series),
        "unknown": dict(forecast.unknown),
        "past": {name: feed.past(horizon.end, 14, Series(series=name)) for name in NAMES},
        "errors": {name: feed.past_errors(horizon, {name: 1}) for name in ("load", "pv", "spot", "plugged")},
    }


@pytest.mark.slow
@pytest.mark.parametrize("clock", ["2025-10-21 12:59", "2025-10-26 09:09", "2025-10-27 23:50"])
def test_what_is_not_yet_known_changes_nothing_even_after_later_runs_have_seen_it(tmp_path, clock):
    at = datetime.fromisoformat(clock).replace(tzinfo=ZONE).astimezone(UTC)
    live = issued(feed_at(site_with(tmp_path / "live", None, at), at))
    for name, change in CHANGES.items():
        site = site_with(tmp_path / name, change, at)
        for other in (feed_at(site, at).in_hindsight(), feed_at(site, at + DAY)):
            issued(other)
        np.testing.assert_equal(issued(feed_at(site, at)), live, err_msg=name)


def test_a_value_counts_from_the_minute_in_which_it_is_known(tmp_path):
    at = datetime(2025, 10, 21, 13, tzinfo=ZONE).astimezone(UTC)
    same, changed = (
        issued(feed_at(site_with(tmp_path / name, CHANGES["other values"], after), at))
        for name, after in (("same", at), ("changed", at - timedelta(minutes=1)))
    )

    def differing(part):
        return {n for n in NAMES if not np.array_equal(same[part][n], changed[part][n], equal_nan=True)}

    assert differing("past") == set(NAMES) - {"capacity"}
    assert differing("forecast") >= {"load", "pv", "plugged", "spot"}
