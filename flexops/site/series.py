"""What a site's use of a series says about it. The checks and the forecast both go by this."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from flexops.core.fields import Role, Series
from flexops.core.time import Floats
from flexops.site.schema import Site
from flexops.sources.device_readings import RecordedSeries

STAND_INS = ("fallback", "filled", "substituted", "estimated")
"""The origins of a value that took the place of a late or broken one."""

_FIRST_LOAD_SHARE = 0.1
_ROLES = (Role.LOAD, Role.PV, Role.PLUGGED, Role.DRIVING)


@dataclass(frozen=True)
class Metered:
    """How a member's own series compares with the same field of other members."""

    field: str
    scale: float
    add: float
    size: float
    """What the field grows with; 1 if nothing."""
    most: float
    """The largest value that the member's connection carries with no asset's help."""

    def within_connection(self, raw: Floats) -> Floats:
        low, high = sorted((edge - self.add) / self.scale for edge in (-self.most, self.most))
        return raw.clip(low, high)


@dataclass(frozen=True)
class SeriesTraits:
    """What a series measures, and which of its raw values can be believed."""

    role: Role | None = None
    low: float = -np.inf
    high: float = np.inf
    sign: float = 1
    """-1 if the site turns the series over."""
    zero_is_unpublished: bool = False
    metered: Metered | None = None
    """Given if the series says something of members alone, and so can be estimated."""
    first_guess: float | None = None
    """Stands in while there is nothing to forecast from. Only what a controller records has one."""


def recorded_series(site: Site) -> Iterator[RecordedSeries]:
    """Those that a linked site's own readings give. One that several fields share is no one device's."""
    if not site.control.link:
        return
    uses = [(use, use.quantity) for use in site.uses() if isinstance(use.quantity, Series)]
    counts = Counter(series.series for _, series in uses)
    for use, series in uses:
        if use.member and use.role in _ROLES and series.scale and counts[series.series] == 1:
            # Until there is a reading: some load, no sun, and no car to count on.
            first = _FIRST_LOAD_SHARE * use.member.contracted_kw if use.role is Role.LOAD else 0.0
            yield RecordedSeries(series, use.role, use.member.id, use.asset.id if use.asset else None, first)
    for member in site.members:
        if member.meter:
            yield RecordedSeries(Series(series=member.meter), None, member.id, None)


def with_recorded_meters(site: Site) -> Site:
    """For a live run, in which a linked meter's readings are what is billed."""
    if not site.control.link:
        return site
    return site.with_members(m.model_copy(update={"meter": m.meter or f"{m.id}/meter"}) for m in site.members)
