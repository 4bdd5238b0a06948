"""`flexops inbox` and `flexops uftp-key`: what UFTP and the Nordic market need besides the DAGs."""

import logging
from contextlib import suppress
from pathlib import Path
from time import sleep
from typing import Annotated

import typer

from flexops.cli.options import Out
from flexops.core.errors import InputError


def inbox(
    sites: Annotated[Path, typer.Argument(metavar="SITES_DIR", help="A site, or a folder of sites.")],
    out: Out = "out",
    host: Annotated[str, typer.Option(help="The address that UFTP's endpoint listens on.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="Its port.")] = 8082,
) -> None:
    """Receive UFTP messages and Nordic activations until Ctrl+C, for an Airflow of your own."""
    from flexops.airflow.sites import discover
    from flexops.deploy.inbox import listening, trigger
    from flexops.ledger.upgrade import upgrade
    from flexops.store.parquet import Store

    upgrade(Store(out))
    for fault in discover(sites)[1]:
        typer.echo(f"{fault.error}\nNothing is received for this site until that is mended.", err=True)
    with suppress(KeyboardInterrupt), listening(sites, out, host, port, trigger) as places:
        if not places:
            raise InputError(f"{sites}: no site here has a market of type uftp or nordic. Name their folder.")
        logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
        typer.echo(f"Listening at {', '.join(places)}. Ctrl+C stops it.")
        while True:
            sleep(0.5)


def uftp_key() -> None:
    """Print a new private key for UFTP on standard output, and its public key on standard error."""
    from flexops.market.uftp import require_extra

    require_extra()
    from flexops.market.uftp.wire import new_keys

    private, public = new_keys()
    typer.echo(private)
    typer.echo(f"Give the DSO this public key: {public}", err=True)
