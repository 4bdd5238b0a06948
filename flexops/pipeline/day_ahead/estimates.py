"""A member whose meter fails the checks is estimated, so that the others can still be planned."""

from collections.abc import Callable, Collection, Mapping
from datetime import datetime

import numpy as np
import polars as pl

from flexops.core.fields import Series
from flexops.core.time import Horizon
from flexops.forecast.history import History
from flexops.forecast.repair import by_row
from flexops.forecast.seasonal import forecast, known_values, rows_of
from flexops.quality.findings import Finding
from flexops.quality.suites import series_traits
from flexops.site.schema import Site

Check = Callable[[pl.DataFrame], list[Finding]]


def estimated_members(site: Site, inputs: pl.DataFrame) -> frozenset[str]:
    return _users(site, set(inputs.filter(origin="estimated")["series"]))


def may_estimate(site: Site, inputs: pl.DataFrame, findings: list[Finding]) -> bool:
    """Only a few members' own series may be at fault, on a day that the sources cover at all."""
    faulty = _faults(findings)
    metered = {name for name, trait in series_traits(site).items() if trait.metered}
    members = _users(site, faulty) | estimated_members(site, inputs)
    return (
        bool(faulty)
        and set(faulty) <= metered
        and len(members) <= site.repair.estimated_share * len(site.members) + 1e-9
        and inputs["value"].is_not_null().any()
    )


def estimate(
    inputs: pl.DataFrame,
    findings: list[Finding],
    history: History,
    horizon: Horizon,
    as_of: datetime | None,
    check: Check,
) -> tuple[pl.DataFrame, list[Finding]] | None:
    """The table with estimates, and its findings, if it then passes. `history` has its series in order."""
    faults, rows = _faults(findings), rows_of(history, horizon)
    sound = ~np.isnan(known_values(history, horizon, as_of))
    # Where the fault is in no single value, as with a wrong sign, no period of the day can be trusted.
    shapeless = [
        name
        for column, name in enumerate(history.traits)
        if name in faults and sound[horizon.starts.index(faults[name].start or horizon.start), column]
    ]
    history = history.without(shapeless, rows)
    for _ in ("from its own values", "from its peers"):
        estimated = _replaced(inputs, faults, history, horizon, as_of)
        findings = check(estimated)
        if not (failing := _faults(findings)):
            return estimated, findings
        history = history.without([name for name in failing if name in faults], slice(None))
    return None


def _replaced(
    inputs: pl.DataFrame,
    faults: Mapping[str, Finding],
    history: History,
    horizon: Horizon,
    as_of: datetime | None,
) -> pl.DataFrame:
    values, unknown = forecast(history, horizon, as_of)
    for column, trait in enumerate(history.traits.values()):
        if trait.metered:
            values[:, column] = trait.metered.within_connection(values[:, column])
    series = pl.col("series")
    replaced = series.is_in(list(faults)) & pl.lit(pl.Series(unknown.T.ravel()))
    why = series.replace({name: finding.message for name, finding in faults.items()})
    new = {"value": pl.lit(by_row(values)), "origin": pl.lit("estimated"), "note": why}
    new |= {"repeats": pl.lit(0), "spread": pl.lit(0.0)}
    return inputs.with_columns(
        pl.when(replaced).then(to).otherwise(column).alias(column) for column, to in new.items()
    )


def _faults(findings: list[Finding]) -> dict[str, Finding]:
    """The first error of each series. Those of the site file itself are under the empty name."""
    return {found.series or "": found for found in reversed(findings) if found.outcome == "error"}


def _users(site: Site, names: Collection[str]) -> frozenset[str]:
    return frozenset(
        use.member.id
        for use in site.uses()
        if use.member and isinstance(use.quantity, Series) and use.quantity.series in names
    )
