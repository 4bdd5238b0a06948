"""What every asset type provides, and the language in which it states its equations.

docs/development/adding-an-asset.md is the contract, and tests/assets/test_contract.py holds every type to it.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from enum import IntEnum
from typing import Annotated, Any, ClassVar, Protocol, Self
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from flexops.assets.physics import Advance, OwnControl, World, clamp
from flexops.assets.physics import State as State
from flexops.core.dated import Dated, OnQuarters
from flexops.core.device import Device
from flexops.core.fields import Name, Quantity
from flexops.core.time import QUARTER, Floats, Periods, quarter_of

Terms = NDArray[Any]
"""A Pyomo expression or a number for each period. Arithmetic works period by period."""
STORED = "stored_kwh"
"""The state variable of an asset that holds energy. Tables have a column for it."""
RUNNING, LOCKED = "running", "locked_minutes"
"""Those of an asset with least times or a start cost: 1 while it runs, and how long it must stay so."""
CYCLES = "cycles_today"
"""That of storage whose cycles are limited."""
_ROUNDING = 1e-3


@dataclass(frozen=True)
class Sensor:
    """A reading that tells one state variable or condition: variable = scale * reading."""

    name: str
    """Its column in the state file."""
    variable: str
    least: float
    most: float
    """A reading outside these is refused as impossible."""
    scale: float = 1
    is_switch: bool = False
    """Whether it reads yes or no, as 1 or 0."""

    def value_of(self, reading: float) -> float:
        """One outside the planning limits is kept true; one that the asset cannot have is a ValueError."""
        possible = clamp(reading, self.least, self.most)
        if self.scale * abs(reading - possible) <= _ROUNDING:
            return self.scale * possible
        if self.name == "soc":
            mend = f" Did you mean {reading / 100:g}?" if 1 < reading <= 100 else ""
            raise ValueError(f"soc is {reading:g}, but it is a share from 0 to 1.{mend}")
        span = f"from {self.least:g} to {self.most:g}"
        raise ValueError(f"{self.name} is {reading:g}, but it must be {span}. Check the unit.")


def thermometer(kwh_per_k: float, coldest_c: float, hottest_c: float) -> tuple[Sensor, ...]:
    """For an asset whose stored energy is its heat above 0 °C."""
    return (
        Sensor(STORED, STORED, coldest_c * kwh_per_k, hottest_c * kwh_per_k),
        Sensor("temperature_c", STORED, coldest_c, hottest_c, kwh_per_k),
    )


class Firmness(IntEnum):
    """When not every limit can hold, the least firm gives way first."""

    CONNECTION = 0
    """The firmest: a fuse, or a heat balance."""
    NEED = 1
    """What its owner would notice: a trip, a warm room, a deadline."""
    RANGE = 2
    """The range in which it is meant to work."""
    TARGET = 3
    """A level to have reached by some time."""


@dataclass(frozen=True)
class Limit:
    """A bound that gives way only when it must or, if it has a price, when that is cheaper."""

    field: str
    """The site field that sets it. A miss is reported under this name."""
    unit: str
    firmness: Firmness
    eur_per_unit_hour: float | None = None


class HeatRole(IntEnum):
    """The order in which a member's own heat control makes supply meet demand."""

    STORE = 0
    FUEL = 1
    ELECTRIC = 2
    """Last, since it moves the meter."""


def target_periods(periods: Periods, daily: bool) -> NDArray[np.bool_]:
    """Those in which `end_above` binds."""
    return np.append(periods.ends_day[:-1] & daily, True)


def ready_for(floor: Floats) -> Floats:
    """At each period's end. That is the next one's start, so a higher floor is met as it begins."""
    return np.asarray(np.maximum(floor, np.append(floor[1:], -np.inf)))


class Equations(World, Protocol):
    """One asset's block of equations. Assets see only this, so reading a site file imports no solver."""

    def variables(self, name: str, lower: Floats | float = 0, upper: Floats | float = ...) -> Terms:
        """A decision for each period, within physical bounds: from zero up, unless others are given."""

    def switches(self, name: str, allowed: NDArray[np.bool_] | bool = True) -> Terms:
        """A decision of 0 or 1 for each period in which 1 is allowed."""

    def before(self, terms: Terms, start: float) -> Terms:
        """The same terms one period earlier. Nothing else may tie one period to another."""

    def equal(self, name: str, left: Terms, right: Terms | float) -> None: ...

    def at_most(self, name: str, left: Terms, right: Terms | float) -> None: ...

    def either(self, first: Terms, second: Terms) -> None:
        """In each period, at most one of two bounded variables is above zero."""

    def keep_above(self, limit: Limit, variables: Terms, floor: Floats | float) -> None:
        """Periods whose floor is NaN are free."""

    def keep_below(self, limit: Limit, variables: Terms, ceiling: Floats | float) -> None: ...

    def end_above(
        self, limit: Limit, variables: Terms, floor: float, *, daily: bool = False, kwh_per_unit: float = 1
    ) -> None:
        """A floor for the last period and, if `daily`, for each that ends a local day.

        Hourly plans price a miss by its energy, so say how many kWh it takes to raise the variables by 1.
        """

    def commit(
        self, on: Terms, on_minutes: float, off_minutes: float, in_service: NDArray[np.bool_]
    ) -> dict[str, Terms]:
        """Least on and off times for switches, which no activation then moves. Gives their state."""

    def pay(self, eur_per_hour: Terms) -> None:
        """Add to the owner's cost."""

    def pay_for_starts(self, on: Terms, eur: float) -> None:
        """For each time that these switches go on. The state must have them as `RUNNING`."""


