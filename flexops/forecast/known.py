"""When a reading becomes known, and which source counts when several give it."""

import math
from collections.abc import Iterator, Sequence
from datetime import datetime, time, timedelta
from zoneinfo import ZoneInfo

import polars as pl

from flexops.core.time import DAY, Horizon, instant
from flexops.forecast.align import align
from flexops.sources.source import Source, Timing


def by_priority(
    readings: pl.DataFrame, sources: Sequence[Source]
) -> Iterator[tuple[Timing, bool, pl.DataFrame]]:
    """Readings in the order in which they count: their timing, whether they are a fallback's, and the rows.

    What is learned later is trusted more, and comes first. The fallbacks follow, each alone, as listed.
    """
    clocks = sorted({source.known for source in sources if isinstance(source.known, time)}, reverse=True)
    delays = sorted(
        {source.timing for source in sources if isinstance(source.timing, timedelta)}, reverse=True
    )
    order: list[Timing] = [*delays, *clocks, "ahead"]
    groups = [
        (
            kind,
            False,
            [i for i, source in enumerate(sources) if source.timing == kind and not source.fallback],
        )
        for kind in order
    ]
    groups += [(source.timing, True, [i]) for i, source in enumerate(sources) if source.fallback]
    for kind, is_fallback, indices in groups:
        if not (own := readings.filter(pl.col("source").is_in(indices))).is_empty():
            yield kind, is_fallback, own


def known_at(kind: Timing, intervals: pl.DataFrame, zone: ZoneInfo) -> pl.Series:
    """When the value from each `start` to its `end` is known, in seconds since 1970."""
    if isinstance(kind, time):
        days = intervals["start"].dt.convert_time_zone(zone.key).dt.date()
        published = {day: int(instant(day - DAY, kind, zone).timestamp()) for day in days.unique()}
        return days.replace_strict(published, return_dtype=pl.Int64)
    if isinstance(kind, timedelta):
        return intervals["end"].dt.epoch("s") + int(kind.total_seconds())
    return pl.repeat(-(2**62), intervals.height, dtype=pl.Int64, eager=True)


def cutoff(as_of: datetime | None) -> float:
    """The latest `known_at` that may be read. With no time given, all that is on record may."""
    return math.inf if as_of is None else as_of.timestamp()


def align_known(
    readings: pl.DataFrame, kind: Timing, horizon: Horizon, as_of: datetime | None
) -> pl.DataFrame:
    """The `inputs` table, with no value yet where the origin is `forecast`. A gap that was due stays."""
    now = cutoff(as_of)
    hidden = known_at(kind, readings, horizon.zone) > now
    seen = readings.with_columns(
        value=pl.when(~hidden).then("value"),
        fault=pl.when(hidden).then(pl.lit("it is not yet known")).otherwise("fault"),
    )
    aligned = align(seen, horizon)
    due = known_at(kind, aligned.select("start", end=pl.col.start + horizon.resolution), horizon.zone) <= now
    return aligned.with_columns(
        pl.when(due).then(pl.col("value", "note", "line")),
        origin=pl.when(due).then(pl.lit("given")).otherwise(pl.lit("forecast")),
    )
