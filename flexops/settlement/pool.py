"""Each meter's trades with its retailer and with the pool, worked out from what it metered."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from flexops.core.time import Floats
from flexops.settlement.frames import Spans


@dataclass(frozen=True)
class Prices:
    """EUR/kWh in each period. `buy` and `sell` have a row for each member."""

    buy: Floats
    sell: Floats
    pool: Floats
    fee: Floats
    pooled: NDArray[np.bool_] | bool

    @classmethod
    def of(cls, spans: Spans) -> Self:
        return cls(
            spans.by_tariff(lambda tariff: tariff.buy),
            spans.by_tariff(lambda tariff: tariff.sell),
            spans.by_period(lambda site, inputs: inputs.values(site.pool.price if site.pool else 0)),
            spans.by_period(lambda site, inputs: inputs.values(site.pool.fee if site.pool else 0)),
            spans.by_period(lambda site, _: site.pool is not None) > 0,
        )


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

    @property
    def cost_eur(self) -> Floats:
        """For each member, over the day."""
        return np.asarray((self.retail_eur + self.pool_eur + self.fee_eur).sum(axis=1))


def trade(net_kw: Floats, prices: Prices, hours: float) -> Trades:
    imported, exported = net_kw.clip(0), (-net_kw).clip(0)
    bought, pool_out = _merit_order(imported, exported, prices)
    buy, pool_out = np.where(prices.pooled, bought, imported), pool_out * prices.pooled
    pool_in, sell = imported - buy, exported - pool_out
    retail = hours * (prices.buy * buy - prices.sell * sell)
    pool = hours * prices.pool * (pool_in - pool_out)
    return Trades(buy, sell, pool_in, pool_out, retail, pool, hours * prices.fee * pool_in)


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
