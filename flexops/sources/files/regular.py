"""Evenly spaced ISO 8601 stamps, read as a whole column. Any others are left to `Timing`, stamp by stamp."""

from datetime import UTC, datetime, timedelta, tzinfo
from zoneinfo import ZoneInfo

import polars as pl

from flexops.core.time import HOUR, MIDNIGHT
from flexops.sources.files.layout import Layout
from flexops.sources.files.ranges import split_ranges
from flexops.sources.files.settings import TableSettings
from flexops.sources.files.sheet import Sheet

_ISO = (
    r"^(?<day>(?:19|20|21)[0-9]{2}-[0-9]{2}-[0-9]{2})[T ](?<clock>(?:[01][0-9]|2[0-3]):[0-5][0-9])"
    r"(?::00(?:\.0+)?)?(?<offset>Z|[+-](?:0[0-9]|1[0-3]):[0-5][0-9]|)$"
)


def regular_intervals(
    sheet: Sheet, layout: Layout, zone: tzinfo | None, settings: TableSettings
) -> pl.DataFrame | None:
    """Each row's `start` and `end`, if the rows are evenly spaced, and at most an hour apart."""
    special = layout.end or layout.labels or layout.lengths or layout.zones or layout.paired
    if special or len(layout.start) != 1 or settings.stamps == "end" or len(sheet.lines) < 2:
        return None
    texts = sheet.column(layout.start[0])
    day, clock, offset = pl.Series(texts).str.extract_groups(_ISO).struct.unnest()
    walls = (day + clock).str.to_datetime("%Y-%m-%d%H:%M", time_unit="us", strict=False, cache=False)
    if walls.has_nulls() or _may_close(walls, settings):
        return None
    if (offset == "").all():
        starts = _on_clock(walls, layout.zone or zone)
    elif (offset == "").any() or (offset.str.starts_with("-").any() and _may_be_ranges(texts)):
        return None
    else:
        shifts = {text: datetime.strptime(text, "%z").utcoffset() for text in offset.unique()}
        starts = (walls - offset.replace_strict(shifts)).dt.replace_time_zone("UTC")
    if starts is None:
        return None
    resolution, *others = starts.diff(null_behavior="drop").unique()
    if others or not timedelta(0) < resolution <= HOUR:
        return None
    return pl.DataFrame({"start": starts, "end": starts + resolution})


def _may_close(walls: pl.Series, settings: TableSettings) -> bool:
    """Stamps that run up to a midnight, but not from one, may each end their period."""
    first, last = walls.sort()[[0, -1]]
    return not settings.stamps and last.time() == MIDNIGHT and first.time() != MIDNIGHT


def _may_be_ranges(texts: list[str]) -> bool:
    try:
        return split_ranges(texts)[1] is not None
    except ValueError:
        return True


def _on_clock(walls: pl.Series, zone: tzinfo | None) -> pl.Series | None:
    """Evenly spaced instants from the first stamp to the last, if the zone's clock shows just these."""
    if zone is not UTC and not isinstance(zone, ZoneInfo):
        return None
    edges = [walls[row].replace(tzinfo=zone) for row in (0, -1)]
    if any(edge.utcoffset() != edge.replace(fold=1).utcoffset() for edge in edges):
        return None
    first, last = (edge.astimezone(UTC) for edge in edges)
    resolution, rest = divmod(last - first, (len(walls) - 1) * timedelta(minutes=1))
    if rest or resolution < 1:
        return None
    starts = pl.datetime_range(first, last, f"{resolution}m", time_unit="us", eager=True)
    shown = starts.dt.convert_time_zone(str(zone)).dt.replace_time_zone(None)
    return starts if shown.equals(walls) else None
