"""The simulator's seeded errors. Each is drawn by owner and absolute time, so slicing a day changes none."""

from dataclasses import dataclass, replace
from datetime import datetime
from random import Random

import numpy as np

from flexops.assets.asset import Asset
from flexops.assets.physics import Advance, Interval, Motion, State, World
from flexops.control.plan import QUARTER_MINUTES
from flexops.core.fields import Quantity, Role
from flexops.core.time import Floats, Horizon, Periods
from flexops.site.control import SimulatorErrors

_OUTAGE_MINUTES = 30


@dataclass(frozen=True)
class Disturbances:
    """Of one member, over one horizon."""

    errors: SimulatorErrors
    member: str
    horizon: Horizon

    @property
    def minutes(self) -> range:
        return range(_epoch_minute(self.horizon.start), _epoch_minute(self.horizon.end))

    def offline(self) -> list[bool]:
        """In each minute."""
        if not self.errors.offline_share:
            return [False] * len(self.minutes)
        phase = self._random("phase").randrange(_OUTAGE_MINUTES)
        spells = [(minute + phase) // _OUTAGE_MINUTES for minute in self.minutes]
        is_out = {n: self._random("offline", n).random() < self.errors.offline_share for n in set(spells)}
        return [is_out[spell] for spell in spells]

    def by_minute(self, values: Floats, name: str) -> Floats:
        """With noise that keeps each quarter-hour's mean, and every value's sign."""
        steady = values.repeat(self.horizon.step_minutes)
        if not self.errors.noise_share or not steady.any():
            return steady
        draws = (self._random("noise", name, minute) for minute in self.minutes[::QUARTER_MINUTES])
        noise = np.array([[draw.gauss() for _ in range(QUARTER_MINUTES)] for draw in draws])
        factors = (1 + self.errors.noise_share * noise).clip(min=0.01)
        return np.asarray(steady * (factors / factors.mean(axis=1, keepdims=True)).ravel())

    def real_physics(self, asset: Asset, world: World) -> Advance:
        errors = self.errors
        if self._flickers(asset):
            return self.nominal_physics(asset, world)
        return asset.physics_with_errors(world, errors.efficiency_error, errors.capacity_error)

    def nominal_physics(self, asset: Asset, world: World) -> Advance:
        """As the site file has it, but under the sun of the minute in which an interval begins."""
        if not self._flickers(asset):
            return asset.physics(world)
        advance, length = asset.physics(_Flickering(self, asset, world)), self.horizon.step_minutes

        def in_its_minute(interval: Interval, state: State, setpoint_kw: float | None) -> Motion:
            minute = (interval.period + 1) * length - round(60 * interval.hours_left)
            return advance(Interval(minute, interval.hours, interval.hours), state, setpoint_kw)

        return in_its_minute

    def _flickers(self, asset: Asset) -> bool:
        return self.errors.noise_share > 0 and Role.PV in asset.roles().values()

    def _random(self, *key: object) -> Random:
        return Random(repr((self.errors.seed, self.member, *key)))


@dataclass(frozen=True)
class _Flickering:
    """A `World` by the minute."""

    disturbances: Disturbances
    asset: Asset
    steady: World

    @property
    def periods(self) -> Periods:
        return replace(self.disturbances.horizon, step_minutes=1).periods

    @property
    def start(self) -> State:
        return self.steady.start

    def values(self, quantity: Quantity) -> Floats:
        return self.disturbances.by_minute(self.steady.values(quantity), f"asset {self.asset.id}")


def _epoch_minute(at: datetime) -> int:
    return int(at.timestamp()) // 60
