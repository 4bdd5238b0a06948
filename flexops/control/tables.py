"""Quarter-hour plans as rows of the `room` and `meter_outlook` tables."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from flexops.control.plan import HeadroomStep, MeterPlan, QuarterPlan

HEADROOM_COLUMNS = ("member", "asset", "direction", "step", *HeadroomStep._fields)
METER_COLUMNS = ("member", "net_kw", "buy_price", "sell_price", "peak_kw", "peak_price", "paid_peak_kw")


def headroom_frame(plans: Sequence[QuarterPlan]) -> pl.DataFrame:
    rows = [
        [
            (*asset.owner, direction, number, *step)
            for meter in plan.meters
            for asset in meter.assets
            for direction, steps in asset.headroom.items()
            for number, step in enumerate(steps)
        ]
        for plan in plans
    ]
    return _frame(plans, rows, HEADROOM_COLUMNS)


def meter_outlook_frame(plans: Sequence[QuarterPlan]) -> pl.DataFrame:
    def row(m: MeterPlan) -> tuple[Any, ...]:
        peak = (m.peak_kw, m.peak_price, m.paid_peak_kw) if m.peak_kw < np.inf else (None,) * 3
        return m.member, m.net_kw, m.buy_price, m.sell_price, *peak

    rows = [list(map(row, plan.meters)) for plan in plans]
    return _frame(plans, rows, METER_COLUMNS)


def _frame(plans: Sequence[QuarterPlan], rows: list[list[Any]], names: Sequence[str]) -> pl.DataFrame:
    """`rows` has a list for each plan."""
    if not any(rows):
        return pl.DataFrame()
    columns = zip(*(row for own in rows for row in own), strict=True)
    starts = pl.Series([plan.start for plan in plans]).gather(
        np.repeat(range(len(plans)), list(map(len, rows)))
    )
    return pl.DataFrame({"start": starts, **dict(zip(names, columns, strict=True))})
