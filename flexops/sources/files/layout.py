"""Which columns of a sheet hold the time, the series' names, the units and the values."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, timedelta, tzinfo

from flexops.core.errors import InputError
from flexops.core.text import tidy
from flexops.sources.files import stamps
from flexops.sources.files.sheet import Sheet

_SAMPLE = 5
_WIDEST_LONG = 12
_SERIES_WORDS = ("series", "name", "variable")
_LABELS = {*_SERIES_WORDS, "id", "meter", "member", "ean", "sensor", "channel", "register", "area"}
_ZONE_HEADINGS = ("timezone", "time zone", "tz", "zeitzone")
_OFFSET_HEADINGS = ("utc offset", "utcoffset", "gmt offset", "tz offset", "timezone offset")
_COUNTERS = ("hour", "period", "quarter", "interval", "hora", "stunde", "isp", "ptu")


@dataclass(frozen=True)
class Layout:
    start: tuple[int, ...]
    """A column of stamps, or one of dates and one of times. Empty where only the end is stamped."""
    end: tuple[int, ...]
    values: dict[int, str]
    """Each column of values with its heading, which is empty where `labels` alone name the series."""
    zone: tzinfo | None = None
    """The clock of stamps without an offset, where the file settles it."""
    labels: list[str] | None = None
    """In a long table, each row's series."""
    units: list[str] | None = None
    lengths: list[timedelta] | None = None
    overrides: dict[int, str] | None = None
    """By row: what the value is, where a status column outranks the cell."""
    decimal: str | None = None
    day_first: bool | None = None
    paired: bool = False
    """The repeated autumn hour is sorted by the clock, summer time first."""
    zones: list[str] | None = None
    """Each row's clock as written, where `zone` does not settle it."""
    on_change: bool = False
    """A row is written when its value changes."""
    heading: str | None = None
    """Another name for the one series of a long table."""


def timed(sheet: Sheet) -> Layout:
    """The time columns, with every other column as a series."""
    last = len(sheet.lines) - 1
    sample = list(sheet.records({min(row, last) for row in (0, 1, 2, last // 3, last // 2 + 1, last)}))
    kinds = {i: kind for i, name in enumerate(sheet.header) if (kind := _kind(name, [r[i] for r in sample]))}
    if not kinds:
        kinds = {i: "stamp" for i, name in enumerate(sheet.header) if stamps.is_time_heading(name)}
    if (zone_column := _zone_column(sheet, sample[0])) is not None:
        kinds.pop(zone_column, None)
    ends = {i: kind for i, kind in kinds.items() if stamps.is_end_heading(sheet.header[i])}
    starts = {i: kind for i, kind in kinds.items() if i not in ends}
    start, end = _choose(sheet, starts), _choose(sheet, ends)
    if [kinds[i] for i in start] == ["date"] and [kinds[i] for i in end] == ["clock"]:
        start, end = (), start + end
    if not start and not end:
        raise InputError(f"{sheet.file}: there is no time column. Name exactly one column time.")
    if [kinds[i] for i in start] == ["date"] and (counter := sheet.find(*_COUNTERS)) is not None:
        raise InputError(
            f"{sheet.file}: {sheet.header[counter]} may count from 0 or from 1. Write times like 13:00."
        )
    try:
        zone, end_zone = (
            stamps.zone_in(" ".join(sheet.header[i] for i in edge)) for edge in (start or end, end)
        )
    except ValueError:
        raise InputError(f"{sheet.file}: the time's heading has an impossible offset from UTC.") from None
    values = {i: name for i, name in enumerate(sheet.header) if name and i not in kinds and i != zone_column}
    end = end if end_zone in (None, zone) else ()
    if isinstance(zone, tzinfo):
        return Layout(start, end, values, zone)
    if zone_column is not None:
        return Layout(start, end, values, zones=sheet.column(zone_column))
    return Layout(start, end, values, zones=[zone] * len(sheet.lines) if zone else None)


def _zone_column(sheet: Sheet, first: Sequence[str]) -> int | None:
    if (column := sheet.find(*_ZONE_HEADINGS, *_OFFSET_HEADINGS)) is not None:
        return column
    # These may as well be a bidding zone or a series.
    if (column := sheet.find("zone", "offset")) is not None and first[column].strip("+-0123456789. "):
        return column if stamps.zone_of(first[column]) else None
    return None


def any_table(sheet: Sheet) -> Layout:
    """A wide table, or a long one in which a column names each row's series."""
    layout = timed(sheet)
    values = dict(layout.values)
    units = None
    if (unit := sheet.find("unit", "units", "uom", "einheit")) is not None and len(values) > 1:
        units = sheet.column(unit)
        values.pop(unit, None)
    naming = _naming_columns(sheet, layout, values) if 1 < len(values) <= _WIDEST_LONG else []
    if not naming:
        return replace(layout, values=values, units=units)
    labels = ["_".join(map(tidy, cells)) for cells in zip(*map(sheet.column, naming), strict=True)]
    values = {i: "" if name.lower() == "value" else name for i, name in values.items() if i not in naming}
    return replace(layout, values=values, labels=labels, units=units)


def _naming_columns(sheet: Sheet, layout: Layout, values: dict[int, str]) -> list[int]:
    """Those that say so, or that tell apart the many rows which share a time."""
    named = sheet.find(*_SERIES_WORDS) if sheet.find("value") is not None else None
    naming = [] if named is None else [named]
    first = next(iter(sheet.records([0])))
    worded = [
        i
        for i, heading in values.items()
        if i not in naming and (_LABELS & set(stamps.words_of(heading)) or any(map(str.isalpha, first[i])))
    ]
    if not worded:
        return naming
    keys = list(zip(*map(sheet.column, [*(layout.start or layout.end), *naming]), strict=True))
    for i in worded:
        distinct = len(set(keys))
        if distinct > 0.75 * len(keys) or len(naming) == len(values) - 1:
            break
        longer = [(*key, cell) for key, cell in zip(keys, sheet.column(i), strict=True)]
        if len(set(longer)) > 1.3 * distinct:
            keys, naming = longer, [*naming, i]
    return naming


def _kind(heading: str, cells: list[str]) -> str | None:
    cells = [stamps.start_of(cell).strip() for cell in cells]
    if matches := list(filter(None, map(stamps.match_stamp, cells))):
        has_times = any(int(stamp["hour"] or 0) or int(stamp["minute"] or 0) for stamp in matches)
        return "stamp" if has_times else "date"
    if any(map(stamps.is_clock, cells)):
        return "clock"
    unix = all(cell.isdigit() and len(cell) in (10, 13) for cell in cells)
    return "stamp" if unix and stamps.is_time_heading(heading) else None


def _choose(sheet: Sheet, kinds: dict[int, str]) -> tuple[int, ...]:
    def best(*wanted: str) -> tuple[int, ...]:
        found = [i for i, kind in kinds.items() if kind in wanted]
        found = [i for i in found if stamps.is_time_heading(sheet.header[i])] or found
        found = [
            i for i in found if "utc" in stamps.words_of(sheet.header[i]) and _is_utc(sheet.header[i])
        ] or found
        if len(found) > 1:
            names = " and ".join(sheet.header[i] for i in found[:_SAMPLE])
            raise InputError(f"{sheet.file}: {names} could each be the time. Name exactly one column time.")
        return tuple(found)

    if {"date", "clock"} <= set(kinds.values()):
        return best("date") + best("clock")
    return best("stamp") or best("date") or best("clock")


def _is_utc(heading: str) -> bool:
    return not set(heading) & set("123456789") and stamps.zone_in(heading) is UTC
