"""The JSON suites: running them in Great Expectations, and their limits on single values."""

import json
import logging
import math
import weakref
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import date
from functools import cache
from typing import Any

import numpy as np
import polars as pl

from flexops.core.bundle import bundled
from flexops.core.dated import EARLIEST
from flexops.core.errors import FlexopsError
from flexops.core.fields import LARGEST, Bands, Role, Series, SeriesSum
from flexops.core.garbage import without_garbage_collection
from flexops.quality.passed import Check, has_passed, note_passed, with_limits
from flexops.site.currency import IN_CURRENCY, IN_EUR
from flexops.site.members import Registers
from flexops.site.schema import Site, Use
from flexops.site.series import (
    ALWAYS,
    DayCheck,
    Metered,
    PriceField,
    SeriesTraits,
    first_guess,
    recorded_series,
)

SUITES = ("forecasts", "tariffs", "balancing_prices")
_SIZED = (Role.LOAD, Role.PV, Role.HEAT, Role.RATING)
_METERED = (*_SIZED, Role.PLUGGED, Role.DRIVING, Role.TEMPERATURE)
_BY_DAY = ("day_median", "share_of_day_peak", "night_share_of_day_peak")
_EPOCH = date(1970, 1, 1)
_by_site: dict[int, Mapping[str, SeriesTraits]] = {}


@dataclass(frozen=True)
class Verdict:
    """What one expectation made of the measures."""

    suite: str
    check: str
    stops: bool
    says: str
    """The cause and the mend, with fields of the failing row in braces."""
    failing: pl.DataFrame


def load_suite(name: str) -> dict[str, Any]:
    suite: dict[str, Any] = json.loads((bundled("expectations") / f"{name}.json").read_text("utf-8"))
    return suite


def run_suites(measures: pl.DataFrame) -> Iterator[Verdict]:
    """A verdict for each expectation that has rows to check, in the order of the files."""
    present = set(measures["role"].unique())
    for name in SUITES:
        suite = load_suite(name)
        roles = present & set(suite["meta"]["roles"])
        checks = [
            check for check in suite["expectations"] if roles & set(check["meta"].get("roles") or roles)
        ]
        if not checks:
            continue
        rows = measures.filter(pl.col("role").is_in(roles))
        # Each check has its own column, so that it sees only the roles that it names.
        columns = rows.select(map(_column, checks))
        new = [check for check in checks if not has_passed(check, columns[check["meta"]["name"]])]
        failing = _judged(name, new, columns) if new else {}
        for check in checks:
            meta, stops = check["meta"], check["severity"] == "critical"
            failed = failing.get(meta["name"])
            yield Verdict(name, meta["name"], stops, meta["says"], rows[failed] if failed else rows.clear())


def _judged(suite: str, checks: list[Check], columns: pl.DataFrame) -> dict[str, list[int]]:
    """The rows that fail each check."""
    asked = with_limits(checks, columns)
    failing, rows = dict(_failing_rows(suite, checks, asked)), np.arange(len(asked))
    names = (check["meta"]["name"] for check in checks)
    note_passed(
        [
            (check, asked[name].filter(~np.isin(rows, failing[name])))
            for check, name in zip(checks, names, strict=True)
        ]
    )
    return {name: [row for row in own if row < len(columns)] for name, own in failing.items()}


def _failing_rows(suite: str, checks: list[Check], columns: pl.DataFrame) -> Iterator[tuple[str, list[int]]]:
    # Importing Great Expectations takes seconds, and it logs each context that it makes.
    logging.getLogger("great_expectations").setLevel(logging.WARNING)
    with without_garbage_collection():
        import great_expectations as gx
        from great_expectations.data_context.types import base

    config = base.DataContextConfig(
        store_backend_defaults=base.InMemoryStoreBackendDefaults(init_temp_docs_sites=False),
        analytics_enabled=False,
        progress_bars=base.ProgressBarsConfig(globally=False),
    )
    context = gx.get_context(project_config=config, mode="ephemeral")
    asset = context.data_sources.add_pandas("inputs").add_dataframe_asset("measures")
    batch = asset.add_batch_definition_whole_dataframe("day").get_batch({"dataframe": columns.to_pandas()})
    own = [check | {"kwargs": check["kwargs"] | {"column": check["meta"]["name"]}} for check in checks]
    outcome = batch.validate(gx.ExpectationSuite(suite, expectations=own), result_format="COMPLETE")
    results = {result.expectation.configuration.kwargs["column"]: result for result in outcome.results}
    for name in (check["meta"]["name"] for check in checks):
        failing = results[name].result.get("unexpected_index_list") or []
        if not results[name].success and not failing:
            raise FlexopsError(f"expectations/{suite}.json: {name} could not run on each row.")
        yield name, failing


def _column(check: Check) -> pl.Expr:
    column, roles = pl.col(check["kwargs"]["column"]), check["meta"].get("roles")
    return (pl.when(pl.col("role").is_in(roles)).then(column) if roles else column).alias(
        check["meta"]["name"]
    )


def may_fail(measures: pl.DataFrame) -> bool:
    """Whether any row is beyond a limit that stops a day. It spares loading Great Expectations."""
    beyond = [
        (pl.col("role") == role) & ~pl.col(check.column).is_between(check.low, check.high)
        for role in measures["role"].unique()
        for check in _critical(Role(role))
    ]
    return bool(beyond) and not measures.filter(pl.any_horizontal(beyond)).is_empty()


def series_traits(site: Site) -> Mapping[str, SeriesTraits]:
    """Each series and meter, with the suites' limits for the history that no suite is run on.

    Its first field gives its role, and every field its limits.
    """
    # By identity, since hashing a site takes as long as going through its fields.
    if id(site) not in _by_site:
        _by_site[id(site)] = _traits(site)
        weakref.finalize(site, _by_site.pop, id(site), None)
    return _by_site[id(site)]


def accepted_on(site: Site, day: date) -> list[str]:
    traits = series_traits(site).items() if site.repair.accept else ()
    return [name for name, own in traits if any((day - _EPOCH).days in span for span in own.accepted)]


def _traits(site: Site) -> dict[str, SeriesTraits]:
    found: dict[str, SeriesTraits] = {}
    for use in site.uses_and_meters():
        if not isinstance(series := use.quantity, Series):
            continue
        limits = _limits(use.role)
        low, high = limits.get("value", (-LARGEST, LARGEST))
        ratings = {
            "times_contracted": use.member.contracted_kw if use.member else None,
            "times_peak": use.peak_kw,
        }
        for column, rating in ratings.items():
            if rating and column in limits:
                size = rating * limits[column][1]
                low, high = max(low, -size), min(high, size)
        currency = site.currency if use.role in IN_CURRENCY else None
        if site.currency and use.role is Role.EXCHANGE_RATE:
            low, high = site.currency.plausible
        add = series.add / currency.rough_rate if currency else series.add
        raw = sorted((edge - add) / series.scale for edge in (low, high)) if series.scale else None
        low, high = raw or (-math.inf, math.inf)
        first = found.get(series.series) or _first_traits(site, use, series)
        by_day = (check for check in _critical(use.role) if check.column in _BY_DAY)
        checks = dict.fromkeys(
            [
                *first.day_checks,
                *(c._replace(scale=series.scale, add=series.add, currency=currency) for c in by_day),
            ]
        )
        unpublished = first.zero_is_unpublished or "day_largest_raw" in limits
        metered = first.metered if use.role in _METERED else None
        low, high = max(low, first.low), min(high, first.high)
        found[series.series] = replace(
            first,
            low=low,
            high=high,
            zero_is_unpublished=unpublished,
            metered=metered,
            day_checks=tuple(checks),
            is_meter=first.is_meter or use.field == "meter",
            outages=() if series.series in found else first.outages,
        )
    for use in site.uses_and_meters():
        if isinstance(whole := use.quantity, SeriesSum):
            for name in whole.terms:
                found.setdefault(name, _of_part(found[whole.series], name, use))
    if site.currency:
        _note_price_fields(site, found)
    guesses = [(series, guess) for series, _, _, _, guess in recorded_series(site)]
    for name, uses in _dated_uses(site).items():
        starts, ends = zip(*(use.spell(site.zone) for use in uses), strict=True)
        is_new = min(starts) > EARLIEST and all(use.role in _METERED for use in uses)
        found[name] = replace(found[name], held=(min(starts), max(ends)), is_new=is_new)
        if is_new and isinstance(series := uses[0].quantity, Series) and series.scale:
            guesses.append((series, first_guess(uses[0])))
    for series, guess in guesses:
        if guess is not None:
            found[series.series] = replace(
                found[series.series], first_guess=(guess - series.add) / series.scale
            )
    return found


def _note_price_fields(site: Site, found: dict[str, SeriesTraits]) -> None:
    for use in site.uses():
        if not isinstance(series := use.quantity, Series):
            continue
        for name, factor in ({series.series: 1.0} | series.terms).items():
            own, field = found[name], PriceField(use.place, abs(factor * series.scale))
            if use.role in IN_CURRENCY:
                own = replace(own, currency=site.currency, in_currency=_larger(own.in_currency, field))
            elif use.role in IN_EUR:
                own = replace(own, in_eur=_larger(own.in_eur, field))
            found[name] = replace(own, currency=site.currency) if use.role is Role.EXCHANGE_RATE else own


def _larger(first: PriceField | None, second: PriceField) -> PriceField:
    return first if first and first.scale >= second.scale else second


def _dated_uses(site: Site) -> dict[str, list[Use]]:
    """For each series and part of a sum that no field needs at all times."""
    uses: dict[str, list[Use]] = defaultdict(list)
    for use in site.uses_and_meters():
        if isinstance(series := use.quantity, Series):
            for name in {series.series, *series.terms}:
                uses[name].append(use)
    return {name: own for name, own in uses.items() if all(use.is_dated for use in own)}


def _first_traits(site: Site, use: Use, series: Series) -> SeriesTraits:
    accepted = (one for one in site.repair.accept if one.series in (series.series, *series.terms))
    traits = SeriesTraits(
        use.role,
        sign=math.copysign(1, series.scale),
        metered=_metered(use, series),
        # A load that the site turns over is generation.
        draws_at_night=use.role is Role.LOAD and series.scale > 0,
        terms=tuple(series.terms.items()) if isinstance(series, SeriesSum) else (),
        signs=tuple(series.signs.items()) if isinstance(series, Registers) else (),
        accepted=tuple(
            range(n := (one.day - _EPOCH).days, n + one.days) if one.day else ALWAYS for one in accepted
        ),
    )
    if use.role is Role.PV and use.asset:
        return replace(traits, outages=tuple(outage.spell(site.zone) for outage in use.asset.outages))
    if use.role is not Role.LOAD or not (member := use.member):
        return traits
    if series.scale > 0 and (use.field == "meter" or not any(a.can_generate for a in member.assets)):
        traits = replace(traits, contracted=(member.contracted_kw - series.add) / series.scale)
    sun = [getattr(a, name) for a in member.assets for name, role in a.roles().items() if role is Role.PV]
    traits = replace(traits, has_sun=bool(sun))
    if use.field != "meter":
        return traits
    feeds = [a for a in member.assets if a.can_generate and Role.PV not in a.roles().values()]
    # A CHP unit may well run against the load all day.
    is_told = member.load_kw != 0 and all(asset.holds_electricity for asset in feeds)
    is_told &= not any(isinstance(one, Bands) for one in (member.load_kw, *sun))
    return replace(
        traits,
        draws_at_night=not feeds,
        storage_kwh=sum(asset.usable_kwh or math.inf for asset in feeds),
        expected=((member.load_kw, 1), *((kw, -1) for kw in sun)) if is_told else (),
        is_load_measured=is_told and isinstance(member.load_kw, Series),
    )


def _of_part(whole: SeriesTraits, name: str, use: Use) -> SeriesTraits:
    """The only register of a direction should be what the member's load and PV lead one to expect."""
    signs = dict(whole.signs)
    part = SeriesTraits(
        whole.role, is_meter=whole.is_meter, is_part=True, has_sun=whole.has_sun, accepted=whole.accepted
    )
    if name not in signs or not use.member:
        return replace(part, storage_kwh=whole.storage_kwh)
    # Any other asset may use up a surplus.
    must_export = use.member.most_export_kw and all(
        a.follows_meter or a.only_generates for a in use.member.assets
    )
    if (
        whole.is_load_measured
        and list(signs.values()).count(signs[name]) == 1
        and (signs[name] > 0 or must_export)
    ):
        expected = tuple((quantity, sign * int(signs[name])) for quantity, sign in whole.expected)
        return replace(part, storage_kwh=whole.storage_kwh, expected=expected, is_load_measured=True)
    return replace(part, storage_kwh=whole.storage_kwh if signs[name] > 0 else math.inf)


def _metered(use: Use, series: Series) -> Metered | None:
    if use.member is None or use.role not in _METERED or not series.scale:
        return None
    contracted = use.member.contracted_kw
    most = contracted if use.role in (Role.LOAD, Role.PV) else math.inf
    return Metered(
        f"{use.asset.type}.{use.field}" if use.asset else use.field,
        series.scale,
        series.add,
        size=contracted if use.role in _SIZED else 1,
        most=min(most, use.peak_kw or math.inf),
    )


@cache
def _critical(role: Role) -> list[DayCheck]:
    """The checks of a range that stop the day."""
    return [
        DayCheck(
            given["column"],
            given.get("min_value", -math.inf),
            given.get("max_value", math.inf),
            check["meta"]["says"],
        )
        for suite in map(load_suite, SUITES)
        for check in suite["expectations"]
        if check["severity"] == "critical" and role in check["meta"].get("roles", suite["meta"]["roles"])
        if (given := check["kwargs"])
    ]


@cache
def _limits(role: Role) -> dict[str, tuple[float, float]]:
    """For each column, the range that all of them allow."""
    limits: dict[str, tuple[float, float]] = {}
    for check in _critical(role):
        low, high = limits.get(check.column, (-LARGEST, LARGEST))
        limits[check.column] = max(low, check.low), min(high, check.high)
    return limits
