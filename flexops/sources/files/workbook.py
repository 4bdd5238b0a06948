"""A spreadsheet, saved as xlsx or CSV, as rows of text. It needs no polars."""

import csv
import io
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from functools import partial

from flexops.core.errors import InputError
from flexops.core.text import folded

MAX_UNPACKED_BYTES = 500_000_000
MAX_CELLS = 20_000_000
HEADER_WITHIN = 50
DELIMITERS = ",;\t|"
TOTALS = {"total", "totals", "grand total", "sum", "summe", "gesamt", "totaal", "totale", "totalt", "summa"}
UNCALCULATED = "a formula with no saved result"
_MAX_PARTS = 2000
_MAX_MERGED = 100_000
_CELL = re.compile(rb"""\sr\s*=\s*["']([A-Za-z]{0,7})(\d{1,10})["']""")
# Excel counts a time of day from one of these dates.
_TIME_ONLY = re.compile(r"^(1899-12-3[01]|1904-01-01) ")
_NEXT_MIDNIGHT = "1900-01-01 00:00:00"
# #REF!, #DIV/0! and #N/A in any language, a column too narrow for its number, and LibreOffice's Err:502.
_ERROR = re.compile(r"##+|#[¡¿]?[^\W\d](?:[\w/. ]*[!?]|[^\d\s]+)|(?:Err\w*|Fehler|Fout|Fe[ij]?l) ?: ?5\d\d")
_ERROR_TYPE = re.compile(rb"""(<(?:\w+:)?c\s[^<>]*?\bt=)["']e["']""")
_FORMULA = re.compile(
    rb"<(?P<prefix>(?:\w+:)?)c(?P<attributes>(?:\s[^<>]*)?)>\s*<(?P=prefix)f\b[^<>]*>(?:[^<]*</(?P=prefix)f>)?\s*"
    rb"(?P<result><(?P=prefix)v\s*/>|<(?P=prefix)v>(?P<zero>0?)</(?P=prefix)v>)?\s*</(?P=prefix)c>"
)
_TYPE = re.compile(rb"""\st=["'](\w*)["']""")
_MERGED = re.compile(rb"""mergeCell\s+ref=["']([A-Z]{1,3})(\d{1,7}):[A-Z]{1,3}(\d{1,7})""")
_AS_ABOVE = "\N{DITTO MARK}"

Rows = list[list[str]]
HeaderRow = Callable[[Rows], int | None]
"""Finds the header among the first rows."""


def is_workbook(raw: bytes, name: str) -> bool:
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            f"{name}: this workbook is in the old xls format, or has a password. Save it as xlsx."
        )
    return raw.startswith(b"PK\x03\x04") and b"xl/workbook.xml" in raw


def is_error(cell: str) -> bool:
    """Whether it is what a spreadsheet shows in place of a value that it cannot work out."""
    return bool(_ERROR.fullmatch(cell)) and (cell == cell.upper() or cell[0] != "#")


