"""Arguments that several commands share."""

from datetime import date
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer


class SolverName(StrEnum):
    HIGHS = "highs"
    CBC = "cbc"


def parse_day(text: str) -> date:
    from flexops.core import time

    try:
        return time.parse_day(text)
    except ValueError as error:
        raise typer.BadParameter(str(error)) from None


SitePath = Annotated[Path, typer.Argument(metavar="SITE", help="A folder with a site.yaml.")]
Day = Annotated[date, typer.Option(parser=parse_day, metavar="YYYY-MM-DD", help="The delivery day.")]
First = Annotated[date, typer.Option("--from", parser=parse_day, metavar="YYYY-MM-DD", help="The first day.")]
Last = Annotated[date, typer.Option("--to", parser=parse_day, metavar="YYYY-MM-DD", help="The last day.")]
Weeks = Annotated[
    int | None, typer.Option(min=1, help="Replay only this many weeks, spread evenly across the days.")
]
Out = Annotated[str, typer.Option(metavar="DIR", help="The folder of the tables, or s3://bucket/prefix.")]
Solver = Annotated[SolverName | None, typer.Option(help="Overrides the site's solver.", case_sensitive=False)]
