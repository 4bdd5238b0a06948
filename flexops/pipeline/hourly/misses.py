"""Flags for what an hourly plan will miss: activated energy, and the site's own limits."""

from collections.abc import Iterator, Sequence

import numpy as np

from flexops.core.flag import MINOR_SHORTFALL_SHARE, Flag
from flexops.core.time import HOUR, Floats, Horizon
from flexops.model.block import LATER_NEEDS
from flexops.model.schedule import Shortfall
from flexops.planning.commitments import Commitments
from flexops.site.misses import weighed
from flexops.site.schema import Site

_NOTICEABLE_KWH, _NOTICEABLE_SHARE = 0.001, 0.001


def shortfall_flags(commitments: Commitments, shortfall_kw: Floats) -> Iterator[Flag]:
    """One for each unbroken run of activations, so that later plans can be seen to tell of the same."""
    horizon, is_short = commitments.horizon, shortfall_kw > 1e-6
    is_due = is_short | commitments.in_window | (commitments.activated_kw != 0)
    edges = np.flatnonzero(np.diff(is_due, prepend=False, append=False))
    for first, stop in edges.reshape(-1, 2).tolist():
        kwh = float(shortfall_kw[first:stop].sum()) * horizon.hours
        activated_kwh = float(np.abs(commitments.activated_kw[first:stop]).sum()) * horizon.hours
        # Subproblems stop a hair short, which the tracker makes up.
        if kwh > max(_NOTICEABLE_KWH, _NOTICEABLE_SHARE * activated_kwh):
            when = horizon.label(first + int(is_short[first:stop].argmax()))
            yield Flag(
                "shortfall",
                f"{kwh:.3f} kWh of what was activated cannot be delivered, from {when}.",
                energy_kwh=kwh,
                minor=kwh <= MINOR_SHORTFALL_SHARE * activated_kwh,
                start=horizon.starts[first],
                until=horizon.starts[stop - 1] + horizon.resolution,
            )


def limit_flags(site: Site, horizon: Horizon, shortfalls: Sequence[Shortfall]) -> Iterator[Flag]:
    """They name no time, since a target at the plan's end moves on with each run and is still the same."""
    # What the site file leaves out, such as a car's spare_kwh, is the plan's own aim and nobody's limit.
    unstated = {
        ((member.id, asset.id), name)
        for member in site.members
        for asset in member.assets
        for name, value in asset
        if value is None
    }
    # After the next hour periods are long, and a level that is due within one is asked for by its start.
    is_exact = horizon.share(horizon.start, horizon.clock_hours[0] + 2 * HOUR - horizon.resolution) > 0
    is_exact[-1] = True
    for short in (short for short in shortfalls if short.field != LATER_NEEDS.field):
        amount = short.amount if short.unit == "kW" else short.amount * is_exact
        if (worst := amount.max()) > 1e-4 and (short.owner, short.field) not in unstated:
            subject = f"{'/'.join(filter(None, short.owner))}: {short.field}"
            when = horizon.label(int(amount.argmax()))
            miss = weighed(site, short.owner, short.unit, amount.tolist(), horizon.hours)
            yield Flag(
                "limit",
                f"{subject} is missed by {worst:.3g} {short.unit} at {when}.",
                energy_kwh=miss.energy_kwh,
                minor=miss.is_minor or not short.forced,
                subject=subject,
            )
