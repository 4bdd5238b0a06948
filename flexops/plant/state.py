"""The assets' state, as the plant measures it."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from unicodedata import normalize

from flexops.assets.asset import Asset, State
from flexops.core.errors import FlexopsError, InputError
from flexops.core.fields import suggestion
from flexops.core.text import printable
from flexops.model.problem import Owner, States
from flexops.plant.exchange import ATTEMPTS, MAX_BYTES, exchange
from flexops.plant.state_rows import StateRow, read_rows
from flexops.site.control import StateSource
from flexops.site.schema import Site
from flexops.sources.files.stamps import read_stamp

_LATER = timedelta(minutes=15)
"""A run is named by the start of its quarter-hour, and reads the plant some time into it."""
_USUAL_SENSORS = ("soc", "stored_kwh", "temperature_c")
_ROUNDING = 1e-3
_SHOWN = 20

Key = tuple[str, str]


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
                untimely[key] = min(
                    untimely.get(key, (time, row.place)),
                    (time, row.place),
                    key=lambda seen: abs(seen[0] - at),
                )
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
