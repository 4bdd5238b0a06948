"""Members from a spreadsheet, turned into the fields that the site file would have held.

It needs no polars, so that parsing the DAGs stays light.
"""

import csv
import io
import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Annotated, Any, Literal

from pydantic import Field

from flexops.assets import ASSET_TYPES
from flexops.core.errors import InputError
from flexops.core.fields import Section, one_of, type_names
from flexops.core.text import decode, folded, refuse_other_code_page, tidy
from flexops.site.document import MAX_VALUES, Document, Origin, Place
from flexops.site.members import Member
from flexops.sources.files import stamps, workbook

_TYPES = type_names(ASSET_TYPES)
_YES, _NO = ("yes", "true", "x", "1"), ("no", "false", "0")
_HERE: Place = ("members",)

MAX_ROWS = 100_000
_IDS = ("id", "member", "member_id")
_FREE_TEXT = ("name", "address")
_NAMES = ("id", "asset", "meter", *_FREE_TEXT)
_CHANGING = ("tariff", "share")
_DASHES = ("-", "--", "\N{EN DASH}", "\N{EM DASH}")
_PLACEHOLDERS = ("n/a", "#n/a", "n.a.", "na", "nan", "null", "?")
_ERRORS_SHOWN = 10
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
_Texts = dict[str, tuple[str, Origin]]


class Roster(Section):
    """What `members` holds instead of a list."""

    file: str
    sheet: str | None = None
    decimal: Annotated[Literal["point", "comma"], one_of("point", "comma")] | None = None
    ignore: tuple[str, ...] = ()
    defaults: dict[str, Any] = Field(default_factory=dict)
    assets: dict[str, dict[str, Any]] = Field(default_factory=dict)
    others: tuple[Any, ...] = ()


def with_members(document: Document, roster: Roster, raw: bytes) -> Document:
    """The document with a plain list of members, each field knowing its row and column, or its line."""
    builder = _Builder(document, roster)
    unsettled = "Set members.decimal to point or comma."
    rows = read_rows(raw, roster.file, roster.sheet, roster.decimal, roster.ignore, unsettled)
    _refuse_unclear_dates(rows := _without_totals(rows))
    # A member's usual row may stand below its changes.
    for row in sorted(_with_iso_dates(rows), key=lambda row: bool(_changed_in(row))):
        builder.add(row)
    builder.add_changes()
    builder.add_others()
    return replace(document, content=document.content | {"members": builder.members}, origins=builder.origins)


