"""A list, as of members, as rows of cells. It needs no polars, so that parsing the DAGs stays light."""

import csv
import io
import re
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

from flexops.core.errors import InputError
from flexops.core.text import decode, folded, tidy
from flexops.site.document import MAX_VALUES, Document, Origin
from flexops.sources.files import workbook

MAX_ROWS = 100_000
_IDS = ("id", "member", "member_id")
_NAMES = ("id", "asset", "meter")
_NOTHING = ("", "-", "n/a", "#n/a")
_FORMS = {
    "point": re.compile(r"[+-]?([1-9]\d{0,2}([,'\s]\d{3})+|\d*)(\.\d+)?"),
    "comma": re.compile(r"[+-]?([1-9]\d{0,2}([.'\s]\d{3})+|\d*)(,\d+)?"),
}


@dataclass(frozen=True)
class Cell:
    text: str
    value: Any
    """As the site file would hold it."""
    origin: Origin


Row = dict[str, Cell]
"""The cells that are not empty, by heading."""


def read_rows(
    raw: bytes, file: str, sheet: str | None, decimal: str | None, ignore: Iterable[str], unsettled: str
) -> list[Row]:
    """`unsettled` says how to mend a number that could be read in two ways."""
    rows, top, plain = _table(raw, file, sheet)
    header, ignored = list(map(_field, rows[top])), set(map(_field, ignore))
    if twice := [
        name for i, name in enumerate(header) if name and name in header[:i] and name not in ignored
    ]:
        raise InputError(f"{file} row {top + 1}: two columns are headed {twice[0]}. Keep one.")
    texts: list[dict[str, tuple[str, Origin]]] = []
    last = max(line for line, row in enumerate(rows, 1) if any(map(str.strip, row)))
    for line, row in enumerate(rows[top + 1 :], top + 2):
        cells = list(map(tidy, row))
        if not any(cells) or cells == list(map(tidy, rows[top])):
            continue
        if any(cells[len(header) :]) or any(header[len(cells) :]):
            raise workbook.ragged(f"{file} row {line}", len(cells), len(header))
        named = {
            name: (text, Origin(file, line, f"{_letters(i)} ({tidy(rows[top][i])})"))
            for i, (name, text) in enumerate(zip_longest(header, cells, fillvalue=""))
            if name and name not in ignored and text.lower() not in _NOTHING
        }
        if "id" not in named:
            raise InputError(f"{file} row {line}: this row has no id. Give one, or remove the row.")
        if re.fullmatch(r"\d[.,]\d+E\+\d\d", named["id"][0]):
            raise InputError(
                f"{named['id'][1]}: a spreadsheet has rounded this id. Format the column as text."
            )
        if line == last and named["id"][0].lower().rstrip(":") in ("total", "totals", "sum"):
            continue
        texts.append(named)

    readings = [_numbers(text) for row in texts for name, (text, _) in row.items() if not _is_name(name)]
    shown = {next(iter(found)) for found in readings if len(found) == 1}
    if plain and not shown and not any("," in text for row in texts for text, _ in row.values()):
        shown = {"point"}
    mark = decimal or (shown.pop() if len(shown) == 1 else None)
    return [
        {
            name: Cell(text, text if _is_name(name) else _value(text, mark, at, unsettled), at)
            for name, (text, at) in row.items()
        }
        for row in texts
    ]


def _table(raw: bytes, file: str, sheet: str | None) -> tuple[workbook.Rows, int, bool]:
    """The rows, the header's index, and whether a point is the decimal mark unless a cell shows otherwise."""
    if workbook.is_workbook(raw, file):
        rows, _ = workbook.workbook_table(raw, file, sheet, _top, "members.sheet") or ([], 0)
        plain = True
    else:
        text = decode(raw, file)
        _refuse_size(file, text.count("\n"), sum(map(text.count, workbook.DELIMITERS)))
        try:
            widths = {
                one: len(first[top]) for one, first, top in workbook.csv_headers(text.split("\n"), _top)
            }
            delimiter = max(";\t|,", key=lambda one: widths.get(one, 0))
            rows = list(csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True))
            plain = delimiter == ","
        except csv.Error as error:
            raise InputError(f"{file}: {error}. Check the quotes.") from None
    if (top := _top(rows)) is None:
        raise InputError(
            f"{file}: no header with an id column was found. Start with a row like id,contracted_kw."
        )
    _refuse_size(file, len(rows), len(rows) * len(rows[top]))
    return rows, top, plain


def _refuse_size(file: str, rows: int, cells: int) -> None:
    if rows > MAX_ROWS or cells > MAX_VALUES:
        raise InputError(f"{file}: it may have {MAX_ROWS:,} rows and {MAX_VALUES:,} cells. Split the site.")


def _top(rows: workbook.Rows) -> int | None:
    return next((i for i, row in enumerate(rows[: workbook.HEADER_WITHIN]) if "id" in map(_field, row)), None)


def _field(heading: str) -> str:
    """`Contracted (kW)` is contracted_kw."""
    name = re.sub(r"[\s_()\[\]-]+", "_", re.sub(r"\s*\.\s*", ".", folded(tidy(heading)))).strip("_")
    return "id" if name in _IDS else name


def _is_name(field: str) -> bool:
    return field in _NAMES or field.endswith(".series")


def _letters(column: int) -> str:
    return (_letters(column // 26 - 1) if column >= 26 else "") + chr(ord("A") + column % 26)


def _numbers(text: str) -> dict[str, str]:
    """The number under each decimal mark that can read it."""
    text = text.removesuffix("%").strip().replace("\N{MINUS SIGN}", "-")
    return {
        mark: re.sub(rf"[{other}'\s]", "", text).replace(",", ".")
        for mark, other in (("point", ","), ("comma", "."))
        if text[-1:].isdigit() and _FORMS[mark].fullmatch(text)
    }


def _value(text: str, mark: str | None, origin: Origin, unsettled: str) -> Any:
    if text.startswith(("{", "[")):
        return Document.parse(text, f"{origin},").content
    if not (numbers := _numbers(text)):
        return text
    if len(set(numbers.values())) > 1 and not mark:
        raise InputError(f"{origin}: '{text}' is {' or '.join(numbers.values())}. {unsettled}")
    number = numbers.get(mark or "") or next(iter(numbers.values()))
    return f"{float(number) / 100:.12g}" if text.endswith("%") else number
