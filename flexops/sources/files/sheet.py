"""A file's table as cells of text, before anything is read into them."""

import csv
import io
import json
import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice, pairwise
from typing import Any

import numpy as np
import polars as pl

from flexops.core.errors import InputError
from flexops.core.text import tidy
from flexops.sources.files import workbook
from flexops.sources.files.periods import day_columns
from flexops.sources.files.stamps import is_time_heading, match_stamp, start_of, words_of
from flexops.sources.files.units import agreed, seems_to_state_unit, split_heading, unit_named

MAX_COLUMNS = 20_000
MAX_ROWS = 10_000_000
MAX_CELLS = 200_000_000
_KEPT = 12
_BATCH = 200_000
_TOTALS = {*workbook.TOTALS, "average", "mean"}
_NUMBER = re.compile(r"\s*[-+\u2212]?[.,]?\d")
UNIT_HEADINGS = (
    "unit",
    "units",
    "uom",
    "einheit",
    "eenheid",
    "unité",
    "unità",
    "unidad",
    "unidade",
    "enhet",
    "enhed",
    "yksikkö",
)
_TIME_FORMAT = re.compile(r"(?i)(?:(?:dd|mm|yy|hh|ss|tt|jj|utc|ces?t)[\W_]*)+")
_NO_HEADER = "no header with a time column was found. Start with a line like time,load,pv."


@dataclass(frozen=True)
class Sheet:
    file: str
    header: list[str]
    lines: list[int]
    """Where each row is in the file."""
    records: Callable[[Iterable[int]], Iterable[Sequence[str]]]
    """These rows. A year of a large site is too big to hold as cells."""
    delimiter: str | None = None
    """None where numbers are typed, as in a workbook."""
    title: str = ""
    """What stands above the header, and the notes among and below the rows."""
    kept: dict[int, list[str]] = field(default_factory=dict)
    numbers: dict[int, pl.Series] = field(default_factory=dict)
    """The columns that hold only plain numbers and blanks, which need not be read cell by cell."""
    units: dict[int, str] = field(default_factory=dict)
    """What a row of units states beyond the headings."""
    ragged: InputError | None = None
    """Some rows are an hour short or long, which is a fault unless each is a day."""

    def column(self, i: int) -> list[str]:
        if i not in self.kept:
            self.kept[i] = [record[i] for record in self.records(range(len(self.lines)))]
        return self.kept[i]

    def joined(self, columns: Sequence[int]) -> list[str]:
        """The stamps in one column, or in a date and a time, or in a date, an hour and a minute."""
        if len(columns) == 1:
            return [text.strip() for text in self.column(columns[0])]
        days, times, *minutes = map(self.column, columns)
        if minutes:
            times = [f"{h.strip()}:{m.strip():0>2}" for h, m in zip(times, minutes[0], strict=True)]
        # A workbook's date comes with a midnight.
        days = [day.strip().removesuffix(" 00:00:00") for day in days]
        return [f"{day} {time.strip()}" for day, time in zip(days, times, strict=True)]

    def cells(self, rows: list[int], columns: list[int]) -> pl.Series:
        """These rows of these columns, row by row."""
        flat = (record[i] for record in self.records(rows) for i in columns)
        batches = iter(lambda: list(islice(flat, _BATCH)), [])
        return pl.concat([pl.Series(batch) for batch in batches], rechunk=True)

    def find(self, *headings: str) -> int | None:
        """The first column with one of these headings, given as lower-case words."""
        return next((i for i, name in enumerate(self.header) if " ".join(words_of(name)) in headings), None)


