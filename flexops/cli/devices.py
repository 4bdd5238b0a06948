"""`flexops devices`"""

from datetime import UTC, datetime

import typer
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from flexops.cli.control import HomeOption, join_airflow
from flexops.cli.options import Out, SitePath
from flexops.cli.show import say, warn


def devices(site: SitePath, out: Out = "out", home: HomeOption = None) -> None:
    """Show what each device reads and would be told. It writes nothing, and exits with 1 on a fault."""
    from flexops.airflow.sites import login_warnings
    from flexops.pipeline.controller.preview import preview
    from flexops.report.devices import HEADINGS, status_rows
    from flexops.site.file import load_site
    from flexops.site.timeline import at_present

    own = at_present(load_site(site), datetime.now(UTC))
    join_airflow(home)
    warn(login_warnings(own))
    status, is_controlled = preview(own, out)
    told = "Is told" if status.is_written else "Would be told"
    table = Table(*HEADINGS, told, box=box.SIMPLE_HEAD)
    for one, row in zip(status.devices, status_rows(status, datetime.now(UTC)), strict=True):
        table.add_row(*map(Text, row), style="red" if one.condition.is_fault else None)
    Console().print(table)

    if not is_controlled:
        say("No controller is running, so nothing is written.")
    elif not own.control.may_write:
        say("The controller only watches, until control.write is true.")
    if status.order_kw:
        say(f"The BSP's order is {status.order_kw:+.1f} kW.")
    faults = (f"{one.name}: {one.problem}" for one in status.devices if one.problem)
    warn([*status.problems, *status.notes, *faults])
    raise typer.Exit(any(one.condition.is_fault for one in status.devices))
