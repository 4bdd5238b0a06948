"""The language of an asset's forward physics: plain floats, one interval at a time, and no solver."""

from collections.abc import Callable, Mapping
from math import inf
from types import MappingProxyType
from typing import NamedTuple, Protocol

from flexops.core.fields import Quantity
from flexops.core.time import Floats, Periods

State = Mapping[str, float]
"""All that an asset's past means for its future, as named numbers."""


class World(Protocol):
    """What surrounds one asset. It is steady within each period."""

    @property
    def periods(self) -> Periods:
        """They need not be equally long."""

    @property
    def start(self) -> State:
        """The asset's state when the periods begin: measured, expected, or else its `start_state`.

        Its `conditions` are here too, but only while they are measured.
        """

    def values(self, quantity: Quantity) -> Floats:
        """A field's value in each period."""


class Interval(NamedTuple):
    """A period, or any part of one."""

    period: int
    hours: float
    hours_left: float
    """From the interval's start to the period's end."""


class Motion(NamedTuple):
    """What an asset did in an interval. Powers are means, and the state is that at the end."""

    power_kw: float
    state: State = MappingProxyType({})
    control_kw: float | None = None
    """The set-point that it really followed, if that is not its electric power."""
    heat_kw: float = 0
    gas_kw: float = 0
    cost_eur: float = 0
    """Wear, discomfort, and what starting and running cost."""
    uncovered_kwh: float = 0
    """Driving that the battery could not cover."""
    cycles: float = 0
    """What it discharged, as a share of its capacity."""

    @property
    def controlled_kw(self) -> float:
        return self.power_kw if self.control_kw is None else self.control_kw


Advance = Callable[[Interval, State, float | None], Motion]
"""From a state, under a set-point. With None the asset is left to itself; infinite ones find its reach."""

OwnControl = Callable[[Interval, State, float], float | None]
"""The set-point that a device gives itself, from its state and the rest of its meter's power in kW."""


def at_full_heat(advance: Advance, interval: Interval, state: State) -> Motion:
    """At whichever end of its range moves the most heat."""
    return max((advance(interval, state, kw) for kw in (-inf, inf)), key=lambda motion: abs(motion.heat_kw))


def clamp(value: float, least: float, most: float) -> float:
    """`most` wins where the two cross."""
    value = least if value < least else value
    return most if value > most else value
