"""Which columns of a sheet hold the time, the series' names, the units and the values."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, timedelta, tzinfo
from functools import partial
from itertools import islice, pairwise, permutations

import numpy as np

from flexops.core.errors import InputError
from flexops.core.text import tidy
from flexops.core.time import HOUR
from flexops.sources.files import periods, stamps
from flexops.sources.files.numbers import read_numbers
from flexops.sources.files.periods import Periods
from flexops.sources.files.settings import TableSettings
from flexops.sources.files.sheet import UNIT_HEADINGS, Sheet, refuse_size
from flexops.sources.files.units import agreed, split_heading, unit_named

_SAMPLE = 5
_ENOUGH_ROWS = 200
_WIDEST_LONG = 12
_SERIES_WORDS = ("series", "name", "variable")
_LABELS = {*_SERIES_WORDS, "id", "meter", "member", "ean", "sensor", "channel", "register", "area"}
_ID = re.compile(r"\d+(?:(?:[-.:*]\d+){2,})?")
_ZONE_HEADINGS = ("timezone", "time zone", "tz", "zeitzone")
_OFFSET_HEADINGS = ("utc offset", "utcoffset", "gmt offset", "tz offset", "timezone offset")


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
    periods: Periods | None = None
    """Each row's period of the day that `start` gives."""
    column_units: dict[int, str] = field(default_factory=dict)
    """By column of values, where each has a column of units beside it."""


