"""`flexops demo`"""

from datetime import datetime
from pathlib import Path

SCRATCH = Path(".flexops/demo")


def demo() -> None:
    """Run the real DAG on a generated example, as a rehearsal for tomorrow against the sandbox BSP."""
    from rich.console import Console

    from flexops.cli.show import show_plan
    from flexops.examples import DEFAULT_EXAMPLE, write_example
    from flexops.orchestration.home import Home
    from flexops.orchestration.rehearsal import rehearse
    from flexops.orchestration.settings import REHEARSALS
    from flexops.orchestration.sites import dag_id
    from flexops.pipeline.run import Mode, Run
    from flexops.site.file import load_site
    from flexops.site.time import DAY

    console = Console(markup=False, highlight=False, soft_wrap=True)
    home, folder, out = Home(SCRATCH.resolve()), SCRATCH / DEFAULT_EXAMPLE, SCRATCH / "out"
    with home.claimed():
        home.empty()
        write_example(DEFAULT_EXAMPLE, folder)
        site = load_site(folder)
        day = datetime.now(site.zone).date() + DAY
        console.print(f"Rehearsing {day} for {site.name}, a generated example.\n", style="bold")

        with console.status("Starting Airflow") as status:
            for task, decision in rehearse(home, folder, out, dag_id("day_ahead", site.name), day):
                console.print(f"  {task:<9} {decision}")
                status.update("Running the DAG")

        run = Run.day_ahead(folder, day, out / REHEARSALS, Mode.REHEARSAL)
        console.print()
        show_plan(run)
        receipt = run.store.read("receipts", site.name, day).row(-1, named=True)
        console.print(
            f"\nReceipt   {receipt['receipt_id']}: {receipt['status']} by the sandbox at "
            f"{receipt['received_at'].astimezone(site.zone):%H:%M:%S} on the rehearsal's clock, "
            f"for the {site.schedule.gate:%H:%M} gate\n"
            f"Tables    {run.out}\n"
            f"Log       {SCRATCH / home.log('airflow').relative_to(home.folder)}\n\n"
            "Next: `flexops init my-site` makes a site to edit, and `flexops up my-site` runs it every day."
        )