class _Builder:
    def __init__(self, document: Document, roster: Roster) -> None:
        self._document, self._roster = document, roster
        self.members: list[Any] = []
        self.origins: dict[Place, Origin] = {}
        self._index: dict[str, int] = {}
        self._given: dict[Place, Cell] = {}
        self._changes: dict[tuple[int, str], list[tuple[Any, Origin]]] = defaultdict(list)

    def add(self, row: Row) -> None:
        """A member with assets in its columns or, if the row has an `asset` or a `type`, one asset of it."""
        cells = dict(row)
        name = cells.pop("id")
        own = cells.pop("asset", None) or cells.get("type")
        changed = _changed_in(row)
        if name.text not in self._index:
            self._index[name.text] = len(self.members)
            self.members.append({})
            place: Place = (*_HERE, len(self.members) - 1)
            self.origins[place] = replace(name.origin, column="")
            self._inherit(self.members[-1], place, self._roster.defaults, (*_HERE, "defaults"), name.text)
        elif not (own or changed):
            first = self.origins[(*_HERE, self._index[name.text])]
            raise InputError(
                f"{name.origin}: {name.text} is already on row {first.line}. Give each its own id."
            )
        place = (*_HERE, self._index[name.text])
        member = self.members[self._index[name.text]]
        self._set(member, place, "id", name)
        for section in changed:
            change = (
                {section: {"value": cells.pop(section).value}} if section in cells.keys() & {"share"} else {}
            )
            for heading in [heading for heading in cells if heading.startswith(f"{section}.")]:
                self._set(change, ("changes", name.origin.line), heading, cells.pop(heading))
            self._changes[self._index[name.text], section].append(
                (change[section], replace(name.origin, column=""))
            )
        # A whole section, such as `tariff` or `assets`, goes before the columns that add to it.
        for heading in sorted(cells):
            if heading.partition(".")[0] in Member.written_fields():
                self._set(member, place, heading, cells.pop(heading))
        if own:
            template = own.text.lower() if own.text.lower() in self._roster.assets else None
            kind = cells["type"].text.lower() if "type" in cells else own.text.lower()
            asset = self._asset(member, place, own.text, template or kind, own)
        columns = {heading: self._split(heading) for heading in cells}
        unowned = {
            split[0]
            for h, split in columns.items()
            if split and not split[1] and cells[h].text.lower() in _NO
        }
        for heading, cell in cells.items():
            split = columns[heading]
            if not (own or split):
                self._set(member, place, heading, cell)
            elif own:
                self._set(*asset, heading.removeprefix("asset."), cell)
            elif split and split[0] not in unowned:
                owned = self._asset(member, place, split[0], split[0], cell)
                if split[1]:
                    self._set(*owned, split[1], cell)
                elif cell.text.lower() not in _YES:
                    raise InputError(
                        f"{cell.origin}: '{cell.text[:40]}' is neither yes nor no. Write one of them."
                    )

    def add_changes(self) -> None:
        """Tariffs and shares with dates come after the member's usual one, in the order of their dates."""
        for (i, section), changes in self._changes.items():
            # Of two that begin together, the shorter overrides the longer.
            changes.sort(key=lambda change: change[0].get("until", "9999"), reverse=True)
            changes.sort(key=lambda change: change[0].get("from", ""))
            usual = self.members[i].get(section, [])
            usual = (
                usual if isinstance(usual, list) else [usual if isinstance(usual, dict) else {"value": usual}]
            )
            self.members[i][section] = [*usual, *(change for change, _ in changes)]
            for number, (_, origin) in enumerate(changes, len(usual)):
                self.origins[(*_HERE, i, section, number)] = origin

    def add_others(self) -> None:
        for i, member in enumerate(self._roster.others):
            self._trace((*_HERE, len(self.members)), member, (*_HERE, "others", i))
            self.members.append(member)

    def _split(self, heading: str) -> tuple[str, str] | None:
        """The asset and its field: `battery.power_kw`, `ev2_capacity_kwh`, or `car` alone."""
        for name in sorted([*self._roster.assets, *_TYPES], key=len, reverse=True):
            if match := re.fullmatch(rf"({re.escape(name)}(?:_?\d+)?)(?:[._](.+))?", heading):
                return match[1], match[2] or ""
        name, _, field = heading.partition(".")
        return (name, field) if field and name not in Member.written_fields() else None

    def _asset(
        self, member: dict[str, Any], place: Place, name: str, like: str, cell: Cell
    ) -> tuple[dict[str, Any], Place]:
        assets = member.setdefault("assets", [])
        if not isinstance(assets, list):
            raise InputError(
                f"{self.origins.get((*place, 'assets')) or self.origins[place]}: assets must be a list."
            )
        for i, asset in enumerate(assets):
            if isinstance(asset, dict) and asset.get("id") == name:
                return asset, (*place, "assets", i)
        place = (*place, "assets", len(assets))
        self.origins[place] = replace(cell.origin, column="")
        unnumbered = re.sub(r"_?\d+$", "", like)
        template = like if like in self._roster.assets else unnumbered
        assets.append({"type": unnumbered} if unnumbered in _TYPES else {})
        fields = self._roster.assets.get(template, {})
        self._inherit(assets[-1], place, fields, (*_HERE, "assets", template), member["id"])
        assets[-1]["id"] = name
        return assets[-1], place

    def _inherit(self, target: dict[str, Any], place: Place, fields: Any, source: Place, member: str) -> None:
        for name, value in fields.items():
            target[name] = _filled(value, member)
            self._trace((*place, name), value, (*source, name))

    def _trace(self, place: Place, value: Any, source: Place) -> None:
        if len(self.origins) > MAX_VALUES:
            raise InputError(
                f"{self._roster.file}: its members have over {MAX_VALUES:,} fields. Split the site."
            )
        self.origins[place] = self._document.origin(source)
        for part, inner in _parts(value):
            self._trace((*place, part), inner, (*source, part))

    def _set(self, target: dict[str, Any], place: Place, heading: str, cell: Cell) -> None:
        *sections, name = heading.split(".")
        place = (*place, *sections, name)
        earlier = self._given.setdefault(place, cell)
        if earlier.text != cell.text:
            raise InputError(
                f"{cell.origin}: it is {cell.text[:40]}, but row {earlier.origin.line} has "
                f"{earlier.text[:40]}. Make them agree, or leave one empty."
            )
        for section in sections:
            if not isinstance(target.get(section), dict):
                target[section] = {}
            target = target[section]
        for part, _ in _parts(target.get(name)):
            self.origins.pop((*place, part), None)
        target[name] = cell.value
        self.origins[place] = cell.origin


