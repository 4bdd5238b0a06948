"""Plans made by hand, and a simulated plant to run them on."""

from dataclasses import replace

import numpy as np

from flexops.control.pricing import price_headroom
from flexops.control.simulator import NO_ERRORS, follow, simulate
from flexops.model.headroom import Headroom, Targets
from flexops.model.schedule import AssetSchedule, MeterSchedule, Schedule
from flexops.site.control import SimulatorErrors
from tests.sites import at, fields, problem


def hour(*members, quarters=4, series=None, **top):
    """The first quarter-hours of a day. A series has a value for each, or one for all."""
    whole = {name: np.resize(np.asarray(values, float), 96) for name, values in (series or {}).items()}
    day = problem(fields(*members, step_minutes=15, **top), **whole)
    return replace(day, inputs=day.inputs.between(at(0), at(quarters / 4)))


def planned(made, *given, **more):
    return price_headroom(made, *by_hand(made, *given, **more))


def by_hand(made, setpoints=None, up=None, down=None, marginal_value=None, **targets):
    """Set-points, firm edges and a kWh's marginal value go by `member/asset`, or by the home's asset."""
    quarters = len(made.horizon)

    def each(values):
        return np.resize(np.asarray(values, float), quarters)

    def by_owner(given):
        return {tuple(["home", *name.split("/")][-2:]): each(kw) for name, kw in (given or {}).items()}

    assets = {(member.id, asset.id): asset for member in made.members for asset in member.assets}
    told = {owner: each(np.nan if asset.type == "pv" else 0) for owner, asset in assets.items()} | by_owner(
        setpoints
    )
    trace = follow(made, told)
    schedule = Schedule(
        trace.net_kw,
        {name: MeterSchedule(meter.net_kw, *np.zeros((5, quarters))) for name, meter in trace.meters.items()},
        {
            o: AssetSchedule(assets[o].type, a.power_kw, told[o], a.state, None)
            for o, a in trace.assets.items()
        },
        [],
    )
    if "hold_kw" in targets:
        targets |= dict.fromkeys(("floor_kw", "ceiling_kw", "activation_base_kw"), targets.pop("hold_kw"))
    marginal_values = {owner: {"stored_kwh": eur} for owner, eur in by_owner(marginal_value).items()}
    headroom = Headroom(
        {"up": by_owner(up), "down": by_owner(down)},
        {"up": marginal_values, "down": marginal_values},
        quarters,
    )
    held = replace(Targets.free(quarters), **{name: each(kw) for name, kw in targets.items()})
    return schedule, held, headroom


def tracked(made, plans, orders_kw=0, **errors):
    orders = np.resize(np.asarray(orders_kw, float), len(plans)).tolist()
    return simulate(made, plans, orders, SimulatorErrors(**errors) if errors else NO_ERRORS)


def commands(trace, asset, member="home"):
    return [sent.setpoints_kw[member, asset] for sent in trace.sent]


def cost_of(made, trace):
    """Of a site without a pool."""
    total = 0
    for member in made.members:
        meter, tariff = trace.meters[member.id], made.site.tariff_of(member)
        price = np.where(
            meter.net_kw > 0, made.inputs.values(tariff.buy), made.inputs.values(tariff.sell or 0)
        )
        total += made.horizon.hours * price @ meter.net_kw + meter.own_cost_eur.sum()
    return total
