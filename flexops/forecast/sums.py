"""A sum of series as the readings of one series, so that it is checked and forecast as a whole."""

from collections.abc import Iterator, Mapping, Sequence

import polars as pl

from flexops.core.errors import InputError
from flexops.forecast.known import by_priority
from flexops.site.series import SeriesTraits
from flexops.sources.source import Source

_VALUE, _SERIES = pl.col("value"), pl.col("series")


def with_sums(
    readings: pl.DataFrame, sums: Mapping[str, SeriesTraits], sources: Sequence[Source]
) -> pl.DataFrame:
    """A sum's rows have the `source` and the `due` end of the part that is known last."""
    if not sums:
        return readings
    readings = readings.with_columns(due=readings.get_column("due", default=readings["end"]))
    by_series, frames = readings.partition_by("series", as_dict=True), [readings]
    for name, traits in sums.items():
        parts = pl.concat(by_series[part,] for part, _ in traits.terms)
        if not (layers := list(_known_together(parts, len(traits.terms), sources))):
            raise InputError(f"No source gives all the parts of {name} in time. Leave out fallback on one.")
        frames += [_added(rows, traits).with_columns(series=pl.lit(name)) for rows in layers]
    return pl.concat(frames, how="diagonal")


def _known_together(parts: pl.DataFrame, count: int, sources: Sequence[Source]) -> Iterator[pl.DataFrame]:
    """Each layer's rows, with the parts that it lacks from layers that are known no later."""
    layers = list(by_priority(parts, sources))
    for i, (timing, _, own) in enumerate(layers):
        for other_timing, is_fallback, other in layers[i + 1 :]:
            if other_timing == timing or not is_fallback:
                own = pl.concat([own, other.join(own, "series", "anti")])
        if own["series"].n_unique() == count:
            yield own.with_columns(source=pl.first("source"))


def _added(rows: pl.DataFrame, traits: SeriesTraits) -> pl.DataFrame:
    """Cut at every edge of any part. A piece has a value only where each part has one."""
    edges = pl.concat([rows["start"], rows["end"]]).unique().sort()
    is_wrong = pl.col("kw") < 0
    negative = pl.format("the register {} is negative; give it scale: -1", _SERIES)
    pieces = (
        rows.with_columns(
            piece=pl.int_ranges(*(edges.search_sorted(rows[edge]) for edge in ("start", "end"))),
            value=_VALUE * _SERIES.replace_strict(dict(traits.terms), return_dtype=pl.Float64),
        )
        .with_columns(
            kw=_VALUE * _SERIES.replace_strict(dict(traits.signs), default=0, return_dtype=pl.Float64)
        )
        .with_columns(
            pl.when(~is_wrong).then(_VALUE), fault=pl.when(is_wrong).then(negative).otherwise("fault")
        )
        .explode("piece")
        .drop_nulls("piece")
        .sort(_VALUE.is_null(), maintain_order=True)
        .group_by("piece", "series", maintain_order=True)
        .agg(
            pl.col("value", "fault", "file", "line", "source", "due").first(),
            values=_VALUE.drop_nulls().n_unique(),
        )
    )
    is_one = pl.col("values") == 1
    whole = is_one.sum() == len(traits.terms)
    twice = pl.when(pl.col("values") > 1).then(
        pl.format("{} is given twice, with values that differ", _SERIES)
    )
    lacking = pl.format("only {} has a value", _SERIES.filter(is_one).str.join(" and "))
    added = pieces.group_by("piece").agg(
        pl.col("file", "line").sort_by(is_one, maintain_order=True).first(),
        pl.first("source"),
        value=pl.when(whole).then(_VALUE.sum().round(9)),
        fault=pl.coalesce(
            pl.coalesce(twice, "fault").drop_nulls().first(), pl.when(~whole & is_one.any()).then(lacking)
        ),
        due=pl.max("due"),
    )
    added = added.sort("piece")
    return added.with_columns(start=edges.gather(added["piece"]), end=edges.gather(added["piece"] + 1)).drop(
        "piece"
    )
