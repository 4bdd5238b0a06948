"""What no suite finds in a series: stand-ins, a stopped sensor, a running total, or a false direction."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from datetime import datetime
from typing import Any

import numpy as np
import polars as pl

from flexops.core.fields import Role, Series
from flexops.core.time import Floats, Horizon
from flexops.quality.findings import Finding, Locate, periods_named, place_named
from flexops.site.schema import Site, Use
from flexops.site.series import STAND_INS, SeriesTraits

SUITE = "repair"
_DONE = {
    "fallback": "this source stands in for those before it",
    "filled": "the gap is filled from the values on both sides",
    "substituted": "the forecast is used",
}

RUNNING_TOTAL = (
    "it only rises, or starts again from nothing, as a running total does; set counter: true on its source"
)
_COUNTED = (Role.LOAD, Role.PV, Role.HEAT, Role.DRIVING)
_LEAST_HOURS = 48
_RISES_A_DAY = 6

# A price may be exactly 1 now and then, and a mean of minutes is often a fraction.
_LEAST_WHOLE_SHARE = 0.1
_LEAST_VALUES = 8


def stand_ins(site: Site, horizon: Horizon, inputs: pl.DataFrame) -> Iterator[Finding]:
    """A warning for each field whose values are not simply what its first source gave.

    It is told from the `inputs` table alone, so that validating a day again says the same.
    """
    firsts = (
        inputs.filter(pl.col("origin").is_in(STAND_INS))
        .group_by("series", "origin", maintain_order=True)
        .agg(pl.all().first(), periods=pl.len())
    )
    by_series = defaultdict(list)
    for row in firsts.iter_rows(named=True):
        by_series[row["series"]].append(row)
    for use in site.uses():
        if isinstance(series := use.quantity, Series):
            for row in by_series[series.series]:
                found = {name: row[name] for name in ("series", "start", "periods", "file", "line")}
                value, message = series.scale * row["value"] + series.add, _message(use, row, horizon)
                yield Finding.about(
                    use, SUITE, row["origin"], "warning", **found, value=value, message=message
                )


def _message(use: Use, row: dict[str, Any], horizon: Horizon) -> str:
    if row["origin"] == "estimated" and use.member:
        return f"{row['note']} Meanwhile {use.member.id} is estimated, and offers nothing."
    where = place_named(row["file"], row["line"])
    when = periods_named(horizon, horizon.starts.index(row["start"]), row["periods"])
    cause = f", because {row['note']}" if row["note"] else ""
    return f"{where}{use.place} (series {row['series']}) {when}: {_DONE[row['origin']]}{cause}."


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
            message = (
                f"{use.place} (series {series.series}) has not moved from {value:g} since "
                f"{since.astimezone(site.zone):%Y-%m-%d %H:%M}, so it is forecast from its sound days. "
                "Check the sensor."
            )
            yield Finding.about(
                use,
                SUITE,
                "stuck",
                "warning",
                series=series.series,
                start=since,
                value=value,
                message=message,
            )


def direction_findings(site: Site, recent: Callable[[Series], Floats], locate: Locate) -> Iterator[Finding]:
    """A `reserve.direction` that holds something else, such as a price. No bid would ever be activated.

    `recent` gives the quarter-hours up to the day's end, since the day's own are not yet known.
    """
    for use in site.uses() if site.reserve else ():
        if use.role is not Role.DIRECTION or not isinstance(series := use.quantity, Series):
            continue
        sizes = np.abs(values := series.scale * recent(series) + series.add)
        given = sizes > 0
        if given.sum() >= _LEAST_VALUES and (sizes[given] == 1).mean() < _LEAST_WHOLE_SHARE:
            file, line = locate(use)
            shared, example = site.series()[series.series], float(values[given & (sizes != 1)][-1])
            also = "" if shared.role is Role.DIRECTION else f" It is also {shared.place}."
            message = (
                f"{place_named(file, line)}{use.place} names the series {series.series}, which holds "
                f"values such as {example:g}, so no bid would be activated.{also} Name a series "
                "that is 1 for up, -1 for down and 0 for none."
            )
            warning = Finding("balancing_prices", "direction_is_whole", "warning", field=use.field)
            yield replace(warning, series=series.series, value=example, file=file, line=line, message=message)
