"""`flexops bills`."""

from datetime import date
from typing import Annotated

import typer

from flexops.cli.options import Out, SitePath
from flexops.cli.show import say, warn


def parse_month(text: str) -> date:
    try:
        return date.fromisoformat(f"{text.strip()}-01")
    except ValueError:
        raise typer.BadParameter(f"{text} is no month. Write it like 2026-03.") from None


def bills(
    site: SitePath,
    month: Annotated[
        date, typer.Option(parser=parse_month, metavar="YYYY-MM", help="The month of delivery.")
    ],
    out: Out,
) -> None:
    """Write each member's statement for a month, from the stored bills."""
    from flexops.core.basis import Basis
    from flexops.report.page import counted
    from flexops.report.statement import write_statements
    from flexops.site.file import load_site
    from flexops.store.parquet import Store

    written = write_statements(Store(out), load_site(site), month)
    for (basis,), rows in written.bills.group_by("basis", maintain_order=True):
        totals = f"{rows['bill_eur'].sum():z.2f} EUR to pay, and a gain of {rows['gain_eur'].sum():z.2f}"
        covered = f"{counted(len(rows), 'statement')} over {counted(max(rows['days']), 'day')}"
        say(f"{covered}: {totals}. {Basis(basis).caveat}".rstrip())
        say(f"They are in {written.folder}/{basis}")
    if written.bills["provisional"].any():
        warn(["Some days are provisional. Write the statements again once they have been settled again."])
