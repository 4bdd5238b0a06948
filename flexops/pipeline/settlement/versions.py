"""The site files that a day is settled on: each for the time in which it counted."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from itertools import pairwise
from typing import NamedTuple

from flexops.core.time import Horizon
from flexops.pipeline.run import Run
from flexops.products import PRODUCTS


class Version(NamedTuple):
    horizon: Horizon
    run: Run
    """The settlement, on that file."""


def versions_of(run: Run) -> list[Version]:
    """In order. Together they cover the day."""
    record, today = run.record(), run.runs.site
    if run.key.current_site:
        return [Version(record.quarters, run)]
    sites = {start: record.site_of(version, today) for start, version in record.versions}
    if any(PRODUCTS[order.product].pays_capacity for _, orders in record.orders for order in orders):
        # What was sold keeps its terms, though the file has since dropped them.
        terms = next(
            (one.reserve for one in (*sites.values(), record.site_as_planned(today)) if one.reserve), None
        )
        sites = {
            at: one if one.reserve else one.model_copy(update={"reserve": terms}) for at, one in sites.items()
        }
    edges = pairwise([*sites, record.quarters.end])
    return [
        Version(replace(record.quarters, start=start, end=end), run.under(sites[start]))
        for start, end in edges
    ]


def run_at(versions: Sequence[Version], at: datetime) -> Run:
    return next(one.run for one in versions if at < one.horizon.end)
