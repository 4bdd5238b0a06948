"""The link to one Home Assistant, through its REST API.

A value written there never expires. So each command starts the device's timer, and an automation on that
timer's end puts the device back under its own control. To let go is to finish the timer.

A service call is answered only when its device has taken it, and goes on even if the caller leaves. So each
device is written to by a thread of its own, one command at a time.
"""

import json
import re
import unicodedata
from collections import defaultdict, deque
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from concurrent.futures import Future, wait
from contextlib import suppress
from datetime import datetime, timedelta
from difflib import get_close_matches
from functools import partial
from http import HTTPStatus
from math import ceil, floor, inf, isfinite
from threading import Thread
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
from flexops.net.tokens import without_tokens
from flexops.plant import messages
from flexops.plant.exchange import TIMEOUT_SECONDS, Refused, exchange, token_for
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

_FEWEST_STEPS = 100

_SLOWEST_DEVICE_SECONDS = 300
_REMEMBERED = 32
_PLANNED_QUARTERS = 96


class Entities:
    """In the project's units. What is amiss is a ValueError that names the entity."""

    def __init__(self, states: list[Any]) -> None:
        """From the reply to `GET /api/states`."""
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

    def shows(self, entity: str, state: str) -> bool:
        return self._states.get(entity, {}).get("state") == state

    def state(self, entity: str) -> str:
        self.require(entity)
        if (state := str(self._states[entity].get("state"))) in _NO_VALUE:
            raise ValueError(f"{entity} is {state}.")
        return state

    def attributes(self, entity: str) -> dict[str, Any]:
        attributes = self._states.get(entity, {}).get("attributes")
        return attributes if isinstance(attributes, dict) else {}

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
        if (increment := self.step(entity)) > 0:
            # Toward zero, since a limit of the member's may lie just beyond.
            own = increment * (floor(own / increment + 1e-6) if own > 0 else ceil(own / increment - 1e-6))
        return clamp(round(own, 6) + 0.0, least, most)

    def holds(self, entity: str, written: float) -> bool:
        # A converted value is shown with the decimals that it had in W, which may be none.
        play = 0.5 if self.has_false_step(entity) else self.step(entity) / 2
        return abs(self._raw(entity) - written) <= max(play, 1e-6)

    def step(self, entity: str) -> float:
        """In the entity's own unit. 0 if it has none to go by."""
        return 0.0 if self.has_false_step(entity) else self._setting(entity, "step", 0)

    def step_kw(self, entity: str) -> float:
        return self.step(entity) * KW[self._unit(entity, KW)]

    def has_false_step(self, entity: str) -> bool:
        """Home Assistant converts a range to the unit that it shows, but not a step, which defaults to 1."""
        step = self._setting(entity, "step", 0)
        span = self._setting(entity, "max", inf) - self._setting(entity, "min", -inf)
        is_large = self.attributes(entity).get("unit_of_measurement") in ("kW", "MW")
        return is_large and step >= 1 and span < _FEWEST_STEPS * step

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


class _Doubt(NamedTuple):
    """A write whose outcome is unknown. It may land after the way back, when nothing would end it."""

    owner: Owner
    command: Command
    entity: str


