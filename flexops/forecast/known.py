"""When a reading becomes known, which source counts when several give it, and why none may be of use.

What is known is aligned to one value a period, with gaps and repeats left in plain sight.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import datetime, time, timedelta
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import polars as pl

from flexops.core.fields import Role, Series
from flexops.core.time import DAY, MIDNIGHT, Horizon, instant
from flexops.site.series import SeriesTraits
from flexops.sources.files.samples import UNEVEN, is_uneven
from flexops.sources.services.values import CET
from flexops.sources.source import Source, Timing

_POWERS = (Role.LOAD, Role.PV, Role.HEAT, Role.RATING)

_KEY = ["series", "period"]
_VALUE, _FROM, _TO = pl.col("value"), pl.col("from"), pl.col("to")

_START, _END = pl.col("start"), pl.col("end")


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
        return intervals.get_column("due", default=intervals["end"]).dt.epoch("s") + int(kind.total_seconds())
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


class Unusable(NamedTuple):
    since: datetime
    cause: str
    """With the mend."""
    is_read: bool
    """Whether there are values, which fail a check. If not, they may yet come."""


def why_unusable(readings: pl.DataFrame, trait: SeriesTraits, horizon: Horizon) -> Unusable:
    """For one series, which has no sound value in the horizon's first period."""
    # A meter that reads absurdly is not believed for a day after.
    near = readings.filter(
        pl.col("start") < horizon.end, pl.col("end") > horizon.start - DAY * bool(trait.metered)
    )
    gap = align(readings, replace(horizon, end=horizon.start + horizon.resolution)).row(0, named=True)
    if gap["value"] is not None and (cause := refused_values(near.drop_nulls("value"), trait)):
        return Unusable(horizon.start, cause, is_read=True)
    where = f"{gap['file']} line {gap['line']}: " if gap["line"] else f"{gap['file']}: " * bool(gap["file"])
    cause = gap["note"] or "it is not yet known"
    is_read = "; " in cause
    return Unusable(horizon.start, f"{where}{cause}{'' if is_read else '; add the values'}", is_read)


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
        rate, money = 1.0, ""
        if currency := trait.currency:
            if isinstance(given := currency.per_eur, Series) and trait.role is Role.EXCHANGE_RATE:
                return f"it reaches {currency.why_implausible(given.scale * largest + given.add)}"
            rate, money = (given, f" {currency.code}") if isinstance(given, float) else (1, " EUR")
        return (
            f"its values reach {largest * rate:g}{money}, outside the plausible {trait.low * rate:g} to "
            f"{trait.high * rate:g}; "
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


def align(readings: pl.DataFrame, horizon: Horizon) -> pl.DataFrame:
    """The `inputs` table: coarse readings are held, fine ones averaged, and a part-covered period is null."""
    length = horizon.step_minutes * 60
    pieces = _pieces(readings, horizon)
    blanks = (
        pieces.filter(_VALUE.is_null())
        .group_by(_KEY)
        .agg(
            blank_note=pl.col("fault").first().fill_null("the cell is empty"),
            blank_file=pl.col("file").first(),
            blank_line=pl.col("line").first(),
        )
    )
    periods = pl.DataFrame({"start": horizon.starts}).with_row_index("period").cast({"period": pl.Int64})
    whole = pl.col("seconds").fill_null(0) == length
    aligned = (
        readings.select("series")
        .unique()
        .join(periods, how="cross")
        .join(_averages(pieces.filter(_VALUE.is_not_null()), length), on=_KEY, how="left")
        .join(blanks, on=_KEY, how="left")
    )
    gaps = aligned.filter(~whole, pl.col("blank_note").is_null()).select("series", "start")
    if gaps.is_empty():
        aligned = aligned.with_columns(gap_file=pl.lit(None, pl.String), gap_note=pl.lit(None, pl.String))
    else:
        aligned = aligned.join(gap_notes(readings, gaps, horizon), on=["series", "start"], how="left")
    return aligned.select(
        "series",
        "start",
        value=pl.when(whole).then(_VALUE),
        repeats=pl.col("repeats").fill_null(0).cast(pl.Int64),
        spread=pl.col("spread").fill_null(0),
        note=pl.when(whole).then("note").otherwise(pl.coalesce("blank_note", "gap_note")),
        file=pl.when(whole).then("file").otherwise(pl.coalesce("blank_file", "file", "gap_file")),
        line=pl.when(whole).then("line").otherwise("blank_line"),
    ).sort("series", "start")


def _pieces(readings: pl.DataFrame, horizon: Horizon) -> pl.DataFrame:
    """Each reading cut at the periods' edges, `from` and `to` in seconds since the horizon's start."""
    length, period = horizon.step_minutes * 60, pl.col("period")
    return (
        readings.filter(pl.col("start") < horizon.end, pl.col("end") > horizon.start)
        .with_columns(
            (pl.col(edge) - horizon.start).dt.total_seconds().clip(0, length * len(horizon)).alias(name)
            for edge, name in (("start", "from"), ("end", "to"))
        )
        .with_columns(period=pl.int_ranges(_FROM // length, (_TO + length - 1) // length))
        .explode("period")
        .with_columns(_FROM.clip(lower_bound=period * length), _TO.clip(upper_bound=(period + 1) * length))
        .sort("series", "from", maintain_order=True)
    )


def _averages(pieces: pl.DataFrame, length: int) -> pl.DataFrame:
    """Each period's mean, in which time that is given twice counts once."""
    reached = _TO.cum_max().shift(fill_value=0).over("series")
    repeat = pl.col("repeat")
    earlier = [pl.col(name).shift() for name in ("file", "line", "value")]
    return (
        pieces.with_columns(repeat=reached > _FROM, seconds=(_TO - pl.max_horizontal(_FROM, reached)).clip(0))
        .with_columns(
            spread=pl.when(repeat).then(_VALUE.diff().abs()).otherwise(0),
            note=pl.when(repeat).then(pl.format("{} line {} gives {}, and this gives {}", *earlier, _VALUE)),
            part=_VALUE * (pl.col("seconds") / length),
        )
        # The reading that a check would blame comes last: a repeat, or else the largest.
        .sort("spread", repeat, _VALUE.abs(), maintain_order=True)
        .group_by(_KEY)
        .agg(
            pl.col("seconds").sum(),
            pl.col("spread", "note", "file", "line").last(),
            value=pl.col("part").sum(),
            repeats=repeat.sum(),
        )
    )


def gap_notes(readings: pl.DataFrame, gaps: pl.DataFrame, horizon: Horizon) -> pl.DataFrame:
    """For each period of `gaps`, which no row covers: a `gap_note`, and the `gap_file` that lacks it."""
    readings = readings.filter(pl.col("series").is_in(gaps["series"].unique().to_list()))
    extents = readings.group_by("series").agg(first=_START.min(), last=_END.max(), uneven=is_uneven())
    # Only a market's own replies have no lines.
    rows = readings.with_columns(is_reply=pl.col("line").is_null())
    before = rows.select("series", ended="end", file_before="file", reply_before="is_reply").sort("ended")
    after = rows.select("series", resumed="start", file_after="file", reply_after="is_reply").sort("resumed")
    nearest: dict[str, Any] = {"left_on": "start", "by": "series", "check_sortedness": False}
    around = (
        gaps.sort("start")
        .join_asof(before, right_on="ended", **nearest)
        .join_asof(after, right_on="resumed", strategy="forward", **nearest)
        .join(extents, on="series")
    )
    ended, resumed = pl.col("ended"), pl.col("resumed")

    def local(at: pl.Expr) -> pl.Expr:
        return at.dt.convert_time_zone(horizon.zone.key).dt.strftime("%Y-%m-%d %H:%M")

    def splits_the_day(at: pl.Expr) -> pl.Expr:
        is_midnight = at.dt.convert_time_zone(CET.key).dt.time() == MIDNIGHT
        return is_midnight & at.is_between(horizon.start, horizon.end, "none")

    def market_day(at: pl.Expr) -> pl.Expr:
        return at.dt.convert_time_zone(CET.key).dt.date()

    in_next = pl.col("reply_before") & splits_the_day(ended) & ((horizon.end - ended).dt.total_hours() <= 2)
    in_last = (
        pl.col("reply_after") & splits_the_day(resumed) & ((resumed - horizon.start).dt.total_hours() <= 2)
    )
    cet = "the market's day runs from midnight CET, so this day's "
    extent = local(pl.col("first")), local(pl.col("last"))
    note = (
        pl.when("uneven")
        .then(pl.lit(UNEVEN))
        .when(in_next)
        .then(pl.format(cet + "last hour is in the next day's file; add that of {}", market_day(ended)))
        .when(in_last)
        .then(
            pl.format(cet + "first hour is in the file of the day before; add that of {}", market_day(_START))
        )
        .otherwise(pl.format("a row is missing (rows run from {} to {})", *extent))
    )
    is_nearer = ((resumed - _START) < (_START - ended)).fill_null(ended.is_null())
    file = pl.when(is_nearer).then("file_after").otherwise("file_before")
    return around.select("series", "start", gap_file=file, gap_note=note)
