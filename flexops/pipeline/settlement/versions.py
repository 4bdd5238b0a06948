"""The site files that a day is settled on: each for the time in which it counted."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property
from itertools import pairwise

import polars as pl

from flexops.core.time import MINUTE, Horizon
from flexops.ledger.day import Piece
from flexops.pipeline.feed import Forecast
from flexops.pipeline.modelling import modelled_series
from flexops.pipeline.run import Run
from flexops.products import PRODUCTS
from flexops.site.schema import Site
from flexops.site.timeline import during, stretches

_PLACE = ["series", "start"]


@dataclass(frozen=True)
class Version:
    horizon: Horizon
    run: Run
    """The settlement, on that file."""
    id: str | None = None

    @cached_property
    def whole_day(self) -> Forecast:
        """Its series as they are on record, but for prices in which a lost file's successor differs."""
        record, site, feed = self.run.record(), self.run.site, self.run.feed.in_hindsight()
        known, day = feed.forecast(record.quarters), record.quarters
        own = record.journals.site_of(self.id).sources if self.id else site.sources
        successors = [i for i, one in enumerate(site.sources) if not (one in own or one.fallback)]
        if not (successors and (prices := site.series().keys() - modelled_series(site))):
            return known
        given = feed.readings(prices, (day.start, day.end), str)
        now, then = known.frame(), self._values_known()
        then = then.join(given.filter(pl.col("source").is_in(successors)), "series", "semi")
        differs = (pl.col("value") - pl.col("value_right")).mean().over("series", "period").abs() > 1e-6
        is_other = pl.col("series").is_in(then.join(now, _PLACE).filter(differs)["series"].implode())
        kept = then.filter(is_other).unique(_PLACE, keep="last").with_columns(known=True)
        now = now.with_columns(pl.col("known") & ~is_other).update(kept, _PLACE)
        return Forecast.from_frame(now, day, known.unknown) or known

    def _values_known(self) -> pl.DataFrame:
        """To its runs and the last bill, the latest last. A plan knew only the mean of each `period`."""
        record = self.run.record()
        entries = [
            one for one in (*record.earlier_reschedules, *record.reschedules) if one.version == self.id
        ]
        entries += filter(None, [record.settled and record.closed])
        exact = record.joined(list(map(Piece, entries)), "series").filter("known").drop_nulls("value")
        is_own = bool(record.plan) and record.plan[0].version == self.id
        means = (
            record.rows("inputs").filter(is_own, origin="given").with_columns(period=pl.col("start") + MINUTE)
        )
        offsets = range(0, self.run.site.step_minutes, 15)
        frames = [means.with_columns(pl.col("start") + offset * MINUTE) for offset in offsets]
        return pl.concat(
            one[*_PLACE, "value", "period"] for one in (*frames, exact.with_columns(period="start"))
        )


def versions_of(run: Run) -> list[Version]:
    """In order. Together they cover the day."""
    record, today = run.record(), run.runs.site
    if run.key.current_site:
        return _cut(run, today, record.quarters, None)
    sites = {start: record.site_of(version, today) for start, version in record.versions}
    if any(PRODUCTS[order.product].pays_capacity for _, orders in record.orders for order in orders):
        # What was sold keeps its terms, though the file has since dropped them.
        terms = next(
            (one.reserve for one in (*sites.values(), record.site_as_planned(today)) if one.reserve), None
        )
        sites = {
            at: one if one.reserve else one.model_copy(update={"reserve": terms}) for at, one in sites.items()
        }
    first = next((one.currency for one in sites.values() if one.currency), None)
    if first and isinstance(first.per_eur, float):
        # One rate holds for the whole day, so an edit of it counts from the next.
        for at, one in sites.items():
            if one.currency and one.currency.code == first.code:
                sites[at] = one.model_copy(update={"currency": first})
    edges, ids = pairwise([*sites, record.quarters.end]), dict(record.versions)
    horizons = (replace(record.quarters, start=start, end=end) for start, end in edges)
    return [one for own in horizons for one in _cut(run, sites[own.start], own, ids[own.start])]


def _cut(run: Run, site: Site, horizon: Horizon, id: str | None) -> list[Version]:
    """Where the file's own dates change it."""
    return [
        Version(replace(horizon, start=start, end=end), run.under(during(site, start, end)), id)
        for start, end in stretches(site, horizon.start, horizon.end)
    ]


def run_at(versions: Sequence[Version], at: datetime) -> Run:
    return next(one.run for one in versions if at < one.horizon.end)
