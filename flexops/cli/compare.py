"""`flexops compare`."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from flexops.cli.options import First, Last, Out, Solver, Weeks
from flexops.cli.show import say, show_grid, warn

_SITES = "Folders with a site.yaml. The first is what the others are set against."
_VARY = "Replay each of these values, as in shared/battery.capacity_kwh=0,10,20. It may be given again."


def compare(
    sites: Annotated[list[Path], typer.Argument(metavar="SITE [OTHER …]", help=_SITES)],
    first: First,
    last: Last,
    out: Out,
    vary: Annotated[list[str] | None, typer.Option(metavar="FIELD=A,B,…", help=_VARY)] = None,
    weeks: Weeks = None,
    discount_rate: Annotated[float, typer.Option(help="For a year, in the present value.")] = 0.05,
    solver: Solver = None,
    jobs: Annotated[int, typer.Option(min=1, help="Replays to run at once.")] = os.cpu_count() or 1,
) -> None:
    """Replay variants of a site, to see what to buy or which tariff to take. Run it again to resume."""
    from flexops.core.basis import Basis
    from flexops.pipeline.replay.compare import Comparing
    from flexops.pipeline.replay.spans import days_to_replay
    from flexops.report.comparison import assumptions, variants_grid, write_page
    from flexops.report.investment import Investment, require_a_rate
    from flexops.site.file import load_site
    from flexops.site.variants import variants
    from flexops.store.parquet import Store

    require_a_rate(discount_rate)
    each = variants([load_site(site).solved_by(solver and solver.value) for site in sites], vary or ())
    comparing = Comparing(each, days := days_to_replay(first, last, weeks), out)
    for number, day in enumerate(comparing.replay(jobs), 1):
        say(f"{day} ({number}/{len(days)}): {len(each)} variants")

    found = Investment(each, comparing.gains(), discount_rate)
    say(f"\nAgainst {each[0].name}:")
    grid = variants_grid(found)
    show_grid(replace(grid, headings=["Variant", *grid.headings[1:]]))
    say(f"{Basis.REPLAY.caveat} Assumed:")
    for text in dict.fromkeys(assumptions(found)):
        say(f"- {text}")
    warn(warnings := [*comparing.warnings(), *found.warnings()])
    say(f"The tables are in {out}.")
    say(f"The report is at {write_page(Store(out), found, warnings)}")
