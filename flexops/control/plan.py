"""The plan for one quarter-hour, as the tracker and the bids read it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from math import inf, nan
from typing import NamedTuple

from flexops.assets.asset import Asset
from flexops.core.direction import Direction
from flexops.model.problem import Owner
from flexops.site.members import Connection, Member, PowerGroup

QUARTER_MINUTES = 15


class HeadroomStep(NamedTuple):
    """A stretch of one asset's headroom that has one price."""

    from_setpoint_kw: float
    to_setpoint_kw: float
    power_kw: float
    """How far it moves the meter; always positive."""
    price_eur_per_kwh: float
    """Wear, fuel and discomfort, less the marginal value of what it leaves stored, without the tariff."""
    firm: bool
    all_or_nothing: bool


@dataclass(frozen=True)
class AssetPlan:
    owner: Owner
    asset: Asset
    setpoint_kw: float | None
    headroom: Mapping[Direction, Sequence[HeadroomStep]] = field(default_factory=dict)
    """Outward from the set-point."""


class MeterLimits(NamedTuple):
    import_kw: float
    export_kw: float
    groups: Sequence[PowerGroup] = ()

    @classmethod
    def of(cls, member: Member) -> "MeterLimits":
        return cls(member.contracted_kw, member.most_export_kw, member.power_groups)


@dataclass(frozen=True)
class MeterPlan:
    member: str
    limits: MeterLimits
    assets: Sequence[AssetPlan]
    net_kw: float = nan
    """NaN beyond the quarter-hours whose headroom was priced."""
    buy_price: float = 0
    sell_price: float = 0
    peak_kw: float = inf
    """A higher mean would add to its peak charge."""
    peak_price: float = 0
    """By this much for each kWh."""
    paid_peak_kw: float = inf
    """The part of `peak_kw` that is paid for even if the plan does not come true."""
    shares_peak: bool = False
    """Whether the same plan allowed for the quarter-hour before, in the same averaging time."""


class PoolPrices(NamedTuple):
    fee: float
    """On each member's import."""
    buy_price: float
    sell_price: float
    """What one more kWh costs the community on top of that, while it imports and while it exports."""


@dataclass(frozen=True)
class QuarterPlan:
    start: datetime
    meters: Sequence[MeterPlan]
    floor_kw: float = nan
    ceiling_kw: float = nan
    cap_kw: float = nan
    activation_base_kw: float = nan
    """These four are as in `Targets`."""
    pool_fee: float | None = None
    connection: Connection | None = None

    @cached_property
    def net_kw(self) -> float:
        return sum(meter.net_kw for meter in self.meters)

    @cached_property
    def pool(self) -> PoolPrices | None:
        """None if there is none, or if its fee is more than a trade saves."""
        if self.pool_fee is None:
            return None
        # The pool serves the worst tariffs first, which leaves the best ones at the margin.
        buy = min(m.buy_price for m in [m for m in self.meters if m.net_kw > 0] or self.meters)
        sell = max(m.sell_price for m in [m for m in self.meters if m.net_kw < 0] or self.meters)
        return PoolPrices(self.pool_fee, buy - self.pool_fee, sell) if buy - self.pool_fee >= sell else None

    @cached_property
    def setpoints_kw(self) -> dict[Owner, float | None]:
        return {plan.owner: plan.setpoint_kw for meter in self.meters for plan in meter.assets}

    @cached_property
    def running_appliances_kw(self) -> dict[Owner, float]:
        """The planned mean power of each device that is to run and cannot pause."""
        plans = (plan for meter in self.meters for plan in meter.assets if not plan.asset.can_pause)
        return {
            plan.owner: plan.setpoint_kw for plan in plans if plan.setpoint_kw and plan.setpoint_kw > 1e-6
        }

    @cached_property
    def all_or_nothing(self) -> frozenset[Owner]:
        """The devices that cannot run at every power."""
        return frozenset(
            plan.owner for meter in self.meters for plan in meter.assets if plan.asset.least_running_share
        )
