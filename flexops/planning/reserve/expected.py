"""`method: expected`: the reserve offer of Firoozi, Khajeh and Laaksonen (2020). Numbers are their equations.

up = mean over the scenarios of max(0, discharging - cars - net load - error)        (2), (10), (18)
down = charging + cars                                                               (4), (11), (19)
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime

import numpy as np

from flexops.assets.asset import Terms
from flexops.core.errors import FlexopsError
from flexops.core.fields import Role
from flexops.core.time import HOUR, Floats, Horizon
from flexops.model.block import Block, compiled, total
from flexops.model.problem import Problem
from flexops.model.program import Program
from flexops.planning.budget import Budget
from flexops.planning.concessions import with_concessions
from flexops.site.inputs import Inputs
from flexops.site.members import Member
from flexops.site.products import Expected
from flexops.site.schema import Site
from flexops.solver.backend import OutOfTimeError
from flexops.solver.optimiser import Optimiser

PV_ERROR_OF_FORECAST = 0.2
PV_ERROR_OF_PEAK = 0.02
RELATIVE_GAP = 0.005

_NO_LIMIT_KW = 1e6


def expected_offer(problem: Problem, budget: Budget) -> dict[datetime, tuple[float, float]]:
    """The unrounded (up_kw, down_kw) for each clock hour, by its start in UTC."""
    site = _without_estimated_assets(problem)
    hours = list(dict.fromkeys(problem.horizon.clock_hours))
    hourly = replace(problem, site=site, inputs=_hourly(problem.inputs), concessions={}, end_targets=False)
    cars_kw = _cars_kw(hourly)
    surplus_kw = -cars_kw - _net_load_scenarios(hourly)

    charge_kw = discharge_kw = np.zeros(len(hours))
    if members := _battery_owners(site):
        own_sun_kw = {member.id: _own_sun_kw(hourly, member) for member in site.members}
        batteries = replace(hourly, site=site.with_members(members))
        try:
            charge_kw, discharge_kw = with_concessions(
                lambda conceded: _schedule(conceded, surplus_kw, own_sun_kw, budget),
                batteries,
                budget,
                always=True,
            )
        except OutOfTimeError:
            cause = "time ran out before a reserve offer was found"
            raise FlexopsError(f"{site.name}: {cause}. Set schedule.plan_at earlier.") from None

    up_kw, down_kw = (surplus_kw + discharge_kw).clip(min=0).mean(axis=0), charge_kw + cars_kw
    return dict(zip(hours, zip(up_kw.tolist(), down_kw.tolist(), strict=True), strict=True))


def utilisation(site: Site) -> float | None:
    """The share of the batteries' usable energy that lies in the range; None if they have none."""
    usable = offered = 0.0
    settings = _settings(site)
    for asset in (asset for member in site.members for asset in member.assets):
        if narrowed := asset.within_soc_range(settings.soc_min, settings.soc_max):
            usable += asset.usable_kwh
            offered += narrowed.usable_kwh
    return offered / usable if usable else None


def _without_estimated_assets(problem: Problem) -> Site:
    """An estimated member offers nothing, but its load still takes from the others' surplus."""
    site = problem.site
    return site.with_members(m.with_assets(()) if m.id in problem.estimated else m for m in site.members)


def _settings(site: Site) -> Expected:
    return site.reserve.expected if site.reserve else Expected()


def _hourly(inputs: Inputs) -> Inputs:
    horizon = inputs.horizon
    first = horizon.clock_hours[0]
    _, hour = np.unique([start.timestamp() for start in horizon.clock_hours], return_inverse=True)
    periods = np.bincount(hour)
    means = {name: np.bincount(hour, values) / periods for name, values in inputs.series.items()}
    return Inputs(Horizon(first, first + len(periods) * HOUR, 60, horizon.zone), means)


def _cars_kw(problem: Problem) -> Floats:
    """(12): every car that is plugged in counts as charging at full power, however full it is."""
    m = Block(problem)
    chargers = (
        a.charger_kw(m) for one in problem.members for a in one.assets if not a.only_stores_own_generation
    )
    return np.zeros(len(m.horizon)) + sum(chargers)


