"""`flexops backtest`."""

import os
from typing import Annotated

import typer

from flexops.cli.options import First, Last, Out, SitePath, Solver, Weeks
from flexops.cli.show import say, warn

_STRATEGIES = "Of unmanaged, none, firm, expected, expected:0.3-0.7 and hindsight."


def backtest(
    site: SitePath,
    first: First,
    last: Last,
    out: Out,
    strategies: Annotated[str, typer.Option(metavar="A,B,…", help=_STRATEGIES)] = "none,firm",
    weeks: Weeks = None,
    solver: Solver = None,
    jobs: Annotated[int, typer.Option(min=1, help="Replays to run at once.")] = os.cpu_count() or 1,
) -> None:
    """Replay past days, to see what scheduling and selling are worth. Run it again to resume."""
    from flexops.cli.show_backtest import show_backtest
    from flexops.pipeline.replay import backtest as steps
    from flexops.pipeline.replay.spans import days_to_replay
    from flexops.report.backtest import write_page
    from flexops.report.benefit import Benefit
    from flexops.site.file import load_site
    from flexops.store.parquet import Store

    loaded = load_site(site).solved_by(solver and solver.value)
    names, days = [name.strip().lower() for name in strategies.split(",")], days_to_replay(first, last, weeks)
    for number, (day, rows) in enumerate(steps.backtest(loaded, days, out, names, jobs), 1):
        costs = ", ".join(f"{row['strategy']} {row['net_cost_eur']:.2f}" for row in rows)
        say(f"{day} ({number}/{len(days)}): {costs} EUR")

    benefit = Benefit.stored(Store(out), loaded, days, names, steps.first_cause(loaded, days, out, names[-1]))
    warnings = benefit.warnings
    show_backtest(benefit)
    warn(warnings)
    say(f"The tables are in {out}.")
    say(f"The report is at {write_page(Store(out), benefit, warnings)}")
