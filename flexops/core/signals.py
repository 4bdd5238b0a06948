"""What passes between the controller and a device: readings in, commands out."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from enum import StrEnum
from math import inf
from types import MappingProxyType
from typing import NamedTuple

from flexops.core.text import listed

POWER, OVERRIDE, CHARGE_NOW = "power_kw", "override", "charge_now"
"""The values of a reading, besides those that the asset's sensors name."""
_SAME = (0.1, 0.5, 0)
"""In kW, amperes and on or off. A device may round what it is told."""


class CommandMode(StrEnum):
    OWN = "own"
    HOLD = "hold"
    CHARGE = "charge"
    DISCHARGE = "discharge"
    OTHER = "other"
    """Only as read back: a setting that did not come from here."""


class Command(NamedTuple):
    """One order in every form that the device may take. As read back, what it does not show is None."""

    mode: CommandMode | None
    power_kw: float | None = None
    amperes: float | None = None
    on: bool | None = None

    def shows(self, sent: "Command") -> bool:
        """Whether this, as read back, is that command."""
        numbers = zip(self[1:], sent[1:], _SAME, strict=True)
        return self.mode in (None, sent.mode) and all(
            held is None or asked is None or abs(held - asked) <= same for held, asked, same in numbers
        )

    def __str__(self) -> str:
        if self.mode is CommandMode.OWN:
            return "own control"
        parts = [
            self.mode,
            self.power_kw and f"{self.power_kw:.2f} kW",
            self.amperes and f"{self.amperes:g} A",
            self.on is not None and ("on" if self.on else "off"),
        ]
        return ", ".join(str(part) for part in parts if part)


OWN_CONTROL = Command(CommandMode.OWN)


class Range(NamedTuple):
    """The values that a device accepts: in amperes for a charger that takes a current, or else in kW."""

    least: float = -inf
    most: float = inf


class Reading(NamedTuple):
    """What a meter or an asset last reported."""

    at: datetime | None = None
    values: Mapping[str, float] = MappingProxyType({})
    """In the project's units and signs."""
    held: Command | None = None
    """The command that it says it has, if it says."""
    accepts: Range = Range()
    fault: str | None = None
    """Why it cannot be relied on, in a sentence."""
    step_kw: float = 0
    """What its set-point moves by, if it says."""


class Condition(StrEnum):
    """What the controller makes of a meter or an asset."""

    STEERED = "steered"
    """At the tracker's disposal."""
    READ = "read"
    """A meter, or an asset that takes no commands."""
    BY_MODE = "by mode"
    """It takes no power, so it follows the plan's direction alone."""
    NO_PLAN = "no plan"
    UNPLUGGED = "unplugged"
    ASLEEP = "asleep"
    """An inverter that fell silent at dusk."""
    OUT = "out of service"
    OVERRIDDEN = "overridden"
    CHARGE_NOW = "charge now"
    NO_METER = "no meter"
    UNAVAILABLE = "unavailable"
    STALE = "stale"
    FROZEN = "frozen"
    NOT_FOLLOWING = "not following"

    @property
    def is_fault(self) -> bool:
        return self in (Condition.UNAVAILABLE, Condition.STALE, Condition.FROZEN, Condition.NOT_FOLLOWING)


@dataclass(frozen=True)
class DeviceStatus:
    """A meter or an asset after one cycle."""

    member: str
    asset: str | None
    condition: Condition
    problem: str | None = None
    read_at: datetime | None = None
    """The time of its last sound reading."""
    values: Mapping[str, float] = field(default_factory=dict)
    """Empty unless the reading is sound."""
    measured: Mapping[str, float] = field(default_factory=dict)
    """The state that those values tell."""
    available_kw: float | None = None
    """What PV could give."""
    command: Command | None = None
    """None for what takes no commands."""
    is_biddable: bool = False
    failed_kw: float | None = None
    """Its power when it last did not follow, until it has shown that it does."""

    @property
    def owner(self) -> tuple[str, str | None]:
        return self.member, self.asset

    @property
    def name(self) -> str:
        return name_of(self.owner)


def name_of(owner: tuple[str, str | None]) -> str:
    return f"{owner[0]}/{owner[1]}" if owner[1] else f"{owner[0]}'s meter"


def named(owners: Iterable[tuple[str, str | None]]) -> str:
    return listed([name_of(owner) for owner in owners])