def workbook_table(
    raw: bytes, name: str, only: str | None, header_row: HeaderRow, setting: str, *, unmerge: bool = False
) -> tuple[Rows, int] | None:
    """The one sheet that has a header, and the header's index. `setting` is where `only` is given.

    With `unmerge`, a cell that is merged over several rows stands in each of them.
    """
    tables = {
        title: (rows, top)
        for title, rows in _sheets(raw, name, only, unmerge)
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


def refuse_swallowed_rows(place: str, row: list[str], delimiter: str, headings: int) -> None:
    """A quote that is never closed, or a ditto mark, makes one cell of the lines after it."""
    later = (line for cell in row if not cell.startswith(("{", "[")) for line in cell.split("\n")[1:])
    if any(line and line.count(delimiter) >= headings - 1 for line in later):
        raise InputError(f"{place}: a quote in this row takes in the rows after it. Close it, or remove it.")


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


def _sheets(raw: bytes, name: str, only: str | None, unmerge: bool) -> Iterator[tuple[str, Rows]]:
    """Each visible sheet or the one named, with its title. Row n is at index n - 1."""
    import fastexcel

    try:
        book = fastexcel.read_excel(_spelt_out(raw, name, unmerge))
        titles = [title for title in book.sheet_names if only is None or folded(title) == folded(only)]
        if not titles:
            raise InputError(f"{name}: there is no sheet {only}. Choose from {', '.join(book.sheet_names)}.")
        for title in titles:
            sheet = book.load_sheet(title, header_row=None, skip_rows=0, dtypes="string")
            if sheet.width and (only or sheet.visible == "visible"):
                columns = [_texts(column.to_pylist()) for column in sheet.to_arrow().columns]
                yield title, list(map(list, zip(*columns, strict=True)))
    except (fastexcel.FastExcelError, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError):
        raise InputError(f"{name}: this workbook is damaged or cut short. Save it again as xlsx.") from None


def _texts(column: list[str | None]) -> list[str]:
    texts = ["24:00:00" if cell == _NEXT_MIDNIGHT else _TIME_ONLY.sub("", cell or "") for cell in column]
    for i, text in enumerate(texts):
        if text == _AS_ABOVE and i:
            texts[i] = texts[i - 1]
    return texts


def _spelt_out(raw: bytes, name: str, unmerge: bool) -> bytes:
    """The workbook with text in the cells that the reader would give as empty, though they are not."""
    parts = _parts(raw, name)
    # A program that cannot calculate saves 0 for each formula, and asks the spreadsheet to do it.
    is_stale = bool(re.search(rb"fullCalcOnLoad=.(1|true)", parts.get("xl/workbook.xml", b"")))
    changed = {}
    for path, content in parts.items():
        if b"sheetData" not in content:
            continue
        sheet = _ERROR_TYPE.sub(rb'\1"str"', content)
        sheet = _FORMULA.sub(partial(_formula_cell, is_stale=is_stale), sheet)
        sheet = _with_merged_cells(sheet, name) if unmerge else sheet
        # The reader allocates the whole rectangle up to the farthest cell.
        if _extent(sheet) > MAX_CELLS:
            raise InputError(
                f"{name}: a sheet spans over {MAX_CELLS:,} cells. Clear stray ones, or save it as CSV."
            )
        if sheet != content:
            changed[path] = sheet
    if not changed:
        return raw
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        for path, content in (parts | changed).items():
            archive.writestr(zipfile.ZipInfo(path), content)
    return packed.getvalue()


def _formula_cell(cell: re.Match[bytes], is_stale: bool) -> bytes:
    is_empty_text = cell["result"] and _TYPE.findall(cell["attributes"]) == [b"str"]
    if not is_stale if cell["zero"] else is_empty_text:
        return cell[0]
    return b'<c%b t="str"><v>%b</v></c>' % (_TYPE.sub(b"", cell["attributes"]), UNCALCULATED.encode())


def _with_merged_cells(sheet: bytes, name: str) -> bytes:
    merged = [(column, range(int(top) + 1, int(end) + 1)) for column, top, end in _MERGED.findall(sheet)]
    if sum(len(rows) for _, rows in merged) > _MAX_MERGED:
        raise InputError(f"{name}: over {_MAX_MERGED:,} cells are merged. Unmerge them, or save it as CSV.")
    cell = b'<row r="%d"><c r="%b%d" t="str"><v>' + _AS_ABOVE.encode() + b"</v></c></row>"
    cells = b"".join(cell % (row, column, row) for column, rows in merged for row in rows)
    return re.sub(rb"(?=</(?:\w+:)?sheetData>)", cells, sheet, count=1) if cells else sheet


def _parts(raw: bytes, name: str) -> dict[str, bytes]:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        listed = archive.infolist()
        if len(listed) > _MAX_PARTS or sum(part.file_size for part in listed) > MAX_UNPACKED_BYTES:
            raise InputError(
                f"{name}: it unpacks to over {MAX_UNPACKED_BYTES // 10**6} MB or {_MAX_PARTS} parts. "
                "Save the table as CSV."
            )
        parts = {}
        for part in listed:
            with archive.open(part) as packed:
                parts[part.filename] = packed.read(part.file_size + 1)
    if any(b"<!ENTITY" in content for content in parts.values()):
        raise InputError(f"{name}: it declares XML entities, which are never read. Save it again.")
    return parts


def _extent(sheet: bytes) -> int:
    letters, height = set(), 0
    for match in _CELL.finditer(sheet):
        if match[1]:
            letters.add(match[1].upper())
            height = max(height, int(match[2]))
    widths = (sum((letter - 64) * 26**i for i, letter in enumerate(column[::-1])) for column in letters)
    return max(widths, default=0) * height
