"""Results in the terminal. Names are users' text, so none of it is read as markup."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

if TYPE_CHECKING:
    import polars as pl

    from flexops.pipeline.run import Run

_ROWS_SHOWN = 12
_BAR_WIDTH = 24


def say(line: str) -> None:
    Console().print(Text(line), soft_wrap=True)


def warn(lines: Iterable[str]) -> None:
    for line in lines:
        Console(stderr=True).print(Text.assemble(("Warning: ", "yellow"), line), soft_wrap=True)


def show_plan(run: "Run") -> None:
    """The limits that the baseline misses, and each bidding curve."""
    warn(_shortfalls(run))
    for window in run.site.flexibility.windows:
        if run.store.has("curves", *run.place, part := f"curve-{window.id}"):
            end = f"{window.end:%H:%M}".replace("00:00", "24:00")
            title = (
                f"{window.id}: {window.direction}, {window.shape}, {window.start:%H:%M} to {end} on {run.day}"
            )
            Console().print(_curve(title, run.store.read("curves", *run.place, part)))


def _shortfalls(run: "Run") -> list[str]:
    worst = (
        run.store.read("shortfalls", *run.place)
        .drop_nulls("member")  # The baseline's summary names the services that cannot be met.
        .sort("amount", descending=True, maintain_order=True)
        .unique(["member", "asset", "field"], keep="first", maintain_order=True)
    )
    lines = [
        f"{row['member']}/{row['asset']}: {row['field']} is missed by {row['amount']:.3g} {row['unit']} "
        f"in the period from {row['start'].astimezone(run.site.zone):%H:%M}, because "
        + ("it cannot be met." if row["forced"] else "that is cheaper.")
        for row in worst.head(_ROWS_SHOWN).to_dicts()
    ]
    return lines + [f"{len(worst) - len(lines)} more are in the shortfalls table."] * (
        len(worst) > len(lines)
    )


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
