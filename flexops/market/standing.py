"""Which baseline and which bids stand in each quarter-hour of a day."""

from collections.abc import Iterable, Sequence
from datetime import datetime

import numpy as np

from flexops.core.direction import DIRECTIONS
from flexops.core.orders import Standing
from flexops.core.time import Floats, Horizon
from flexops.products.books import EnergyBook


def standing_in(
    quarters: Horizon,
    day_ahead_kw: Floats,
    books: Iterable[EnergyBook],
    awarded_curves: Sequence[tuple[datetime, datetime]],
) -> Standing:
    """A curve was priced against the day-ahead baseline, so a period that it touches keeps that."""
    baseline_kw, step = day_ahead_kw.copy(), quarters.resolution
    bid_kw = {direction: np.zeros(len(quarters)) for direction in DIRECTIONS}
    for period in (period for book in books for period in book.bid_periods):
        inside = slice((period.start - quarters.start) // step, (period.end - quarters.start) // step)
        has_curve = any(start < period.end and period.start < end for start, end in awarded_curves)
        if period.baseline_kw is not None and not has_curve:
            baseline_kw[inside] = period.baseline_kw
        for direction in DIRECTIONS:
            if bids := period.ladder(direction):
                bid_kw[direction][inside] = bids[-1].power_kw
    return Standing(day_ahead_kw, baseline_kw, bid_kw)
