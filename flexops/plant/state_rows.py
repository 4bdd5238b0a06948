"""A state document, in JSON or CSV, as rows. A bad row spoils only itself."""

import csv
import json
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

import polars as pl

from flexops.core.errors import InputError
from flexops.core.text import decode
from flexops.sources.files.numbers import read_numbers
from flexops.sources.files.sheet import find_header
from flexops.sources.files.stamps import is_time_heading

SWITCH_WORDS = {
    **dict.fromkeys(("true", "yes", "on", "1"), 1.0),
    **dict.fromkeys(("false", "no", "off", "0"), 0.0),
    # As Home Assistant and data frames write a value that they lack.
    **dict.fromkeys(("", "unknown", "unavailable", "null", "none", "nan", "n/a", "na", "-")),
}


@dataclass(frozen=True)
class StateRow:
    place: str
    member: str = ""
    asset: str = ""
    time: str = ""
    readings: dict[str, float] = field(default_factory=dict)
    fault: str | None = None


def read_rows(
    raw: bytes, name: str, sensors: Sequence[str], switches: Collection[str] = ()
) -> list[StateRow]:
    """Of the `sensors`, the `switches` read yes or no."""
    text = decode(raw, name)
    if not text.strip():
        raise InputError(f"{name}: it is empty. Give a row of {_needs(sensors)} for each asset.")
    if text.lstrip()[0] in "[{":
        records, decimal, delimiter = _json_records(text, name, sensors, switches), "point", None
    else:
        (records, delimiter), decimal = _csv_records(text, name, sensors), None
    cells = [
        "" if sensor in switches else record.get(sensor, "")
        for record in records.values()
        if isinstance(record, dict)
        for sensor in sensors
    ]
    numbers = read_numbers(pl.Series(cells, dtype=pl.String), decimal, delimiter).iter_rows()
    rows = []
    for place, record in records.items():
        if isinstance(record, str):
            rows.append(StateRow(place, fault=record))
            continue
        read = {sensor: next(numbers) for sensor in sensors}
        read |= {switch: _yes_or_no(record.get(switch, "")) for switch in switches}
        readings = {sensor: value for sensor, (value, _) in read.items() if value is not None}
        fault = next((f"{sensor} {fault}." for sensor, (_, fault) in read.items() if fault), None)
        member, asset, time = (record.get(key, "").strip() for key in ("member", "asset", "time"))
        rows.append(StateRow(place, member, asset, time, readings, fault))
    return rows


def _yes_or_no(cell: str) -> tuple[float | None, str | None]:
    """Its value, or its fault."""
    word = re.sub(r"(?<=\d)[.,]0+$", "", cell.strip().lower())
    if word in SWITCH_WORDS:
        return SWITCH_WORDS[word], None
    return None, f"is '{cell[:40]}', but it must be true or false, yes or no, on or off, or 1 or 0"


_Records = dict[str, dict[str, str] | str]
"""By place: the cells under their field's name, or why there are none."""


def _json_records(text: str, name: str, sensors: Sequence[str], switches: Collection[str]) -> _Records:
    try:
        document: Any = json.loads(text, parse_float=str, parse_int=str, parse_constant=str)
    except json.JSONDecodeError as error:
        raise InputError(f"{name} line {error.lineno}: this is not whole JSON ({error.msg}).") from None
    except RecursionError:
        document = None
    if isinstance(document, dict):
        document = {_field(key): value for key, value in document.items()}.get("readings", [document])
    if not isinstance(document, list):
        raise InputError(
            f"{name}: this is not a list of readings. Give a list of objects with {_needs(sensors)}."
        )
    return {
        f"{name} reading {i}": (
            {_field(key): _cell(value, _field(key) in switches) for key, value in item.items()}
            if isinstance(item, dict)
            else f"this is not an object with {_needs(sensors)}."
        )
        for i, item in enumerate(document, 1)
    }


def _cell(value: Any, is_switch: bool) -> str:
    if isinstance(value, str):
        return value.encode(errors="replace").decode()
    if isinstance(value, bool) and is_switch:
        return str(value)
    # Named by kind, so that `true` does not pass for a full battery.
    return "" if value is None else f"a {type(value).__name__}"


def _csv_records(text: str, name: str, sensors: Sequence[str]) -> tuple[_Records, str]:
    lines = text.split("\n")
    try:
        top, delimiter = find_header(lines, name)
    except InputError:
        raise InputError(
            f"{name}: this is neither JSON nor CSV with a header of {_needs(sensors)}."
        ) from None

    def split(line: str) -> list[str]:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]

    records: _Records = {}
    try:
        headings = split(lines[top].rstrip(f"{delimiter} "))
        header = [_field(heading) for heading in headings]
        single = [header.count(key) == 1 for key in ("member", "asset", "time")]
        if not all(single) or max(map(header.count, sensors)) != 1:
            raise InputError(f"{name} line {top + 1}: the header needs {_needs(sensors)}, each once.")
        in_utc = "utc" in headings[header.index("time")].lower()
        # Line by line, so that a stray quote cannot swallow the rows after it.
        for number, line in enumerate(lines[top + 1 :], top + 2):
            cells, place = split(line), f"{name} line {number}"
            if not any(cells) or cells[: len(header)] == headings:
                continue
            if len(cells) < len(header) or any(cells[len(header) :]):
                records[place] = f"this row has {len(cells)} cells, but the header has {len(header)}."
                continue
            record = records[place] = dict(zip(header, cells, strict=False))
            if in_utc and not re.search(r":.*(Z|UTC|[+-][\d:]+)$", record["time"], re.I):
                record["time"] += "Z"
    except csv.Error as error:
        raise InputError(f"{name}: {error}. Export it again.") from None
    return records, delimiter


def _field(heading: str) -> str:
    return "time" if is_time_heading(heading.strip()) else "_".join(heading.lower().split())


def _needs(sensors: Sequence[str]) -> str:
    return f"member, asset, time, and one of {', '.join(sensors)}"
