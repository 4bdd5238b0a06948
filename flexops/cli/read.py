"""`flexops read`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any
from zoneinfo import ZoneInfo

import typer

from flexops.core.errors import InputError

if TYPE_CHECKING:
    import polars as pl

_SHOWN = 10


def _option(metavar: str, says: str) -> Any:
    return typer.Option(metavar=metavar, help=says, show_default=False)


def read(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A table, an export or a saved reply.")],
    timezone: Annotated[str | None, _option("ZONE", "The site's, which the output is in.")] = None,
    source_timezone: Annotated[str | None, _option("ZONE", "Of stamps that state none.")] = None,
    series: Annotated[list[str] | None, _option("NAME[=THEIRS]", "Keeps and names a series.")] = None,
    unit: Annotated[list[str] | None, _option("[NAME=]UNIT", "Where the file states none.")] = None,
    stamps: Annotated[str | None, _option("start|end", "Which edge of its row a stamp is.")] = None,
    dates: Annotated[str | None, _option("day_first|month_first", "How to read 01/02/2024.")] = None,
    decimal: Annotated[str | None, _option("point|comma", "How to read 1.234.")] = None,
    duplicates: Annotated[str | None, _option("first|last", "Which of two values holds.")] = None,
    sheet: Annotated[str | None, _option("NAME", "The workbook's sheet.")] = None,
    counter: Annotated[bool, typer.Option("--counter", help="The values are running totals.")] = False,
    on_change: Annotated[bool, typer.Option("--on-change", help="Each value holds until the next.")] = False,
) -> None:
    """Show how a file is understood, as CSV: start,end,series,value,unit."""
    import polars as pl
    from pydantic import ValidationError

    from flexops.sources.file import FileSource
    from flexops.sources.files.naming import without_repeats
    from flexops.sources.files.settings import zone_name

    for option, given in (("--timezone", timezone), ("--source-timezone", source_timezone)):
        try:
            zone_name("UTC" if given is None else given)
        except ValueError as error:
            raise InputError(f"{option} {error}") from None
    settings = {
        "series": tuple(text.partition("=")[::2] for text in series or ()),
        "unit": tuple(text.rpartition("=")[::2] for text in unit or ()),
        "timezone": source_timezone,
        "stamps": stamps,
        "dates": dates,
        "decimal": decimal,
        "duplicates": duplicates,
        "sheet": sheet,
        "counter": counter,
        "on_change": on_change,
    }
    try:
        source = FileSource.model_validate({"path": file, **settings})
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"--{first['loc'][0]} {first.get('ctx', {}).get('error', first['msg'])}") from None
    readings = _without_text(source.readings(Path(), ZoneInfo(timezone) if timezone else None), file)
    table = without_repeats(readings, source.duplicates).sort("start", "series", "end")
    edges = pl.col("start", "end").dt.convert_time_zone(timezone or "UTC").dt.strftime("%Y-%m-%dT%H:%M:%S%:z")
    # A spreadsheet would run a name that starts like a formula.
    name, stated = (pl.col(text).str.replace(r"^([=+\-@\t\r])", "'${1}") for text in ("series", "unit"))
    table = table.select(edges, name, pl.col("value").round_sig_figs(12) + 0.0, stated.replace("", None))
    sys.stdout.write(table.write_csv())


def _without_text(readings: "pl.DataFrame", file: str) -> "pl.DataFrame":
    """Leave out columns of text, tell of cells that are no numbers, and refuse those that read two ways."""
    import polars as pl

    from flexops.sources.files.numbers import UNSETTLED

    fault = pl.col("fault")
    says = pl.format("{} line {}: {}: {}.", "file", "line", "series", fault)
    if len(unsettled := readings.filter(fault.str.ends_with(UNSETTLED))):
        raise InputError(unsettled.select(says)[0, 0])
    text = (pl.col("value").count().over("series") == 0) & (fault.count().over("series") > 0)
    numbers = readings.filter(~text)
    notes = readings.filter(text, fault.is_not_null()).unique("series", keep="first", maintain_order=True)
    # A remark on the values of a series is told once.
    told = fault.is_not_null() & (
        pl.col("value").is_null() | pl.struct("series", "fault").is_first_distinct()
    )
    faults = pl.concat([notes, numbers.filter(told)]).select(says).to_series()
    if numbers.is_empty():
        raise InputError(faults[0] if len(faults) else f"{file}: no data. It holds no readings.")
    rest = [f"… and {len(faults) - _SHOWN} more cells."] if len(faults) > _SHOWN else []
    for line in [*faults[:_SHOWN], *rest]:
        print(line, file=sys.stderr)
    return numbers