@dataclass(frozen=True)
class Operation:
    """What an asset does in each period. Positive power is consumption; states are at the period's end."""

    power_kw: Terms
    state: Mapping[str, Terms] = field(default_factory=dict)
    """The variables that `start_state` names."""
    temperature_c: Terms | None = None
    unattended_kw: Floats | None = None
    """What it does with no set-point, where the weather decides that."""
    heat_kw: Terms | None = None
    """Delivered to the member's heat network."""
    gas_kw: Terms | None = None
    control_kw: Terms | None = None
    """What its set-point sets, if not its electric power."""

    @property
    def stored_kwh(self) -> Terms | None:
        return self.state.get(STORED)

    @property
    def controlled_kw(self) -> Terms:
        return self.power_kw if self.control_kw is None else self.control_kw


class Outage(Dated):
    """A time in which an asset does nothing. It is out in each period that this touches."""

    @model_validator(mode="after")
    def _has_a_time(self) -> Self:
        if not (self.since or self.until):
            raise ValueError("has no time. Give from, until or both.")
        return self


class Asset(OnQuarters):
    """A device behind a member's meter."""

    example: ClassVar[Mapping[str, Any]]
    """Typical fields for a home, with numbers or bands in place of series. The contract is tested on it."""
    holds_electricity: ClassVar[bool] = False
    """Whether the `readings` table counts its stored energy."""
    burns_gas: ClassVar[bool] = False
    heat_role: ClassVar[HeatRole | None] = None
    """Its part in the member's heat network. Its heat is then in proportion to its set-point."""
    can_pause: ClassVar[bool] = True
    """Whether it can leave its plan for a while. If not, it gives no headroom."""
    follows_meter: ClassVar[bool] = False
    """Whether its job is to even out the rest of its meter. Its `own_control` then decides last."""
    only_generates: ClassVar[bool] = False
    """Whether its power is never positive, so that a device may give it without a sign."""
    conditions: ClassVar[tuple[str, ...]] = ()
    """What a sensor may read that is no state: it is true of the moment, and nothing carries it over."""

    id: Name
    """Unique within its member."""
    type: str
    device: Device | None = None
    """How it is reached, where the site has a `control.link`."""
    outages: tuple[Outage, ...] = ()
    """The times in which it is out of service."""
    price_eur: Annotated[float, Field(ge=0)] | None = Field(None, repr=False)
    """What it costs to buy and install. Only a comparison reads this and the next."""
    life_years: Annotated[float, Field(gt=0, le=100)] | None = Field(None, repr=False)
    """How long it lasts."""

    def in_service(self, periods: Periods) -> NDArray[np.bool_]:
        """In any other period it neither takes nor gives anything, in its equations and in its physics."""
        out = sum((outage.share_of(periods) for outage in self.outages), np.zeros(len(periods)))
        return np.asarray((out == 0) & self.is_there(periods))

    def is_there(self, periods: Periods) -> NDArray[np.bool_]:
        """Before `from` its state stands still, and after `until` none of its limits binds."""
        return self.share_of(periods) >= 1

    @property
    def is_ever_out(self) -> bool:
        return bool(self.outages) or self.is_dated

    def is_out(self, at: datetime, zone: ZoneInfo) -> bool:
        """In the quarter-hour that holds this instant."""
        start = quarter_of(at)
        return self.is_ever_out and not self.in_service(Periods((start, start + QUARTER), zone))[0]

    @abstractmethod
    def operate(self, m: Equations) -> Operation:
        """State the asset's decisions, balance, limits and cost.

        It is run on many horizons: a day, 24 hours from any quarter-hour, a single period. Running it on two
        halves, the second from the state that the first leaves, must allow what running it on the whole does.
        """

    @abstractmethod
    def physics(self, world: World) -> Advance:
        """How the device itself answers a set-point. It is written apart from `operate`, and so checks it."""

    def physics_with_errors(self, world: World, efficiency_error: float, capacity_error: float) -> Advance:
        """That of a device which is not as the site file says. Its state is what its own gauge shows."""
        return self.physics(world)

    def own_control(self, world: World) -> OwnControl:
        """How it runs where nothing schedules it: the strategy `unmanaged`."""
        return lambda interval, state, rest_kw: None

    def state_in_kwh(self, world: World) -> State:
        """The electricity that one more of each state variable saves later. Bills value a state by it."""
        return {name: float(name == STORED) for name in self.start_state()}

    def power_at(self, setpoint_kw: float) -> float:
        """The electric power of a set-point that it can follow."""
        return setpoint_kw

    @property
    def least_running_share(self) -> float:
        """Of its rating. Below this it can only be off."""
        return 0

    @property
    def start_cost_eur(self) -> float:
        """If it has one, its state has `RUNNING`."""
        return 0

    def start_state(self) -> State:
        """Each state variable, with its value when nothing better is known."""
        return {}

    @property
    def main_state(self) -> str | None:
        """The state variable that later needs rest on: its stored energy, or else its only one."""
        names = [name for name in self.start_state() if name not in (RUNNING, LOCKED)]
        return STORED if STORED in names else names[0] if len(names) == 1 else None

    @property
    def serves_a_need(self) -> bool:
        """Whether its owner may go without, later on, if it does less than planned."""
        is_slow = self.heat_role is not None or self.main_state is not None
        return is_slow and self.can_pause and not self.follows_meter

    def state_given(self, known: State) -> State:
        """The whole of it, from what is known of it."""
        conditions = {name: known[name] for name in self.conditions if name in known}
        return {name: known.get(name, value) for name, value in self.start_state().items()} | conditions

    def sensors(self) -> Sequence[Sensor]:
        """How the state is measured. Of several for one variable, the first that has a reading counts."""
        return ()

    def state_from(self, readings: Mapping[str, float]) -> State:
        """By its own sensors alone: a battery's temperature says nothing of its charge."""
        state: dict[str, float] = {}
        for sensor in self.sensors():
            if sensor.name in readings and sensor.variable not in state:
                state[sensor.variable] = sensor.value_of(readings[sensor.name])
        return state

    def nearest_possible(self, state: State) -> State:
        """Within what its sensors can read. A battery may have been made smaller since it was full."""
        ranges = {one.variable: (one.scale * one.least, one.scale * one.most) for one in self.sensors()}
        return {
            name: clamp(value, *ranges[name]) if name in ranges else value for name, value in state.items()
        }

    def ratings_kw(self) -> Mapping[str, float]:
        """Electric ratings that are plain numbers, by field. Validation looks for a slip into watts."""
        return {}

    @property
    def can_be_capped(self) -> bool:
        """Whether a set-point keeps it from generating more than was forecast."""
        return False

    @property
    def is_solar(self) -> bool:
        return self.only_generates and self.heat_role is None

    @property
    def can_generate(self) -> bool:
        return self.only_generates

    @property
    def only_serves_own_use(self) -> bool:
        """Whether all that it gives must be used behind its own meter."""
        return False

    @property
    def only_stores_own_generation(self) -> bool:
        """Whether all that it takes must come from behind its own meter, but for `standby_intake_kw`."""
        return False

    @property
    def standby_intake_kw(self) -> float:
        """What it must take to hold its charge."""
        return 0

    @property
    def takes_setpoints(self) -> bool:
        return True

    @property
    def wears_for_free(self) -> bool:
        """Whether it cycles a battery at no stated cost. A backtest names that among its assumptions."""
        return False

    def steadied(self) -> Self:
        """As hourly control plans it, if it would otherwise switch to and fro for next to nothing."""
        return self

    def informed_by(self, past: Callable[[Quantity], Floats | None]) -> Self:
        """With what it learns from history.

        `past` gives a quantity's last four weeks in quarter-hours, NaN where they are not known, or None if
        that quantity is not being forecast.
        """
        return self

    def conditions_after(self, recent: Callable[[Quantity], Floats | None]) -> State:
        """Its `conditions`, as far as the series tell them.

        `recent` gives a quantity's last two quarter-hours, or None unless it is known until now and forecast
        from now on.
        """
        return {}

    def surprise(self, world: World) -> str | None:
        """How a measured condition goes against what was expected, in words that follow the asset's name."""
        return None

    def stated_targets_kwh(self, world: World) -> Floats:
        """What the site file says that it must have stored at each period's end; NaN for nothing."""
        return np.full(len(world.periods), np.nan)

    def needs_missed(self, world: World, state: Mapping[str, Floats]) -> Iterable[tuple[str, str, Floats]]:
        """For each limit that its owner relies on: its field, its unit, and how far these states miss it.

        The states are those at each period's end. An amount that is negative or NaN is no miss.
        """
        return ()

    # `method: expected` sees only stationary batteries and chargers, as its paper does.

    def within_soc_range(self, soc_min: float, soc_max: float) -> "Self | None":
        """A battery that keeps to this range, or None if this is no battery."""
        return None

    @property
    def usable_kwh(self) -> float:
        return 0

    def charger_kw(self, m: Equations) -> Floats | float:
        """The rating of a charger, while a car is plugged in."""
        return 0
