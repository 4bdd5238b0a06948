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
    try:
        day = date.fromisoformat(text)
    except ValueError:
        raise typer.BadParameter(f"{text} is no date. Write it like 2026-05-15.") from None
    if not 1971 <= day.year <= 2200:
        raise typer.BadParameter(f"{text} is not between 1971 and 2200.")
    return day


SitePath = Annotated[Path, typer.Argument(metavar="SITE", help="A folder with a site.yaml.")]
Day = Annotated[date, typer.Option(parser=parse_day, metavar="YYYY-MM-DD", help="The delivery day.")]
Out = Annotated[str, typer.Option(metavar="DIR", help="The folder of the tables, or s3://bucket/prefix.")]
Solver = Annotated[SolverName | None, typer.Option(help="Overrides the site's solver.", case_sensitive=False)]
