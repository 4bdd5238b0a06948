"""Reading site.yaml, with errors that give the line and the mend."""

import re
from functools import lru_cache
from pathlib import Path
from typing import Any

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from flexops.errors import InputError
from flexops.site.document import Document, Place
from flexops.site.fields import FieldError
from flexops.site.schema import Site
from flexops.text import decode

SITE_FILE = "site.yaml"
MAX_BYTES = 20_000_000
_ERRORS_SHOWN = 10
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
    try:
        if file.stat().st_size > MAX_BYTES:
            raise InputError(f"{file}: a site file may hold at most {MAX_BYTES // 10**6} MB.")
        raw = file.read_bytes()
    except FileNotFoundError:
        raise InputError(f"{file}: no such file. `flexops init {path}` makes a site to edit.") from None
    except OSError as error:
        raise InputError(f"{file}: {error.strerror}.") from None
    return parse_site(decode(raw, str(file)).replace("\N{NO-BREAK SPACE}", " "), str(file))


@lru_cache(maxsize=8)
def parse_site(text: str, name: str = SITE_FILE) -> Site:
    document = Document.parse(text, name)
    if not isinstance(document.content, dict):
        raise InputError(f"{name} line 1: a site file holds fields such as name, timezone and members.")
    try:
        return Site.model_validate(document.content)
    except ValidationError as error:
        lines = [_explain(document, details) for details in error.errors()]
        if len(lines) > _ERRORS_SHOWN:
            lines[_ERRORS_SHOWN:] = [f"… and {len(lines) - _ERRORS_SHOWN} more."]
        raise InputError("\n".join(lines)) from None


def _explain(document: Document, details: ErrorDetails) -> str:
    place: Place = tuple(part for part in details["loc"] if not str(part).startswith("<"))
    cause = details.get("ctx", {}).get("error")
    if isinstance(cause, FieldError):
        place += cause.place
    subject = _subject(document.content, place)
    return f"{document.name} line {document.line(place)}: {subject} {cause or _cause(details)}"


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
        number = (
            re.fullmatch(r"(-?\d+(?:[.,]\d+)?)\s*([^\d\s,.]*)", str(given))
            if kind == "float_parsing"
            else None
        )
        if number and number[2] == "%":
            share = float(number[1].replace(",", ".")) / 100
            return f"is {shown}, but it must be a number. Did you mean {share:g}?"
        mend = (
            " Write it with a decimal point and no unit; the field's name gives the unit." if number else ""
        )
        return f"is {shown}, but it must be {expected}.{mend}"
    return f"is {shown}, but {details['msg'].replace('Input should', 'it must', 1)}."
