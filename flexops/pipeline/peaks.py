"""The month's peaks as a run finds them: from the last settled day, and the readings since."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime

import numpy as np
import polars as pl

from flexops.core.time import DAY, Horizon, days_from
from flexops.ledger.day import DayRecord
from flexops.pipeline.run import Run
from flexops.planning.tables import peaks_from
from flexops.site.inputs import Inputs
from flexops.site.peaks import Peaks, PeaksSoFar
from flexops.site.schema import Site

REAL, REFERENCE, ALONE = "peak_kw", "reference_peak_kw", "alone_peak_kw"


def peaks_until(run: Run, until: datetime, column: str = REAL) -> Peaks:
    """A live run counts only live days and meters, and a replay only the unbroken days before it."""
    if not run.site.peak_charges:
        return {}
    site, record = run.site, run.record(until.astimezone(run.site.zone).date())
    first, unsettled, peaks = record.day.replace(day=1), [record], dict[str, PeaksSoFar]()
    while (record := record.before).day >= (first - DAY).replace(day=1):
        if not (run.may_write(record.day) and (run.plant.is_metered or record.has("readings"))):
            break
        if record.has("peaks"):
            peaks = peaks_from(
                record.rows("peaks").with_columns(pl.col(ALONE).fill_null(pl.col(REFERENCE))), column
            )
            break
        unsettled.append(record)
    # The days before a site's first bill are no part of any.
    unbilled = frozenset(one.day for one in unsettled[1:] if peaks)
    for record in reversed(unsettled):
        whole = record.quarters
        if whole.start < until:
            horizon = replace(whole, end=min(whole.end, until))
            peaks = with_readings(site, peaks, horizon, _readings(run, record, horizon))
    return {member: replace(own, unbilled=unbilled) for member, own in peaks.items()}


def unbilled_meters(run: Run) -> Iterator[pl.DataFrame]:
    """Their readings on the days since the last bill, whose peaks this day's bill bears."""
    site, last = run.site, run.record().opens_on if run.site.peak_charges else None
    names = [series.series for member, series in site.meters().items() if member in site.peak_charges]
    if last and last.settled and names and run.plant.is_metered:
        for day in days_from(last.day, run.day)[1:-1]:
            read = run.feed.in_hindsight().metered(site.quarters(day))
            yield read.frame().filter(pl.col("series").is_in(names))


def with_readings(
    site: Site, peaks: Peaks, horizon: Horizon, readings: pl.DataFrame
) -> dict[str, PeaksSoFar]:
    """A quarter-hour with no row counts as no import."""
    if not (site.peak_charges and len(horizon)):
        return dict(peaks)
    net_kw = {member: np.zeros(len(horizon)) for member in site.peak_charges}
    for start, member, kw in readings.select("start", "member", "net_kw").drop_nulls().rows():
        if member in net_kw and horizon.start <= start < horizon.end:
            net_kw[member][(start - horizon.start) // horizon.resolution] = kw
    inputs = Inputs(horizon, {})
    return {
        member: peaks.get(member, PeaksSoFar()).after(peak, inputs, net_kw[member])
        for member, peak in site.peak_charges.items()
    }


def _readings(run: Run, record: DayRecord, horizon: Horizon) -> pl.DataFrame:
    rows = record.observed_readings() if horizon.end < record.quarters.end else record.rows("readings")
    if not run.plant.is_metered:
        return rows.with_columns(net_kw=pl.coalesce("modelled_kw", "net_kw"))
    metered, frames = run.feed.metered(horizon).inputs, [rows.select("start", "member", "net_kw")]
    for member, series in run.site.meters().items():
        own = {"start": horizon.starts, "member": member, "net_kw": metered.values(series)}
        frames.append(pl.DataFrame(own, frames[0].schema, nan_to_null=True))
    return pl.concat(frames)
