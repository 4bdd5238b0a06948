"""A spreadsheet, saved as xlsx or CSV, as rows of text. It needs no polars."""

import csv
import io
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator

from flexops.core.errors import InputError
from flexops.core.text import folded

MAX_UNPACKED_BYTES = 500_000_000
MAX_CELLS = 20_000_000
HEADER_WITHIN = 50
DELIMITERS = ",;\t|"
_MAX_PARTS = 2000
_CELL = re.compile(rb"""\sr\s*=\s*["']([A-Za-z]{0,7})(\d{1,10})["']""")
# Excel counts a time of day from one of these dates.
_TIME_ONLY = re.compile(r"^(1899-12-3[01]|1904-01-01) ")

Rows = list[list[str]]
HeaderRow = Callable[[Rows], int | None]
"""Finds the header among the first rows."""


def is_workbook(raw: bytes, name: str) -> bool:
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            f"{name}: this workbook is in the old xls format, or has a password. Save it as xlsx."
        )
    return raw.startswith(b"PK\x03\x04") and b"xl/workbook.xml" in raw


def workbook_table(
    raw: bytes, name: str, only: str | None, header_row: HeaderRow, setting: str
) -> tuple[Rows, int] | None:
    """The one sheet that has a header, and the header's index. `setting` is where `only` is given."""
    tables = {
        title: (rows, top)
        for title, rows in _sheets(raw, name, only)
        if (top := header_row(rows[:HEADER_WITHIN])) is not None
    }
    if len(tables) > 1:
        raise InputError(f"{name}: several sheets hold a table. Set {setting} to {' or '.join(tables)}.")
    return next(iter(tables.values()), None)


def csv_headers(lines: list[str], header_row: HeaderRow) -> Iterator[tuple[str, Rows, int]]:
    """Each delimiter that shows a header, with the first rows and the header's index."""
    for delimiter in DELIMITERS:
        rows = _first_rows(lines[:HEADER_WITHIN], delimiter)
        if (top := header_row(rows)) is not None:
            yield delimiter, rows, top


def ragged(place: str, cells: int, headings: int) -> InputError:
    return InputError(
        f"{place}: this row has {cells} cells, but the header has {headings}. "
        "Give each column one cell, and check the quotes and decimal commas."
    )


def _first_rows(lines: list[str], delimiter: str) -> Rows:
    """Each row at the index of its first line. A stray quote in a title does not swallow what follows."""
    rows: Rows = []
    while len(rows) < len(lines):
        reader = csv.reader(lines[len(rows) :], delimiter=delimiter, skipinitialspace=True, strict=True)
        try:
            rows += [next(reader), *([] for _ in range(reader.line_num - 1))]
        except csv.Error:
            rows.append([cell.strip().strip('"') for cell in lines[len(rows)].split(delimiter)])
    return rows


def _sheets(raw: bytes, name: str, only: str | None) -> Iterator[tuple[str, Rows]]:
    """Each visible sheet or the one named, with its title. Row n is at index n - 1."""
    import fastexcel

    try:
        _refuse_bombs(raw, name)
        book = fastexcel.read_excel(raw)
        titles = [title for title in book.sheet_names if only is None or folded(title) == folded(only)]
        if not titles:
            raise InputError(f"{name}: there is no sheet {only}. Choose from {', '.join(book.sheet_names)}.")
        for title in titles:
            sheet = book.load_sheet(title, header_row=None, skip_rows=0, dtypes="string")
            if sheet.width and (only or sheet.visible == "visible"):
                columns = [column.to_pylist() for column in sheet.to_arrow().columns]
                rows = zip(*columns, strict=True)
                yield title, [[_TIME_ONLY.sub("", cell or "") for cell in row] for row in rows]
    except (fastexcel.FastExcelError, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError):
        raise InputError(f"{name}: this workbook is damaged or cut short. Save it again as xlsx.") from None


def _refuse_bombs(raw: bytes, name: str) -> None:
    """The reader unpacks whole parts, and allocates the whole rectangle up to the farthest cell."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        parts = archive.infolist()
        if len(parts) > _MAX_PARTS or sum(part.file_size for part in parts) > MAX_UNPACKED_BYTES:
            raise InputError(
                f"{name}: it unpacks to over {MAX_UNPACKED_BYTES // 10**6} MB or {_MAX_PARTS} parts. "
                "Save the table as CSV."
            )
        for part in parts:
            with archive.open(part) as packed:
                content = packed.read(part.file_size + 1)
            if b"<!ENTITY" in content:
                raise InputError(f"{name}: it declares XML entities, which are never read. Save it again.")
            if b"sheetData" in content and _extent(content) > MAX_CELLS:
                raise InputError(
                    f"{name}: a sheet spans over {MAX_CELLS:,} cells. Clear stray ones, or save it as CSV."
                )


def _extent(sheet: bytes) -> int:
    letters, height = set(), 0
    for match in _CELL.finditer(sheet):
        if match[1]:
            letters.add(match[1].upper())
            height = max(height, int(match[2]))
    widths = (sum((letter - 64) * 26**i for i, letter in enumerate(column[::-1])) for column in letters)
    return max(widths, default=0) * height
