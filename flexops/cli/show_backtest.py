"""A backtest in the terminal: the same figures as on its page."""

from collections.abc import Mapping
from datetime import date

import polars as pl
from rich import box
from rich.console import Console
from rich.table import Table

from flexops.cli.show import say
from flexops.core.basis import Basis
from flexops.report.assumptions import assumptions
from flexops.report.benefit import Benefit

_EUR, _KWH, _SHARE = "{:z.2f}", "{:.1f}", "{:.1f}%"
_COMPARISON = {
    "Net cost EUR": ("net_cost_eur", _EUR),
    "More in store EUR": ("stored_eur", _EUR),
    "Rounding EUR": ("rounding_eur", _EUR),
    "Gain EUR": ("gain_eur", _EUR),
    "Activated kWh": ("called_kwh", _KWH),
    "Delivered": ("delivered", _SHARE),
    "Withheld": ("withheld", _SHARE),
}
_DEVIATIONS = {
    "On target": ("on_target", _SHARE),
    "Excess kWh": ("excess_kwh", _KWH),
    "Stray kWh": ("stray_kwh", _KWH),
    "Imbalance cost EUR": ("imbalance_eur", _EUR),
}


def show_backtest(benefit: Benefit) -> None:
    totals = benefit.shown_totals
    is_rounded = (totals["rounding_eur"] != 0).any()
    _show(totals, {name: own for name, own in _COMPARISON.items() if is_rounded or own[0] != "rounding_eur"})
    _show(
        totals.filter(pl.any_horizontal(pl.col("called_kwh", "stray_kwh", "imbalance_eur") != 0)),
        _DEVIATIONS,
    )
    if daily := benefit.scheduling_by_day:
        say(f"Scheduling is worth {sum(daily.values()):z.2f} EUR, against unmanaged devices.")
        _show_spread(daily)
    if sold := benefit.selling:
        say(f"Selling adds {sold['gain_eur']:z.2f} EUR, under {sold['strategy']}.")
        for name, eur in benefit.selling_parts():
            say(f"{eur:z10.2f}  {name}")
        _show_spread(benefit.selling_by_day)
    if year := benefit.a_year:
        span = f"from {year.low_eur:z.0f} to {year.high_eur:z.0f}"
        say(f"In a year, {benefit.year_covers}: {year.eur:z.0f} EUR, {span}.")
    else:
        say(f"No yearly figure. {benefit.why_no_year}")
    say(f"\n{Basis.REPLAY.caveat} Assumed:")
    for one in assumptions(benefit):
        say(f"- {one.text}" + ("" if one.eur is None else f" ({one.eur:z.2f} EUR)"))


def _show_spread(daily: Mapping[date, float]) -> None:
    if len(daily) > 1:
        say(f"That is {Benefit.spread(daily)}")


def _show(totals: pl.DataFrame, columns: Mapping[str, tuple[str, str]]) -> None:
    table = Table("Strategy", box=box.SIMPLE_HEAD, collapse_padding=True)
    for heading in columns:
        table.add_column(heading, justify="right")
    for row in totals.to_dicts():
        cells = ("" if row[name] is None else form.format(row[name]) for name, form in columns.values())
        table.add_row(row["strategy"], *cells)
    if table.row_count:
        Console().print(table)