def _refuse_unclear_dates(rows: list[Row]) -> None:
    """A member's date on only some of its assets' rows is more likely meant for those assets."""
    first: dict[tuple[str, str], Row] = {}
    for row, name in (
        (row, name) for row in rows if row.keys() & {"asset", "type"} for name in ("from", "until")
    ):
        if (name in row) != (name in (other := first.setdefault((row["id"].text, name), row))):
            raise InputError(
                f"{(row.get(name) or other[name]).origin}: {name} is on only some of this member's rows. "
                f"For the member, give it on all of them. For an asset, use a column asset.{name}."
            )


def _changed_in(row: Row) -> list[str]:
    return [section for section in _CHANGING if row.keys() & {f"{section}.from", f"{section}.until"}]


def _with_iso_dates(rows: list[Row]) -> Iterator[Row]:
    """Only with slashes may the month come first, and then the file's other dates must settle it."""
    dates = {
        cell.text: stamps.match_stamp(cell.text)
        for row in rows
        for name, cell in row.items()
        if _is_date(name)
    }
    day_first = stamps.day_comes_first(match for match in dates.values() if match and match["mark"] == "/")

    def iso(cell: Cell) -> Cell:
        mark = match["mark"] if (match := dates[cell.text]) else None
        try:
            at = stamps.parse(match, day_first if mark == "/" else True, short_years=mark == ".")
        except ValueError as error:
            raise InputError(
                f"{cell.origin}: '{cell.text[:40]}' {error}. Write it like 2026-06-03 or 2026-06-03 08:00."
            ) from None
        return replace(cell, value=at.isoformat(" "))

    return ({name: iso(cell) if _is_date(name) else cell for name, cell in row.items()} for row in rows)


def _is_date(field: str) -> bool:
    return re.split("[._]", field)[-1] in ("from", "until")


def _parts(value: Any) -> Iterator[tuple[str | int, Any]]:
    if isinstance(value, dict):
        yield from value.items()
    elif isinstance(value, list):
        yield from enumerate(value)


def _filled(value: Any, member: str) -> Any:
    if isinstance(value, dict):
        return {name: _filled(inner, member) for name, inner in value.items()}
    if isinstance(value, list):
        return [_filled(inner, member) for inner in value]
    return value.replace("{id}", member) if isinstance(value, str) else value


def read_rows(
    raw: bytes, file: str, sheet: str | None, decimal: str | None, ignore: Iterable[str], unsettled: str
) -> list[Row]:
    """A list, as of members, as rows of cells. `unsettled` says how to mend a number that reads two ways."""
    rows, top, delimiter = _table(raw, file, sheet)
    texts = list(_texts(rows, top, delimiter, file, set(map(_field, ignore))))
    faults = [
        f"{at}: {fault}" for row in texts for name, (text, at) in row.items() if (fault := _fault(name, text))
    ]
    if faults:
        rest = [f"… and {len(faults) - _ERRORS_SHOWN} more."] if len(faults) > _ERRORS_SHOWN else []
        raise InputError("\n".join([*faults[:_ERRORS_SHOWN], *rest]))
    spelt = {
        row["id"][1].line: " ".join(row[name][0] for name in ("id", *_FREE_TEXT) if name in row)
        for row in texts
    }
    lines = (spelt.get(line + 1, "").replace("\n", " ") for line in range(len(rows)))
    refuse_other_code_page(raw, "\n".join(lines), file)

    values = [text for row in texts for name, (text, _) in row.items() if not _is_name(name)]
    shown = {next(iter(found)) for found in map(_numbers, values) if len(found) == 1}
    # A workbook's own numbers have a decimal point, whatever cells of text beside them show.
    if delimiter is None and any("." in text and _numbers(text) for text in values):
        shown.add("point")
    if delimiter == "," and not shown and not any("," in text for text in values):
        shown = {"point"}
    mark = decimal or (shown.pop() if len(shown) == 1 else None)
    return [
        {
            name: Cell(text, text if _is_text(name, text) else _value(text, mark, at, unsettled), at)
            for name, (text, at) in row.items()
        }
        for row in texts
    ]


