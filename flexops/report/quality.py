"""What the day rests on: its checks, where each value came from, every flag, and every receipt."""

from dataclasses import dataclass

import polars as pl

from flexops.report.page import Grid, counted, short_time
from flexops.report.stored import StoredDay

_SOURCES = {"inputs": "Values in the plan", "states": "States", "readings": "Meter readings"}


@dataclass(frozen=True)
class Quality:
    summary: list[str]
    findings: Grid
    flags: Grid
    stand_ins: Grid
    shortfalls: Grid
    receipts: Grid


def quality(stored: StoredDay) -> Quality:
    def grid(rows: pl.DataFrame, columns: dict[str, str]) -> Grid:
        times = [name for name in columns.values() if rows.schema[name] == pl.Datetime]
        shown = [
            row | {name: short_time(row[name], stored.site.zone) for name in times} for row in rows.to_dicts()
        ]
        return Grid(list(columns), [[row[name] for name in columns.values()] for row in shown])

    findings = stored["validation"].filter(pl.col("outcome") != "passed", pl.col("suite") != "repair")
    flags = stored["flags"].sort("at", "step").with_columns(pl.col("kind").str.replace_all("_", " "))
    stand_ins = (
        stored["inputs"]
        .with_columns(origin=pl.when(pl.col("value").is_null()).then(pl.lit("missing")).otherwise("origin"))
        .filter(pl.col("origin") != "given")
        .group_by("series", "origin", maintain_order=True)
        .agg(pl.min("start"), pl.len(), pl.col("note").drop_nulls().first().fill_null(""))
    )
    shortfalls = (
        stored["shortfalls"]
        .with_columns(owner=pl.concat_str("member", "asset", "service", separator="/", ignore_nulls=True))
        .group_by("owner", "field", "unit", maintain_order=True)
        .agg(pl.min("start"), pl.max("amount"), pl.len())
    )
    receipts = stored["receipts"].sort("hour", "product", "revision")
    return Quality(
        _summary(stored),
        grid(findings.sort("outcome"), {"Outcome": "outcome", "Finding": "message", "Periods": "periods"}),
        grid(flags, {"Raised": "at", "Kind": "kind", "What happened": "message"}),
        grid(
            stand_ins,
            {"Series": "series", "Origin": "origin", "From": "start", "Periods": "len", "Why": "note"},
        ),
        grid(
            shortfalls,
            {
                "Whose": "owner",
                "Limit": "field",
                "From": "start",
                "Periods": "len",
                "At worst": "amount",
                "Unit": "unit",
            },
        ),
        grid(
            receipts.with_columns(minutes=pl.col("seconds_before_gate") / 60),
            {
                "Product": "product",
                "Hour": "hour",
                "Revision": "revision",
                "To": "destination",
                "Outcome": "status",
                "Reference": "receipt_id",
                "Before the gate (min)": "minutes",
                "Reason": "reason",
            },
        ),
    )


def _summary(stored: StoredDay) -> list[str]:
    lines = []
    if len(checks := stored["validation"].filter(pl.col("suite") != "repair")):
        passed = len(checks.filter(outcome="passed"))
        lines.append(f"{counted(passed, 'check')} passed, with {counted(len(checks) - passed, 'finding')}.")
    for table, name in _SOURCES.items():
        counts = (
            stored[table]
            .drop_nulls(["origin", "value"] if table == "inputs" else "origin")["origin"]
            .value_counts(sort=True)
        )
        if len(counts):
            lines.append(f"{name}: {', '.join(f'{count:,} {origin}' for origin, count in counts.rows())}.")
    if len(solves := stored["solves"]):
        cut = len(solves.filter(status="time_limit"))
        lines.append(
            f"{counted(len(solves), 'solve')} took {solves['seconds'].sum():,.1f} s; {cut} ran out of time."
        )
    return lines
