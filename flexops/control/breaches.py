"""Where the meters passed a connection's limit or a grid service's, and where a member went without."""

from collections.abc import Iterator, Mapping

import numpy as np

from flexops.control.simulator import Trace
from flexops.core.flag import Flag
from flexops.core.time import Floats, Horizon
from flexops.model.problem import Owner, Problem
from flexops.site.misses import weighed
from flexops.site.schema import Site

_NOTICEABLE_KW = 0.01
_NOTICEABLE = 0.05
"""In kWh, K or kW. The minute-by-minute physics differs from a plan by less."""
_ENOUGH_HEAT_SHARE = 0.99


def breaches(site: Site, horizon: Horizon, net_kw: Mapping[str, Floats]) -> Iterator[Flag]:
    """By each member's mean power in each period."""

    def flag(whose: str, field: str, excess_kw: Floats) -> Iterator[Flag]:
        if (over := excess_kw > _NOTICEABLE_KW).any():
            yield Flag(
                "breach",
                f"{whose}: {field} was missed at the meter for {over.sum() * horizon.step_minutes} minutes, "
                f"by up to {excess_kw.max():.2f} kW at {horizon.label(int(excess_kw.argmax()))}.",
                energy_kwh=float(excess_kw[over].sum() * horizon.hours),
                subject=f"{whose}: {field}",
                start=horizon.start,
                until=horizon.end,
            )

    for member in site.members:
        if member.id in net_kw:
            yield from flag(member.id, "contracted_kw", np.abs(net_kw[member.id]) - member.contracted_kw)
            if member.export_kw is not None:
                yield from flag(member.id, "export_kw", -net_kw[member.id] - member.export_kw)
    total_kw = np.sum(list(net_kw.values()), axis=0)
    if connection := site.connection:
        yield from flag("connection", "import_kw", total_kw - connection.most_import_kw)
        yield from flag("connection", "export_kw", -total_kw - connection.most_export_kw)
    for service in site.services:
        excess_kw = np.where(service.periods(horizon.periods), total_kw - service.ceiling_kw, 0)
        yield from flag(service.id, service.field, excess_kw)


def unmet_needs(problem: Problem, trace: Trace) -> Iterator[Flag]:
    """A departure's charge, comfort or heat. Driving that was not covered is in the readings."""
    site, horizon = problem.site, problem.horizon
    missed: list[tuple[Owner, str, str, Floats]] = [
        (owner, field, unit, amounts * asset.is_there(problem.periods))
        for owner, asset in site.assets.items()
        for field, unit, amounts in asset.needs_missed(
            problem.world_of(owner, asset), trace.assets[owner].state
        )
    ]
    for member in site.members:
        heat_kw = sum(trace.assets[member.id, asset.id].heat_kw for asset in member.assets)
        demand_kw = problem.inputs.heat_demand_kw(member)
        lacking_kw = (demand_kw - heat_kw) * (heat_kw < _ENOUGH_HEAT_SHARE * demand_kw)
        missed.append(((member.id, None), "heat_demand_kw", "kW", lacking_kw))
    for owner, field, unit, amounts in missed:
        if (worst := (amounts := np.fmax(amounts, 0)).max()) > _NOTICEABLE:
            subject = f"{'/'.join(filter(None, owner))}: {field}"
            miss = weighed(site, owner, unit, amounts.tolist(), horizon.hours)
            yield Flag(
                "unmet_need",
                f"{subject} was missed by {worst:.3g} {unit} at {horizon.label(int(amounts.argmax()))}.",
                energy_kwh=miss.energy_kwh,
                minor=miss.is_minor,
                subject=subject,
                # A level that stays low for hours is one trouble, and heat that is lacking adds up.
                start=horizon.start if unit == "kW" else None,
                until=horizon.end if unit == "kW" else None,
            )
