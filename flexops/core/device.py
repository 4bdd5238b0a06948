"""The part of the site file that says how a meter or an asset is reached."""

import re
from collections.abc import Iterator
from typing import Annotated

from pydantic import AfterValidator, Field

from flexops.core.fields import NonNegative, Positive, Section

READ = ("power", "soc", "temperature", "plugged", "override", "charge_now")
WRITTEN = ("setpoint", "current", "switch", "mode")
"""The fields that name an entity of Home Assistant, besides the lease."""


def entity_of(*domains: str) -> AfterValidator:
    """An entity's id, in any domain if none is named."""

    def check(entity: str) -> str:
        if not re.fullmatch(r"[a-z0-9_]+\.[a-z0-9_]+", entity):
            like = f"{(domains or ('sensor',))[0]}.my_device"
            raise ValueError(f"is {entity}, which is no entity id. Write it in small letters, like {like}.")
        if domains and entity.partition(".")[0] not in domains:
            raise ValueError(f"is {entity}, but its domain must be {' or '.join(domains)}.")
        return entity

    return AfterValidator(check)


def _topic(topic: str) -> str:
    if set(topic) & {"+", "#"} or topic.startswith("$") or not topic.isprintable() or "" in topic.split("/"):
        raise ValueError(f"is {topic}, but a topic has no + or #, no empty level, and no $ at its start.")
    return topic


def _sign(sign: int) -> int:
    if abs(sign) != 1:
        raise ValueError(f"is {sign}, but it must be 1 or -1.")
    return sign


Entity = Annotated[str, entity_of()]
NumberEntity = Annotated[str, entity_of("number", "input_number")]
Sign = Annotated[int, AfterValidator(_sign)]


class Modes(Section):
    """The options of a device's `mode` entity, as that spells them."""

    own: str = "auto"
    """Under its own control."""
    hold: str = "hold"
    """At rest."""
    charge: str = "charge"
    """Taking power."""
    discharge: str = "discharge"
    """Giving power."""


class Device(Section):
    """How a meter or an asset is reached: by a topic of MQTT, or by entities of Home Assistant."""

    topic: Annotated[str, AfterValidator(_topic), Field(max_length=500)] | None = None
    """MQTT: what its `state`, `command` and `lease` topics begin with."""
    power: Entity | None = None
    """Its measured power."""
    soc: Entity | None = None
    """Its state of charge, in %."""
    temperature: Entity | None = None
    """That of a tank or a room."""
    plugged: Entity | None = None
    """On while a car is at its charger."""
    override: Entity | None = None
    """On while its owner wants it left alone."""
    charge_now: Entity | None = None
    """On while its owner wants it charged or heated at once."""
    setpoint: NumberEntity | None = None
    """Takes the power to hold."""
    current: NumberEntity | None = None
    """Takes a charger's current for each phase."""
    switch: Annotated[str, entity_of("switch", "input_boolean")] | None = None
    """A relay, or what pauses a charger."""
    mode: Annotated[str, entity_of("select", "input_select")] | None = None
    """Takes one of the `modes`."""
    modes: Modes = Modes()
    """What `mode` calls each."""
    lease: Annotated[str, entity_of("timer")] | None = None
    """The timer that runs for as long as a command holds. Needed to write to it."""
    power_sign: Sign = 1
    """-1 if its power reads positive while it feeds in or discharges."""
    setpoint_sign: Sign = 1
    """-1 if a positive `setpoint` makes it discharge."""
    steer: bool = True
    """Whether it takes commands. If not, it is only read."""
    phases: Annotated[int, Field(ge=1, le=3)] | None = None
    """A charger's. If left out, 1 up to 7.4 kW and otherwise 3."""
    volts: Positive = 230
    """A charger's, on each phase."""
    min_amperes: NonNegative = 6
    """The least current at which a charger runs."""
    deadband_kw: NonNegative = 0.1
    """A smaller change of power is not written."""
    rest_seconds: NonNegative | None = None
    """The least time between two changes. If left out, 60 for a charger or a relay, and otherwise 0."""

    def entities(self) -> Iterator[tuple[str, str]]:
        """Each field that names one, and its id."""
        return ((name, entity) for name in (*READ, *WRITTEN, "lease") if (entity := getattr(self, name)))

    @property
    def writes_entities(self) -> bool:
        return any(getattr(self, name) for name in WRITTEN)
