"""`flexops sql`."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Annotated

import typer
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from flexops.cli.options import Out
from flexops.cli.show import say

_ROWS_SHOWN = 100
_WIDEST = 10_000


def sql(
    out: Out,
    query: Annotated[
        str | None, typer.Argument(help="In DuckDB's SQL. If left out, lists the views.")
    ] = None,
    to: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Export to .csv, .parquet or .xlsx; with no query, all to .duckdb."
        ),
    ] = None,
) -> None:
    """Query the tables and their views, or export them."""
    from flexops.ledger.readable import readable
    from flexops.store.tables import TABLES
    from flexops.store.views import connect, select, views

    with readable(out) as store, connect(store, query) as db:
        if to:
            from flexops.store.export import export

            export(db, query, to)
            say(f"Wrote {to}.")
        elif query is None:
            _show(["View", "Holds"], views(db).items())
            say(f"Tables: {', '.join(sorted(TABLES))}.")
        else:
            rows = select(db, query)
            numbers = [column.name for column in rows if column.dtype.is_numeric()]
            _show(rows.columns, rows.head(_ROWS_SHOWN).rows(), numbers)
            more = f" The first {_ROWS_SHOWN} are shown: --to exports all." * (rows.height > _ROWS_SHOWN)
            say(f"{rows.height:,} row{'s' * (rows.height != 1)}.{more}")


def _show(names: Sequence[str], rows: Iterable[Sequence[object]], numbers: Sequence[str] = ()) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for name in names:
        table.add_column(Text(name), justify="right" if name in numbers else "left")
    for row in rows:
        table.add_row(*map(_cell, row))
    # Squeezing the table into the terminal would cut digits off.
    Console(width=_WIDEST).print(table)


def _cell(value: object) -> Text:
    return Text("" if value is None else f"{value:.10g}" if isinstance(value, float) else str(value))