class HomeAssistantLink(Link):
    def __init__(self, settings: HomeAssistant, site: Site) -> None:
        token_for(settings.url, settings.token_env)
        self._settings, self._name = settings, site.name
        self._connected = {one.owner: one for one in site.connected}
        self._claim_entity = _sensor(site.name, "controller")
        self._entities = Entities([])
        self._written: dict[Owner, deque[Command]] = defaultdict(lambda: deque(maxlen=_REMEMBERED))
        self._shown: dict[str, object] = {}
        self._last_calls: dict[str, _Call] = {}
        self._writes: dict[Owner, Future[None]] = {}
        self._doubts: dict[_Doubt, datetime | None] = {}
        """Each is watched for until this time, which is set once the link answers again."""
        self._refused: dict[Owner, str] = {}
        self._is_token_refused = False

    def read(self, now: datetime) -> Mapping[Owner, Reading]:
        self._collect_writes()
        try:
            states = json.loads(self._request("states").body)
        except (ValueError, RecursionError):
            states = None
        if not isinstance(states, list):
            raise FlexopsError(f"{self._settings.url} does not answer as Home Assistant does. Check the url.")
        self._entities = Entities(states)
        readings = {owner: self._reading(one, now) for owner, one in self._connected.items()}
        for owner, reading in readings.items():
            if reading.held == signals.OWN_CONTROL or reading.values.get(signals.OVERRIDE):
                self._refused.pop(owner, None)
        for doubt in (doubt for doubt in list(self._doubts) if doubt.owner not in self._writes):
            # It waits while its entities have no value.
            with suppress(ValueError):
                self._watch(doubt, now)
        return readings

    def write(self, commands: Mapping[Owner, Command], renewed: Collection[Owner], lease: Lease) -> None:
        due: dict[Owner, list[_Call]] = {}
        rests: dict[Owner, _Call | None] = {}
        # Every lease comes first, so that none waits for a device and no value is written without one.
        for owner in (*renewed, *commands):
            one, command = self._connected[owner], commands.get(owner)
            timer = one.device.lease or ""
            try:
                if command == signals.OWN_CONTROL:
                    self._call(_Call(timer, "finish", {}))
                    due[owner] = self._way_back(one)
                else:
                    calls = self._calls_for(one, command) if command else []
                    rests[owner] = self._rest_for_turn(one, command) if command else None
                    self._call(_Call(timer, "start", {"duration": lease.seconds}))
                    due[owner] = calls
                if not due[owner]:
                    self._refused.pop(owner, None)
            except (Refused, ValueError) as error:
                self._refused[owner] = printable(str(error))
        for owner, command in commands.items():
            if command != signals.OWN_CONTROL:
                self._written[owner].appendleft(command)
            if calls := due.get(owner, []):
                self._last_calls |= {call.entity: call for call in calls}
                self._begin(owner, partial(self._drive, owner, command, calls, rests.get(owner)))

    @property
    def busy(self) -> Collection[Owner]:
        return set(self._writes)

    @property
    def refused(self) -> Mapping[Owner, str]:
        return self._refused

    @property
    def notes(self) -> Sequence[str]:
        return [
            f"{one.name}: the step of {number} is ignored, since it is too coarse for its range. "
            "If the device has such a step, give flexops a number in W."
            for one in self._connected.values()
            if (number := one.device.setpoint) and self._entities.has_false_step(number)
        ]

    def finish_writes(self) -> None:
        wait(self._writes.values(), TIMEOUT_SECONDS)
        self._collect_writes()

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
        """It has no age, since an entity's time stands still with its value."""
        entities, device = self._entities, one.device
        try:
            entities.require(*(entity for _, entity in device.entities()))
            if not one.takes_commands:
                return Reading(now, self._values(one))
            held, step_kw = self._held(one), entities.step_kw(device.setpoint) if device.setpoint else 0
            return Reading(now, self._values(one), held, self._accepts(one), step_kw=step_kw)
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
        by_mode = one.device.mode and one.device.modes.charge != one.device.modes.discharge
        has_direction = by_mode or (one.asset and one.asset.only_generates)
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
        agreed = (
            command
            for command in self._written[one.owner]
            if all(shown for _, shown in self._settings_for(one, command))
        )
        return next(agreed, Command(CommandMode.OTHER))

    def _calls_for(self, one: Connected, command: Command) -> list[_Call]:
        """Only for the entities that hold something else, or may soon: some show a write late."""
        device = one.device
        calls = []
        for call, is_shown in self._settings_for(one, command):
            shows_exactly = not self._entities.has_false_step(call.entity)
            if not is_shown or self._last_calls.get(call.entity, call if shows_exactly else None) != call:
                calls.append(call)
        # A forced device turns first, or it would take the new power in the old direction.
        if self._forced_options(one):
            calls.sort(key=lambda call: call.entity != device.mode)
        return calls

    def _forced_options(self, one: Connected) -> set[str]:
        """Those for charging and discharging that it is in, or may soon be."""
        if not (select := one.device.mode):
            return set()
        last, modes = self._last_calls.get(select), one.device.modes
        options = self._entities.state(select), last and last.fields["option"]
        return {option for option in (modes.charge, modes.discharge) if option in options}

    def _rest_for_turn(self, one: Connected, command: Command) -> _Call | None:
        """What a device that has to turn gets in place of its power, until it shows the new mode."""
        number, modes = one.device.setpoint, one.device.modes
        if number and one.device.mode and self._forced_options(one) - {getattr(modes, str(command.mode))}:
            return _Call(number, "set_value", {"value": self._entities.to_write(number, 0, KW)})
        return None

    def _settings_for(self, one: Connected, command: Command) -> Iterator[tuple[_Call, bool]]:
        """Each entity's part of a command, with the mode last, and whether it shows that already."""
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
            yield _Call(number, "set_value", {"value": value}), entities.holds(number, value)
        if device.switch and command.on is not None:
            call = _Call(device.switch, "turn_on" if command.on else "turn_off", {})
            yield call, entities.is_on(device.switch) == command.on
        if device.mode:
            option = getattr(device.modes, str(command.mode))
            yield (
                _Call(device.mode, "select_option", {"option": option}),
                entities.state(device.mode) == option,
            )

    def _way_back(self, one: Connected) -> list[_Call]:
        """For a device whose automation has had its turn, and has not put it back."""
        device = one.device
        for entity in filter(None, (device.setpoint, device.current, device.switch, device.mode)):
            self._last_calls.pop(entity, None)
        if not device.mode or self._entities.shows(device.lease or "", "active"):
            return []
        if device.override and not self._entities.shows(device.override, "off"):
            return []
        call = _Call(device.mode, "select_option", {"option": device.modes.own})
        return [] if self._entities.shows(device.mode, device.modes.own) else [call]

    def _begin(self, owner: Owner, work: Callable[[], object]) -> None:
        def run() -> None:
            try:
                work()
                outcome.set_result(None)
            except FlexopsError as error:
                outcome.set_exception(error)

        self._writes[owner] = outcome = Future[None]()
        Thread(target=run, name="device", daemon=True).start()

    def _drive(self, owner: Owner, command: Command, calls: list[_Call], rest: _Call | None) -> None:
        device, is_leased = self._connected[owner].device, command != signals.OWN_CONTROL
        while calls:
            call = calls.pop(0)
            try:
                try:
                    self._call(call, _SLOWEST_DEVICE_SECONDS)
                finally:
                    has_ended = is_leased and self._put_back_if_unleased(owner)
            except FlexopsError as error:
                # Any higher status is a proxy's, which knows no more than flexops does.
                is_known = isinstance(error, Refused) and error.response.status < HTTPStatus.BAD_GATEWAY
                if is_leased and not is_known:
                    self._doubts[_Doubt(owner, command, call.entity)] = None
                raise
            if has_ended:
                return
            if (
                rest
                and call.entity == device.mode
                and not self._shows_now(call.entity, call.fields["option"])
            ):
                calls, self._last_calls[rest.entity] = [rest], rest

    def _watch(self, doubt: _Doubt, now: datetime) -> None:
        """A device without a lease is put back when the link answers again, and when the write shows."""
        one, until = self._connected[doubt.owner], self._doubts[doubt]
        settings = self._settings_for(one, doubt.command)
        has_landed = any(is_shown for call, is_shown in settings if call.entity == doubt.entity)
        watch_until = until or now + timedelta(seconds=_SLOWEST_DEVICE_SECONDS)

        def put_back() -> None:
            if self._put_back_if_unleased(doubt.owner) and has_landed:
                del self._doubts[doubt]
            else:
                self._doubts[doubt] = watch_until

        is_unleased = not self._entities.shows(one.device.lease or "", "active")
        is_overridden = self._entities.shows(one.device.override or "", "on")
        if is_unleased and (has_landed or not (until or is_overridden)):
            self._begin(doubt.owner, put_back)
        elif now < watch_until:
            self._doubts[doubt] = watch_until
        else:
            del self._doubts[doubt]

    def _put_back_if_unleased(self, owner: Owner) -> bool:
        """A write that outlasts its lease may have undone the way back, so it gets one more second."""
        timer = self._connected[owner].device.lease or ""
        if has_ended := not self._shows_now(timer, "active"):
            self._call(_Call(timer, "start", {"duration": 1}))
        return has_ended

    def _shows_now(self, entity: str, state: str) -> bool:
        return Entities([messages.decoded(self._request(f"states/{entity}").body)]).shows(entity, state)

    def _collect_writes(self) -> None:
        for owner in [owner for owner, outcome in self._writes.items() if outcome.done()]:
            self._refused.pop(owner, None)
            if error := self._writes.pop(owner).exception():
                self._refused[owner] = printable(str(error))

    def _call(self, call: _Call, seconds: float | None = None) -> None:
        path = f"services/{call.entity.partition('.')[0]}/{call.service}"
        try:
            self._request(path, {"entity_id": call.entity, **call.fields}, seconds)
        except Refused as error:
            reply, token = error.response, token_for(self._settings.url, self._settings.token_env)
            fields = messages.decoded(reply.body)
            said = fields.get("message") if isinstance(fields, dict) else None
            cause = without_tokens(str(said), token)[:300] if said else "See Home Assistant's log"
            message = f"{call.entity} answered {call.service} with {reply.status}: {cause.rstrip('.')}."
            raise Refused(message, reply) from None

    def _show(self, entity: str, state: object, name: str, attributes: Mapping[str, Any]) -> None:
        """A restart of Home Assistant loses such a sensor."""
        body = {"state": state, "attributes": {"friendly_name": name, **attributes}}
        if entity not in self._entities or self._shown.get(entity) != body:
            self._request(f"states/{entity}", body)
            self._shown[entity] = body

    def _request(
        self, path: str, body: Mapping[str, Any] | None = None, seconds: float | None = None
    ) -> Response:
        """A token is refused once only, since Home Assistant may ban an address that keeps trying."""
        url, token_env = self._settings.url, self._settings.token_env
        if not self._is_token_refused:
            content = None if body is None else json.dumps(body).encode()
            try:
                return exchange(
                    f"{url}/api/{path}", token_env, content, 1, seconds=seconds, read_any_reply=True
                )
            except Refused as error:
                if error.response.status == HTTPStatus.FORBIDDEN:
                    raise FlexopsError(
                        f"{url} answered 403, as it does to an address that it has banned. "
                        "Take this machine out of its ip_bans.yaml, and restart it."
                    ) from None
                if error.response.status != HTTPStatus.UNAUTHORIZED:
                    raise
                self._is_token_refused = True
        raise FlexopsError(
            f"{url} answered 401, and is not asked again. "
            f"Put an administrator's token in {token_env}, and restart flexops."
        )


def _sensor(*names: str) -> str:
    plain = unicodedata.normalize("NFKD", " ".join(names)).encode("ascii", "ignore").decode()
    return "_".join(["sensor.flexops", *re.findall(r"[a-z0-9]+", plain.lower())])
