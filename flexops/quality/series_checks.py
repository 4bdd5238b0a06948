"""Findings that no suite gives: stand-ins, refused values, a lone import register, a false direction."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from datetime import datetime
from typing import Any

import numpy as np
import polars as pl

from flexops.core.fields import Role, Series, SeriesSum
from flexops.core.time import Floats, Horizon
from flexops.quality.findings import Finding, Locate, as_inputs, periods_named, place_named
from flexops.site.currency import IN_CURRENCY
from flexops.site.schema import Site, Use
from flexops.site.series import STAND_INS, first_use

SUITE = "repair"
_DONE = {
    "fallback": "this source stands in for those before it",
    "filled": "the gap is filled from the values on both sides",
    "substituted": "the forecast is used",
}

_NEARLY_NOTHING_KW = 0.02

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
                rate = (
                    as_inputs(inputs, horizon).per_eur(site.currency)
                    if site.currency and use.role in IN_CURRENCY
                    else 1
                )
                value, message = series.scale * row["value"] * rate + series.add, _message(use, row, horizon)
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


def newcomers(site: Site, unheard_of: Iterable[str]) -> Iterator[Finding]:
    for name in unheard_of:
        use = first_use(site, name)
        message = (
            f"{use.place} (series {name}) is new and has no history yet. It is forecast from the other "
            "members, by the size of their connections, until it has some."
        )
        yield Finding.about(use, SUITE, "new_member", "warning", series=name, message=message)


def refused_findings(site: Site, refused: Mapping[str, tuple[datetime, str]]) -> Iterator[Finding]:
    """A warning for each series whose latest values fail a check."""
    for name, (since, cause) in refused.items():
        use = first_use(site, name)
        local = since.astimezone(site.zone)
        message = f"{use.place} (series {name}) is not believed from {local:%Y-%m-%d %H:%M}: {cause}."
        yield Finding.about(use, SUITE, "refused", "warning", series=name, start=since, message=message)


def never_exporting(site: Site, recent: Callable[[Series], Floats]) -> Iterator[Finding]:
    """A meter that falls to zero and never below, though its member has PV, is likely the import alone."""
    for member in site.members:
        has_sun = any(Role.PV in asset.roles().values() for asset in member.assets)
        if has_sun and member.most_export_kw and (series := member.meter_series):
            kw = series.scale * recent(series) + series.add
            if not (kw < 0).any() and (kw < _NEARLY_NOTHING_KW).any():
                message = (
                    f"{member.id}/meter (series {series.series}) never exports, though {member.id} has PV. "
                    "If it is only the import, no feed-in is credited: write meter: {import: …, export: …}."
                )
                yield Finding(
                    SUITE,
                    "never_exports",
                    "warning",
                    member=member.id,
                    field="meter",
                    series=series.series,
                    message=message,
                )


def stuck_findings(site: Site, stuck: Mapping[str, tuple[datetime, float]]) -> Iterator[Finding]:
    """A warning for each field whose series has shown one value since some time."""
    for use in site.uses_and_meters() if stuck else ():
        if isinstance(series := use.quantity, Series) and series.series in stuck:
            since, raw = stuck[series.series]
            value = series.scale * raw + series.add
            moved = (
                "a part that has not moved" if isinstance(series, SeriesSum) else f"not moved from {value:g}"
            )
            message = (
                f"{use.place} (series {series.series}) has {moved} since "
                f"{since.astimezone(site.zone):%Y-%m-%d %H:%M}, so it is estimated. "
                "Check the sensor or, if that is true, name its days under repair.accept."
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
