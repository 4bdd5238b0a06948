"""Each asset's headroom as priced steps, found by trying set-points on its nominal physics."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, partial
from math import inf, isnan
from statistics import fmean
from typing import NamedTuple

from flexops.assets.asset import RUNNING, STORED
from flexops.assets.physics import Interval
from flexops.control.member import MemberPhysics, Setpoints
from flexops.control.merit_order import FOR_NEED_EUR_PER_KWH, FOR_TARGET_EUR_PER_KWH
from flexops.control.plan import QUARTER_MINUTES, AssetPlan, HeadroomStep, MeterLimits, MeterPlan, QuarterPlan
from flexops.core.direction import DIRECTIONS, Direction
from flexops.core.time import HOUR
from flexops.model.headroom import Headroom, Targets
from flexops.model.peak_charge import free_up_to_kw
from flexops.model.pool import CLOSED
from flexops.model.problem import Needs, Owner, Problem, States
from flexops.model.schedule import Schedule
from flexops.site.members import Member

_HOURS = QUARTER_MINUTES / 60
_NO_HEADROOM_KW = 1e-5
_AFTER_EUR_PER_KWH = 1e-6
_ROUNDING = 1e-4
_FOLLOWED = 0.01
"""A set-point counts as followed within this share of its step."""

_Steps = dict[Direction, list[HeadroomStep]]


class _Point(NamedTuple):
    setpoint_kw: float
    """As followed."""
    power_kw: float
    cost_eur: Mapping[Direction, float]
    """Less the marginal value of the state that it leaves, which depends on the direction of the move."""


def price_headroom(
    problem: Problem, schedule: Schedule, targets: Targets, headroom: Headroom
) -> list[QuarterPlan]:
    """The plans of the first `headroom.quarters`. The horizon and the schedule are in quarter-hours."""
    site, horizon = problem.site, problem.horizon
    if not (quarters := min(headroom.quarters, len(horizon))):
        return []
    inputs = problem.inputs.between(horizon.start, horizon.start + quarters * horizon.resolution)
    near = Problem(site, inputs, problem.start)
    meters = [
        _with_peak(problem, member, schedule, _meter_plans(near, member, schedule, headroom))
        for member in near.members
    ]
    fees = [
        None if key == CLOSED else float(fee) for key, fee in zip(near.pool.key, near.pool.fee, strict=True)
    ]
    return [
        QuarterPlan(
            start,
            [plans[t] for plans in meters],
            **{name: float(values[t]) for name, values in vars(targets).items()},
            pool_fee=fees[t],
            connection=site.connection,
        )
        for t, start in enumerate(inputs.horizon.starts)
    ]


def _with_peak(
    problem: Problem, member: Member, schedule: Schedule, plans: list[MeterPlan]
) -> list[MeterPlan]:
    """One activation must bear all the charge that it adds, over its bid period or the averaging time."""
    site = problem.site
    if not (peak := site.tariff_of(member).peak):
        return plans
    net_kw, horizon = schedule.meters[member.id].net_kw, problem.horizon
    planned_kw, paid_kw = (free_up_to_kw(problem, member, kw).tolist() for kw in (net_kw, 0 * net_kw))
    hours = max(peak.minutes / 60, site.rules.bid_period / HOUR if site.reserve else 0)
    price = peak.price_per_kw / problem.inputs.per_eur(site.currency) / peak.count / hours
    due = {one.owner: _due(problem, one, schedule, len(plans)) for one in plans[0].assets}
    return [
        replace(
            plan,
            assets=[
                _as_last_resort(one, "up", FOR_TARGET_EUR_PER_KWH) if due[one.owner][t] else one
                for one in plan.assets
            ],
            peak_kw=planned_kw[t],
            peak_price=price,
            paid_peak_kw=paid_kw[t],
            shares_peak=peak.goes_on(horizon.starts[t], horizon.start, site.zone),
        )
        for t, plan in enumerate(plans)
    ]


def _due(problem: Problem, plan: AssetPlan, schedule: Schedule, quarters: int) -> list[bool]:
    """Where it charges for a stated target that is too near for the next reschedule to make up a cut."""
    planned, hours = schedule.assets[plan.owner], problem.horizon.clock_hours
    if STORED not in planned.state:
        return [False] * quarters
    world = problem.world_of(plan.owner, plan.asset)
    spare_kwh = planned.state[STORED] - plan.asset.stated_targets_kwh(world)
    return [
        any(
            spare_kwh[later] < _HOURS * planned.power_kw[t]
            for later in range(t, len(hours))
            if hours[later] <= hours[t] + HOUR
        )
        for t in range(quarters)
    ]


def _as_last_resort(plan: AssetPlan, direction: Direction, price: float, firm_too: bool = False) -> AssetPlan:
    """Firm headroom keeps its price, since the plan has proven that nothing is missed within it."""
    steps = [
        s if s.firm and not firm_too else s._replace(price_eur_per_kwh=max(s.price_eur_per_kwh, price))
        for s in plan.headroom.get(direction, ())
    ]
    return replace(plan, headroom={**plan.headroom, direction: steps}) if steps else plan


def _sparing_needs(
    physics: MemberPhysics, start: States, plans: list[MeterPlan], needs: Needs, direction: Direction
) -> list[MeterPlan]:
    """An asset keeps to its firm headroom, if all its headroom in every quarter-hour would miss a need."""
    own = {owner: needs[owner] for owner in physics.assets if owner in needs}

    def furthest_kw(plan: AssetPlan, firm_only: bool) -> float | None:
        steps = [step for step in plan.headroom.get(direction, ()) if step.firm or not firm_only]
        return steps[-1].to_setpoint_kw if steps else plan.setpoint_kw

    def missing_a_need(*, firm_only: bool) -> set[Owner]:
        states, found = start, set()
        for t, plan in enumerate(plans):
            setpoints = {one.owner: furthest_kw(one, firm_only) for one in plan.assets}
            motions = physics.advance(Interval(t, _HOURS, _HOURS), states, setpoints)
            states = {owner: motion.state for owner, motion in motions.items()}
            for owner, need in own.items():
                if not need.least[t] - _ROUNDING <= states[owner][need.variable] <= need.most[t] + _ROUNDING:
                    # A heat store is moved only by the sources of heat.
                    found.update([owner] if physics.assets[owner].heat_role is None else physics.rivals)
        return found

    if not own or not (at_risk := missing_a_need(firm_only=False)):
        return plans
    # Firm headroom may count on a boiler, though the store gives heat first. A battery's may have no proof.
    indirect = {o for o, asset in physics.assets.items() if asset.follows_meter or o in physics.rivals}
    unproven = missing_a_need(firm_only=True) & indirect

    def sparing(one: AssetPlan) -> AssetPlan:
        if one.owner not in at_risk:
            return one
        return _as_last_resort(one, direction, FOR_NEED_EUR_PER_KWH, one.owner in unproven)

    return [replace(plan, assets=list(map(sparing, plan.assets))) for plan in plans]


def _meter_plans(problem: Problem, member: Member, schedule: Schedule, headroom: Headroom) -> list[MeterPlan]:
    physics, tariff = MemberPhysics(problem, member), problem.site.tariff_of(member)
    buy, sell = (problem.inputs.values(price or 0).tolist() for price in (tariff.buy, tariff.sell))
    net_kw, limits = schedule.meters[member.id].net_kw, MeterLimits.of(member)
    start: States = {owner: problem.start_of(owner, asset) for owner, asset in physics.assets.items()}
    states, plans = start, []
    for t in range(len(problem.horizon)):
        planned = {owner: float(schedule.assets[owner].setpoint_kw[t]) for owner in physics.assets}
        setpoints = {owner: None if isnan(kw) else kw for owner, kw in planned.items()}
        headroom_of = partial(_headroom_of, physics, t, states, headroom)
        steps = {owner: headroom_of(owner, setpoints) for owner in physics.assets}
        rivals = {owner: steps[owner] for owner in physics.rivals}
        steps |= {owner: _with_swaps(owner, rivals, setpoints, headroom_of) for owner in rivals}
        assets = [
            AssetPlan(owner, asset, setpoints[owner], steps[owner]) for owner, asset in physics.assets.items()
        ]
        plans.append(MeterPlan(member.id, limits, assets, float(net_kw[t]), buy[t], sell[t]))
        states = {owner: schedule.assets[owner].state_after(t) for owner in physics.assets}
    for direction in DIRECTIONS:
        plans = _sparing_needs(physics, start, plans, headroom.needs, direction)
    return plans


def _with_swaps(
    owner: Owner,
    rivals: Mapping[Owner, _Steps],
    setpoints: Setpoints,
    headroom_of: Callable[[Owner, Setpoints], _Steps],
) -> _Steps:
    """A CHP unit can go further once a heat pump has made way, and the reverse. Such a step comes second."""
    own = dict(rivals[owner])
    for direction in DIRECTIONS:
        moves = {o: firm[-1] for o in rivals if (firm := [s for s in rivals[o].get(direction, ()) if s.firm])}
        if not (prices := [step.price_eur_per_kwh for other, step in moves.items() if other != owner]):
            continue
        steps = own.get(direction, [])
        at_kw = steps[-1].to_setpoint_kw if steps else setpoints[owner] or 0
        moved = {**setpoints, **{other: step.to_setpoint_kw for other, step in moves.items()}, owner: at_kw}
        more = headroom_of(owner, moved).get(direction)
        if more and abs(more[0].from_setpoint_kw - at_kw) < _NO_HEADROOM_KW:
            least = max(prices) + _AFTER_EUR_PER_KWH
            own[direction] = steps + [
                s._replace(price_eur_per_kwh=max(s.price_eur_per_kwh, least)) for s in more
            ]
    return own


def _headroom_of(
    physics: MemberPhysics, t: int, states: States, headroom: Headroom, owner: Owner, setpoints: Setpoints
) -> _Steps:
    asset, interval = physics.assets[owner], Interval(t, _HOURS, _HOURS)
    if not (asset.can_pause and asset.power_at(1)):
        return {}

    @cache
    def at(setpoint_kw: float | None) -> _Point:
        motions = physics.probe(interval, states, setpoints, owner, setpoint_kw)
        power, cost = 0.0, dict.fromkeys(DIRECTIONS, 0.0)
        for moved, motion in motions.items():
            power += motion.power_kw
            # What is stopped against the plan has to be started again.
            is_stopped = motion.state.get(RUNNING) == 0 and abs(setpoints[moved] or 0) > _NO_HEADROOM_KW
            eur = motion.cost_eur + is_stopped * physics.assets[moved].start_cost_eur
            for way in DIRECTIONS:
                values = headroom.marginal_value.get(way, {}).get(moved, {}).items()
                cost[way] += eur - sum(float(worth[t]) * motion.state[name] for name, worth in values)
        return _Point(float(motions[owner].controlled_kw), power, cost)

    firm = {direction: float(kw[owner][t]) for direction, kw in headroom.setpoint_kw.items() if owner in kw}
    breaks = [0.0, *firm.values()]
    if share := asset.least_running_share:
        alone = physics.alone[owner]
        breaks += [share * alone(interval, states[owner], kw).controlled_kw for kw in (-inf, inf)]

    ways = [_way(at, at(setpoints[owner]), at(end).setpoint_kw, breaks, firm) for end in (-inf, inf)]
    # Heating and cooling both take more power. The way with more firm headroom counts, and then the cheaper.
    ways.sort(
        key=lambda way: (sum(s.power_kw for s in way[1] if s.firm), [-s.price_eur_per_kwh for s in way[1]])
    )
    return {direction: steps for direction, steps in ways if steps}


def _way(
    at: Callable[[float], _Point],
    near: _Point,
    end_kw: float,
    breaks: list[float],
    firm: Mapping[Direction, float],
) -> tuple[Direction, list[HeadroomStep]]:
    """The steps toward one end of the set-point's range, for as long as they move the meter one way."""
    sense = 1 if end_kw > near.setpoint_kw else -1
    inside = (kw for kw in breaks if sense * near.setpoint_kw < sense * kw < sense * end_kw)
    way: Direction = "up"
    steps: list[HeadroomStep] = []
    for edge in sorted({*inside, end_kw}, reverse=sense < 0):
        far = at(edge)
        width, change = sense * (far.setpoint_kw - near.setpoint_kw), far.power_kw - near.power_kw
        if width < _NO_HEADROOM_KW:
            continue
        direction: Direction = "down" if change > 0 else "up"
        if abs(change) < _NO_HEADROOM_KW or (steps and direction != way):
            break
        way, middle = direction, (near.setpoint_kw + far.setpoint_kw) / 2
        steps.append(
            HeadroomStep(
                near.setpoint_kw,
                far.setpoint_kw,
                abs(change),
                (far.cost_eur[way] - near.cost_eur[way]) / (abs(change) * _HOURS),
                firm=way in firm and sense * (firm[way] - far.setpoint_kw) > -_NO_HEADROOM_KW,
                all_or_nothing=abs(at(middle).setpoint_kw - middle) > _FOLLOWED * width,
            )
        )
        near = far
    return way, _sharing_a_start(steps)


def _sharing_a_start(steps: list[HeadroomStep]) -> list[HeadroomStep]:
    """The step up to a least load bears all fixed costs, so the cheaper ones that it opens share them."""
    if not (steps and steps[0].all_or_nothing and steps[0].from_setpoint_kw == 0):
        return steps
    alike = [step for step in steps if step.firm == steps[0].firm]
    mean = fmean([step.price_eur_per_kwh for step in alike], [step.power_kw for step in alike])
    if mean > steps[0].price_eur_per_kwh - _AFTER_EUR_PER_KWH:
        return steps
    return [step._replace(price_eur_per_kwh=mean) for step in alike] + steps[len(alike) :]
