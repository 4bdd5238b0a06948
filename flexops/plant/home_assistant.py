"""The link to one Home Assistant, through its REST API.

A value written there never expires. So each command starts the device's timer, and an automation on that
timer's end puts the device back under its own control. To let go is to finish the timer.
"""

import json
import re
import unicodedata
from collections import defaultdict, deque
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from difflib import get_close_matches
from math import ceil, floor, inf, isfinite
from typing import Any, NamedTuple

from flexops.assets.ev import PLUGGED
from flexops.assets.physics import clamp
from flexops.core import signals
from flexops.core.errors import FlexopsError
from flexops.core.fields import suggestion
from flexops.core.signals import Command, CommandMode, DeviceStatus, Range, Reading
from flexops.core.text import printable
from flexops.model.problem import Owner
from flexops.net.http import Response
from flexops.plant import messages
from flexops.plant.exchange import Refused, exchange, token_for
from flexops.plant.link import Claim, Lease, Link, PlannedPowers
from flexops.site.control import HomeAssistant
from flexops.site.schema import Site
from flexops.site.wiring import Connected

Units = Mapping[str, float]
"""What one of each is in the project's own."""
KW: Units = {"W": 1e-3, "kW": 1, "MW": 1e3, "mW": 1e-6}
AMPERES: Units = {"A": 1, "mA": 1e-3}
SHARE: Units = {"%": 0.01}
_CELSIUS: Mapping[str, Callable[[float], float]] = {
    "°C": lambda value: value,
    "°F": lambda value: (value - 32) / 1.8,
    "K": lambda value: value - 273.15,
}
_NO_VALUE = ("unavailable", "unknown")

_REMEMBERED = 32
_PLANNED_QUARTERS = 96


class Entities:
    """In the project's units. What is amiss is a ValueError that names the entity."""

    def __init__(self, states: list[Any], at: datetime) -> None:
        """From the reply to `GET /api/states`, and its time by Home Assistant's own clock."""
        self._at = at
        self._states: dict[str, dict[str, Any]] = {
            str(one["entity_id"]): one for one in states if isinstance(one, dict) and "entity_id" in one
        }

    def __contains__(self, entity: str) -> bool:
        return entity in self._states

    def require(self, *entities: str) -> None:
        missing = []
        for entity in (entity for entity in entities if entity not in self._states):
            close = get_close_matches(entity, self._states, n=1, cutoff=0.9)
            missing.append(f"Home Assistant has no {entity}.{f' Did you mean {close[0]}?' if close else ''}")
        if missing:
            raise ValueError(" ".join(missing))

    def has_value(self, entity: str) -> bool:
        return self._states[entity].get("state") not in _NO_VALUE

    def state(self, entity: str) -> str:
        self.require(entity)
        if (state := str(self._states[entity].get("state"))) in _NO_VALUE:
            raise ValueError(f"{entity} is {state}.")
        return state

    def attributes(self, entity: str) -> dict[str, Any]:
        attributes = self._states.get(entity, {}).get("attributes")
        return attributes if isinstance(attributes, dict) else {}

    def age(self, entity: str) -> timedelta:
        times = []
        for name in ("last_updated", "last_reported"):
            with suppress(KeyError, TypeError, ValueError):
                times.append(datetime.fromisoformat(self._states[entity][name]))
        return max(min((self._at - at for at in times if at.tzinfo), default=timedelta()), timedelta())

    def is_on(self, entity: str) -> bool:
        if (state := self.state(entity)) not in ("on", "off"):
            raise ValueError(f"{entity} is {state[:40]}, but it must be on or off. Name a binary sensor.")
        return state == "on"

    def number(self, entity: str, units: Units) -> float:
        return self._raw(entity) * units[self._unit(entity, units)]

    def celsius(self, entity: str) -> float:
        value = self._raw(entity)
        return _CELSIUS[self._unit(entity, _CELSIUS)](value)

    def range(self, entity: str, units: Units) -> Range:
        size = units[self._unit(entity, units)]
        return Range(size * self._setting(entity, "min", -inf), size * self._setting(entity, "max", inf))

    def to_write(self, entity: str, value: float, units: Units) -> float:
        """In the entity's own unit, on its increment, and within its range, outside which a write fails."""
        least, most = self._setting(entity, "min", -inf), self._setting(entity, "max", inf)
        own = value / units[self._unit(entity, units)]
        if (increment := self._setting(entity, "step", 0)) > 0:
            # Toward zero, since a limit of the member's may lie just beyond.
            own = increment * (floor(own / increment + 1e-6) if own > 0 else ceil(own / increment - 1e-6))
        return clamp(round(own, 6) + 0.0, least, most)

    def holds(self, entity: str, written: float) -> bool:
        return abs(self._raw(entity) - written) <= max(self._setting(entity, "step", 0) / 2, 1e-6)

    def _raw(self, entity: str) -> float:
        state = self.state(entity)
        with suppress(ValueError):
            if isfinite(value := float(state)):
                return value
        raise ValueError(f"{entity} is {state[:40]}, which is no number.")

    def _unit(self, entity: str, known: Mapping[str, object]) -> str:
        unit = str(self.attributes(entity).get("unit_of_measurement") or "").strip()
        if unit not in known:
            has = f"is in {unit[:20]}" if unit else "has no unit"
            raise ValueError(f"{entity} {has}, but it must be in {' or '.join(known)}.")
        return unit

    def _setting(self, entity: str, name: str, otherwise: float) -> float:
        value = self.attributes(entity).get(name)
        return float(value) if isinstance(value, int | float) and isfinite(value) else otherwise


