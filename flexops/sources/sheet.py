"""A file's table as cells of text, before anything is read into them."""

import csv
import io
from dataclasses import dataclass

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
    columns: list[pl.Series]
    lines: list[int]
    """Where each row is in the file."""
    delimiter: str | None = None


def csv_sheet(raw: bytes, file: str) -> Sheet:
    text = io.StringIO(decode(raw, file)).readlines()
    top, delimiter = _find_header(text, file)
    reader = csv.reader(text[top:], delimiter=delimiter, skipinitialspace=True)
    rows: list[list[str]] = []
    lines: list[int] = []
    try:
        header = _trimmed(next(reader))
        line = top + reader.line_num + 1
        for row in reader:
            if cells := _trimmed(row):
                if len(row) < len(header) or len(cells) > len(header):
                    raise InputError(
                        f"{file} line {line}: this row has {len(row)} cells, but the header has "
                        f"{len(header)}. Give each column one cell, and check the quotes and decimal commas."
                    )
                # Exports that were pasted together repeat their header.
                if cells != header:
                    rows.append(row[: len(header)])
                    lines.append(line)
            line = top + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{file} line {top + reader.line_num}: {error}. Check the quotes.") from None
    columns = [pl.Series(cells, dtype=pl.String) for cells in zip(*rows, strict=True)]
    return Sheet(file, header, columns, lines, delimiter)


def parquet_sheet(raw: bytes, file: str) -> Sheet:
    try:
        frame = pl.read_parquet(io.BytesIO(raw))
        frame = frame.select(~pl.selectors.nested() & ~pl.selectors.binary()).cast(pl.String).fill_null("")
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError):
        raise InputError(f"{file}: this Parquet file is damaged or cut short. Export it again.") from None
    header = [name.strip() for name in frame.columns]
    if not any(map(is_time_heading, header)):
        # pandas stores an unnamed index under this name.
        header = ["time" if name == "__index_level_0__" else name for name in header]
    return Sheet(file, header, frame.get_columns(), list(range(1, frame.height + 1)))


def _find_header(text: list[str], file: str) -> tuple[int, str]:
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
