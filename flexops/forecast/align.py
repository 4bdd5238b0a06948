"""Readings of any length as one value a period, with gaps and repeats left in plain sight."""

import polars as pl

from flexops.core.time import MIDNIGHT, Horizon
from flexops.sources.files.samples import UNEVEN, is_uneven
from flexops.sources.services.values import CET

_KEY = ["series", "period"]
_VALUE, _FROM, _TO = pl.col("value"), pl.col("from"), pl.col("to")

_START, _END = pl.col("start"), pl.col("end")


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
    around = (
        gaps.sort("start")
        .join_asof(before, left_on="start", right_on="ended", by="series", check_sortedness=False)
        .join_asof(
            after,
            left_on="start",
            right_on="resumed",
            by="series",
            strategy="forward",
            check_sortedness=False,
        )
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