def time_kinds(sheet: Sheet) -> dict[int, str]:
    """The columns that hold a `stamp`, a `date` or a `clock` time."""
    last = len(sheet.lines) - 1
    sample = list(sheet.records({min(row, last) for row in (0, 1, 2, last // 3, last // 2 + 1, last)}))
    cells = ([row[i] for row in sample if i < len(row)] for i in range(len(sheet.header)))
    return {i: kind for i, own in enumerate(cells) if own and (kind := _kind(sheet.header[i], own))}


def timed(sheet: Sheet) -> Layout:
    """The time columns, with every other column as a series."""
    kinds = time_kinds(sheet)
    if not kinds:
        kinds = {i: "stamp" for i, name in enumerate(sheet.header) if stamps.is_time_heading(name)}
    if (zone_column := _zone_column(sheet, _first_row(sheet))) is not None:
        kinds.pop(zone_column, None)
    ends = {i: kind for i, kind in kinds.items() if stamps.is_end_heading(sheet.header[i])}
    starts = {i: kind for i, kind in kinds.items() if i not in ends}
    try:
        start, end = _choose(sheet, starts, bool(ends)), _choose(sheet, ends)
    except InputError:
        if not (edges := _start_and_end(sheet, kinds)):
            raise
        start, end = edges
    if [kinds[i] for i in start] == ["date"] and [kinds[i] for i in end] == ["clock"]:
        start, end = (), start + end
    if not start and not end:
        raise InputError(f"{sheet.file}: there is no time column. Name exactly one column time.")
    counters = _counters(sheet, start[0]) if [kinds[i] for i in start] == ["date"] else ()
    numbered = _periods(sheet, start[0], counters[0]) if len(counters) == 1 else None
    if len(counters) == 2:
        start, end = start + counters, ()
    try:
        zone, end_zone = (
            stamps.zone_in(" ".join(sheet.header[i] for i in edge)) for edge in (start or end, end)
        )
    except ValueError:
        raise InputError(f"{sheet.file}: the time's heading has an impossible offset from UTC.") from None
    taken = {*kinds, zone_column, *counters}
    values = {i: name for i, name in enumerate(sheet.header) if name and i not in taken}
    layout = Layout(start, end if end_zone in (None, zone) and not numbered else (), values, periods=numbered)
    if isinstance(zone, tzinfo):
        return replace(layout, zone=zone)
    if zone_column is not None:
        return replace(layout, zones=sheet.column(zone_column))
    return replace(layout, zones=[zone] * len(sheet.lines) if zone else None)


def _first_row(sheet: Sheet) -> Sequence[str]:
    return next(iter(sheet.records([0])))


def _start_and_end(sheet: Sheet, kinds: dict[int, str]) -> tuple[tuple[int, ...], ...] | None:
    """Of two times, whatever their headings, the end is the one at which the next row starts."""
    dates, clocks = ([i for i in kinds if kinds[i] == kind] for kind in ("date", "clock"))
    edges = [(dates[0], clocks[0]), (dates[-1], clocks[-1])] if dates and clocks else [(i,) for i in kinds]
    # One hour on two clocks looks the same.
    is_one_time = any(re.search("(?i)utc|gmt|[ce]es?t|lo[ck]al", sheet.header[i]) for i in kinds)
    if len(edges) != 2 or {*edges[0], *edges[1]} != set(kinds) or is_one_time:
        return None
    for start, end in permutations(edges):
        texts = islice(dict.fromkeys(zip(sheet.joined(start), sheet.joined(end), strict=True)), _ENOUGH_ROWS)
        rows = [list(map(stamps.match_stamp, row)) for row in texts]
        day_first = stamps.day_comes_first(row[0] for row in rows) is not False
        try:
            spans = sorted(
                [stamps.parse(m, day_first, True).replace(tzinfo=None) for m in row] for row in rows
            )
        except ValueError:
            return None
        # A clock change or a missing row breaks the chain.
        links = [0 <= (after[0] - own[1]).total_seconds() <= 60 for own, after in pairwise(spans)]
        if sum(links) > 0.75 * len(links):
            return start, end
    return None


def _counters(sheet: Sheet, day: int) -> tuple[int, ...]:
    """The column that numbers each date's periods, if any, or those of the hour and the minute."""
    days = sheet.column(day)
    others = [i for i in range(len(sheet.header)) if i != day]
    worded = [i for i in others[:_WIDEST_LONG] if _names_rows(sheet, i)]
    numeric = [i for i in others[:_WIDEST_LONG] if i not in worded]

    def distinct(*columns: int) -> int:
        return len(set(zip(days, *map(sheet.column, columns), strict=True)))

    found = [i for i in others if periods.is_period_heading(sheet.header[i])]
    # Where a name tells a date's rows apart, a number beside it is no hour.
    if not found and distinct() < len(days) and all(distinct(i) < len(days) for i in worded):
        found = [i for i in numeric if periods.count_through_a_day(days, sheet.column(i))][:1]
    if not found:
        return ()
    # Of `hour` and a tariff's `period`, the one that counts further.
    counter = max(found, key=lambda i: len(set(sheet.column(i))))
    count = distinct(counter)
    for i in numeric if count < 0.75 * len(days) else ():
        parts = {cell.strip().lstrip("0") or "0" for cell in set(sheet.column(i))}
        if len(parts) == 1 or distinct(counter, i) <= 0.75 * count * len(parts):
            continue
        is_minute = parts == {f"{60 * n / len(parts):g}" for n in range(len(parts))}
        if is_minute and not stamps.is_end_heading(sheet.header[counter]):
            return counter, i
        if is_minute or i in found or sheet.header[i].lower().startswith("minu"):
            raise InputError(
                f"{sheet.file}: {sheet.header[counter]} and {sheet.header[i]} together number the periods. "
                "Write times like 13:15 in one column."
            )
    return (counter,)


def _periods(sheet: Sheet, day: int, column: int) -> Periods:
    cells, heading = sheet.column(column), sheet.header[column]
    known = {cell: periods.number_in(cell) for cell in set(cells)}
    numbers = []
    for row, cell in enumerate(cells):
        if (number := known[cell]) is None:
            raise InputError(
                f"{sheet.file} line {sheet.lines[row]}: {heading} is '{cell[:40]}'. "
                "Write a number like 14, or a time like 13:00."
            )
        numbers.append(number)
    return periods.in_column(heading, sheet.column(day), numbers)


def row_a_day(sheet: Sheet, settings: TableSettings) -> tuple[Sheet, Layout] | None:
    """A table with a column for each period of the day, as one with a row for each."""
    if not (day := periods.day_columns(sheet.header)):
        return None
    kinds, first = time_kinds(sheet), _first_row(sheet)
    others = [i for i in range(min(len(sheet.header), len(first))) if i not in day.numbers]
    if set(kinds.values()) != {"date"} or any(
        periods.is_period_heading(sheet.header[i]) and i not in kinds for i in others
    ):
        return None
    # `h1` to `h24` are houses to a site that asks for one, unless it may mean one of a date's rows.
    is_asked_for = any(settings.asks_for(sheet.header[i]) for i in day.numbers)
    if is_asked_for and len(set(sheet.column(min(kinds)))) == len(sheet.lines):
        return None
    refuse_size(sheet.file, len(sheet.lines) * len(day.numbers))
    # An id comes before the periods. The other numbers are the whole day's, such as its total.
    kept = [
        i
        for i in others
        if i < min(day.numbers) or (i > max(day.numbers) and not sheet.ragged)
        if i in kinds
        or _names_rows(sheet, i)
        or (i < min(day.numbers) and not split_heading(sheet.header[i])[1] and _ID.fullmatch(tidy(first[i])))
    ]
    width, hour = len(sheet.header), HOUR // (day.length or HOUR)
    # The last hour of the longest day has no headings.
    spare = range(width, width + hour) if day.may_have(width + hour, width) else ()
    columns = {**day.numbers, **{i: day.numbers[width - 1] + 1 + i - width for i in spare}}
    rows, lines = [], []
    for line, record in zip(sheet.lines, sheet.records(range(len(sheet.lines))), strict=True):
        own = [
            [*(record[other] for other in kept), str(number), record[i]]
            for i, number in columns.items()
            if i < len(record)
        ]
        rows += own
        lines += [line] * len(own)
    # A unit in another column may be that of the periods, but is no plain statement.
    about = [f"Column {i + 1}: {sheet.header[i]} {first[i] * (i in kept)}" for i in others]
    long = Sheet(
        sheet.file,
        [*(sheet.header[i] for i in kept), "period", "value"],
        lines,
        partial(map, rows.__getitem__),
        sheet.delimiter,
        "\n".join([sheet.title, *about]),
    )
    layout, value = any_table(long, has_ids=True), len(kept) + 1
    unit = agreed(u for i in day.numbers for u in (split_heading(sheet.header[i])[1], sheet.units.get(i, "")))
    if not unit and not layout.units:
        unit = _unit_by_total(sheet, day, others, settings.decimal)
    numbered = layout.periods and replace(day, numbers=layout.periods.numbers)
    values = {value: "" if layout.labels else "value"}
    return replace(long, units={value: unit}), replace(layout, values=values, periods=numbered)


def _unit_by_total(sheet: Sheet, day: Periods, others: list[int], decimal: str | None) -> str:
    """The one unit in which most days' periods add up to a column of energy beside them."""
    stated = {i: unit_named(split_heading(sheet.header[i])[1]) for i in others}
    kwh = {i: unit.factor for i, unit in stated.items() if unit and unit.per_hour}
    if not kwh or sheet.ragged:
        return ""
    rows = list(range(0, len(sheet.lines), len(sheet.lines) // _ENOUGH_ROWS + 1))
    numbers = read_numbers(sheet.cells(rows, [*kwh, *day.numbers]), decimal, sheet.delimiter)["value"]
    totals, cells = np.hsplit(numbers.fill_null(0).to_numpy().reshape(len(rows), -1), [len(kwh)])
    totals, sums = totals * list(kwh.values()), cells.sum(axis=1, keepdims=True)
    hours = (day.length or HOUR) / HOUR
    # With hours, a kW and a kWh come to the same.
    units = {hours / 1000: "W", hours: "kW", hours * 1000: "MW"} | {0.001: "Wh", 1: "kWh", 1000: "MWh"}
    fitting = [
        unit
        for size, unit in units.items()
        if any((abs(sums * size - totals) < 0.01 * abs(totals)).sum(0) > (totals != 0).sum(0) / 2)
    ]
    return fitting[0] if len(fitting) == 1 else ""


def _zone_column(sheet: Sheet, first: Sequence[str]) -> int | None:
    if (column := sheet.find(*_ZONE_HEADINGS, *_OFFSET_HEADINGS)) is not None:
        return column
    # These may as well be a bidding zone or a series.
    if (column := sheet.find("zone", "offset")) is not None and first[column].strip("+-0123456789. "):
        return column if stamps.zone_of(first[column]) else None
    return None


def any_table(sheet: Sheet, *, has_ids: bool = False) -> Layout:
    """A wide table, or a long one in which a column names each row's series.

    With `has_ids`, only the last column holds values, so numbers in the others may be names.
    """
    layout = timed(sheet)
    values = dict(layout.values)
    units, unit_columns = None, _unit_columns(sheet) if len(values) > 1 or "" in sheet.header else []
    for i in unit_columns:
        values.pop(i, None)
    if len(unit_columns) == 1:
        units = sheet.column(unit_columns[0])
    elif unit_columns:
        # Each follows its values, or else each comes before them.
        side = -1 if all(i - 1 in values for i in unit_columns) else 1
        own = {i + side: agreed(dict.fromkeys(map(str.strip, sheet.column(i)))) for i in unit_columns}
        layout = replace(layout, column_units=own)
    naming = _naming_columns(sheet, layout, values, has_ids) if 1 < len(values) <= _WIDEST_LONG else []
    if not naming:
        return replace(layout, values=values, units=units)
    labels = ["_".join(map(tidy, cells)) for cells in zip(*map(sheet.column, naming), strict=True)]
    values = {i: "" if name.lower() == "value" else name for i, name in values.items() if i not in naming}
    return replace(layout, values=values, labels=labels, units=units)


def _unit_columns(sheet: Sheet) -> list[int]:
    """Those that say so, or that hold one. A lone W may be a quality or a direction."""
    return [
        i
        for i, (heading, cell) in enumerate(zip(sheet.header, _first_row(sheet), strict=False))
        if " ".join(words := stamps.words_of(heading)) in UNIT_HEADINGS
        or (
            cell[:1].isalpha()
            and unit_named(cell)
            and (len(cell.strip()) > 1 or not heading or any(word.endswith(UNIT_HEADINGS) for word in words))
        )
    ]


def _is_label(heading: str) -> bool:
    return bool(_LABELS & set(stamps.words_of(heading)))


def _names_rows(sheet: Sheet, column: int) -> bool:
    return _is_label(sheet.header[column]) or any(map(str.isalpha, _first_row(sheet)[column]))


def _naming_columns(sheet: Sheet, layout: Layout, values: dict[int, str], has_ids: bool) -> list[int]:
    """Those that say so, or that tell apart the many rows which share a time."""
    named = sheet.find(*_SERIES_WORDS) if sheet.find("value") is not None else None
    naming = [] if named is None else [named]
    worded = [i for i in values if i not in naming and _names_rows(sheet, i)]
    worded += [i for i in list(values)[:-1] if has_ids and i not in naming + worded]
    if not worded:
        return naming
    keys: list[tuple[object, ...]] = list(
        zip(*map(sheet.column, [*(layout.start or layout.end), *naming]), strict=True)
    )
    if layout.periods:
        keys = [(*key, layout.periods.numbers[row]) for row, key in enumerate(keys)]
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
    if all(cell.isdigit() and len(cell) == 5 for cell in cells) and stamps.is_time_heading(heading):
        return "date"
    unix = all(cell.isdigit() and len(cell) in (10, 13) for cell in cells)
    return "stamp" if unix and stamps.is_time_heading(heading) else None


def _choose(sheet: Sheet, kinds: dict[int, str], has_end: bool = False) -> tuple[int, ...]:
    def best(*wanted: str) -> tuple[int, ...]:
        found = [i for i, kind in kinds.items() if kind in wanted]
        found = [i for i in found if stamps.is_time_heading(sheet.header[i])] or found
        found = [
            i for i in found if "utc" in stamps.words_of(sheet.header[i]) and _is_utc(sheet.header[i])
        ] or found
        found = [i for i in found if has_end and stamps.is_start_heading(sheet.header[i])] or found
        if len(found) > 1:
            names = " and ".join(sheet.header[i] for i in found[:_SAMPLE])
            raise InputError(f"{sheet.file}: {names} could each be the time. Name exactly one column time.")
        return tuple(found)

    if {"date", "clock"} <= set(kinds.values()):
        return best("date") + best("clock")
    return best("stamp") or best("date") or best("clock")


def _is_utc(heading: str) -> bool:
    return not set(heading) & set("123456789") and stamps.zone_in(heading) is UTC
