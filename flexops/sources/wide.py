"""A sheet with a time column and a column for each series, as readings."""

from zoneinfo import ZoneInfo

import polars as pl

from flexops.errors import InputError
from flexops.sources.numbers import read_numbers
from flexops.sources.readings import COLUMNS
from flexops.sources.sheet import Sheet
from flexops.sources.source import Span
from flexops.sources.stamps import ends_of, is_time_heading, read_stamps


def wide_readings(sheet: Sheet, zone: ZoneInfo, decimal: str | None, span: Span | None) -> pl.DataFrame:
    if not sheet.lines:
        raise InputError(f"{sheet.file}: there are no rows under the header. Export it again.")
    timing = _time_columns(sheet)
    texts = [" ".join(cells) for cells in zip(*(sheet.times[i] for i in timing), strict=True)]
    in_utc = any("utc" in sheet.header[i].lower() for i in timing)
    starts = read_stamps(texts, sheet.lines, sheet.file, ZoneInfo("UTC") if in_utc else zone)
    if len(set(starts)) < 2:
        raise InputError(f"{sheet.file}: one time does not show how long a value lasts. Add the next row.")
    rows = pl.DataFrame({"start": starts, "end": ends_of(starts, zone), "line": sheet.lines})
    rows = rows.with_row_index("row")
    if span:
        start = pl.col("start")
        # The first and the last row say how far the file reaches.
        outermost = (start == start.min()) | (start == start.max())
        rows = rows.filter(outermost | ((pl.col("end") > span[0]) & (start < span[1])))

    named = [i for i, name in enumerate(sheet.header) if name and i not in timing]
    if not named:
        raise InputError(f"{sheet.file}: there is no column beside the time. Add one for each series.")
    cells = sheet.cells(rows["row"].to_list(), named)
    headings = pl.DataFrame({"series": [sheet.header[i] for i in named], "file": sheet.file})
    return (
        rows.join(headings, how="cross", maintain_order="left_right")
        .hstack(read_numbers(cells, decimal, sheet.delimiter))
        .select(pl.col(name).cast(kind) for name, kind in COLUMNS.items())
    )


def _time_columns(sheet: Sheet) -> list[int]:
    """The time column or, in that order, a date column and a time column."""
    found = {i: name.lower() for i, name in enumerate(sheet.header) if is_time_heading(name)}
    if len(found) == 1:
        return list(found)
    if len(found) == 2 and list(found.values()).count("date") == 1:
        return sorted(found, key=lambda i: found[i] != "date")
    cause = f"{' and '.join(found.values())} could each be the time" if found else "there is no time column"
    raise InputError(f"{sheet.file}: {cause}. Name exactly one column time.")
