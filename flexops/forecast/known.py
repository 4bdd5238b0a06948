"""When a reading becomes known, which source counts when several give it, and why none may be of use."""

import math
from collections.abc import Iterator, Sequence
from datetime import datetime, time, timedelta
from zoneinfo import ZoneInfo

import polars as pl

from flexops.core.fields import Role
from flexops.core.time import DAY, Horizon, instant
from flexops.forecast.align import align
from flexops.site.series import SeriesTraits
from flexops.sources.files.samples import UNEVEN, is_uneven
from flexops.sources.source import Source, Timing

_POWERS = (Role.LOAD, Role.PV, Role.HEAT, Role.RATING)
_VALUE = pl.col("value")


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
    firsts = {i: source.timing for i, source in enumerate(sources) if not source.fallback}
    groups = [(kind, False, [i for i, timing in firsts.items() if timing == kind]) for kind in order]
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


def why_unknown(
    readings: pl.DataFrame,
    sources: Sequence[Source],
    trait: SeriesTraits,
    as_of: datetime | None,
    since: datetime,
    zone: ZoneInfo,
) -> str | None:
    """Why a series cannot be forecast, with the mend after a semicolon. None if its rows show no cause.

    `readings` are its first, its last, and all from `since`.
    """

    def local(at: object) -> str:
        assert isinstance(at, datetime)
        return f"{at.astimezone(zone):%Y-%m-%d %H:%M}"

    layers = [
        own.with_columns(known_at=known_at(kind, own, zone))
        for kind, _, own in by_priority(readings, sources)
    ]
    if not layers:
        return None
    rows = pl.concat(layers).sort("start")
    known = rows.filter(pl.col("known_at") <= cutoff(as_of))
    recent = known.filter(pl.col("end") > since)
    if known.is_empty() and as_of and rows["value"].count():
        return (
            f"its rows start at {local(rows['start'][0])}, so none is known at {local(as_of)} to forecast "
            "from; add earlier rows, or start on a later day"
        )
    if recent["value"].count():
        return refused_values(recent.drop_nulls("value"), trait)
    if len(faults := (recent if recent.height else rows).filter(_VALUE.is_null()).drop_nulls("fault")):
        fault = faults["fault"][-1]
        return str(fault if ";" in fault else f"no recent row has a number: {fault}; check the source")
    if recent.height:
        return f"its cells are empty since {local(recent['start'][0])} or before; check the sensor"
    if known.is_empty():
        return None
    age = (as_of or since) - known["end"][-1]
    return (
        f"its rows end at {local(known['end'][-1])}, {age // timedelta(days=1)} days before it is needed, "
        "which is too old to forecast from (repair.max_age_days); add newer rows"
    )


def refused_values(rows: pl.DataFrame, trait: SeriesTraits) -> str | None:
    absurd = rows.filter(~_VALUE.is_between(trait.low, trait.high))["value"]
    if len(absurd):
        largest = absurd[absurd.abs().arg_max() or 0]
        if (metered := trait.metered) and trait.role in _POWERS:
            kw = metered.scale * largest + metered.add
            if abs(kw) > metered.size:
                return (
                    f"its values reach {kw:g} kW, which is {abs(kw) / metered.size:.0f} times the "
                    f"contracted_kw of {metered.size:g}; if they are in W, set unit: W on its source"
                )
        return (
            f"its values reach {largest:g}, outside the plausible {trait.low:g} to {trait.high:g}; "
            "set the unit on its source, or the series' scale"
        )
    if trait.zero_is_unpublished and (rows["value"] == 0).all():
        return "every recent price is zero, which is taken as not yet published; fetch the prices again"
    if rows.select(is_uneven()).item():
        return UNEVEN
    if (rows.group_by("start").agg(_VALUE.n_unique())["value"] > 1).any():
        return (
            "its times are given twice, with values that differ; remove one, or set the source's duplicates"
        )
    return None
