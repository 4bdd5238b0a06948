"""A model of linked hardware, held to what its assets were measured to do."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from flexops.control.simulator import Trace
from flexops.core.fields import Series
from flexops.core.time import Floats
from flexops.model.problem import Owner, Problem

Powers = Mapping[Owner, Floats]
"""In each period; NaN where none was measured."""


def under_measured_sun(problem: Problem, available_kw: Powers) -> Problem:
    """Each roof gets a series of its own, since several may share a forecast."""
    series, members = dict(problem.inputs.series), []
    for member in problem.site.members:
        assets = list(member.assets)
        for i, asset in enumerate(assets):
            if asset.can_be_capped and (kw := available_kw.get((member.id, asset.id))) is not None:
                name = f"\0{len(series)}"
                series[name] = np.where(np.isnan(kw), problem.inputs.values(vars(asset)["power_kw"]), kw)
                assets[i] = asset.model_copy(update={"power_kw": Series(series=name)})
        members.append(member.with_assets(assets))
    return replace(
        problem, site=problem.site.with_members(members), inputs=replace(problem.inputs, series=series)
    )


def as_setpoints(problem: Problem, power_kw: Powers, planned_kw: Powers) -> dict[Owner, Floats]:
    """Heating and cooling both read as consumption, so the plan says which it was."""
    assets, setpoints = problem.site.assets, dict(power_kw)
    for owner, kw in power_kw.items():
        if assets[owner].power_at(-1) > 0 and owner in planned_kw:
            setpoints[owner] = np.where(planned_kw[owner] < 0, -kw, kw)
    return setpoints


def at_measured_power(trace: Trace, power_kw: Powers) -> Trace:
    """A real device may go where its model would not, as past `soc_min` under its own control."""
    meters, assets = dict(trace.meters), dict(trace.assets)
    for owner, kw in power_kw.items():
        modelled, meter = assets[owner], meters[owner[0]]
        true_kw = np.where(np.isnan(kw), modelled.power_kw, kw)
        meters[owner[0]] = replace(meter, net_kw=meter.net_kw + true_kw - modelled.power_kw)
        assets[owner] = replace(modelled, power_kw=true_kw, refused_kwh=0.0)
    return replace(trace, meters=meters, assets=assets)
