"""`flexops up`"""

from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

import typer

from flexops.cli.options import Out
from flexops.core.errors import InputError
from flexops.store.address import absolute, state_folder

DEFAULT_HOME = Path(".flexops/airflow")


def up(
    sites: Annotated[
        Path | None,
        typer.Argument(metavar="[SITES_DIR]", help="A site, or a folder of sites. The example if left out."),
    ] = None,
    home: Annotated[
        Path, typer.Option(help="Where Airflow keeps its database, logs and secrets.")
    ] = DEFAULT_HOME,
    out: Out = "out",
    port: Annotated[int, typer.Option(min=1, max=65535, help="The port of Airflow's UI.")] = 8080,
    inbox_port: Annotated[int, typer.Option(min=1, max=65535, help="The port for UFTP messages.")] = 8082,
) -> None:
    """Run Airflow and the sandbox BSP on this machine: sell, deliver and settle until Ctrl+C."""
    from flexops.airflow.sites import discover, site_folders
    from flexops.deploy.home import USER, Home
    from flexops.deploy.launcher import launch
    from flexops.examples import DEFAULT_EXAMPLE, write_example
    from flexops.pipeline.freshness import stale_files
    from flexops.site.file import SITE_FILE

    if sites and sites.name == SITE_FILE:
        sites = sites.parent
    if sites and not site_folders(sites):
        raise InputError(
            f"{sites}: no {SITE_FILE} is here or one folder down. `flexops init DIR` makes a site."
        )

    # A missing FLEXOPS_STATE should stop the start, not the first run.
    state_folder(out)
    airflow = Home(home.resolve())
    with suppress(KeyboardInterrupt), airflow.claimed():
        if not sites:
            sites = airflow.folder / "sites"
            if not site_folders(sites):
                write_example(DEFAULT_EXAMPLE, sites / DEFAULT_EXAMPLE)
        found, broken = discover(sites)
        for one in found:
            plan_at, market = one.schedule.plan_at, one.market
            typer.echo(
                f"{one.name}: plans {one.folder} at {plan_at:%H:%M} "
                f"{one.timezone}, and sends to {market.destination if market else 'the sandbox'}"
            )
            for cause in stale_files(one, datetime.now(UTC)):
                mend = "The next day cannot be planned until that is mended."
                typer.secho(f"{one.name}: {cause} {mend}", fg="red", err=True)
            if link := one.control.link:
                does = "steers" if one.control.may_write else "only watches"
                typer.echo(f"{one.name}: {does} its devices over {link.name}")
        for fault in broken:
            typer.echo(f"{fault.error}\nThis site will not run until that is mended.", err=True)

        typer.echo("Starting Airflow …")
        with launch(airflow, sites, out, port, inbox_port) as running:
            for place in running.inbox:
                typer.echo(f"Listening to the market at {place}")
            typer.echo(
                f"\n  Airflow   {running.url}\n"
                f"  Login     {USER} / {airflow.password}\n"
                f"  Sandbox   {running.sandbox.url}\n"
                f"  Tables    {absolute(out)}\n"
                f"  Logs      {airflow.folder / 'logs'}\n\n"
                "To try a site now, trigger its day_ahead DAG with `rehearse` on. Ctrl+C stops everything."
            )
            for alert in running.alerts():
                typer.secho(alert, fg="red", err=True)
    typer.echo("Stopped.")
