"""The `flexops` command. Each command imports what it needs when it runs, so that help is instant."""

import sys

import typer

from flexops.cli.airflow import PASS_THROUGH, airflow
from flexops.cli.backfill import backfill
from flexops.cli.backtest import backtest
from flexops.cli.bills import bills
from flexops.cli.check import check
from flexops.cli.compare import compare
from flexops.cli.control import control
from flexops.cli.demo import demo
from flexops.cli.devices import devices
from flexops.cli.explain import explain
from flexops.cli.inbox import inbox, uftp_key
from flexops.cli.init import init
from flexops.cli.lead_time import lead_time
from flexops.cli.plan import plan
from flexops.cli.read import read
from flexops.cli.report import report
from flexops.cli.sandbox import sandbox
from flexops.cli.sql import sql
from flexops.cli.up import up
from flexops.core.errors import FlexopsError, InputError

app = typer.Typer(
    help="Sell the flexibility of an energy community or a plant, every day.",
    no_args_is_help=True,
    add_completion=False,
    # A traceback's local variables could show a token.
    pretty_exceptions_enable=False,
)
for command in (
    demo,
    init,
    check,
    read,
    plan,
    report,
    backtest,
    compare,
    bills,
    explain,
    lead_time,
    sql,
    up,
    backfill,
    control,
    devices,
    sandbox,
    inbox,
    uftp_key,
):
    app.command()(command)
app.command(context_settings=PASS_THROUGH)(airflow)


def main(arguments: list[str] | None = None) -> None:
    """Exit with 0 when done, 2 for bad input and 1 for anything else."""
    try:
        app(arguments, prog_name="flexops")
    except FlexopsError as error:
        print(error, file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
