"""The assets' state, as the plant measures it, in JSON or CSV. A bad row spoils only itself."""

import csv
import json
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any
from unicodedata import normalize

import polars as pl

from flexops.assets.asset import Asset, State
from flexops.core.errors import FlexopsError, InputError
from flexops.core.fields import suggestion
from flexops.core.text import decode, printable
from flexops.model.problem import Owner, States
from flexops.plant.exchange import ATTEMPTS, MAX_BYTES, exchange
from flexops.site.control import StateSource
from flexops.site.schema import Site
from flexops.sources.files.numbers import read_numbers
from flexops.sources.files.sheet import find_header
from flexops.sources.files.stamps import is_time_heading, read_stamp

_LATER = timedelta(minutes=15)
"""A run is named by the start of its quarter-hour, and reads the plant some time into it."""
_USUAL_SENSORS = ("soc", "stored_kwh", "temperature_c")
_ROUNDING = 1e-3
_SHOWN = 20

Key = tuple[str, str]

SWITCH_WORDS = {
    **dict.fromkeys(("true", "yes", "on", "1"), 1.0),
    **dict.fromkeys(("false", "no", "off", "0"), 0.0),
    # As Home Assistant and data frames write a value that they lack.
    **dict.fromkeys(("", "unknown", "unavailable", "null", "none", "nan", "n/a", "na", "-")),
}


@dataclass(frozen=True)
class Measured:
    states: States
    """By member and asset. An asset without a usable reading is left out."""
    problems: list[str]
    unreliable: frozenset[Owner] = frozenset()
    """The assets that may be neither driven nor bid."""
    has_sensors: bool = True
    names_all_faults: bool = False
    """Whether an asset that it leaves out is known to need no reading."""


@dataclass(frozen=True)
class StateRow:
    place: str
    member: str = ""
    asset: str = ""
    time: str = ""
    readings: dict[str, float] = field(default_factory=dict)
    fault: str | None = None


def read_state(site: Site, folder: Path, at: datetime) -> Measured:
    """The latest usable reading of each asset. Whatever is wrong becomes a problem, never an exception."""
    if (state := site.control.state) is None:
        return Measured({}, [])
    try:
        rows = read_rows(fetch_state(state, folder), state.url or str(state.path), *sensor_names(site))
    except FlexopsError as error:
        return Measured({}, [printable(str(error))])

    assets = {member.id: {asset.id: asset for asset in member.assets} for member in site.members}
    keys = [(member, asset) for member, own in assets.items() for asset in own]
    spellings = {composed(key): key for key in keys}
    usable: dict[Key, dict[datetime, State]] = {}
    untimely: dict[Key, tuple[datetime, str]] = {}
    disputed: set[tuple[Key, datetime]] = set()
    problems = [] if rows else [f"{state.url or state.path}: there are no readings."]
    for row in rows:
        key = row.member, row.asset
        key = spellings.get(composed(key), key)
        try:
            if row.fault and not row.time:
                raise ValueError(row.fault)
            time = read_stamp(row.time, site.zone)
            if (at - time).total_seconds() > 60 * state.max_age_minutes or time > at + _LATER:
                if key not in untimely or abs(time - at) < abs(untimely[key][0] - at):
                    untimely[key] = time, row.place
                continue
            read = _state(row, _asset(*key, assets))
            other = usable.setdefault(key, {}).get(time, {})
            usable[key][time] = {**read, **other}
            if any(abs(other.get(name, value) - value) > _ROUNDING for name, value in read.items()):
                disputed.add((key, time))
                raise ValueError("another reading of the same time disagrees. Keep the right one.")
        except ValueError as error:
            problems.append(f"{row.place}: {'/'.join(key) + ': ' if all(key) else ''}{error}")

    for key, time in disputed:
        del usable[key][time]
    states: States = {key: _latest(readings) for key, readings in usable.items() if readings}
    for key, (time, place) in untimely.items():
        if key not in states:
            cause = f"over {state.max_age_minutes:g} minutes old" if time < at else "in the future"
            when = time.astimezone(site.zone).isoformat(" ", "minutes")
            problems.append(
                f"{place}: {'/'.join(key)}: the reading of {when} is {cause}. Check the device and its clock."
            )
    if len(problems) > _SHOWN:
        problems[_SHOWN:] = [f"… and {len(problems) - _SHOWN} more problems with the measured state."]
    unreliable = {spellings.get(composed((row.member, row.asset))) for row in rows} - states.keys()
    stateful = (key for key in keys if key in unreliable and assets[key[0]][key[1]].sensors())
    return Measured(states, [printable(problem) for problem in problems], frozenset(stateful))


def _latest(readings: dict[datetime, State]) -> State:
    """Each variable by itself: a charger and its car report at different times."""
    return {name: value for time in sorted(readings) for name, value in readings[time].items()}


def fetch_state(state: StateSource, folder: Path, attempts: int = ATTEMPTS) -> bytes:
    if state.url:
        return exchange(state.url, state.token_env, attempts=attempts).body
    try:
        with (folder / str(state.path)).open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(
            f"{state.path}: {error.strerror}. Check control.state.path, which is relative to the site file."
        ) from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"{state.path}: it is over {MAX_BYTES // 10**6} MB. Keep only the latest readings.")
    return raw


def composed(key: Key) -> Key:
    """An accent may be written as one character or as two."""
    return normalize("NFC", key[0]), normalize("NFC", key[1])


def _asset(member: str, asset: str, assets: dict[str, dict[str, Asset]]) -> Asset:
    if member not in assets:
        raise ValueError(f"the site has no member '{member}'. {suggestion(member, assets)}")
    own = assets[member]
    if asset not in own:
        mend = suggestion(asset, own) if own else "It has none."
        raise ValueError(f"the member has no asset '{asset}'. {mend}")
    return own[asset]


def sensor_names(site: Site) -> tuple[list[str], set[str]]:
    """All of them, and those that read yes or no."""
    own = [sensor for member in site.members for asset in member.assets for sensor in asset.sensors()]
    names = list(dict.fromkeys([*_USUAL_SENSORS, *(sensor.name for sensor in own)]))
    return names, {sensor.name for sensor in own if sensor.is_switch}


def _state(row: StateRow, asset: Asset) -> State:
    if row.fault:
        raise ValueError(row.fault)
    if not (sensors := asset.sensors()):
        raise ValueError(f"the type {asset.type} has no state to measure. Leave it out.")
    if not (state := asset.state_from(row.readings)):
        names = " or ".join(sensor.name for sensor in sensors)
        raise ValueError(f"there is no reading that fits the type {asset.type}. Give {names}.")
    return state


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
