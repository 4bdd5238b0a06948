"""A community as plain arrays, for the contenders that do not use flexops' model."""

from dataclasses import dataclass

import numpy as np

from flexops.assets.battery import Battery
from flexops.assets.ev import EV
from flexops.assets.pv import PV
from flexops.assets.storage import Storage
from flexops.core.time import Floats
from flexops.model.problem import Problem


@dataclass(frozen=True)
class StorageUnit:
    name: str
    asset: Storage
    charge_kw: Floats
    discharge_kw: Floats
    driving_kw: Floats

    @property
    def floor(self) -> Floats:
        """The least state of charge at the end of each period."""
        floor = np.full(len(self.charge_kw), self.asset.soc_min, float)
        floor[-1] = max(
            self.asset.soc_min, self.asset.soc_start if self.asset.soc_end is None else self.asset.soc_end
        )
        return floor


@dataclass(frozen=True)
class Home:
    name: str
    contracted_kw: float
    tariff: int
    load_kw: Floats
    pv_kw: Floats
    stores: list[StorageUnit]


@dataclass(frozen=True)
class Homes:
    hours: float
    periods: int
    tariffs: list[tuple[Floats, Floats]]
    """Each buy and sell price."""
    fee: Floats
    homes: list[Home]

    @classmethod
    def of(cls, problem: Problem) -> "Homes":
        site, values, periods = problem.site, problem.inputs.values, len(problem.horizon)
        if site.pool is None:
            raise SystemExit("The other contenders are written for a site with a pool.")
        tariffs = list(dict.fromkeys(site.tariff_of(member) for member in site.members))
        homes = []
        for member in site.members:
            pv, stores = np.zeros(periods), []
            for asset in member.assets:
                name = f"{member.id} {asset.id}"
                if isinstance(asset, PV) and asset.curtailable:
                    pv = pv + values(asset.power_kw).clip(min=0)
                elif isinstance(asset, Battery) and not asset.loss_per_hour:
                    stores.append(
                        StorageUnit(name, asset, values(asset.power_kw), values(asset.power_kw), values(0))
                    )
                elif isinstance(asset, EV) and not (asset.loss_per_hour or asset.trips or asset.stays):
                    charge, discharge = (
                        kw * values(asset.plugged) for kw in (asset.charge_kw, asset.discharge_kw)
                    )
                    stores.append(StorageUnit(name, asset, charge, discharge, values(asset.driving_kw)))
                else:
                    raise SystemExit(f"{name}: the other contenders take only plain PV, batteries and cars.")
            tariff = tariffs.index(site.tariff_of(member))
            homes.append(Home(member.id, member.contracted_kw, tariff, values(member.load_kw), pv, stores))
        prices = [(values(tariff.buy or 0), values(tariff.sell or 0)) for tariff in tariffs]
        return cls(problem.horizon.hours, periods, prices, problem.pool.fee, homes)
