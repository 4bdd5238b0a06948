"""The page of a backtest: what scheduling and selling are worth, on which assumptions, and how steadily."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import plotly.graph_objects as go
import polars as pl

from flexops.core.basis import Basis
from flexops.core.time import DAY
from flexops.report.assumptions import assumptions
from flexops.report.benefit import Benefit
from flexops.report.charts import COLOURS, DASHES, chart, plain
from flexops.report.library import save_page
from flexops.report.page import Grid, KeyFigure, counted, long_date, number, render
from flexops.report.yearly import CONFIDENCE
from flexops.site.strategy import HINDSIGHT, NONE, UNMANAGED
from flexops.store.parquet import Store

_MONEY = {
    "Net cost (EUR)": "net_cost_eur",
    "More left in store (EUR)": "stored_eur",
    "Rounding (EUR)": "rounding_eur",
    "Gain (EUR)": "gain_eur",
    "Income (EUR)": "income_eur",
    "Activated (kWh)": "called_kwh",
}
_STRATEGIES = {
    "Strategy": "strategy",
    **_MONEY,
    "Delivered (%)": "delivered",
    "Reserve withheld (%)": "withheld",
    "Battery cycles": "cycles",
    "Starts": "starts",
}
_DAYS = {"Day": "day", "Strategy": "strategy", **_MONEY, "Delivered (kWh)": "delivered_kwh"}
_DEVIATIONS = {
    "Strategy": "strategy",
    "On target (%)": "on_target",
    "Excess (kWh)": "excess_kwh",
    "Stray (kWh)": "stray_kwh",
    "Imbalance cost (EUR)": "imbalance_eur",
}
_SELLS = ~pl.col("strategy").is_in([NONE, UNMANAGED])
_MOST_TICKS = 7


def write_page(store: Store, benefit: Benefit, warnings: Sequence[str] = ()) -> Path | str:
    """It is filed under the last day."""
    site, days, totals = benefit.site, benefit.days, benefit.shown_totals
    parts = benefit.selling_parts()
    page = render(
        "backtest.html",
        site=site.name,
        title="Backtest",
        subtitle=f"{long_date(days[0])} to {long_date(days[-1])} · {counted(len(days), 'day')}"
        f"{', in sample weeks' * benefit.is_sampled} · {Basis.REPLAY.caveat}",
        answers=[_scheduling(benefit), _selling(benefit), _a_year(benefit), *_delivered(benefit)],
        warnings=warnings,
        assumptions=assumptions(benefit),
        selling=benefit.selling,
        parts=Grid(["Part", "EUR"], parts, ["Gain", sum(eur for _, eur in parts)]),
        strategies=_grid(totals, _STRATEGIES),
        deviations=_grid(totals.filter(_SELLS & site.sells), _DEVIATIONS),
        figures=_figures(benefit),
        days=_grid(benefit.shown_days.cast({"day": pl.String}), _DAYS),
    )
    return save_page(store, f"backtest-{days[0]}", site.name, days[-1], page)


def _grid(rows: pl.DataFrame, columns: Mapping[str, str]) -> Grid:
    shown = {name: own for name, own in columns.items() if own != "rounding_eur" or (rows[own] != 0).any()}
    return Grid(list(shown), rows.select(shown.values()).rows())


def _scheduling(benefit: Benefit) -> KeyFigure:
    if not (daily := benefit.scheduling_by_day):
        return KeyFigure("Scheduling is worth", "—", "Add the strategy none or unmanaged to see it.")
    eur = sum(daily.values())
    detail = f"Against unmanaged devices, with nothing sold: {benefit.spread(daily)}"
    return KeyFigure("Scheduling is worth", f"{number(eur)} EUR", detail)


def _selling(benefit: Benefit) -> KeyFigure:
    if not (sold := benefit.selling):
        why = (
            "Add the strategy firm to see it."
            if benefit.site.sells
            else "The site offers no curve or reserve."
        )
        return KeyFigure("Selling adds", "—", why)
    detail = f"The gain of {sold['strategy']} over none: {benefit.spread(benefit.selling_by_day)}"
    for ideal in benefit.totals.filter(pl.col("gain_eur") > 0, strategy=HINDSIGHT)["gain_eur"]:
        detail += f" That is {sold['gain_eur'] / ideal:z.0%} of hindsight's." * (
            sold["strategy"] != HINDSIGHT
        )
    return KeyFigure(
        "Selling adds", f"{sold['gain_eur']:z,.2f} EUR", detail, "warning" * (sold["gain_eur"] < 0)
    )


def _a_year(benefit: Benefit) -> KeyFigure:
    if (year := benefit.a_year) is None:
        return KeyFigure("In a year", "—", benefit.why_no_year)
    detail = (
        f"From {year.low_eur:z,.0f} to {year.high_eur:z,.0f} EUR, at {CONFIDENCE:.0%} confidence from "
        f"{year.weeks} weeks. Another year's prices may differ more."
    )
    return KeyFigure(f"In a year, {benefit.year_covers}", f"{year.eur:z,.0f} EUR", detail)


def _delivered(benefit: Benefit) -> list[KeyFigure]:
    if not (sold := benefit.selling) or sold["delivered"] is None:
        return []
    return [
        KeyFigure(
            "Delivered", f"{sold['delivered']:.1f}%", f"Of the {sold['called_kwh']:,.1f} kWh activated."
        )
    ]


def _figures(benefit: Benefit) -> list[go.Figure]:
    sellers = benefit.rows.filter(_SELLS & benefit.site.sells)

    def each(value: pl.Expr) -> dict[str, list[float]]:
        groups = sellers.group_by("strategy", maintain_order=True).agg(value.round(3))
        return dict(groups.rows())

    gains = {f"Selling: {name}": eur for name, eur in each(pl.col("gain_eur")).items()}
    if benefit.scheduling_by_day:
        gains["Scheduling"] = list(benefit.scheduling_by_day.values())
    added_up = {name: pl.Series(eur).cum_sum().round(2).to_list() for name, eur in gains.items()}
    charts = [
        ("Gain, added up", "EUR", added_up, False),
        ("Gain, each day", "EUR", gains, True),
        ("Delivered", "kWh", each(pl.col("delivered_kwh")), True),
        ("Activated and not delivered", "kWh", each(pl.col("called_kwh") - pl.col("delivered_kwh")), True),
    ]
    return [_by_day(benefit, *one) for one in charts if any(map(any, one[2].values()))]


def _by_day(
    benefit: Benefit, title: str, unit: str, series: Mapping[str, list[float]], bars: bool
) -> go.Figure:
    days = benefit.days
    figure = chart(title, "Delivery day", f"{'Energy' if unit == 'kWh' else 'Amount'} ({unit})", 330)
    # Sample weeks stand side by side, so their days are labels and not dates.
    x = [f"{day.day} {day:%b %Y}" if benefit.is_sampled else day.isoformat() for day in days]
    for i, (name, values) in enumerate(series.items()):
        trace, colour = {"x": x, "y": values, "name": plain(name)}, COLOURS[i % len(COLOURS)]
        if bars:
            figure.add_bar(**trace, marker_color=colour)
        else:
            line = {"color": colour, "dash": DASHES[i % len(DASHES)]}
            figure.add_scatter(**trace, line=line, mode="lines" if len(days) > 31 else "lines+markers")
    if benefit.is_sampled:
        figure.update_xaxes(type="category", dtick=7 * -(-len(days) // 28), tickangle=0)
    else:
        step_ms = -(-len(days) // _MOST_TICKS) * DAY.total_seconds() * 1000
        figure.update_xaxes(type="date", dtick=step_ms, tickformat="%-d %b", hoverformat="%a %-d %b %Y")
    figure.update_yaxes(rangemode="nonnegative" if unit == "kWh" else "tozero", hoverformat=",.2f")
    return figure.update_layout(showlegend=True, hovermode="x unified")
