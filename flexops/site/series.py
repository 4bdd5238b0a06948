"""What a site's use of a series says about it. The checks and the forecast both go by this."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from flexops.core.dated import EARLIEST, LATEST
from flexops.core.fields import Quantity, Role, Series
from flexops.core.time import Floats, Spell
from flexops.site.currency import Currency
from flexops.site.schema import Site, Use
from flexops.sources.device_readings import RecordedSeries

STAND_INS = ("fallback", "filled", "substituted", "estimated")
"""The origins of a value that took the place of a late or broken one."""

SMALLEST_PV_KW = 1
"""A floor under a day's peak, which keeps an inverter's few watts of offset small on a day without sun."""
ALWAYS = range(10**6)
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


class DayCheck(NamedTuple):
    """An expectation that judges a field's values by the rest of their day."""

    column: str
    low: float
    high: float
    says: str
    scale: float = 1
    add: float = 0
    currency: Currency | None = None
    """If `add` and the message are in it. The limits are in EUR."""


class PriceField(NamedTuple):
    place: str
    scale: float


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
    """Stands in while there is nothing to forecast from: for what a controller records, and a newcomer."""
    held: Spell = (EARLIEST, LATEST)
    """Outside this time nothing reads it, so no value is missed."""
    outages: tuple[Spell, ...] = ()
    """Those of the one roof that names it. Its zeros then are no fault, and no history either."""
    is_new: bool = False
    """Whether only members and assets with a `from` name it, so that no source need have it yet."""
    day_checks: tuple[DayCheck, ...] = ()
    draws_at_night: bool = False
    contracted: float = np.inf
    """In its own unit, where nothing behind the meter can cover a load beyond that."""
    is_meter: bool = False
    is_part: bool = False
    """Of a sum, and named by no field of its own. It is only watched for standing still."""
    has_sun: bool = False
    storage_kwh: float = 0
    """For so much, a meter may truly stay at zero."""
    expected: tuple[tuple[Quantity, int], ...] = ()
    """For a meter: its member's load and PV, each with its sign."""
    is_load_measured: bool = False
    """Whether that load is a series of its own, so that it shows when the meter cannot be zero."""
    terms: tuple[tuple[str, float], ...] = ()
    """If it is a sum: the series in it, each with its factor."""
    signs: tuple[tuple[str, float], ...] = ()
    """If those are a meter's registers: the sign that each has in the sum."""
    accepted: tuple[range, ...] = ()
    """The local days, counted from 1970, on which no check applies."""
    currency: Currency | None = None
    """The site's, if this is its rate, or a price in a field that is written in it."""
    in_currency: PriceField | None = None
    in_eur: PriceField | None = None
    """On a site with a currency: of the fields in each that name it, the one with the largest scale."""


def first_use(site: Site, name: str) -> Use:
    """The first field that names a series, if only as a part of a sum."""
    uses = ((use, use.quantity) for use in site.uses_and_meters() if isinstance(use.quantity, Series))
    return next(use for use, series in uses if name == series.series or name in series.terms)


def first_guess(use: Use) -> float | None:
    """Until there is a reading: some load, no sun or heat, and no car to count on."""
    if use.member is None or use.role not in (*_ROLES, Role.HEAT) or use.field == "meter":
        return None
    return _FIRST_LOAD_SHARE * use.member.contracted_kw if use.role is Role.LOAD else 0.0


def recorded_series(site: Site) -> Iterator[RecordedSeries]:
    """Those that a linked site's own readings give. One that several fields share is no one device's."""
    if not site.control.link:
        return
    uses = [(use, use.quantity) for use in site.uses() if isinstance(use.quantity, Series)]
    counts = Counter(series.series for _, series in uses)
    for use, series in uses:
        if use.member and use.role in _ROLES and series.scale and counts[series.series] == 1:
            asset = use.asset.id if use.asset else None
            yield RecordedSeries(series, use.role, use.member.id, asset, first_guess(use))
    for member, series in site.meters().items():
        yield RecordedSeries(series, None, member, None)


def with_recorded_meters(site: Site) -> Site:
    """For a live run, in which a linked meter's readings are what is billed."""
    if not site.control.link:
        return site
    return site.with_members(m.model_copy(update={"meter": m.meter or f"{m.id}/meter"}) for m in site.members)
