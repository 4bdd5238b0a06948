"""Finding a counter's running total that the site takes for a power."""

from collections.abc import Mapping, Sequence
from zoneinfo import ZoneInfo

import polars as pl

from flexops.core.fields import Role
from flexops.site.series import SeriesTraits
from flexops.sources.source import Source

RUNNING_TOTAL = (
    "it only rises, or starts again from nothing, as a running total does; "
    "set counter: true on its source, or have a URL give power"
)
_COUNTED = (Role.LOAD, Role.PV, Role.HEAT, Role.DRIVING)
_OWN = ["source", "series"]


def without_totals(
    readings: pl.DataFrame, traits: Mapping[str, SeriesTraits], sources: Sequence[Source], zone: ZoneInfo
) -> pl.DataFrame:
    """A stretch of them has no values, and says why. The parts of a sum are judged one by one."""
    counted = {
        part: own
        for name, own in traits.items()
        if own.role in _COUNTED
        for part in dict(own.terms) or [name]
    }
    value, before = pl.col("value"), pl.col("value").shift().over(_OWN)
    # Heat demand may rise all through a cold night.
    is_heat = pl.col("series").is_in([name for name, own in counted.items() if own.role is Role.HEAT])
    # And a forecast may be a plain ramp.
    is_read = pl.col("source").is_in([i for i, source in enumerate(sources) if source.known == "after"])
    is_read |= pl.col("series").is_in([name for name, own in counted.items() if own.is_meter])
    least_rises = pl.when(is_read & ~is_heat).then(14).otherwise(24)
    hours, rises = pl.col("hours"), pl.col("rises")
    totals = (
        readings.lazy()
        .filter(pl.col("series").is_in(list(counted)), value.is_not_null())
        .group_by(*_OWN, hour=pl.col("start").dt.truncate("1h"))
        .agg(value.mean().abs(), pl.min("start"), pl.max("end"))
        .sort(*_OWN, "hour")
        .with_columns(rise=value > before + 1e-9, fall=value < before - 1e-9, is_reset=value <= before / 4)
        # Power goes down as often as up, and each such fall ends a stretch.
        .group_by(*_OWN, stretch=(pl.col("fall") & ~pl.col("is_reset")).fill_null(False).cum_sum())
        .agg(
            first=pl.min("start"),
            last=pl.max("end"),
            hours=pl.len(),
            rises=pl.sum("rise"),
            falls=pl.sum("fall"),
            has_grown=value.max() > 4 * value.min(),
        )
        .filter(
            rises >= hours / 4,
            pl.col("falls") <= hours / 24 + 2,
            (hours >= 48) | ((rises >= least_rises) & (rises >= 0.9 * hours - 1) & pl.col("has_grown")),
        )
        .collect()
    )
    day = pl.col("start").dt.convert_time_zone(zone.key).dt.date().cast(pl.Int64)
    for source, series, first, last in totals.select(*_OWN, "first", "last").rows():
        is_total = (pl.col("source") == source) & (pl.col("series") == series)
        is_total &= pl.col("start").is_between(first, last, "left")
        for accepted in counted[series].accepted:
            is_total &= ~day.is_between(accepted.start, accepted.stop, "left")
        readings = readings.with_columns(
            value=pl.when(~is_total).then(value),
            fault=pl.when(is_total).then(pl.lit(RUNNING_TOTAL)).otherwise("fault"),
        )
    return readings
