"""What only a series' history shows: a sensor that has stopped, or a running total taken for power."""

from collections.abc import Callable, Iterator, Mapping
from datetime import datetime

import numpy as np
import polars as pl

from flexops.core.fields import Role, Series
from flexops.core.time import Floats
from flexops.quality.findings import Finding
from flexops.site.schema import Site
from flexops.site.series import SeriesTraits

RUNNING_TOTAL = (
    "it only rises, or starts again from nothing, as a running total does; set counter: true on its source"
)
_COUNTED = (Role.LOAD, Role.PV, Role.HEAT, Role.DRIVING)
_LEAST_HOURS = 48
_RISES_A_DAY = 6


def running_totals(
    inputs: pl.DataFrame, traits: Mapping[str, SeriesTraits], hourly: Callable[[list[str]], Floats]
) -> list[str]:
    """The series that are counters. `hourly` gives hours by series as they were read, and is slow."""
    counted = [name for name, trait in traits.items() if trait.role in _COUNTED]
    rise = pl.col("value").diff()
    # A day that is given, and goes up and down as power does, settles it.
    days = inputs.group_by("series").agg(
        suspect=pl.col("value").has_nulls() | (((rise < 0).sum() <= 1) & ((rise > 0).sum() >= _RISES_A_DAY))
    )
    if not (names := sorted(set(days.filter("suspect")["series"]).intersection(counted))):
        return []
    columns = zip(names, hourly(names).T, strict=True)
    return [name for name, values in columns if _is_total(traits[name].sign * values[~np.isnan(values)])]


def _is_total(values: Floats) -> bool:
    if len(values) < _LEAST_HOURS:
        return False
    changes, days = np.diff(values), len(values) / 24
    falls = changes < 0
    if falls.sum() > days + 1 or (changes > 0).sum() < _RISES_A_DAY * days or values.min() < 0:
        return False
    return bool((values[1:][falls] <= values[:-1][falls] / 4).all())


def stuck_findings(site: Site, stuck: Mapping[str, tuple[datetime, float]]) -> Iterator[Finding]:
    """A warning for each field whose series has shown one value since some time."""
    for use in site.uses() if stuck else ():
        if isinstance(series := use.quantity, Series) and series.series in stuck:
            since, raw = stuck[series.series]
            value = series.scale * raw + series.add
            yield Finding(
                "repair",
                "stuck",
                "warning",
                member=use.member.id if use.member else None,
                asset=use.asset.id if use.asset else None,
                field=use.field,
                series=series.series,
                start=since,
                value=value,
                message=(
                    f"{use.place} (series {series.series}) has not moved from {value:g} since "
                    f"{since.astimezone(site.zone):%Y-%m-%d %H:%M}, so it is forecast from its sound days. "
                    "Check the sensor."
                ),
            )
