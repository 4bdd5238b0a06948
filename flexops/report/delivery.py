"""What the community was asked for, and what it did."""

from collections.abc import Sequence
from datetime import timedelta
from decimal import Decimal
from typing import Any

import plotly.graph_objects as go
import polars as pl

from flexops.report.charts import BLUE, GREEN, ORANGE, SKY, TimeAxis, tint
from flexops.report.income import rounding_eur
from flexops.report.page import INK, MUTED, Grid
from flexops.report.stored import StoredDay

_QUARTERS_AN_HOUR = 4


def community(stored: StoredDay, axis: TimeAxis) -> go.Figure | None:
    figure, plan = (
        axis.chart("Net consumption through the day", "Net consumption (kW)", 360),
        stored["outlook"],
    )
    site, submitted = stored.site, stored["submitted_baseline"]
    if len(submitted):
        minutes = min(site.step_minutes, site.rules.bid_period // timedelta(minutes=1))
        if "gate" in submitted["origin"].to_list():
            day_ahead = axis.values(submitted, "day_ahead_kw", minutes)
            axis.steps(figure, "Day-ahead baseline", day_ahead, color=tint(MUTED, 0.4), width=1)
        baseline = axis.values(submitted, "net_kw", minutes)
        axis.steps(figure, "Baseline as submitted", baseline, color=MUTED, dash="dot")
        signed = pl.when(direction="up").then(-pl.col("kw")).otherwise("kw")
        orders = axis.values(_in_quarters(stored["activations"]), signed)
        pairs = zip(baseline, orders, strict=True)
        _asked(
            figure,
            axis,
            [None if kw is None or order is None else round(kw + order, 3) for kw, order in pairs],
        )
    else:
        planned = axis.values(stored["baseline"], "net_kw", site.step_minutes)
        axis.steps(figure, "Baseline", planned, color=MUTED, dash="dot")
    if len(stored.reschedules()):
        axis.steps(figure, "Last plan", axis.values(plan, "net_kw"), color=SKY, width=1.5)
    readings, is_guess = stored["readings"], (pl.col("origin") == "estimated").all().over("start")
    axis.steps(figure, "Metered", axis.values(readings.filter(~is_guess), "net_kw"), color=BLUE)
    axis.steps(figure, "Estimated", axis.values(readings.filter(is_guess), "net_kw"), color=BLUE, dash="dash")
    if len(figure.data) == 1:
        figure.update_traces(line={"color": BLUE, "dash": "solid"})
    return figure if figure.data else None


def _asked(figure: go.Figure, axis: TimeAxis, target: list[float | None]) -> None:
    """A bar of its own for each quarter-hour, since activations do not join up."""
    x: list[str | None] = []
    y: list[float | None] = []
    for i, kw in enumerate(target[:-1]):
        if kw is not None:
            x += [axis.labels[i], axis.labels[i + 1], None]
            y += [kw, kw, None]
    if x:
        line = {"color": ORANGE, "width": 7}
        figure.add_scatter(x=x, y=y, name="Activated", mode="lines", line=line, hoverinfo="skip")


def reserve(stored: StoredDay, axis: TimeAxis) -> go.Figure | None:
    """Up is drawn above zero and down below it."""
    offers, awards = stored["reserve_offers"], _in_quarters(stored["awards"].filter(product="reserve"))
    if offers.is_empty() and awards.is_empty():
        return None
    offered = pl.concat(
        offers.select("start", direction=pl.lit(side), kw=f"{side}_kw") for side in ("up", "down")
    )
    delivered = stored["delivery"].filter(product="reserve")
    delivered = delivered.with_columns(kw=pl.col("delivered_kwh") * _QUARTERS_AN_HOUR)
    activated = _in_quarters(stored["activations"].filter(product="reserve"))
    layers = (
        ("Offered", offered, 60, {"color": BLUE, "width": 1.5}, tint(SKY, 0.08)),
        ("Awarded", awards, 15, {"width": 0}, tint(SKY, 0.35)),
        ("Delivered", delivered, 15, {"width": 0}, GREEN),
        ("Activated", activated, 15, {"color": INK, "width": 1.5}, "rgba(0,0,0,0)"),
    )
    figure = axis.chart("Up above zero, down below it", "Reserve (kW)", 360)
    for name, rows, minutes, line, fill in layers:
        for side, sign in (("up", 1), ("down", -1)) if len(rows) else ():
            powers = axis.values(rows.filter(direction=side), "kw", minutes)
            figure.add_scatter(
                x=axis.labels,
                y=[sign * (kw or 0) for kw in powers],
                name=name,
                legendgroup=name,
                showlegend=sign > 0,
                mode="lines",
                line=line | {"shape": "hv"},
                fill="tozeroy",
                fillcolor=fill,
                hovertemplate=f"{name} {side}: %{{y}} kW<extra></extra>",
            )
    return figure.update_layout(legend_traceorder="normal")


def _in_quarters(orders: pl.DataFrame) -> pl.DataFrame:
    hours = (pl.col("end") - pl.col("start")).dt.total_minutes() / 60
    return orders.select(
        "direction",
        start=pl.datetime_ranges("start", "end", timedelta(minutes=15), closed="left"),
        kw=pl.col("energy_kwh") / hours,
    ).explode("start")


def activations(stored: StoredDay) -> Grid:
    """Each activation; once the day is settled, with what came of it."""
    zone, rows = stored.site.zone, list[list[Any]]()
    amounts = ("delivered_kwh", "income_eur", "penalty_eur")
    for activation in stored["activations"].sort("start").to_dicts():
        own = stored["delivery"].filter(
            pl.col("start").is_between(activation["start"], activation["end"], closed="left"),
            pl.col("window").eq_missing(activation["window"]),
            product=activation["product"],
            direction=activation["direction"],
        )
        start, end = (activation[edge].astimezone(zone) for edge in ("start", "end"))
        rows.append(
            [
                f"{start:%H:%M} to {end:%H:%M %Z}".replace("to 00:00", "to 24:00"),
                f"Curve {activation['window']}" if activation["window"] else "Reserve",
                activation["direction"],
                Decimal(f"{activation['price_eur_per_kwh']:z.4f}"),
                activation["energy_kwh"],
                *(own[name].sum() if len(own) else None for name in amounts),
            ]
        )
    headings = ["Time", "Product", "Direction", "Price (EUR/kWh)", "Activated (kWh)"]
    if len(stored["delivery"]):
        headings += ["Delivered (kWh)", "Income (EUR)", "Penalty (EUR)"]
    total = ["Total", "", "", None, *activation_totals(stored, [row[4:] for row in rows])]
    return Grid(headings, [row[: len(headings)] for row in rows], total[: len(headings)])


def activation_totals(stored: StoredDay, rows: Sequence[Sequence[float | None]]) -> list[float]:
    """Of kWh activated and delivered, income and penalty. The money is as the day's result shows it."""
    called, delivered, income, penalty = (sum((row[i] or 0.0 for row in rows), 0.0) for i in range(4))
    income += rounding_eur(stored, "curves_eur", "reserve_eur")
    is_all_penalty = not stored["capacity"]["penalty_eur"].sum()
    return [called, delivered, income, penalty + is_all_penalty * rounding_eur(stored, "penalty_eur")]
