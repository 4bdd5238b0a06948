"""A schedule without a solver: given set-points, followed as far as the devices can."""

from collections.abc import Mapping
from math import isnan

import numpy as np

from flexops.assets.physics import Interval
from flexops.control.member import MemberPhysics, Motions
from flexops.core.time import Floats
from flexops.model.problem import Owner, Problem
from flexops.model.schedule import AssetSchedule, MeterSchedule, Schedule
from flexops.site.members import Member


def carried_on(problem: Problem, setpoints_kw: Mapping[Owner, Floats]) -> Schedule:
    """A schedule without a solver: given set-points, followed as far as the devices can.

    An asset without a set-point is left to itself. Its meters show no pool trades, and no costs.
    """
    assets: dict[Owner, AssetSchedule] = {}
    meters, nothing = {}, np.zeros(len(problem.horizon))
    for member in problem.members:
        own = _followed(problem, member, setpoints_kw)
        net_kw = sum((plan.power_kw for plan in own.values()), problem.inputs.load_kw(member))
        meters[member.id] = MeterSchedule(net_kw.clip(0), (-net_kw).clip(0), *[nothing] * 4)
        assets |= own
    return Schedule(sum((meter.net_kw for meter in meters.values()), nothing), meters, assets, [])


def _followed(
    problem: Problem, member: Member, asked_kw: Mapping[Owner, Floats]
) -> dict[Owner, AssetSchedule]:
    physics, hours = MemberPhysics(problem, member), problem.horizon.hours
    states = {owner: problem.start_of(owner, asset) for owner, asset in physics.assets.items()}
    by_period: list[Motions] = []
    for t in range(len(problem.horizon)):
        asked = {o: float(asked_kw[o][t]) for o in states if o in asked_kw and not isnan(asked_kw[o][t])}
        by_period.append(physics.advance(Interval(t, hours, hours), states, asked))
        states = {owner: motion.state for owner, motion in by_period[-1].items()}

    plans = {}
    for owner, asset in physics.assets.items():
        motions = [moved[owner] for moved in by_period]
        followed_kw = np.array([motion.controlled_kw for motion in motions])
        plans[owner] = AssetSchedule(
            asset.type,
            np.array([motion.power_kw for motion in motions]),
            # PV is left to the weather, unless it was capped.
            asked_kw.get(owner, followed_kw * np.nan) if asset.can_be_capped else followed_kw,
            {name: np.array([motion.state[name] for motion in motions]) for name in asset.start_state()},
            temperature_c=None,
        )
    return plans
