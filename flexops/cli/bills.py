"""`flexops bills`."""

from datetime import date
from itertools import groupby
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
    close: Annotated[
        bool, typer.Option("--close", help="Close the month for good. Later changes become corrections.")
    ] = False,
) -> None:
    """Write each member's statement for a month, and the month's bookings."""
    from flexops.report.page import counted
    from flexops.report.statement import write_statements
    from flexops.site.file import load_site
    from flexops.store.parquet import Store

    written = write_statements(Store(out), today := load_site(site), month, close)
    for (basis, currency), group in groupby(written.statements, lambda one: (one.basis, one.currency)):
        own = list(group)
        totals = f"{sum(one.to_pay for one in own) / 100:.2f} {currency} to pay, and a gain of "
        totals += f"{sum(one.gain for one in own) / 100:.2f}"
        if pool_gain := sum(one.pool_gain for one in own):
            totals += f" from selling and {pool_gain / 100:.2f} from the pool"
        covered = f"{counted(len(own), 'statement')} over {counted(max(one.days for one in own), 'day')}"
        say(f"{covered}: {totals}. {basis.caveat}".rstrip())
        say(f"They are in {written.folder}/{basis}")
    if written.closed_at:
        on = written.closed_at.astimezone(today.zone).date()
        say(f"{month:%Y-%m} was closed on {on}. Later changes are corrections on the next open month.")
    warn(written.warnings)