def csv_sheet(text: str, file: str) -> Sheet:
    refuse_size(file, rows=text.count("\n"))
    lines = text.split("\n")
    top, delimiter = find_header(lines, file)
    split = partial(csv.reader, delimiter=delimiter, skipinitialspace=True)
    reader = split(f"{line}\n" for line in lines[top:])
    ends: dict[int, int] = {}

    def numbered() -> Iterator[tuple[int, list[str]]]:
        done = top
        for row in reader:
            line, done = done + 1, top + reader.line_num
            if done > line:
                ends[line] = done
                if line > top + 1:
                    width = lines[top].count(delimiter) + 1
                    workbook.refuse_swallowed_rows(f"{file} line {line}", row, delimiter, max(width, 2))
            yield line, row

    plain = _plain_columns(lines[top:]) if delimiter == "," else []
    try:
        # The first row is enough to settle the header where all are alike.
        above = [line.replace('"', "").split(delimiter) for line in lines[:top]]
        sheet = _body(islice(numbered(), 2 if plain else None), file, above, delimiter)
    except csv.Error as error:
        raise InputError(f"{file} line {top + reader.line_num}: {error}. Check the quotes.") from None
    numbers, kept = sheet.lines, sheet.kept
    if plain:
        numbers, kept = list(range(top + 2, top + 2 + len(plain[0]))), {0: plain[0].to_list()}
        refuse_size(file, len(numbers), len(sheet.header))

    def records(rows: Iterable[int]) -> Iterable[list[str]]:
        return split(
            "\n".join(lines[numbers[row] - 1 : ends.get(numbers[row], numbers[row])]) for row in rows
        )

    return replace(sheet, lines=numbers, records=records, kept=kept, numbers=_numbers(plain))


def _plain_columns(lines: list[str]) -> list[pl.Series]:
    """The columns under a header, if each line has a date first and then only numbers or blanks."""
    heading, *body = lines[:-1] if lines[-1] == "" else lines
    try:
        names = next(csv.reader([heading], skipinitialspace=True, strict=True))
        if names != _trimmed(names) or {line.count(",") for line in body} != {len(names) - 1}:
            return []
        if b'"' in (data := "\n".join(body).encode()):
            return []
        schema = {str(i): pl.Float64 if i else pl.String for i in range(len(names))}
        stamps, *values = pl.read_csv(data, has_header=False, schema=schema, quote_char=None)
    except (csv.Error, pl.exceptions.PolarsError):
        return []
    dated = len(stamps) == len(body) and stamps.str.contains("^[0-9]{4}-[^,]{0,40}$").all(ignore_nulls=False)
    return [stamps, *values] if dated and all(math.isfinite(column.sum()) for column in values) else []


def _numbers(columns: Iterable[pl.Series]) -> dict[int, pl.Series]:
    """Typed columns with the values that their text would give. An infinity is left to be named a fault."""
    found = {}
    for i, column in enumerate(columns):
        if column.dtype == pl.Float32:
            # So that 0.1 stays 0.1.
            found[i] = column.cast(pl.String).cast(pl.Float64)
        elif column.dtype in (pl.Float64, pl.Boolean) or column.dtype.is_integer():
            found[i] = column.cast(pl.Float64)
    return {i: column for i, column in found.items() if not np.isinf(column.to_numpy()).any()}


def workbook_sheet(raw: bytes, file: str, only: str | None) -> Sheet:
    if not (table := workbook.workbook_table(raw, file, only, _header_row, "the source's sheet")):
        raise InputError(f"{file}: {_NO_HEADER}")
    rows, top = table
    sheet = _body(enumerate(rows[top:], top + 1), file, rows[:top], None)
    return replace(sheet, records=lambda chosen: (rows[sheet.lines[i] - 1] for i in chosen))


def parquet_sheet(raw: bytes, file: str) -> Sheet:
    try:
        scan = pl.scan_parquet(io.BytesIO(raw)).select(~pl.selectors.nested() & ~pl.selectors.binary())
        refuse_size(file, scan.select(pl.len()).collect().item(), len(scan.collect_schema()))
        frame = scan.collect()
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError):
        raise InputError(f"{file}: this Parquet file is damaged or cut short. Export it again.") from None
    texts = pl.all().cast(pl.String).fill_null("")
    kept = {
        i: column.cast(pl.String).fill_null("").to_list()
        for i, column in enumerate(frame)
        if column.dtype.is_temporal() or is_time_heading(column.name)
    }
    header, lines = list(map(tidy, frame.columns)), list(range(1, frame.height + 1))

    def records(rows: Iterable[int]) -> Iterable[Sequence[str]]:
        return frame[list(rows)].select(texts).iter_rows()

    return Sheet(file, header, lines, records, kept=kept, numbers=_numbers(frame))


def read_json(text: str, file: str) -> Any:
    """With every number as its text."""
    try:
        return json.loads(text, parse_float=str, parse_int=str, parse_constant=str)
    except json.JSONDecodeError as error:
        raise InputError(f"{file} line {error.lineno}: this is not whole JSON ({error.msg}).") from None
    except RecursionError:
        raise InputError(f"{file}: this JSON is nested too deeply. Give a list of records.") from None


