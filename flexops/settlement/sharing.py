"""Dividing the flexibility result among members, and rounding their bills."""

import numpy as np
from numpy.typing import NDArray

from flexops.core.time import Floats

# Smaller amounts of cents or kWh are floating-point error.
_NOISE = 1e-6


def no_loser_shares(
    income_eur: float, extra_cost_eur: Floats, helped_kwh: Floats, equal_parts: Floats
) -> Floats:
    """What each member is credited: its extra cost, and its part of the gain or loss that remains.

    Half of a gain goes equally, since every meter is bound by the baseline, and half to those who
    delivered. A loss falls equally, so that delivering is never punished. One who was a member for half
    the day has half an equal part.
    """
    gain = income_eur - float(extra_cost_eur.sum())
    weights = equal_parts
    helped = helped_kwh.clip(0)
    if gain > 0 and helped.sum() > _NOISE:
        weights = (weights + helped / helped.sum()) / 2
    return np.asarray(extra_cost_eur + gain * weights)


def whole_cents(eur: Floats, most_cents: NDArray[np.int64] | None = None) -> NDArray[np.int64]:
    """Cents that add up to the rounded total, by largest remainder; of equals, the first pays.

    None exceeds its `most_cents`, unless those add up to less than the total.
    """
    exact = 100 * eur
    total = np.floor(exact.sum() + 0.5 + _NOISE)
    most = np.full(len(eur), np.inf) if most_cents is None else most_cents.astype(float)
    if most.sum() < total:
        most[:] = np.inf
    cents = np.minimum(np.floor(exact + _NOISE), most)
    while (left := int(total - cents.sum())) > 0:
        below_most = np.flatnonzero(cents < most)
        cents[below_most[(cents - exact)[below_most].round(6).argsort(kind="stable")[:left]]] += 1
    return np.asarray(cents, np.int64)
