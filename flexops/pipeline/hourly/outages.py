"""The awards that an outage puts at risk, since the offers were made without it."""

from collections.abc import Iterator
from datetime import date

import numpy as np

from flexops.assets.asset import HeatRole
from flexops.core.flag import Flag
from flexops.core.signals import named
from flexops.core.time import DAY
from flexops.pipeline.run import Run
from flexops.products import PRODUCTS


def flag_awards_at_risk(run: Run) -> list[Flag]:
    """On the day of each award. Gives those that are news."""
    news: list[Flag] = []
    for day in filter(run.may_write, (run.day, run.day + DAY)):
        flags = list(_at_risk(run, day))
        if run.raise_flags("outage", flags, hourly=False, day=day):
            news += flags
    return news


def _at_risk(run: Run, day: date) -> Iterator[Flag]:
    site = run.runs.site
    if not (assets := {owner: asset for owner, asset in site.assets.items() if asset.is_ever_out}):
        return
    record, quarters = run.record(day), site.quarters(day)
    offered_on = record.site_as_planned(run.runs.site).assets if record.plan else {}
    # A boiler or a heat store matters where it makes way for a heat pump or a CHP unit.
    heating_by_wire = {whose for (whose, _), one in offered_on.items() if one.heat_role is HeatRole.ELECTRIC}
    lost = {
        owner: offered_on[owner].in_service(quarters.periods) & ~asset.in_service(quarters.periods)
        for owner, asset in sorted(assets.items())
        if owner in offered_on and (asset.power_at(1) or owner[0] in heating_by_wire)
    }
    scheduled = (order for order in record.orders.activations if PRODUCTS[order.product].is_scheduled)
    for order in dict.fromkeys((*record.orders.awards, *scheduled)):
        during = quarters.share(order.start, order.end) > 0
        if out := [owner for owner, when in lost.items() if np.any(when & during)]:
            start, end = (at.astimezone(site.zone) for at in (order.start, order.end))
            sold = f"{order.power_kw:,.1f} kW {order.direction} for {order.window or order.product}"
            fine = PRODUCTS[order.product].withheld_fine
            yield Flag(
                "award_at_risk",
                f"The award of {sold}, from {start:%Y-%m-%d %H:%M} to {end:%H:%M}, is at risk: it was "
                f"offered before it was known that {named(out)} would be out.",
                energy_kwh=order.energy_kwh,
                cost_eur=order.energy_kwh
                * max(order.price_eur_per_kwh, 0)
                * (1 + (fine(site) if fine else 0)),
                subject=f"{order.window or order.product} {order.direction}",
                start=order.start,
                until=order.end,
            )