def _texts(
    rows: workbook.Rows, top: int, delimiter: str | None, file: str, ignored: set[str]
) -> Iterator[_Texts]:
    headings = list(map(tidy, rows[top]))
    header = list(map(_field, headings))
    if twice := [
        name for name, count in Counter(header).items() if name and count > 1 and name not in ignored
    ]:
        raise InputError(f"{file} row {top + 1}: two columns are headed {twice[0]}. Keep one.")
    for line, row in enumerate(rows[top + 1 :], top + 2):
        cells = list(map(tidy, row))
        # A heading that is merged over two rows stands in both.
        if all(cell in ("", heading) for cell, heading in zip_longest(cells, headings, fillvalue="")):
            continue
        if delimiter:
            workbook.refuse_swallowed_rows(f"{file} row {line}", cells, delimiter, len(header))
        if any(cells[len(header) :]) or any(header[len(cells) :]):
            raise workbook.ragged(f"{file} row {line}", len(cells), len(header))
        named = {}
        for i, (name, text) in enumerate(zip(header, cells, strict=False)):
            # Remarks need no heading, and nor does a first column that numbers the rows.
            if i and not name and (_numbers(text) or text.lower() in _YES):
                raise InputError(
                    f"{Origin(file, line, _letters(i))}: '{text[:40]}' is in a column with no heading. "
                    "Give it one, and check the decimal commas."
                )
            may_be_dashed = name in _FREE_TEXT or name.partition(".")[0] not in Member.written_fields()
            is_empty = not text or (text in _DASHES and may_be_dashed)
            if name and name not in ignored and not is_empty:
                named[name] = text, Origin(file, line, f"{_letters(i)} ({headings[i]})")
        if "id" not in named:
            raise InputError(f"{file} row {line}: this row has no id. Give one, or remove the row.")
        if named["id"][0] == headings[header.index("id")]:
            raise InputError(f"{file} row {line}: the header goes on in this row. Give it one row only.")
        yield named


def _fault(name: str, text: str) -> str | None:
    """Why a cell that is not empty holds no value."""
    if text == workbook.UNCALCULATED:
        return f"it holds {text}. Open the workbook and save it again."
    if workbook.is_error(text):
        return f"it holds the spreadsheet's error {text[:40]}. Mend the formula, or write the value."
    if name == "id" and re.fullmatch(r"\d[.,]\d+E\+\d\d", text):
        return "a spreadsheet has rounded this id. Format the column as text."
    if text in _DASHES or (name not in ("id", *_FREE_TEXT) and text.lower() in _PLACEHOLDERS):
        return f"'{text}' may mean zero, unknown or the default. Write the value, or empty the cell."
    return None


def _without_totals(rows: list[Row]) -> list[Row]:
    """A row of totals is left out only if both its numbers and its name show it. One of them is a doubt."""
    first_rows = {row["id"].text: i for i, row in reversed(list(enumerate(rows)))}
    for i in sorted(first_rows.values()):
        row, is_last = rows[i], 1 < i == len(rows) - 1
        is_named = folded(row["id"].text).rstrip(":") in workbook.TOTALS
        if not (is_named or is_last):
            continue
        numbers = [
            (own, [_amount(other, name) or 0 for other in rows if other is not row])
            for name in row
            if (own := _amount(row, name))
        ]
        # A total may be shown with fewer decimals.
        summed = [rest for own, rest in numbers if math.isclose(own, sum(rest), rel_tol=0.005)]
        filled = sum(_amount(row, name) != 0 for name in row) - 1
        if is_named and is_last and 0 < len(summed) == filled:
            return rows[:-1]
        if is_named:
            in_doubt = len(row) == 1 or summed or any(own > max(rest, default=0) > 0 for own, rest in numbers)
        else:
            in_doubt = len(summed) > filled / 2 and any(len(rest) - rest.count(0) > 2 for rest in summed)
        if in_doubt:
            raise InputError(
                f"{row['id'].origin}: {row['id'].text} may be a member or a row of totals. Remove the row, "
                f"or if it is a member, move it {'to members.others' if is_named else 'up a row'}."
            )
    return rows


def _amount(row: Row, name: str) -> float | None:
    return float(row[name].value) if name in row and not _is_name(name) and _numbers(row[name].text) else None


def _table(raw: bytes, file: str, sheet: str | None) -> tuple[workbook.Rows, int, str | None]:
    """The rows, the header's index, and the delimiter, which a workbook lacks."""
    if workbook.is_workbook(raw, file):
        rows, _ = workbook.workbook_table(raw, file, sheet, _top, "members.sheet", unmerge=True) or ([], 0)
        delimiter = None
    else:
        text = decode(raw, file)
        _refuse_size(file, text.count("\n"), sum(map(text.count, workbook.DELIMITERS)))
        try:
            widths = {
                one: len(first[top]) for one, first, top in workbook.csv_headers(text.split("\n"), _top)
            }
            delimiter = max(";\t|,", key=lambda one: widths.get(one, 0))
            rows = list(csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise InputError(f"{file}: {error}. Check the quotes.") from None
    if (top := _top(rows)) is None:
        raise InputError(
            f"{file}: no header with an id column was found. Start with a row like id,contracted_kw."
        )
    _refuse_size(file, len(rows), len(rows) * len(rows[top]))
    return rows, top, delimiter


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
    return field in _NAMES or field.endswith((".series", ".import", ".export"))


def _is_text(field: str, text: str) -> bool:
    return field in _FREE_TEXT or (_is_name(field) and text[0] != "{")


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
