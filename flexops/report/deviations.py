"""Order against meter in each quarter-hour of a settled day. Up is shown as positive, as for reserve."""

from collections.abc import Mapping
from dataclasses import dataclass

import plotly.graph_objects as go
import polars as pl

from flexops.report.charts import BLUE, GREEN, ORANGE, PINK, TimeAxis, tint
from flexops.report.income import rounding_eur
from flexops.report.page import INK, MUTED, Grid, counted, number
from flexops.report.stored import StoredDay

_QUARTERS_AN_HOUR = 4
_ORDER, _CHANGE = 0 - pl.col("order_kw"), 0 - pl.col("change_kw")
_AMOUNTS = {
    "Delivered (kWh)": "delivered_kwh",
    "Excess (kWh)": "excess_kwh",
    "Stray (kWh)": "stray_kwh",
    "Imbalance (EUR)": "imbalance_eur",
}


@dataclass(frozen=True)
class OrderAgainstMeter:
    summary: str
    figure: go.Figure
    quarters: Grid


def order_against_meter(stored: StoredDay, axis: TimeAxis) -> OrderAgainstMeter | None:
    """None unless something was bid or activated, or imbalance was settled."""
    rows = stored["quarter_hours"]
    if not rows.select("up_bid_kw", "down_bid_kw", "order_kw", "imbalance_eur").to_numpy().any():
        return None
    totals = rows.select(_AMOUNTS.values()).sum().row(0, named=True)
    totals["imbalance_eur"] += rounding_eur(stored, "imbalance_eur")
    return OrderAgainstMeter(_summary(rows, totals), _figure(rows, axis), _grid(rows, axis, totals))


def _summary(rows: pl.DataFrame, totals: Mapping[str, float]) -> str:
    met, eur = rows["on_target"].drop_nulls(), totals["imbalance_eur"]
    parts = (
        [f"On target in {met.sum()} of {counted(len(met), 'activated quarter-hour')}."] if len(met) else []
    )
    excess, stray = number(totals["excess_kwh"]), number(totals["stray_kwh"])
    parts.append(f"{excess} kWh went beyond an order, and {stray} kWh strayed under a bid with no order.")
    if eur:
        parts.append(f"Imbalance {'cost' if eur > 0 else 'earned'} {number(abs(eur))} EUR.")
    return " ".join(parts)


def _figure(rows: pl.DataFrame, axis: TimeAxis) -> go.Figure:
    """Bars stack up to the metered change, and the order is a line across them."""
    figure = axis.chart("The metered change, split by its order", "Change (kW, up above zero)", 380)
    excess = _ORDER.sign() * pl.col("excess_kwh") * _QUARTERS_AN_HOUR
    stray = _CHANGE.sign() * pl.col("stray_kwh") * _QUARTERS_AN_HOUR
    imbalance = 0 - pl.col("imbalance_kwh") * _QUARTERS_AN_HOUR
    for name, value, colour in (
        ("Delivered", _CHANGE - imbalance, GREEN),
        ("Excess", excess, ORANGE),
        ("Stray", stray, PINK),
        ("Other deviation", imbalance - excess - stray, tint(MUTED, 0.5)),
    ):
        powers = [kw or None for kw in axis.values(rows, value)[:-1]]
        figure.add_bar(x=axis.labels[:-1], y=powers, name=name, marker_color=colour, offset=0, width=1)
    axis.steps(figure, "Order", axis.values(rows, _ORDER), color=INK, width=1.5)
    # Only for the hover label, since the bars' ends already draw it.
    metered = {"mode": "markers", "marker": {"color": BLUE, "opacity": 0}, "showlegend": False}
    figure.add_scatter(x=axis.labels, y=axis.values(rows, _CHANGE), name="Metered", **metered)
    return figure.update_layout(barmode="relative", legend_traceorder="normal")


def _grid(rows: pl.DataFrame, axis: TimeAxis, totals: Mapping[str, float]) -> Grid:
    labels = dict(zip(axis.quarters.starts, axis.labels, strict=False))
    met = pl.col("on_target").replace_strict({True: "Yes", False: "No"}, default="", return_dtype=pl.String)
    powers = ("baseline_kw", _ORDER.alias("order_kw"), _CHANGE.alias("change_kw"))
    cells = rows.select("start", met, *powers, *_AMOUNTS.values())
    return Grid(
        ["Time", "On target", "Baseline (kW)", "Order, up (kW)", "Metered, up (kW)", *_AMOUNTS],
        [(labels[start], *rest) for start, *rest in cells.rows()],
        ["Total", "", None, None, None, *totals.values()],
    )
