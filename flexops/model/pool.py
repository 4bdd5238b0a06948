"""The pool's terms in each period."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from flexops.core.time import Floats
from flexops.site.inputs import Inputs
from flexops.site.pool import FIXED
from flexops.site.schema import Site
from flexops.site.tariff import in_eur
from flexops.site.timeline import pool_at, shares_at, stretches

CLOSED = ""


@dataclass(frozen=True)
class PoolTerms:
    key: NDArray[np.object_]
    """`CLOSED` where there is no pool."""
    price: Floats
    fee: Floats
    shares: Mapping[str, Floats]
    """Of the members who have any, in the periods with a fixed key."""

    @classmethod
    def of(cls, site: Site, inputs: Inputs) -> Self:
        """A period in which they change has those of its start."""
        periods = inputs.periods
        key, (price, fee) = np.full(len(periods), CLOSED, object), np.zeros((2, len(periods)))
        shares: dict[str, Floats] = defaultdict(lambda: np.zeros(len(periods)))
        for start, end in stretches(site, periods.start, periods.end) if site.pool else ():
            if (pool := pool_at(site, start)) and pool.price is not None:
                own = np.array([start <= at < end for at in periods.starts])
                if isinstance(pool.price, str):
                    price[own] = _mid_price(site, inputs)[own]
                else:
                    price[own] = inputs.values(in_eur(pool.price, site.currency))[own]
                key[own], fee[own] = pool.key, inputs.values(in_eur(pool.fee, site.currency))[own]
                for member, share in shares_at(site, pool, start).items() if pool.key == FIXED else ():
                    shares[member][own] = share
        return cls(key, price, fee, {member: own for member, own in shares.items() if own.any()})


def _mid_price(site: Site, inputs: Inputs) -> Floats:
    """Where the site's tariff lacks a price, the mean of the members' stands in."""
    sides = []
    for side in ("buy", "sell"):
        if (price := getattr(site.tariff_of(None), side)) is not None:
            sides.append(inputs.values(price))
            continue
        each = np.array([inputs.values(getattr(site.tariff_of(m), side) or 0) for m in site.members])
        present = np.array([member.share_of(inputs.periods) for member in site.members])
        sides.append((each * present).sum(axis=0) / present.sum(axis=0).clip(min=1e-9))
    return np.asarray(np.mean(sides, axis=0))
