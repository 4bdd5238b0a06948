"""The link to one Home Assistant, through its REST API.

A value written there never expires. So each command starts the device's timer, and an automation on that
timer's end puts the device back under its own control. To let go is to finish the timer.
"""

import json
import re
import unicodedata
from collections import defaultdict, deque
from collections.abc import Collection, Iterator, Mapping, Sequence
from datetime import UTC, datetime
from typing import Any, NamedTuple

from flexops.assets.ev import PLUGGED
from flexops.core.errors import FlexopsError
from flexops.core.fields import suggestion
from flexops.core.signals import (
    CHARGE_NOW,
    OVERRIDE,
    OWN_CONTROL,
    POWER,
    Command,
    CommandMode,
    DeviceStatus,
    Range,
    Reading,
)
from flexops.core.text import printable
from flexops.model.problem import Owner
from flexops.net.http import Response
from flexops.plant import messages
from flexops.plant.entities import AMPERES, KW, SHARE, Entities
from flexops.plant.exchange import Refused, exchange, token_for
from flexops.plant.link import Claim, Lease, Link, PlannedPowers
from flexops.site.control import HomeAssistant
from flexops.site.schema import Site
from flexops.site.wiring import Connected

_REMEMBERED = 32
_PLANNED_QUARTERS = 96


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
                if command == OWN_CONTROL:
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
        switches = {PLUGGED: device.plugged, OVERRIDE: device.override, CHARGE_NOW: device.charge_now}
        values = {name: float(entities.is_on(entity)) for name, entity in switches.items() if entity}
        if device.power:
            values[POWER] = entities.number(device.power, KW)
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
            return OWN_CONTROL if is_back else Command(CommandMode.OTHER)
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