def _net_load_scenarios(problem: Problem) -> Floats:
    """(3) and (7)-(9): a row for each scenario, with an independent normal error in each hour."""
    settings, values, hours = _settings(problem.site), problem.inputs.values, len(problem.horizon)
    arrays = [use for use in problem.site.uses() if use.role is Role.PV]
    arrays.sort(key=lambda array: array.member.id if array.member else "")
    outputs = [
        values(array.quantity).clip(min=0) * array.asset.in_service(problem.periods)
        for array in arrays
        if array.asset
    ]
    peak_kw = math.fsum(array.peak_kw or output.max() for array, output in zip(arrays, outputs, strict=True))
    pv_kw = sum(outputs, np.zeros(hours))
    load_kw = sum((problem.inputs.load_kw(member) for member in problem.members), np.zeros(hours))

    pv_deviation = PV_ERROR_OF_FORECAST * pv_kw + PV_ERROR_OF_PEAK * peak_kw
    deviation = np.hypot(pv_deviation, settings.load_error * load_kw)
    return np.random.default_rng(settings.seed).normal(
        load_kw - pv_kw, deviation, (settings.scenarios, hours)
    )


def _own_sun_kw(problem: Problem, member: Member) -> Floats:
    """What its load leaves of its PV."""
    uses = (use for use in problem.site.with_members([member]).uses() if use.role is Role.PV)
    sun = (
        problem.inputs.values(use.quantity) * use.asset.in_service(problem.periods)
        for use in uses
        if use.asset
    )
    return sum(sun, -problem.inputs.load_kw(member)).clip(min=0)


def _battery_owners(site: Site) -> tuple[Member, ...]:
    """(14)-(16): the members as the paper sees them: batteries within the range, behind no connection."""
    owners, settings = [], _settings(site)
    for member in site.members:
        narrowed = (asset.within_soc_range(settings.soc_min, settings.soc_max) for asset in member.assets)
        if assets := tuple(filter(None, narrowed)):
            owners.append(member.model_copy(update={"assets": assets, "contracted_kw": _NO_LIMIT_KW}))
    return tuple(owners)


def _schedule(
    problem: Problem, surplus_kw: Floats, own_sun_kw: Mapping[str, Floats], budget: Budget
) -> tuple[Floats, Floats]:
    """(1): the batteries' charging and discharging that make the day's offers largest."""
    m, program = Block(problem), Program()
    for member in problem.members:
        batteries = sorted(member.assets, key=lambda asset: asset.id)
        plans = [(battery, m.operate(member.id, battery)) for battery in batteries]
        if solar := [
            plan.power_kw - one.standby_intake_kw for one, plan in plans if one.only_stores_own_generation
        ]:
            m.at_most(f"own_sun_{member.id}", total(solar, len(m.horizon)) - own_sun_kw[member.id], 0)
    program.add(m)
    charge, discharge = (
        total((battery.declared[name] for battery in m.children), len(m.horizon))
        for name in ("charge_kw", "discharge_kw")
    )
    _, most_kw = compiled(discharge).range(program.matrices.lower, program.matrices.upper)

    offer = Block(problem)
    up = _mean_surplus(offer, surplus_kw, discharge, most_kw)
    program.add(offer)

    effort = budget.effort(problem.site, relative_gap=RELATIVE_GAP)
    x = Optimiser(program, problem.site.solver.name).minimise(compiled(up + charge).sum(-1), effort).x
    return compiled(charge)(x), compiled(discharge)(x)


def _mean_surplus(m: Block, surplus_kw: Floats, discharge: Terms, most_kw: Floats) -> Terms:
    """The mean positive part is convex in the discharge. This is the higher of its tangents at both ends."""
    idle, full = surplus_kw > 0, surplus_kw + most_kw > 0
    tangent = (surplus_kw * idle).mean(axis=0) + idle.mean(axis=0) * discharge

    # The scenarios that only discharging brings into surplus are treated as one, at their mean.
    turning = full & ~idle
    deficit_kw = -(surplus_kw * turning).sum(axis=0) / turning.sum(axis=0).clip(min=1)
    bends = turning.any(axis=0)
    beyond, _ = m.split(("beyond_kw", "short_kw"), np.where(bends, discharge - deficit_kw, 0.0), np.inf)
    return np.asarray(tangent + turning.mean(axis=0) * beyond)
