"""A log that is written on change, as rows: each value holds until the next (a zero-order hold)."""

import polars as pl

UNEVEN = (
    "its rows come at uneven times and leave gaps; if each value holds until the next, "
    "set on_change: true on its source"
)
_START, _END = pl.col("start"), pl.col("end")


def is_uneven() -> pl.Expr:
    """Of one series' rows: many are followed by a gap, and the gaps are of many lengths."""
    gaps = (_START.sort().shift(-1) - _END.sort()).dt.total_seconds()
    gaps = gaps.filter(gaps > 0)
    return (gaps.len() > pl.len() / 5) & (gaps.n_unique() > 3)


def held(samples: pl.DataFrame) -> pl.DataFrame:
    """`samples` are readings at their `start`, by series and time.

    A row is cut wherever any series shows that the log was still being written. So a value that stays the
    same becomes known as time passes, but never sooner than a log that ended there would show it.
    """
    stamps = samples["start"]
    # A stamp on the hour is that of an hourly mean, which is all that Home Assistant keeps of older days.
    hours = stamps.filter(stamps == stamps.dt.truncate("1h")).dt.offset_by("1h")
    cuts = pl.concat([stamps.dt.truncate("15m").dt.offset_by("15m"), hours]).unique().to_frame("start")
    samples = samples.with_columns(sample=pl.int_range(pl.len()))
    cuts = samples.select("series").unique().join(cuts, how="cross")
    return (
        pl.concat([samples.select("series", "start", "sample"), cuts], how="diagonal")
        .unique(["series", "start"], keep="first", maintain_order=True)
        .sort("series", "start")
        .with_columns(pl.col("sample").forward_fill().over("series"), end=_START.shift(-1).over("series"))
        .drop_nulls("end")
        .join(samples.drop("series", "start", "end"), on="sample", maintain_order="left")
        .select(samples.drop("sample").columns)
    )
