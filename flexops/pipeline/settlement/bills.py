"""The settlement step: delivery, income and bills, from the day's readings."""

from dataclasses import dataclass, fields
from typing import Any

import polars as pl

from flexops.core.basis import Basis
from flexops.core.errors import InputError
from flexops.core.flag import Flag
from flexops.ledger.bills import with_totals
from flexops.ledger.entry import Kind
from flexops.model.problem import Problem
from flexops.pipeline.feed import Forecast
from flexops.pipeline.peaks import ALONE, REAL, REFERENCE, peaks_until
from flexops.pipeline.run import Run
from flexops.pipeline.settlement.changes import bill_changes, change_flags, reason_for
from flexops.pipeline.settlement.provisional import day_waited_for, why_provisional
from flexops.pipeline.settlement.usage import TOTALS
from flexops.pipeline.settlement.versions import versions_of
from flexops.pipeline.trade import standing_position
from flexops.settlement.day import settle_day
from flexops.settlement.frames import Spans

_IF_ANY = ("peaks", "bill_parts", "bill_changes", "usage", "owners")
"""The tables that most sites have no rows for."""


@dataclass(frozen=True)
class Settled:
    """The figures are those of the `results` table."""

    billed_eur: float
    gain_eur: float
    net_cost_eur: float
    income_eur: float
    called_kwh: float
    delivered_kwh: float
    awarded_kwh: float
    withheld_kwh: float
    imbalance_eur: float
    stray_kwh: float
    excess_kwh: float
    activated_quarters: int
    on_target_quarters: int
    basis: Basis
    flags: list[Flag]


def settle(run: Run, *, is_first: bool = False) -> Settled:
    """Bill the day as this run closed it. If `is_first`, earlier bills were nobody's, so none changes."""
    run.require_may_write()
    if (closed := run.draft(Kind.CLOSE)) is None:
        raise InputError(f"This run has not closed {run.day}. Clear close_day and the tasks after it.")
    record, versions, series = run.record(), versions_of(run), run.rows_of(closed, "series")
    known = [Forecast.from_frame(series, one.horizon, one.run.site.series()) for one in versions]
    spans = [Problem(own.run.site, one.inputs) for own, one in zip(versions, known, strict=True) if one]
    version = run.version if run.key.current_site else record.versions[-1][1]
    if len(spans) < len(versions) or closed.version != version:
        raise InputError(
            f"{run.site.name} has changed since this run closed {run.day}. Settle the day again."
        )
    day, basis, cover = record.quarters, record.basis(spans[0].site), run.rows_of(closed, "group_cover")
    readings, reference, held = (run.rows_of(closed, name) for name in ("readings", "reference", "holdings"))
    peaks, reference_peaks, alone_peaks = (
        {member: found for one in versions for member, found in peaks_until(one.run, day.start, name).items()}
        for name in (REAL, REFERENCE, ALONE)
    )
    last = record.opens_on if any(one.site.pool for one in spans) else record.before
    standing = standing_position(versions[-1].run, day)
    covered_kw = {side: cover[side].to_numpy() for side in standing.bid_kw} if len(cover) else None
    tables = settle_day(
        Spans(spans),
        readings,
        reference,
        held,
        record.orders,
        standing,
        peaks,
        reference_peaks,
        covered_kw,
        alone=run.rows_of(closed, "alone") if "alone" in closed.tables else None,
        alone_peaks=alone_peaks,
        owed_eur=dict(
            last.rows("bills").filter(basis=basis.value)["member", "pool_owed_eur"].drop_nulls().rows()
        ),
    )
    waits_for = None if is_first else day_waited_for(record, closed, [one.site for one in spans])
    provisional, unsure_since = why_provisional(record, closed, versions, tables, waits_for)
    bills = with_totals(tables["bills"], tables["trades"], readings, bool(provisional))
    tables["bills"] = bills.with_columns(basis=pl.lit(basis.value))
    usage = run.rows_of(closed, "all_usage")
    tables["usage"] = usage.filter("is_published").drop("is_published")
    tables["results"] = results = (
        tables["results"]
        .hstack(usage.select(TOTALS))
        .with_columns(provisional=bool(provisional), basis=pl.lit(basis.value))
    )
    with run.ledger.locked():
        now = run.record()
        if now.settled and now.closed and now.closed in now.written[now.written.index(closed) + 1 :]:
            raise InputError(f"A later run has settled {run.day} of {run.site.name}, and its bills stand.")
        changes, reason = pl.DataFrame(), None
        if not is_first:
            changes, reason = bill_changes(run, tables["bills"], reason_for(run, closed))
        flags = [*provisional, *_breached(tables["breaches"]), *change_flags(changes)]
        tables["bill_changes"] = changes
        tables = {name: rows for name, rows in tables.items() if len(rows) or name not in _IF_ANY}
        run.append(
            Kind.SETTLE,
            tables,
            [closed],
            flags=flags,
            reason=reason,
            is_provisional=bool(provisional),
            unsure_since=unsure_since,
            version=closed.version,
        )
    run.raise_flags("settle-again", [], hourly=False)
    row: dict[str, Any] = {**results.row(0, named=True), "basis": basis, "flags": flags}
    return Settled(**{field.name: row[field.name] for field in fields(Settled)})


def _breached(breaches: pl.DataFrame) -> list[Flag]:
    if breaches.is_empty():
        return []
    extent = f"for {breaches.height / 4:g} h, by up to {max(breaches['excess_kw']):.3f} kW"
    message = f"tolerance_kw was exceeded {extent}: see the breaches table."
    return [Flag("tolerance", message, energy_kwh=sum(breaches["excess_kw"]) / 4)]
