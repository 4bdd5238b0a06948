"""Whether a site's files reach far enough to run on today. No web source is asked."""

from collections.abc import Iterator
from datetime import datetime

import polars as pl

from flexops.core.errors import InputError
from flexops.core.fields import Role
from flexops.core.text import listed
from flexops.core.time import DAY
from flexops.site.schema import Site
from flexops.site.series import recorded_series
from flexops.sources.file import FileSource
from flexops.sources.readings import names_in
from flexops.sources.services.web_source import WebSource


def stale_files(site: Site, now: datetime) -> Iterator[str]:
    """A sentence for each that is a series' freshest source and still too old, and one for absent series."""
    renewed = {one.series.series for one in recorded_series(site)}
    renewed.update(
        name for source in site.sources if isinstance(source, WebSource) for name in source.names()
    )
    needed, day = site.series().keys() - renewed, now.astimezone(site.zone).date() + DAY
    rates = {name for name, use in site.series().items() if use.role is Role.EXCHANGE_RATE}
    stale: list[tuple[FileSource, str, datetime]] = []
    # A forecast must cover the present, and tomorrow once that is to be planned.
    tomorrow, are_all_read = site.quarters(day), True
    forecast_due = tomorrow.end if now >= site.planning_time(day) else now
    for source in (source for source in site.sources if isinstance(source, FileSource)):
        # Measurements and exchange rates need only be recent enough to forecast from.
        recent = tomorrow.start - site.repair.max_age_days * DAY
        due = forecast_due if source.known == "ahead" else recent
        try:
            rows = source.read(site.folder, site.zone, (min(due, now) - DAY, max(due, now))).drop_nulls(
                "value"
            )
        except InputError as error:
            are_all_read = False
            yield str(error)
            continue
        ends = dict(rows.group_by("series", maintain_order=True).agg(pl.max("end")).rows())
        for heading, name in names_in(list(ends), list(needed)).items():
            if ends[heading] < (recent if name in rates else due):
                stale.append((source, name, ends[heading]))
            else:
                renewed.add(name)
    for source in dict.fromkeys(source for source, _, _ in stale):
        if own := {name: end for one, name, end in stale if one == source and name not in renewed}:
            end = f"{max(own.values()).astimezone(site.zone):%Y-%m-%d %H:%M}"
            yield f"{source.path} has no {listed(list(own))} after {end}, which is too old to run on."
    if are_all_read and (absent := sorted(needed - renewed - {name for _, name, _ in stale})):
        yield f"No source has values for {listed(absent)}. Check the files' headings."
