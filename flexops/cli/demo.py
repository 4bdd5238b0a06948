"""`flexops demo`"""

from collections.abc import Iterator
from datetime import datetime
from pathlib import Path

SCRATCH = Path(".flexops/demo")


def demo() -> None:
    """Rehearse tomorrow on a generated example: plan, offer, hourly control and bills, by the real DAGs."""
    from rich.console import Console

    from flexops.airflow.sites import dag_id
    from flexops.cli.show import show_plan
    from flexops.cli.show_day import HOUR_HEADINGS, hour_line, show_day
    from flexops.core.time import DAY, HOUR, Horizon
    from flexops.deploy.home import Home
    from flexops.deploy.rehearsal import rehearsal_of
    from flexops.examples import DEFAULT_EXAMPLE, write_example
    from flexops.pipeline.key import REHEARSALS
    from flexops.pipeline.run import RehearsalRuns
    from flexops.site.file import load_site

    console = Console(markup=False, highlight=False, soft_wrap=True)
    home, folder, out = Home(SCRATCH.resolve()), SCRATCH / DEFAULT_EXAMPLE, SCRATCH / "out"
    with home.claimed():
        home.empty()
        write_example(DEFAULT_EXAMPLE, folder)
        site = load_site(folder)
        day = datetime.now(site.zone).date() + DAY
        run = RehearsalRuns(site, out / REHEARSALS).day_ahead(day)
        console.print(f"Rehearsing {day} for {site.name}, a generated example, against the sandbox BSP.")

        with console.status("Running Airflow"), rehearsal_of(home, folder, out) as rehearsal:

            def decisions(job: str) -> Iterator[str]:
                for task, decision in rehearsal.run(dag_id(job, site.name), day=day.isoformat()):
                    yield f"  {task:<14} {decision}"

            console.print(f"\nday_ahead, at {site.schedule.plan_at:%H:%M} on the day before", style="bold")
            for line in decisions("day_ahead"):
                console.print(line)

            console.print("\nreal_time, on each hour", style="bold")
            console.print(f"  {HOUR_HEADINGS}", style="dim")
            # An hour is bid by the run before it, and metered by the run after it or by the settlement.
            hours = Horizon.of_day(day, site.zone, 60).starts
            for at in hours[0] - HOUR, *hours:
                list(rehearsal.run(dag_id("real_time", site.name), at=at.isoformat()))
                if at > hours[0]:
                    console.print(f"  {hour_line(run, at - HOUR)}")
            settled = list(decisions("settlement"))
            console.print(f"  {hour_line(run, hours[-1])}")

            console.print(f"\nsettlement, at {site.schedule.settle_at:%H:%M} on the day after", style="bold")
            console.print("\n".join(settled))

        console.print()
        show_plan(run)
        show_day(run)
        console.print(
            f"Tables    {run.store.root}\n"
            f"Log       {SCRATCH / home.log('airflow').relative_to(home.folder)}\n\n"
            "Next: `flexops init my-site` makes a site to edit, and `flexops up my-site` runs it every day."
        )
