"""`flexops lead-time`."""

from datetime import UTC, datetime
from typing import Annotated, Any

import typer
from rich import box
from rich.console import Console
from rich.table import Table

from flexops.cli.options import Out, SitePath, Solver
from flexops.cli.show import say
from flexops.core.errors import InputError


def lead_time(
    site: SitePath,
    at: Annotated[
        str, typer.Option(metavar="LOCAL_TIME", help="When requests start, like 2026-05-15T19:00.")
    ],
    out: Out,
    powers: Annotated[str | None, typer.Option(metavar="A,B,…", help="In kW; positive is up.")] = None,
    durations: Annotated[
        str | None, typer.Option(metavar="H,…", help="In hours; 1 to 5 if left out.")
    ] = None,
    leads: Annotated[str | None, typer.Option(metavar="H,…", help="In hours; 0 to 24 if left out.")] = None,
    solver: Solver = None,
) -> None:
    """Price requests for flexibility by their notice, power and duration."""
    from flexops.pipeline import lead_time as steps
    from flexops.pipeline.run import ReplayRuns
    from flexops.pipeline.wording import describe
    from flexops.report.lead_time import by_request, read_study, write_page
    from flexops.site.file import load_site

    loaded = load_site(site).solved_by(solver and solver.value)
    try:
        local = datetime.fromisoformat(at)
    except ValueError:
        raise InputError(f"--at is {at}, which is no time. Write it like 2026-05-15T19:00.") from None
    start = (local if local.tzinfo else local.replace(tzinfo=loaded.zone)).astimezone(UTC)
    given = {"powers_kw": powers, "durations_h": durations, "leads_h": leads}
    requests = steps.Requests(**{name: _numbers(text) for name, text in given.items() if text is not None})
    run = ReplayRuns(loaded, out).hourly(start)
    studied = steps.lead_time(run, start, requests, say)
    _, best = read_study(run.store, run.site, start)
    if notices := by_request(best):
        say("\nThe shortest notice that reaches the lowest cost, and that cost in EUR/kWh:")
        Console().print(_table(notices))
    say(describe(studied))
    say(f"The tables are in {out}. The report is {write_page(run.store, run.site, start)}")


def _table(notices: dict[str, dict[float, dict[str, Any]]]) -> Table:
    durations = sorted({hours for row in notices.values() for hours in row})
    table = Table(box=box.SIMPLE_HEAD, padding=(0, 0, 0, 1))
    for heading in ("Request", *(f"For {hours:g} h" for hours in durations)):
        table.add_column(heading, justify="right")
    for request, row in notices.items():
        cells = {hours: f"{best['lead_h']:g} h {best['cost_eur_per_kwh']:.4f}" for hours, best in row.items()}
        table.add_row(request, *(cells.get(hours, "unreachable") for hours in durations))
    return table


def _numbers(text: str) -> list[float]:
    try:
        return [float(number) for number in text.split(",")]
    except ValueError:
        raise InputError(f"{text} is no list of numbers. Write it like 1,2,4.") from None