def json_sheet(document: Any, file: str) -> Sheet:
    """A list of records, alone or as the one such list in an object. A record's number is its line."""
    inner = document.values() if isinstance(document, dict) else [document]
    lists = [one for one in inner if isinstance(one, list) and one and all(isinstance(r, dict) for r in one)]
    if len(lists) != 1:
        raise InputError(f'{file}: this JSON is not one list of records like {{"time": …, "load": …}}.')
    names = list(dict.fromkeys(name for record in lists[0] for name in record))
    refuse_size(file, len(lists[0]), len(names))
    rows = [[_json_cell(record.get(name)) for name in names] for record in lists[0]]
    header = [tidy(_json_cell(name)) for name in names]
    beside = document.items() if isinstance(document, dict) else ()
    title = "\n".join(_json_cell(f"{name}: {value}") for name, value in beside if isinstance(value, str))
    return Sheet(file, header, list(range(1, len(rows) + 1)), partial(map, rows.__getitem__), title=title)


def _json_cell(value: Any) -> str:
    return str(value).encode(errors="replace").decode() if isinstance(value, str | bool) else ""


def find_header(text: list[str], file: str) -> tuple[int, str]:
    """The header's index, and the delimiter that shows it."""
    refuse_size(
        file,
        columns=max(
            line.count(one) for line in text[: workbook.HEADER_WITHIN] for one in workbook.DELIMITERS
        ),
    )
    # Commas in headings and decimal commas can make a semicolon table pass for one with commas.
    found = [
        (not any(map(_has_stamp, rows[top + 1 :])), -len(_trimmed(rows[top])), top, delimiter)
        for delimiter, rows, top in workbook.csv_headers(text, _header_row)
    ]
    if not found:
        raise InputError(f"{file} line 1: {_NO_HEADER}")
    return min(found)[2:]


def _header_row(rows: workbook.Rows) -> int | None:
    """The last row of headings before the stamps begin. A title may hold a date too, but is narrower."""
    filled = [(i, cells) for i, row in enumerate(rows) if len(cells := _trimmed(row)) > 1]
    filled = [(i, cells) for i, cells in filled if re.search(r"\w", "".join(cells)) and not _is_units(cells)]
    dated = [_has_stamp(cells) for _, cells in filled]
    above = [
        (any(map(is_time_heading, cells)), min(sum(dated[n + 1 : n + 4]), 3), sum(map(bool, cells)), -i)
        for n, (i, cells) in enumerate(filled[:-1])
        if not dated[n] and dated[n + 1] and not any(cell.isdigit() for cell in cells[:1])
    ]
    named = [
        i
        for (i, cells), has in zip(filled, dated, strict=True)
        if not has and any(map(is_time_heading, cells))
    ]
    if above and (max(above)[0] or not named):
        return -max(above)[-1]
    return named[0] if named else None


def _has_stamp(cells: list[str]) -> bool:
    return any(match_stamp(start_of(cell)) for cell in cells[:_KEPT] + cells[-2:])


def _is_units(cells: list[str]) -> bool:
    """A row of nothing but units, which cannot be the header."""
    units = [cell.strip("[]() ") for cell in cells]
    if any(unit[:1].isdigit() or is_time_heading(unit) for unit in units) or not any(map(unit_named, units)):
        return False
    is_labelled = (
        not units[0] or units[0].lower().rstrip(":") in UNIT_HEADINGS or _TIME_FORMAT.fullmatch(units[0])
    )
    # `Od` or `ts` heads a column of times.
    is_word = len(units[0]) == 2 and units[0].isalpha() and not unit_named(units[0])
    return bool(is_labelled) or (not is_word and all(unit_named(unit) or len(unit) < 3 for unit in units))


