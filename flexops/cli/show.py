"""Results in the terminal. Names are users' text, so none of it is read as markup."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

if TYPE_CHECKING:
    from datetime import datetime

    import polars as pl

    from flexops.pipeline.run import Run
    from flexops.report.page import Grid
    from flexops.report.stored import StoredDay

_ROWS_SHOWN = 12
_BAR_WIDTH = 24
_COLOURS = {"error": "red", "warning": "yellow", "note": "dim"}


def say(line: str) -> None:
    Console().print(Text(line), soft_wrap=True)


def warn(lines: Iterable[str], severity: str = "warning") -> None:
    label = f"{severity.capitalize()}: ", _COLOURS[severity]
    for line in lines:
        Console(stderr=True).print(Text.assemble(label, line), soft_wrap=True)


def show_grid(grid: "Grid") -> None:
    from flexops.report.page import number

    table = Table(box=box.SIMPLE_HEAD, collapse_padding=True)
    for heading, is_numeric in zip(grid.headings, grid.numeric, strict=True):
        table.add_column(Text(heading), justify="right" if is_numeric else "left", overflow="fold")
    for row in grid.shown_rows:
        table.add_row(
            *(Text(cell if isinstance(cell, str) else "" if cell is None else number(cell)) for cell in row)
        )
    Console().print(table)


def show_attention(stored: "StoredDay", now: "datetime", replay: bool) -> None:
    """The lines that head the day's page."""
    from flexops.report.status import day_status

    for item in day_status(stored, now, replay=replay).attention:
        warn([item.message], item.severity)


def show_plan(run: "Run") -> None:
    """The limits that the baseline misses, and each bidding curve."""
    _show_misses(run)
    for window in run.site.flexibility.windows:
        if len(curve := run.rows("curves").filter(window=window.id)):
            end = f"{window.end:%H:%M}".replace("00:00", "24:00")
            title = (
                f"{window.id}: {window.direction}, {window.shape}, {window.start:%H:%M} to {end} on {run.day}"
            )
            Console().print(_curve(title, curve))


def _show_misses(run: "Run") -> None:
    """The baseline's summary names the services that cannot be met."""
    from flexops.report.attention import baseline_misses
    from flexops.report.stakes import troubles
    from flexops.report.stored import StoredDay

    misses = troubles(baseline_misses(StoredDay(run.store, run.site, run.day)))
    for miss in misses[:_ROWS_SHOWN]:
        warn([miss.message], "note" if miss.minor else "warning")
    if rest := misses[_ROWS_SHOWN:]:
        warn([f"{len(rest)} more are in the shortfalls table."], "note" if rest[0].minor else "warning")


def _curve(title: str, curve: "pl.DataFrame") -> Table:
    rows = curve.to_dicts()
    shown = sorted({round(i * (len(rows) - 1) / (_ROWS_SHOWN - 1)) for i in range(_ROWS_SHOWN)})
    caption = f"{len(shown)} of {len(rows)} steps" if len(shown) < len(rows) else None
    table = Table(title=Text(title, "bold"), title_justify="left", caption=caption, box=box.SIMPLE_HEAD)
    for heading in ("From EUR/kWh", "kWh", "kW", "Cost EUR"):
        table.add_column(heading, justify="right")
    table.add_column(width=_BAR_WIDTH, style="cyan")
    for row in (rows[i] for i in shown):
        table.add_row(
            f"{row['price_eur_per_kwh']:.4f}",
            f"{row['energy_kwh']:.2f}",
            "" if row["power_kw"] is None else f"{row['power_kw']:.2f}",
            f"{row['cost_eur']:.2f}",
            "█" * round(_BAR_WIDTH * row["energy_kwh"] / (rows[-1]["energy_kwh"] or 1)),
        )
    return table
