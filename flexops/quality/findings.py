"""The suites' verdicts as findings that name the place, the cause and the mend."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import polars as pl

from flexops.core.time import Horizon
from flexops.quality.measures import checked_uses, measures
from flexops.quality.suites import Verdict, run_suites
from flexops.site.schema import Site, Use

Locate = Callable[[Use], tuple[str, int]]
"""The site file's name, and the line of a field in it."""


@dataclass(frozen=True)
class Finding:
    """A row of the `validation` table."""

    suite: str
    check: str
    outcome: str
    periods: int = 0
    member: str | None = None
    asset: str | None = None
    field: str | None = None
    series: str | None = None
    start: datetime | None = None
    value: float | None = None
    file: str | None = None
    line: int | None = None
    message: str | None = None


def check_inputs(site: Site, horizon: Horizon, aligned: pl.DataFrame, locate: Locate) -> Iterator[Finding]:
    """One finding for each check that passes, and one for each field that fails a check."""
    uses = checked_uses(site)
    stopped: set[int] = set()
    for verdict in run_suites(measures(site, horizon, uses, aligned)):
        if verdict.failing.is_empty():
            yield Finding(verdict.suite, verdict.check, "passed")
            continue
        firsts = verdict.failing.with_columns(periods=pl.len().over("use")).filter(
            pl.col("use").is_first_distinct()
        )
        for row in firsts.iter_rows(named=True):
            # One slip fails several checks; the first says it best.
            if row["use"] not in stopped:
                yield _finding(verdict, uses[row["use"]], row, horizon, locate)
            if verdict.stops:
                stopped.add(row["use"])


def place_named(file: str | None, line: int | None) -> str:
    """A message's opening. A series that no source gave has none."""
    return f"{file} line {line}: " if line else f"{file}: " if file else ""


def periods_named(horizon: Horizon, first: int, count: int) -> str:
    when = f"at {horizon.label(first)}"
    if count == len(horizon):
        return f"{when} and all day"
    return f"{when} and in {count - 1} more of the day's periods" if count > 1 else when


def _mend(note: str | None) -> str:
    """For a period without a value. A note that knows better has its own, after a semicolon."""
    if not note or "; " in note:
        return ""
    if note.startswith("a row is missing"):
        return " Add the rows, or check the day."
    return " Write a number there." if note == "the cell is empty" or "is not a number" in note else ""


def _finding(verdict: Verdict, use: Use, row: dict[str, Any], horizon: Horizon, locate: Locate) -> Finding:
    file, line = (row["file"], row["line"]) if row["series"] else locate(use)
    where = place_named(file, line)
    subject = f"{use.place} (series {row['series']})" if row["series"] else use.place
    when = periods_named(horizon, row["period"], row["periods"])
    return Finding(
        suite=verdict.suite,
        check=verdict.check,
        outcome="error" if verdict.stops else "warning",
        periods=row["periods"],
        member=use.member.id if use.member else None,
        asset=use.asset.id if use.asset else None,
        field=use.field,
        series=row["series"],
        start=row["start"],
        value=row["value"],
        file=file,
        line=line,
        message=f"{where}{subject} {when}: {verdict.says.format_map(row | {'mend': _mend(row['note'])})}",
    )
