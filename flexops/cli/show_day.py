"""An operated day in the terminal: the reserve offered, what was activated and delivered, and the bills."""

from dataclasses import replace
from datetime import datetime
from math import isnan

import polars as pl
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from flexops.cli.show import say, show_attention
from flexops.core.basis import Basis
from flexops.core.time import HOUR
from flexops.pipeline.run import Run
from flexops.pipeline.trade import standing_position
from flexops.report.delivery import activation_totals
from flexops.report.income import shown_income
from flexops.report.money import shown_bills
from flexops.report.page import Grid, number
from flexops.report.stored import StoredDay
from flexops.settlement.rounding import cents

HOUR_HEADINGS = " Hour  Baseline kW  Activated kW  Metered kW"
_BARS = "▁▂▃▄▅▆▇█"
_ROOMY_COLUMNS = 6


def hour_line(run: Run, hour: datetime) -> str:
    """The community's mean power in an hour that has been metered, beside what was asked of it."""
    quarters = replace(run.site.quarters(run.day), start=hour, end=hour + HOUR)
    baseline = standing_position(run, quarters).baseline_kw.mean()
    orders = run.record().orders.activations
    activated = sum(o.sign * o.power_kw * quarters.share(o.start, o.end).mean() for o in orders)
    metered = run.rows("readings").filter(pl.col("start").is_in(quarters.starts))["net_kw"].sum() / len(
        quarters
    )
    return (
        f"{hour.astimezone(run.site.zone):%H:%M}  {'' if isnan(baseline) else f'{baseline:z.2f}':>11}  "
        f"{f'{activated:+.2f}' if round(activated, 2) else '':>12}  {metered:z10.2f}"
    )


def show_day(run: Run) -> None:
    """A settled day."""
    if run.record().has("reserve_offers"):
        _show_reserve(run.rows("reserve_offers"))
    stored = StoredDay(run.store, run.runs.site, run.day)
    _show_delivery(stored)
    _show_bills(shown_bills(stored))
    row = stored["results"].row(0, named=True)
    row |= shown_income(row)
    say(
        f"Income    {row['income_eur']:.2f} EUR: capacity {row['capacity_eur']:.2f}, reserve energy "
        f"{row['reserve_eur']:.2f}, curves {row['curves_eur']:.2f}, less penalties {row['penalty_eur']:.2f}"
        + (f" and imbalance {row['imbalance_eur']:z.2f}" if row["imbalance_eur"] else "")
    )
    say(f"Basis     {row['basis']}. {Basis(row['basis']).caveat}".rstrip())
    if row["activated_quarters"]:
        say(
            f"On target in {row['on_target_quarters']} of {row['activated_quarters']} quarter-hours; "
            f"excess {number(row['excess_kwh'])} kWh, stray {number(row['stray_kwh'])} kWh"
        )
    show_attention(stored, run.clock.now(), not run.market.sends)


def _show_reserve(offers: pl.DataFrame) -> None:
    Console().print("Reserve offered in each hour", style="bold")
    top = max(*offers["up_kw"], *offers["down_kw"])
    for direction in ("up", "down"):
        powers = offers[f"{direction}_kw"]
        bars = "".join(_BARS[round(kw / top * (len(_BARS) - 1))] if kw else "·" for kw in powers)
        say(f"  {direction:<5} {bars}  in {(powers > 0).sum()} hours, up to {max(powers):.1f} kW")
    say("")


def _show_delivery(stored: StoredDay) -> None:
    amounts = ("called_kwh", "delivered_kwh", "income_eur", "penalty_eur")
    offers = (
        stored["delivery"]
        .group_by(pl.coalesce("window", "product").alias("offer"), "product", "direction")
        .agg(pl.col(amounts).sum())
        .sort("product", "offer", "direction")
    )
    rows = offers.select(pl.format("{}, {}", "offer", "direction"), *amounts).rows()
    headings = "Offer", "Activated kWh", "Delivered kWh", "Income EUR", "Penalty EUR"
    total = activation_totals(stored, [row[1:] for row in rows])
    _show("Activated and delivered", Grid(headings, rows, ["Total", *total]))


def _show_bills(bills: pl.DataFrame) -> None:
    """A terminal is too narrow for the page's columns, so those of the meter are one."""
    of_the_meter = pl.selectors.by_name("Retail", "Pool and fee", "Monthly fee and peak", require_all=False)
    energy = "Energy and fees" if "Monthly fee and peak" in bills else "Energy"
    amounts = bills.select(pl.sum_horizontal(of_the_meter).alias(energy), ~of_the_meter).drop("member")
    rows = bills.select("member").hstack(amounts).rows()
    _show("Bills, in EUR", Grid(["Member", *amounts.columns], rows, ["Total", *amounts.sum().row(0)]))


def _show(title: str, grid: Grid) -> None:
    def text(cell: object) -> Text:
        return Text(f"{cents(cell) / 100:.2f}" if isinstance(cell, float) else str(cell))

    table = Table(title=Text(title, "bold"), title_justify="left", box=box.SIMPLE, show_footer=True)
    headings = grid.headings
    if len(headings) > _ROOMY_COLUMNS:
        table.padding, headings = (0, 0), [heading.replace(" ", "\n") for heading in headings]
    for i, (heading, total) in enumerate(zip(headings, grid.total, strict=True)):
        table.add_column(heading, text(total), justify="right" if i else "left", overflow="fold")
    for row in grid.shown_rows:
        table.add_row(*map(text, row))
    Console().print(table)
