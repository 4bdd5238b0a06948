"""What a bill repeats of the day's other tables, so that a month of bills is read from one file a day."""

import polars as pl

_SUMS = {
    "bought": ("buy_kw", "retail_eur", 1),
    "sold": ("sell_kw", "retail_eur", -1),
    "pool_in": ("pool_in_kw", "pool_eur", 1),
    "pool_out": ("pool_out_kw", "pool_eur", -1),
}
"""A meter buys or sells in a quarter-hour, and never both."""


def with_totals(
    bills: pl.DataFrame, trades: pl.DataFrame, readings: pl.DataFrame, provisional: bool
) -> pl.DataFrame:
    traded = trades.group_by("member").agg(
        *((pl.sum(kw) / 4).alias(f"{name}_kwh") for name, (kw, _, _) in _SUMS.items()),
        *(
            (sign * pl.col(eur).filter(pl.col(kw) > 0).sum()).alias(f"{name}_eur")
            for name, (kw, eur, sign) in _SUMS.items()
        ),
    )
    measured = readings.group_by("member").agg(measured_share=(pl.col("origin") == "measured").mean())
    for totals in (traded, measured):
        bills = bills.drop(totals.columns[1:], strict=False).join(
            totals, "member", "left", maintain_order="left"
        )
    return bills.with_columns(provisional=provisional)
