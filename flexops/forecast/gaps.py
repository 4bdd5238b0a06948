"""What to say of a period that no row covers, and which file should have had it."""

import polars as pl

from flexops.core.time import MIDNIGHT, Horizon
from flexops.sources.files.on_change import UNEVEN, is_uneven
from flexops.sources.services.values import CET

_START, _END = pl.col("start"), pl.col("end")


def gap_notes(readings: pl.DataFrame, gaps: pl.DataFrame, horizon: Horizon) -> pl.DataFrame:
    """`gap_file` and `gap_note` for each `series` and `start` of `gaps`."""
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
