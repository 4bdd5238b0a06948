"""Where a simulated market had no recorded value to clear on, and so used a forecast."""

from collections.abc import Mapping

import polars as pl

from flexops.core.fields import Series
from flexops.site.products import Reserve


def cleared_on_forecasts(
    reserve: Reserve, series: pl.DataFrame, settled: Mapping[str, pl.DataFrame]
) -> set[str]:
    """The series that have a gap where it decided on a bid or priced an order, by the settlement's tables."""
    activated, awarded = settled["delivery"].filter(product="reserve"), settled["capacity"]
    bid = settled["quarter_hours"].filter(pl.col("up_bid_kw") + pl.col("down_bid_kw") > 0)
    used = (
        *((signal, bid) for signal in reserve.activation_signals),
        (reserve.up_price, activated.filter(direction="up")),
        (reserve.down_price, activated.filter(direction="down")),
        (reserve.capacity_price_of("up"), awarded.filter(direction="up")),
        (reserve.capacity_price_of("down"), awarded.filter(direction="down")),
    )
    gaps = set(series.filter(~pl.col("known")).select("series", "start").rows())
    return {
        value.series
        for value, rows in used
        if isinstance(value, Series) and any((value.series, start) in gaps for start in rows["start"])
    }