class _Call(NamedTuple):
    entity: str
    service: str
    fields: Mapping[str, Any]


class HomeAssistantLink(Link):
    def __init__(self, settings: HomeAssistant, site: Site) -> None:
        token_for(settings.url, settings.token_env)
        self._settings, self._name = settings, site.name
        self._connected = {one.owner: one for one in site.connected}
        self._claim_entity = _sensor(site.name, "controller")
        self._entities = Entities([], datetime.now(UTC))
        self._written: dict[Owner, deque[Command]] = defaultdict(lambda: deque(maxlen=_REMEMBERED))
        self._shown: dict[str, object] = {}

    def read(self, now: datetime) -> Mapping[Owner, Reading]:
        try:
            reply = self._request("states")
            states = json.loads(reply.body)
        except (ValueError, RecursionError):
            states = None
        if not isinstance(states, list):
            raise FlexopsError(f"{self._settings.url} does not answer as Home Assistant does. Check the url.")
        self._entities = Entities(states, reply.date or now)
        return {owner: self._reading(one, now) for owner, one in self._connected.items()}

    def write(
        self, commands: Mapping[Owner, Command], renewed: Collection[Owner], lease: Lease
    ) -> Mapping[Owner, str]:
        refused = {}
        for owner in (*commands, *renewed):
            one, command = self._connected[owner], commands.get(owner)
            timer = one.device.lease or ""
            try:
                if command == signals.OWN_CONTROL:
                    self._call(_Call(timer, "finish", {}))
                    continue
                changes = list(self._changes(one, command)) if command else []
                # The lease comes first, so that no value is ever written without one.
                for call in (_Call(timer, "start", {"duration": lease.seconds}), *changes):
                    self._call(call)
            except (Refused, ValueError) as error:
                refused[owner] = printable(str(error))
            if command:
                self._written[owner].appendleft(command)
        return refused

    def claim(self, claim: Claim) -> None:
        fields = messages.claim_fields(claim) | {"device_class": "timestamp"}
        self._show(self._claim_entity, fields["valid_until"], f"flexops controls {self._name} until", fields)

    @property
    def claimed(self) -> Claim | None:
        return messages.claim_in(self._entities.attributes(self._claim_entity))

    def publish(self, statuses: Sequence[DeviceStatus], plan: PlannedPowers, is_written: bool) -> None:
        for status in statuses:
            if status.asset is None:
                continue
            planned = plan.get(status.owner, ())[:_PLANNED_QUARTERS]
            quarters = [{"start": messages.stamp(start), "power_kw": round(kw, 3)} for start, kw in planned]
            power = {"unit_of_measurement": "kW", "device_class": "power", "plan": quarters}
            state = quarters[0]["power_kw"] if quarters else "unknown"
            self._show(_sensor(status.member, status.asset, "plan"), state, f"{status.name} plan", power)
            if status.command:
                about = {"condition": status.condition, "problem": status.problem, "written": is_written}
                entity = _sensor(status.member, status.asset, "command")
                fields = about | messages.command_fields(status.command)
                self._show(entity, status.command.mode, f"{status.name} command", fields)

    def _reading(self, one: Connected, now: datetime) -> Reading:
        """An entity's time stands still with its value. A meter's never does, so it alone has an age."""
        entities, device = self._entities, one.device
        try:
            entities.require(*(entity for _, entity in device.entities()))
            if one.asset is None:
                return Reading(now - entities.age(device.power or ""), self._values(one))
            if not one.takes_commands:
                return Reading(now, self._values(one))
            return Reading(now, self._values(one), self._held(one), self._accepts(one))
        except ValueError as error:
            return Reading(fault=printable(str(error)))

    def _values(self, one: Connected) -> dict[str, float]:
        entities, device = self._entities, one.device
        switches = {
            PLUGGED: device.plugged,
            signals.OVERRIDE: device.override,
            signals.CHARGE_NOW: device.charge_now,
        }
        values = {name: float(entities.is_on(entity)) for name, entity in switches.items() if entity}
        if device.power:
            values[signals.POWER] = entities.number(device.power, KW)
        # A car's charge comes from the car, which may be away or out of reach. It is then predicted.
        if device.soc and (entities.has_value(device.soc) or not one.is_charger):
            values["soc"] = entities.number(device.soc, SHARE)
        if device.temperature:
            values["temperature_c"] = entities.celsius(device.temperature)
        return values

    def _accepts(self, one: Connected) -> Range:
        device = one.device
        if device.current:
            return self._entities.range(device.current, AMPERES)
        if not device.setpoint:
            return Range()
        least, most = self._entities.range(device.setpoint, KW)
        if self._takes_magnitude(one):
            return Range(-most, most)
        return Range(*sorted(device.setpoint_sign * kw for kw in (least, most)))

    def _takes_magnitude(self, one: Connected) -> bool:
        """A number that cannot be negative, where the mode or the asset's type gives the direction."""
        has_direction = one.device.mode or (one.asset and one.asset.only_generates)
        return bool(has_direction) and self._entities.range(one.device.setpoint or "", KW).least >= 0

    def _held(self, one: Connected) -> Command:
        """The latest command that all its entities agree with."""
        entities, device = self._entities, one.device
        for entity in filter(None, (device.setpoint, device.current, device.switch, device.mode)):
            entities.state(entity)
        options = entities.attributes(device.mode or "").get("options")
        for name, option in device.modes if isinstance(options, list) else ():
            if option not in (known := list(map(str, options or ()))):
                raise ValueError(
                    f"{device.mode} has no option {option} for modes.{name}. {suggestion(option, known)}"
                )
        if entities.state(device.lease or "") != "active":
            is_back = not device.mode or entities.state(device.mode) == device.modes.own
            return signals.OWN_CONTROL if is_back else Command(CommandMode.OTHER)
        agreed = (command for command in self._written[one.owner] if not any(self._changes(one, command)))
        return next(agreed, Command(CommandMode.OTHER))

    def _changes(self, one: Connected, command: Command) -> Iterator[_Call]:
        """Only for the entities that hold something else, and the mode last."""
        entities, device = self._entities, one.device
        number = device.setpoint or device.current
        # A switch that pauses the device spares its number a write.
        if number and not (device.switch and command.on is False):
            if device.current:
                value = entities.to_write(number, command.amperes or 0, AMPERES)
            else:
                kw = command.power_kw or 0
                value = entities.to_write(
                    number, abs(kw) if self._takes_magnitude(one) else device.setpoint_sign * kw, KW
                )
            if not entities.holds(number, value):
                yield _Call(number, "set_value", {"value": value})
        if device.switch and command.on is not None and entities.is_on(device.switch) != command.on:
            yield _Call(device.switch, "turn_on" if command.on else "turn_off", {})
        if device.mode and entities.state(device.mode) != (
            option := getattr(device.modes, str(command.mode))
        ):
            yield _Call(device.mode, "select_option", {"option": option})

    def _call(self, call: _Call) -> None:
        domain = call.entity.partition(".")[0]
        self._request(f"services/{domain}/{call.service}", {"entity_id": call.entity, **call.fields})

    def _show(self, entity: str, state: object, name: str, attributes: Mapping[str, Any]) -> None:
        """A restart of Home Assistant loses such a sensor."""
        body = {"state": state, "attributes": {"friendly_name": name, **attributes}}
        if entity not in self._entities or self._shown.get(entity) != body:
            self._request(f"states/{entity}", body)
            self._shown[entity] = body

    def _request(self, path: str, body: Mapping[str, Any] | None = None) -> Response:
        content = None if body is None else json.dumps(body).encode()
        return exchange(f"{self._settings.url}/api/{path}", self._settings.token_env, content, attempts=1)


def _sensor(*names: str) -> str:
    plain = unicodedata.normalize("NFKD", " ".join(names)).encode("ascii", "ignore").decode()
    return "_".join(["sensor.flexops", *re.findall(r"[a-z0-9]+", plain.lower())])
