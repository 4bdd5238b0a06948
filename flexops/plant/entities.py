"""Home Assistant's entities, in the project's units. What is amiss is a ValueError that names the entity."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import datetime, timedelta
from difflib import get_close_matches
from math import ceil, floor, inf, isfinite
from typing import Any

from flexops.assets.physics import clamp
from flexops.core.signals import Range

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


class Entities:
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
