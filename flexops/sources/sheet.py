"""A file's table as cells of text, before anything is read into them."""

import csv
import io
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import polars as pl

from flexops.errors import InputError
from flexops.sources.stamps import is_time_heading
from flexops.text import decode

_DELIMITERS = ",;\t|"
_HEADER_WITHIN = 50


@dataclass(frozen=True)
class Sheet:
    file: str
    header: list[str]
    times: dict[int, list[str]]
    """The cells of each column that is headed like a time."""
    lines: list[int]
    """Where each row is in the file."""
    cells: Callable[[list[int], list[int]], pl.Series]
    """These rows of these columns, row by row. A year of a large site is too big to hold as cells."""
    delimiter: str | None = None


def csv_sheet(raw: bytes, file: str) -> Sheet:
    text = decode(raw, file).split("\n")
    top, delimiter = find_header(text, file)
    split = partial(csv.reader, delimiter=delimiter, skipinitialspace=True)
    reader = split(f"{line}\n" for line in text[top:])
    extents: list[slice] = []
    try:
        header = _trimmed(next(reader))
        times: dict[int, list[str]] = {i: [] for i, name in enumerate(header) if is_time_heading(name)}
        done = top + reader.line_num
        for row in reader:
            extent = slice(done, done := top + reader.line_num)
            if not any(map(str.strip, row)):
                continue
            if len(row) < len(header) or _trimmed(row[len(header) :]):
                raise InputError(
                    f"{file} line {extent.start + 1}: this row has {len(row)} cells, but the header has "
                    f"{len(header)}. Give each column one cell, and check the quotes and decimal commas."
                )
            # Exports that were pasted together repeat their header.
            if row[0].strip() != header[0] or _trimmed(row) != header:
                extents.append(extent)
                for i, column in times.items():
                    column.append(row[i])
    except csv.Error as error:
        raise InputError(f"{file} line {top + reader.line_num}: {error}. Check the quotes.") from None

    def cells(rows: list[int], columns: list[int]) -> pl.Series:
        records = split("\n".join(text[extents[row]]) for row in rows)
        return pl.concat([pl.Series([record[i] for i in columns]) for record in records], rechunk=True)

    return Sheet(file, header, times, [extent.start + 1 for extent in extents], cells, delimiter)


def parquet_sheet(raw: bytes, file: str) -> Sheet:
    try:
        frame = pl.read_parquet(io.BytesIO(raw))
        frame = frame.select(~pl.selectors.nested() & ~pl.selectors.binary())
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError):
        raise InputError(f"{file}: this Parquet file is damaged or cut short. Export it again.") from None
    header = [name.strip() for name in frame.columns]
    if not any(map(is_time_heading, header)):
        # pandas stores an unnamed index under this name.
        header = ["time" if name == "__index_level_0__" else name for name in header]
    times = {
        i: frame.to_series(i).cast(pl.String).fill_null("").to_list()
        for i, name in enumerate(header)
        if is_time_heading(name)
    }

    def cells(rows: list[int], columns: list[int]) -> pl.Series:
        texts = pl.concat_list(pl.nth(columns).cast(pl.String).fill_null(""))
        return frame[rows].select(texts).to_series().explode()

    return Sheet(file, header, times, list(range(1, frame.height + 1)), cells)


def find_header(text: list[str], file: str) -> tuple[int, str]:
    """The first line with a time column beside another, and the delimiter that shows it."""
    for top, line in enumerate(text[:_HEADER_WITHIN]):
        for delimiter in sorted(_DELIMITERS, key=line.count, reverse=True):
            cells = _trimmed([cell.strip().strip('"') for cell in line.split(delimiter)])
            if len(cells) > 1 and any(map(is_time_heading, cells)):
                return top, delimiter
    raise InputError(
        f"{file} line 1: no header with a time column was found. Start with a line like time,load,pv."
    )


def _trimmed(row: list[str]) -> list[str]:
    """Without the padding and the empty cells that spreadsheets leave at the end."""
    cells = [cell.strip() for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells
