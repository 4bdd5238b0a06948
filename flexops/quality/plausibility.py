"""The suites' limits on single values, for history and live readings that no suite is run on."""

import math
import weakref
from collections.abc import Mapping
from dataclasses import replace
from functools import cache

from flexops.core.fields import Role, Series
from flexops.quality.suites import SUITES, load_suite
from flexops.site.schema import Site, Use
from flexops.site.series import Metered, SeriesTraits, recorded_series

_SIZED = (Role.LOAD, Role.PV, Role.HEAT, Role.RATING)
_METERED = (*_SIZED, Role.PLUGGED, Role.DRIVING, Role.TEMPERATURE)
_by_site: dict[int, Mapping[str, SeriesTraits]] = {}


def series_traits(site: Site) -> Mapping[str, SeriesTraits]:
    """Each series that the site plans with. Its first field gives its role, and every field its limits."""
    # By identity, since hashing a site takes as long as going through its fields.
    if id(site) not in _by_site:
        _by_site[id(site)] = _traits(site)
        weakref.finalize(site, _by_site.pop, id(site), None)
    return _by_site[id(site)]


def _traits(site: Site) -> dict[str, SeriesTraits]:
    found: dict[str, SeriesTraits] = {}
    for use in site.uses():
        if not isinstance(series := use.quantity, Series):
            continue
        limits = _limits(use.role)
        low, high = limits.get("value", (-math.inf, math.inf))
        ratings = {
            "times_contracted": use.member.contracted_kw if use.member else None,
            "times_peak": use.peak_kw,
        }
        for column, rating in ratings.items():
            if rating and column in limits:
                size = rating * limits[column][1]
                low, high = max(low, -size), min(high, size)
        raw = sorted((edge - series.add) / series.scale for edge in (low, high)) if series.scale else None
        low, high = raw or (-math.inf, math.inf)
        first = found.get(series.series) or SeriesTraits(
            use.role, sign=math.copysign(1, series.scale), metered=_metered(use, series)
        )
        unpublished = first.zero_is_unpublished or "day_largest_raw" in limits
        found[series.series] = SeriesTraits(
            first.role,
            max(low, first.low),
            min(high, first.high),
            first.sign,
            unpublished,
            first.metered if use.role in _METERED else None,
        )
    for series, _, _, _, guess in recorded_series(site):
        if guess is not None:
            found[series.series] = replace(
                found[series.series], first_guess=(guess - series.add) / series.scale
            )
    return found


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
def _limits(role: Role) -> dict[str, tuple[float, float]]:
    """For each column, the range outside which a check stops the day."""
    limits: dict[str, tuple[float, float]] = {}
    for suite in map(load_suite, SUITES):
        for check in suite["expectations"]:
            if check["severity"] == "critical" and role in check["meta"].get("roles", suite["meta"]["roles"]):
                given = check["kwargs"]
                low, high = limits.get(given["column"], (-math.inf, math.inf))
                limits[given["column"]] = (
                    max(low, given.get("min_value", low)),
                    min(high, given.get("max_value", high)),
                )
    return limits
