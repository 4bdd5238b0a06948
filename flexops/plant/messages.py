"""The JSON that homes and the controller exchange. docs/reference/mqtt.md describes it."""

import json
from collections.abc import Collection
from datetime import UTC, datetime
from math import isfinite
from typing import Any

from flexops.assets.asset import STORED
from flexops.core.signals import CHARGE_NOW, OVERRIDE, POWER, Command, CommandMode, Reading
from flexops.core.text import printable
from flexops.plant.link import Claim, Lease
from flexops.plant.state import SWITCH_WORDS
from flexops.site.wiring import Connected

MAX_BYTES = 10_000
STAMP = "%Y-%m-%dT%H:%M:%SZ"


def stamp(at: datetime) -> str:
    return at.astimezone(UTC).strftime(STAMP)


def lease_fields(lease: Lease) -> dict[str, Any]:
    return {"time": stamp(lease.given_at), "valid_until": stamp(lease.until), "seconds": lease.seconds}


def command_fields(command: Command) -> dict[str, Any]:
    return {name: value for name, value in command._asdict().items() if value is not None}


def claim_fields(claim: Claim) -> dict[str, Any]:
    return {"controller": claim.controller, "valid_until": stamp(claim.until), "seconds": claim.seconds}


def claim_in(fields: Any) -> Claim | None:
    try:
        until = datetime.fromisoformat(fields["valid_until"]).astimezone(UTC)
        return Claim(
            str(fields["controller"]), until, int(fields["seconds"]) if "seconds" in fields else None
        )
    except (KeyError, TypeError, ValueError, OverflowError):
        return None


def decoded(payload: bytes) -> Any:
    """None if it is not JSON."""
    try:
        return json.loads(payload) if len(payload) <= MAX_BYTES else None
    except (ValueError, RecursionError):
        return None


def reading_in(payload: bytes, one: Connected, received: datetime | None) -> Reading:
    """`received` is None for a message that the broker had kept, which may be of any age."""
    try:
        if not isinstance(fields := decoded(payload), dict):
            raise ValueError(f'Its state is not a JSON object like {{"{POWER}": 1.5}}, of at most 10 kB.')
        fields = {name.strip().lower(): value for name, value in fields.items()}
        return Reading(_time(fields.get("time"), received), _values(fields, one), _held(fields))
    except ValueError as error:
        return Reading(fault=printable(str(error)))


def _time(given: Any, received: datetime | None) -> datetime:
    if given is None:
        if received is None:
            raise ValueError("Its only state is a retained one with no time. Wait for the next.")
        return received
    try:
        if (at := datetime.fromisoformat(str(given).strip())).tzinfo:
            return min(at.astimezone(UTC), received or datetime.now(UTC))
    except (ValueError, OverflowError):
        pass
    raise ValueError(f"Its time is {str(given)[:40]}, but it must be like 2026-05-15T12:00:00+02:00.")


def _values(fields: dict[str, Any], one: Connected) -> dict[str, float]:
    sensors = one.asset.sensors() if one.asset else ()
    switches = [OVERRIDE, CHARGE_NOW, *(sensor.name for sensor in sensors if sensor.is_switch)]
    names = dict.fromkeys([POWER, *(sensor.name for sensor in sensors), OVERRIDE, CHARGE_NOW])
    read = {name: _number(fields[name], name, switches) for name in names if name in fields}
    # A car's charge comes from the car, which may be away or out of reach. It is then predicted.
    needed = [name for name in names if not (one.is_charger and name in ("soc", STORED))]
    if lacking := [name for name in needed if name in read and read[name] is None]:
        raise ValueError(f"Its {lacking[0]} is unavailable.")
    return {name: value for name, value in read.items() if value is not None}


def _held(fields: dict[str, Any]) -> Command | None:
    numbers = [_number(fields.get(name), name, ["on"]) for name in ("setpoint_kw", "amperes", "on")]
    kw, amperes, on = numbers
    if (word := fields.get("mode")) is None and numbers == [None] * 3:
        return None
    known = {mode.value: mode for mode in CommandMode}
    mode = None if word is None else known.get(str(word).strip().lower(), CommandMode.OTHER)
    return Command(mode, kw, amperes, None if on is None else bool(on))


def _number(value: Any, name: str, switches: Collection[str]) -> float | None:
    """Templates write numbers as text, and words such as `unavailable` for none."""
    word = str(value).strip().lower()
    if word in SWITCH_WORDS and (name in switches or SWITCH_WORDS[word] is None):
        return SWITCH_WORDS[word]
    try:
        if isfinite(number := float(word)) and (name not in switches or number in (0, 1)):
            return number
    except ValueError:
        pass
    kind = "true or false" if name in switches else "a number with a decimal point and no unit"
    raise ValueError(f"Its {name} is {word[:40]}, but it must be {kind}.")
