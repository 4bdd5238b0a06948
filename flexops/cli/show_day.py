"""An operated day in the terminal: the reserve offered, what was activated and delivered, and the bills."""

from collections.abc import Iterable, Sequence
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
from flexops.report.stored import StoredDay

HOUR_HEADINGS = " Hour  Baseline kW  Activated kW  Metered kW"
_BARS = "▁▂▃▄▅▆▇█"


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
    _show_delivery(run)
    _show_bills(run.rows("bills"))
    row = run.rows("results").row(0, named=True)
    say(
        f"Income    {row['income_eur']:.2f} EUR: capacity {row['capacity_eur']:.2f}, reserve energy "
        f"{row['reserve_eur']:.2f}, curves {row['curves_eur']:.2f}, less penalties {row['penalty_eur']:.2f}"
        + (f" and imbalance {row['imbalance_eur']:z.2f}" if row["imbalance_eur"] else "")
    )
    say(f"Basis     {row['basis']}. {Basis(row['basis']).caveat}".rstrip())
    if row["activated_quarters"]:
        say(
            f"On target in {row['on_target_quarters']} of {row['activated_quarters']} quarter-hours; "
            f"excess {row['excess_kwh']:.2f} kWh, stray {row['stray_kwh']:.2f} kWh"
        )
    show_attention(StoredDay(run.store, run.runs.site, run.day), run.clock.now(), not run.market.sends)


def _show_reserve(offers: pl.DataFrame) -> None:
    Console().print("Reserve offered in each hour", style="bold")
    top = max(*offers["up_kw"], *offers["down_kw"])
    for direction in ("up", "down"):
        powers = offers[f"{direction}_kw"]
        bars = "".join(_BARS[round(kw / top * (len(_BARS) - 1))] if kw else "·" for kw in powers)
        say(f"  {direction:<5} {bars}  in {(powers > 0).sum()} hours, up to {max(powers):.1f} kW")
    say("")


def _show_delivery(run: Run) -> None:
    amounts = ("called_kwh", "delivered_kwh", "income_eur", "penalty_eur")
    offers = (
        run.rows("delivery")
        .group_by(pl.coalesce("window", "product").alias("offer"), "product", "direction")
        .agg(pl.col(amounts).sum())
        .sort("product", "offer", "direction")
    )
    rows = [
        (f"{row['offer']}, {row['direction']}", [row[name] for name in amounts]) for row in offers.to_dicts()
    ]
    _show(
        "Activated and delivered",
        ("Offer", "Activated kWh", "Delivered kWh", "Income EUR", "Penalty EUR"),
        rows,
    )


def _show_bills(bills: pl.DataFrame) -> None:
    energy = pl.sum_horizontal("retail_eur", "pool_eur", "fee_eur", "fixed_eur", "peak_eur").alias(
        "energy_eur"
    )
    rows = bills.select("member", energy, "flexibility_eur", "bill_eur", "gain_eur").rows()
    headings = (
        "Member",
        "Energy and fees" if bills["fixed_eur"].sum() or bills["peak_eur"].sum() else "Energy",
        "Flexibility credit",
        "To pay",
        "Gain",
    )
    _show("Bills, in EUR", headings, [(member, amounts) for member, *amounts in rows])


def _show(title: str, headings: Sequence[str], rows: Iterable[tuple[str, list[float]]]) -> None:
    """A name and its amounts in each row, with their totals."""
    rows = list(rows)
    table = Table(title=Text(title, "bold"), title_justify="left", box=box.SIMPLE, show_footer=True)
    table.add_column(headings[0], "Total")
    for i, heading in enumerate(headings[1:]):
        table.add_column(heading, f"{sum(amounts[i] for _, amounts in rows):z.2f}", justify="right")
    for name, amounts in rows:
        table.add_row(Text(name), *(f"{amount:z.2f}" for amount in amounts))
    Console().print(table)
