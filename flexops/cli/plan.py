"""`flexops plan`."""

from typing import Annotated

import typer

from flexops.cli.options import Day, Out, SitePath, Solver
from flexops.cli.show import say, show_plan, warn


def plan(
    site: SitePath,
    day: Day,
    out: Out,
    solver: Solver = None,
    baseline_only: Annotated[bool, typer.Option("--baseline-only", help="Stop after the baseline.")] = False,
) -> None:
    """Run the day-ahead steps without Airflow. Nothing is sent."""
    from flexops.market.market import Submission
    from flexops.pipeline.day_ahead.inputs import Validated
    from flexops.pipeline.day_ahead.plan_day import day_ahead_steps
    from flexops.pipeline.report import write_report
    from flexops.pipeline.run import ReplayRuns
    from flexops.pipeline.wording import describe
    from flexops.site.file import load_site

    run = ReplayRuns(load_site(site).solved_by(solver and solver.value), out).day_ahead(day)
    last = "baseline" if baseline_only else "reserve" if run.site.reserve else "offer"
    for result in day_ahead_steps(run, last):
        if isinstance(result, Validated):
            warn(result.warnings)
        elif not isinstance(result, Submission):
            say(describe(result))
    show_plan(run)
    say(f"The tables are in {out}.")
    say(describe(write_report(run)))
