"""Each meter's trades with its retailer and with the pool, worked out from what it metered."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from flexops.core.time import Floats, Periods
from flexops.model.pool import PoolTerms
from flexops.site.pool import FIXED, OPTIMAL, PROPORTIONAL


@dataclass(frozen=True)
class Prices:
    """EUR/kWh in each period. `buy`, `sell` and `shares` have a row for each member."""

    buy: Floats
    sell: Floats
    pool: Floats
    fee: Floats
    key: NDArray[np.object_]
    shares: Floats

    @classmethod
    def of(cls, buy: Floats, sell: Floats, pool: PoolTerms, members: Sequence[str]) -> Self:
        nothing = np.zeros(len(pool.key))
        shares = np.array([pool.shares.get(member, nothing) for member in members])
        return cls(buy, sell, pool.price, pool.fee, pool.key, shares)


@dataclass(frozen=True)
class Trades:
    """A row for each member and a column for each period. Money is what the member pays."""

    buy_kw: Floats
    sell_kw: Floats
    pool_in_kw: Floats
    pool_out_kw: Floats
    retail_eur: Floats
    pool_eur: Floats
    fee_eur: Floats

    @classmethod
    def of(
        cls,
        imported: Floats,
        exported: Floats,
        pool_in: Floats,
        pool_out: Floats,
        prices: Prices,
        hours: Floats | float,
    ) -> Self:
        buy, sell = imported - pool_in, exported - pool_out
        retail = hours * (prices.buy * buy - prices.sell * sell)
        pool = hours * prices.pool * (pool_in - pool_out)
        return cls(buy, sell, pool_in, pool_out, retail, pool, hours * prices.fee * pool_in)

    @property
    def eur(self) -> Floats:
        return self.retail_eur + self.pool_eur + self.fee_eur


def netting_windows(periods: Periods, minutes: int | None) -> NDArray[np.int64] | None:
    """For each period, the minute at which its netting time opens. None if no two share one."""
    if not minutes or periods.minutes.min() >= minutes:
        return None
    return np.array(
        [at.timestamp() // 60 - at.astimezone(periods.zone).minute % minutes for at in periods.starts],
        np.int64,
    )


def trade(net_kw: Floats, prices: Prices, hours: Floats | float) -> Trades:
    """Under a fixed or proportional key, the exporters supply what is taken in proportion to their export."""
    imported, exported = net_kw.clip(0), (-net_kw).clip(0)
    fed_in, keys = exported.sum(axis=0), [prices.key == key for key in (OPTIMAL, FIXED, PROPORTIONAL)]
    bought, supplied = _merit_order(imported, exported, prices)
    allotted = np.minimum(imported, prices.shares * fed_in)
    pro_rata = imported * share_of(fed_in, imported.sum(axis=0)).clip(max=1)
    pool_in = np.select(keys, [imported - bought, allotted, pro_rata])
    pool_out = np.where(keys[0], supplied, exported * share_of(pool_in.sum(axis=0), fed_in).clip(max=1))
    return Trades.of(imported, exported, pool_in, pool_out, prices, hours)


def share_of(part: Floats, whole: Floats) -> Floats:
    return np.divide(part, whole, out=np.zeros_like(part), where=whole > 0)


def _merit_order(imported: Floats, exported: Floats, prices: Prices) -> tuple[Floats, Floats]:
    """Meet each period's imports from the cheapest sources; give what retailers and exporters supply.

    An importer's retailer costs the buy price and spares the fee. An export costs the sell price forgone.
    """
    # Rounded, so that a trade which saves nothing is a tie whatever the floating-point error.
    cost = np.where(imported > 0, prices.buy - prices.fee, prices.sell).round(12)
    volume, demand = imported + exported, imported.sum(axis=0)
    ranks = cost.argsort(axis=0)
    supply = np.take_along_axis(volume, ranks, axis=0).cumsum(axis=0)
    last = (supply[:-1] < demand).sum(axis=0)
    marginal = np.take_along_axis(cost, ranks, axis=0)[last, np.arange(len(demand))]

    used = (cost < marginal).astype(float)
    # At the marginal cost retailers go first, and equals share in proportion.
    for side in (imported, exported):
        tied = side * (cost == marginal)
        total, left = tied.sum(axis=0), demand - (used * volume).sum(axis=0)
        used += (tied > 0) * (left / np.where(total > 0, total, 1)).round(12).clip(0, 1)
    return used * imported, used * exported
