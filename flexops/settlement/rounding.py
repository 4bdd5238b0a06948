"""Controlled rounding: figures in hundredths that add up as they are shown."""

from collections.abc import Iterable, Sequence
from math import copysign

import numpy as np
from numpy.typing import NDArray

from flexops.core.time import Floats
from flexops.settlement.sharing import whole_cents

_NOISE = 1e-7
_LAST_RESORT = 1e6


def cents(amount: float) -> int:
    """Half away from zero, once rid of the noise that would round equal sums apart."""
    return int(copysign(round(100 * abs(amount), 4) + 0.5, amount))


def apportioned(parts: Iterable[float], total: int | None = None) -> list[int]:
    """Cents that add up to the total, or else to the parts' rounded sum. A part that is zero stays so."""
    exact = np.array(list(parts), float)
    if not len(exact):
        return []
    bears = np.abs(exact) > _NOISE
    bears |= not bears.any()
    gap = (cents(exact.sum()) if total is None else total) / 100 - exact.sum()
    return [int(one) for one in whole_cents(exact + gap * bears / bears.sum())]


def cross_footed(parts: Floats, of_rows: Sequence[int], of_columns: Sequence[int]) -> NDArray[np.int64]:
    """Cents that add up to these totals, across and down. Both kinds of total must have the same sum."""
    shown = np.array([apportioned(*one) for one in zip(parts.T, of_columns, strict=True)]).T
    is_zero = _LAST_RESORT * (np.abs(parts) <= _NOISE)
    while (excess := shown.sum(axis=1) - of_rows).any():
        # A cent moves from one row to another, in the column where that strays the least.
        error = shown - 100 * parts
        to_give = np.where(excess[:, None] > 0, is_zero - error, np.inf)
        to_take = np.where(excess[:, None] < 0, is_zero + error, np.inf)
        column = (to_give.min(axis=0) + to_take.min(axis=0)).argmin()
        shown[to_give[:, column].argmin(), column] -= 1
        shown[to_take[:, column].argmin(), column] += 1
    return shown
