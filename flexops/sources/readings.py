"""All that a site's sources hold of the series that it names, before any horizon is chosen."""

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from zoneinfo import ZoneInfo

import polars as pl

from flexops.core.errors import InputError
from flexops.core.fields import suggestion
from flexops.core.numbers import DECIMALS
from flexops.sources.columns import COLUMNS
from flexops.sources.device_readings import OwnReadings
from flexops.sources.file import FileSource
from flexops.sources.services.web_source import WebSource
from flexops.sources.source import LocalSource, Source, Span

_SHOWN = 10


def read_sources(
    sources: Sequence[Source],
    folder: Path,
    zone: ZoneInfo,
    needed: Collection[str],
    span: Span,
    named_by: Callable[[str], str],
    read_web_source: Callable[[WebSource], pl.DataFrame],
    may_lack: Collection[str] = (),
    cache: Path | None = None,
) -> pl.DataFrame:
    """Readings under the site's own names, each with the index of its `source` in the site.

    `named_by` says which field names a series, for the error about one that no source has.
    `read_web_source` is the run's own, since web sources are read from its archive.
    """

    def read(source: Source) -> pl.DataFrame:
        if isinstance(source, WebSource):
            return read_web_source(source)
        if isinstance(source, FileSource):
            return source.read(folder, zone, span, cache)
        assert isinstance(source, LocalSource)
        return source.read(folder, zone, span)

    frames = [read(source) for source in sources] or [pl.DataFrame(schema=COLUMNS)]
    readings = pl.concat(
        (frame.with_columns(source=pl.lit(i)) for i, frame in enumerate(frames)), how="diagonal"
    )
    offered = readings["series"].unique(maintain_order=True).to_list()
    names = names_in(offered, list(needed))

    found = set(names.values())
    if absent := [name for name in needed if name not in found and name not in may_lack]:
        spare = [name for name in offered if name not in names] or offered

        def explain(name: str) -> str:
            mend = suggestion(name, spare) if spare else "Add a file that has it under sources."
            return f"{named_by(name)} names the series {name}, which no source has. {mend}"

        rest = [f"… and {len(absent) - _SHOWN} more."] if len(absent) > _SHOWN else []
        raise InputError("\n".join([*map(explain, absent[:_SHOWN]), *rest]))
    return readings.filter(pl.col("series").is_in(list(names))).with_columns(
        pl.col("series").replace(names), pl.col("value").round(DECIMALS)
    )


def exports_first(readings: pl.DataFrame, sources: Sequence[Source]) -> pl.DataFrame:
    """The record yields to a file of measurements, for the time that this spans: a meter's own word bills."""
    if not (sources and isinstance(sources[-1], OwnReadings)):
        return readings
    *others, record = sources
    rivals = [i for i, source in enumerate(others) if source.timing == record.timing and not source.fallback]
    spans = (
        readings.filter(pl.col("source").is_in(rivals), pl.col("value").is_not_null())
        .group_by("series")
        .agg(first=pl.min("start"), last=pl.max("end"))
    )
    is_covered = (pl.col("end") > pl.col("first")) & (pl.col("start") < pl.col("last"))
    return (
        readings.join(spans, on="series", how="left", maintain_order="left")
        .filter(~(is_covered.fill_null(False) & (pl.col("source") == len(others))))
        .drop("first", "last")
    )


def names_in(offered: list[str], needed: list[str]) -> dict[str, str]:
    """The site's name for each heading. Case and spacing count only where the site's names differ by them."""
    spellings = Counter(map(_folded, needed))
    loose = {_folded(name): name for name in needed if spellings[_folded(name)] == 1}
    exact = set(needed)
    names = {heading: heading if heading in exact else loose.get(_folded(heading)) for heading in offered}
    return {heading: name for heading, name in names.items() if name}


def _folded(name: str) -> str:
    return " ".join(name.casefold().split())
