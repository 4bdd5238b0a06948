"""Which of a linked site's series its own readings give."""

from collections import Counter
from collections.abc import Iterator

from flexops.core.fields import Role, Series
from flexops.site.schema import Site
from flexops.sources.device_readings import RecordedSeries

_FIRST_LOAD_SHARE = 0.1
_ROLES = (Role.LOAD, Role.PV, Role.PLUGGED, Role.DRIVING)


def recorded_series(site: Site) -> Iterator[RecordedSeries]:
    """A series that several fields share is no one device's, and must come from a source."""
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
    members = (m.model_copy(update={"meter": m.meter or f"{m.id}/meter"}) for m in site.members)
    return site.model_copy(update={"members": tuple(members)})