def _body(
    rows: Iterator[tuple[int, list[str]]], file: str, above: workbook.Rows, delimiter: str | None
) -> Sheet:
    """The header, the lines that hold values, and the first few columns of text. It has no `records` yet."""
    padded = next(rows)[1]
    written = _trimmed(padded)
    header = [tidy(heading).replace("\n", " ") for heading in written]
    day = day_columns(header)
    unit_rows = [row for row in map(_trimmed, above) if 2 < len(row) == len(header) and _is_units(row)]
    notes = dict.fromkeys((delimiter or "\t").join(row) for row in above if _trimmed(row) not in unit_rows)
    lines: list[int] = []
    kept: dict[int, list[str]] = {}
    beside: Counter[str] = Counter()
    footnote = ragged = None
    stamp_comes_first = False
    for line, row in rows:
        first = row[0].strip() if row else ""
        if not first and not any(map(str.strip, row)):
            continue
        if not first[:1].isdigit():
            cells = _trimmed(row)
            # Exports that were pasted together repeat their header.
            if cells == written or cells in unit_rows:
                continue
            is_comment = first.startswith("#") and not (workbook.is_error(first) and cells[1:])
            is_total = first.lower().rstrip(":") in _TOTALS or (
                stamp_comes_first and any(map(_NUMBER.match, cells)) and _TOTALS & set(words_of(first))
            )
            if (is_comment or is_total) and not _has_stamp(row):
                notes[(delimiter or "\t").join(cells)] = None
                continue
            if not any(map(_NUMBER.match, cells)) and not _has_stamp(cells):
                if not lines and cells[1:] and len(unit_rows) < _KEPT:
                    unit_rows.append(cells)
                else:
                    notes[(delimiter or "\t").join(cells)] = None
                    footnote = footnote or (line if lines else None)
                continue
        if footnote:
            raise InputError(
                f"{file} line {footnote}: this line stands among the rows, but has no time and no number. "
                "Remove it, or give each table its own file."
            )
        if len(row) != len(header):
            fault = _misfit(row, len(header), len(padded), delimiter, f"{file} line {line}")
            if fault and not (day and day.may_have(len(row), len(header))):
                raise fault
            ragged = ragged or fault
            beside.update(cell for cell in row[len(header) :] if cell and unit_named(cell))
            row = row + [""] * (len(header) - len(row))
        if not lines:
            stamp_comes_first = first[:1].isdigit() and _has_stamp([first])
            texts = [i for i in range(len(header)) if ":" in row[i] or row[i].strip("-0123456789., ")]
            kept = {i: [] for i in (texts or [0])[:_KEPT]}
        lines.append(line)
        for i, column in kept.items():
            column.append(row[i])
    refuse_size(file, len(lines), len(header))
    # A unit that only some rows have beside them is no plain statement.
    notes |= {
        unit if count >= len(lines) else f"{count} rows: {unit}": None for unit, count in beside.items()
    }
    units = {}
    for i, heading in enumerate(header):
        unit = agreed(_unit_in(row[i]) for row in unit_rows if i < len(row))
        if unit_named(unit) and not split_heading(heading)[1]:
            header[i] += f" [{unit}]"
        elif unit:
            units[i] = unit
    return Sheet(
        file, header, lines, lambda _: (), delimiter, "\n".join(notes), kept, units=units, ragged=ragged
    )


def _unit_in(cell: str) -> str:
    """Of a row of units, or a second row of headings. One that is not understood is kept, to be refused."""
    text = cell.strip("[]() ")
    if unit_named(text):
        return text
    return split_heading(cell.strip())[1] or (text if seems_to_state_unit(f"({text})") else "")


def _misfit(
    row: list[str], headings: int, width: int, delimiter: str | None, place: str
) -> InputError | None:
    """Cells after the last heading are remarks, unless a stray delimiter may have pushed them there."""
    if len(row) < headings:
        return workbook.ragged(place, len(row), width)
    if not _trimmed(row[headings:]):
        return None
    # `5 kWh` may be the end of a number, but `2 guests` is not.
    is_pushed = _NUMBER.match(row[headings]) and not re.search(r"[^\W\d]{4}", row[headings])
    if len(row) <= width:
        if not (is_pushed and delimiter == ","):
            return None
        return InputError(
            f"{place}: '{row[headings][:40]}' is in column {headings + 1}, which has no heading. "
            "Give it one, and check the decimal commas."
        )
    is_split = delimiter == "," and any(a.lstrip("-").isdigit() and b.isdigit() for a, b in pairwise(row))
    return workbook.ragged(place, len(row), width) if is_pushed or is_split else None


def refuse_size(file: str, rows: int = 0, columns: int = 0) -> None:
    if rows > MAX_ROWS or columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise InputError(
            f"{file}: a table may have {MAX_ROWS:,} rows, {MAX_COLUMNS:,} columns "
            f"and {MAX_CELLS:,} cells. Split it."
        )


def _trimmed(row: list[str]) -> list[str]:
    """Without the padding and the empty cells that spreadsheets leave at the end."""
    cells = [cell.strip() for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells
