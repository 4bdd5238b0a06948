"""Reading site.yaml, with errors that give the line and the mend."""

import re
from collections import defaultdict
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeVar

import yaml
from pydantic import ValidationError
from pydantic_core import ErrorDetails

from flexops.core.errors import InputError
from flexops.core.fields import FieldError, Section, Series
from flexops.core.text import decode, folded, read_bytes, refuse_other_code_page
from flexops.site.document import Document, Place
from flexops.site.roster import Roster, with_members
from flexops.site.schema import Site, Written
from flexops.sources.files.settings import TableSettings

SITE_FILE = "site.yaml"
MAX_BYTES = 20_000_000
MAX_MEMBERS = 10_000
_ERRORS_SHOWN = 10
_LONGEST = 1000
# What a web page or a word processor leaves in pasted text.
_LOOKALIKES = str.maketrans({"\N{NO-BREAK SPACE}": " ", "\N{MINUS SIGN}": "-", "\N{ZERO WIDTH SPACE}": None})
_COMMENT = re.compile(r"(?<!\S)#.*")
_Kind = TypeVar("_Kind", bound=Section)
_EXPECTED = {
    "float": "a number",
    "finite": "a finite number",
    "int": "a whole number",
    "bool": "true or false",
    "string": "text",
    "tuple": "a list, with a dash before each item",
    "model": "a set of fields",
    "dict": "a set of fields",
}


def site_file(path: Path) -> Path:
    """The site file that a path means: people name the folder or the file."""
    return path if path.is_file() else path / SITE_FILE


def load_site(path: str | Path) -> Site:
    """Read and check a site, given its folder or its file."""
    file = site_file(Path(path))
    text = _text(file)
    return site_from(Written(text, _roster_bytes(text, str(file))), file)


def site_from(written: Written, file: Path) -> Site:
    return _site(written.text, str(file), written.members).read_from(file, written)


def document_of(site: Site) -> Document:
    """Its fields as they were written, with the members of its spreadsheet."""
    assert site.written
    return _whole(site.written.text, str(site.file), site.written.members)


def site_with(content: Any, like: Site) -> Site:
    """One with these fields in place of its own. Errors give the lines of its file."""
    _checked(Site, content, replace(document_of(like), content=content))
    return site_from(Written(yaml.safe_dump(content, sort_keys=False), b""), like.file)


def parse_site(text: str, name: str = SITE_FILE) -> Site:
    """A spreadsheet of members is looked for beside `name`."""
    return _site(text, name, _roster_bytes(text, name))


def locate(file: Path, place: Place) -> tuple[str, int]:
    """The file and line that hold a field: the site file, or the spreadsheet of members."""
    text, name = _text(file), str(file)
    origin = _whole(text, name, _roster_bytes(text, name)).origin(place)
    return file.name if origin.column is None else origin.file, origin.line


def _text(file: Path) -> str:
    try:
        raw = read_bytes(file, MAX_BYTES)
    except FileNotFoundError:
        raise InputError(
            f"{file}: no such file. `flexops init {file.parent}` makes a site to edit."
        ) from None
    except OSError as error:
        raise InputError(f"{file}: {error.strerror}.") from None
    text = decode(raw, str(file))
    if not text.isascii():
        refuse_other_code_page(raw, _COMMENT.sub("", text), str(file))
    return text.translate(_LOOKALIKES)


@lru_cache(maxsize=8)
def _written(text: str, name: str) -> tuple[Document, Roster | None]:
    document = Document.parse(text, name)
    if not isinstance(document.content, dict):
        raise InputError(f"{name} line 1: a site file holds fields such as name, timezone and members.")
    members = document.content.get("members")
    if isinstance(members, str):
        members = {"file": members}
    if isinstance(members, dict) and "id" not in members:
        return document, _checked(Roster, members, document, ("members",))
    return document, None


def _roster_bytes(text: str, name: str) -> bytes:
    """Read every time, so that a change to the spreadsheet gets past the caches."""
    document, roster = _written(text, name)
    try:
        return read_bytes(Path(name).parent / roster.file, MAX_BYTES) if roster else b""
    except (OSError, ValueError) as error:
        raise InputError(
            f"{document.origin(('members', 'file'))}: the members' file cannot be read: "
            f"{getattr(error, 'strerror', error)}. Check its path, which is relative to the site file."
        ) from None


@lru_cache(maxsize=8)
def _whole(text: str, name: str, raw: bytes) -> Document:
    document, roster = _written(text, name)
    return with_members(document, roster, raw) if roster else document


@lru_cache(maxsize=8)
def _site(text: str, name: str, raw: bytes) -> Site:
    document = _whole(text, name, raw)
    if isinstance(members := document.content.get("members"), list) and len(members) > MAX_MEMBERS:
        raise InputError(
            f"{document.origin(('members', MAX_MEMBERS))}: a site may have {MAX_MEMBERS:,} members. Split it."
        )
    site = _checked(Site, document.content, document)
    _share_scales(site)
    return site


def _share_scales(site: Site) -> None:
    scales: dict[str, frozenset[float]] = defaultdict(frozenset)
    for use in site.uses_and_meters():
        if isinstance(use.quantity, Series):
            for name, factor in use.quantity.terms.items():
                scales[folded(name)] |= {factor * use.quantity.scale}
    for source in site.sources:
        if isinstance(source, TableSettings):
            source.expect(scales, site.currency.code if site.currency else "")


def _checked(kind: type[_Kind], fields: Any, document: Document, within: Place = ()) -> _Kind:
    try:
        return kind.model_validate(fields)
    except ValidationError as error:
        errors = error.errors()
        lines = [_explain(document, details, within)[:_LONGEST] for details in errors[:_ERRORS_SHOWN]]
        rest = [f"… and {len(errors) - _ERRORS_SHOWN} more."] if len(errors) > _ERRORS_SHOWN else []
        raise InputError("\n".join([*lines, *rest])) from None


def _explain(document: Document, details: ErrorDetails, within: Place) -> str:
    place = within + tuple(part for part in details["loc"] if not str(part).startswith("<"))
    cause = details.get("ctx", {}).get("error")
    if isinstance(cause, FieldError):
        place += cause.place
    origin = document.origin(place)
    is_unknown_column = origin.column and "not a field" in str(cause)
    spare = " A column of notes goes under members.ignore." if is_unknown_column else ""
    return f"{origin}: {_subject(document.content, place)} {cause or _cause(details)}{spare}"


def _subject(content: Any, place: Place) -> str:
    """`m4/battery: soc_min` for members[3].assets[1].soc_min."""
    owners: list[str] = []
    fields: list[str] = []
    for part in place:
        try:
            content = content[part]
        except (KeyError, IndexError, TypeError):
            content = None
        if isinstance(part, str):
            fields.append(part)
        elif isinstance(content, dict) and isinstance(content.get("id"), str) and content["id"]:
            owners, fields = [*owners, content["id"]], []
        else:
            fields[-1] += f"[{part + 1}]"
    return ": ".join(filter(None, ["/".join(owners), ".".join(fields)]))


def _cause(details: ErrorDetails) -> str:
    kind, given = details["type"], details["input"]
    if kind == "missing":
        return "is missing. Add it."
    shown = {dict: "a set of fields", list: "a list", type(None): "empty"}.get(type(given), given)
    if expected := _EXPECTED.get(kind.split("_")[0]):
        number = kind == "float_parsing" and re.fullmatch(r"(-?\d+(?:[.,]\d+)?)\s*([^\d\s,.]*)", str(given))
        if number and number[2] == "%":
            share = float(number[1].replace(",", ".")) / 100
            return f"is {shown}, but it must be a number. Did you mean {share:g}?"
        mend = (
            " Write it with a decimal point and no unit; the field's name gives the unit." if number else ""
        )
        return f"is {shown}, but it must be {expected}.{mend}"
    return f"is {shown}, but {details['msg'].replace('Input should', 'it must', 1)}."
