"""`flexops sandbox`: the sandbox BSP alone."""

import os
from contextlib import suppress
from datetime import time
from pathlib import Path
from time import sleep
from typing import Annotated

import typer

from flexops.core.errors import InputError


def sandbox(
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 takes any free port.")] = 8081,
    gate: Annotated[str, typer.Option(help="When offers close, on the day before, in local time.")] = "11:00",
    state: Annotated[Path | None, typer.Option(help="A file that keeps the offers across restarts.")] = None,
    sites: Annotated[
        Path | None, typer.Option(help="A site, or a folder of them, whose markets it simulates.")
    ] = None,
) -> None:
    """Run a practice BSP until Ctrl+C. Its token is FLEXOPS_SANDBOX_TOKEN, or a new one that is printed."""
    from pydantic import TypeAdapter

    from flexops.core.fields import TimeOfDay
    from flexops.market.sandbox import serve
    from flexops.pipeline.replayed_market import sandbox_rules

    try:
        clock: time = TypeAdapter(TimeOfDay).validate_python(gate)
    except ValueError:
        raise InputError(f"--gate is {gate}, but it is a time of day. Write it like 11:00.") from None
    gates, files = _sites(sites) if sites else ({}, {})
    token = os.environ.get("FLEXOPS_SANDBOX_TOKEN")
    with (
        suppress(KeyboardInterrupt),
        serve(
            host=host,
            port=port,
            token=token,
            gate=clock,
            gate_of=gates.get,
            state=state,
            rules_of=sandbox_rules(files.get),
        ) as running,
    ):
        typer.echo("The sandbox BSP is up; Ctrl+C stops it. Runs find it with:")
        typer.echo(f"export FLEXOPS_SANDBOX_URL={running.url}")
        if not token:
            typer.echo(f"export FLEXOPS_SANDBOX_TOKEN={running.token}")
        # Polars's signal handler makes an endless wait deaf to Ctrl+C.
        while True:
            sleep(0.5)


def _sites(folder: Path) -> tuple[dict[str, time], dict[str, Path]]:
    """The gate and the file of each site, by its name."""
    from flexops.site.file import SITE_FILE, load_site, site_file

    files = [file for file in (site_file(folder), *sorted(folder.glob(f"*/{SITE_FILE}"))) if file.is_file()]
    if not files:
        raise InputError(
            f"{folder}: no {SITE_FILE} is here or one folder down. Name the folder of the sites."
        )
    gates, named = {}, {}
    for file in files:
        try:
            site = load_site(file)
        except InputError as error:
            typer.echo(f"{error}\nThis site gets the default gate, and no orders.", err=True)
        else:
            gates[site.name], named[site.name] = site.schedule.gate, file
    return gates, named
