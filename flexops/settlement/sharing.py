"""Dividing what selling and the pool bring among the members, and rounding their bills."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from flexops.core.time import Floats

# Smaller amounts of cents or kWh are floating-point error.
_NOISE = 1e-6


def gain_weights(gain_eur: float, helped_kwh: Floats, equal_parts: Floats) -> Floats:
    """Each member's part of what selling leaves, once its extra cost has been made good.

    Half of a gain goes equally, since every meter is bound by the baseline, and half to those who
    delivered. A loss falls equally, so that delivering is never punished. One who was a member for half
    the day has half an equal part.
    """
    helped = helped_kwh.clip(0)
    if gain_eur > 0 and helped.sum() > _NOISE:
        return np.asarray((equal_parts + helped / helped.sum()) / 2)
    return equal_parts


def made_good(gain_eur: Floats) -> Floats:
    """Credits that add up to 0: those who gain cover the losses, in proportion and as far as they can."""
    won, lost = gain_eur.clip(min=0), -gain_eur.clip(max=0)
    if (moved := min(won.sum(), lost.sum())) < _NOISE:
        return np.zeros(len(gain_eur))
    return np.asarray(moved * (lost / lost.sum() - won / won.sum()))


def whole_cents(eur: Floats, most_cents: NDArray[Any] | None = None) -> NDArray[np.int64]:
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
