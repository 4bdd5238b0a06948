"""A simulated site: each asset's own physics, minute by minute, under the tracker, open loop or unmanaged."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import isnan
from types import MappingProxyType

import numpy as np
from numpy.typing import NDArray

from flexops.assets.asset import STORED
from flexops.assets.physics import Interval, State, clamp
from flexops.control.disturbances import Disturbances
from flexops.control.member import LocalControl, MemberPhysics, Motions, Setpoints
from flexops.control.plan import QUARTER_MINUTES, QuarterPlan
from flexops.control.tracker import Commands, DeviceReading, Readings, overdrawn_after, track
from flexops.control.usage import Usage
from flexops.core.numbers import without_noise
from flexops.core.time import Floats
from flexops.model.problem import Owner, Problem, States
from flexops.site.control import SimulatorErrors
from flexops.site.members import Member

NOTICE_MINUTES = 7.5
"""How long before its quarter-hour an order is known."""
NO_ERRORS = SimulatorErrors()
_MINUTE_HOURS = 1 / 60


@dataclass(frozen=True)
class AssetTrace:
    power_kw: Floats
    state: Mapping[str, Floats]
    """At each period's end, as its gauge shows it."""
    asked_kwh: float
    refused_kwh: float
    """What its set-points asked it to move, and how far its own limits kept it from them."""
    heat_kw: Floats
    usage: Usage
    is_measured: NDArray[np.bool_] | None = None
    """Of hardware: the periods in which its power is a reading. In the others it is an estimate."""

    @property
    def stored_kwh(self) -> Floats | None:
        return self.state.get(STORED)


@dataclass(frozen=True)
class MeterTrace:
    net_kw: Floats
    own_cost_eur: Floats
    uncovered_kwh: Floats


@dataclass(frozen=True)
class Trace:
    """What the site did in each period."""

    meters: Mapping[str, MeterTrace]
    assets: Mapping[Owner, AssetTrace]
    sent: Sequence[Commands] = ()
    """The tracker's commands, for each minute."""

    @property
    def net_kw(self) -> Floats:
        return np.asarray(np.sum([meter.net_kw for meter in self.meters.values()], axis=0))

    def states_after(self, period: int) -> States:
        """As the ledger will keep them, so that a day goes on alike from there and from here."""
        return {
            owner: {name: float(without_noise(values)[period]) for name, values in asset.state.items()}
            for owner, asset in self.assets.items()
            if asset.state
        }


def follow(
    problem: Problem, setpoints_kw: Mapping[Owner, Floats], errors: SimulatorErrors = NO_ERRORS
) -> Trace:
    """Open loop: each asset stays as near its set-point as it can, and nothing corrects for load or sun.

    Where a set-point is NaN or absent, PV runs freely and other assets rest.
    """
    homes = [_Home(problem, member, errors) for member in problem.members]
    length = problem.horizon.step_minutes
    for period in range(len(problem.horizon)):
        setpoints = {owner: float(kw[period]) for owner, kw in setpoints_kw.items() if not isnan(kw[period])}
        for home in homes:
            for minute in range(period * length, (period + 1) * length):
                home.run(minute, setpoints)
    return _trace(homes)


def unmanaged(problem: Problem, errors: SimulatorErrors = NO_ERRORS) -> Trace:
    """With no plan: each device under its own control."""
    homes = [_Home(problem, member, errors) for member in problem.members]
    for home, member in zip(homes, problem.members, strict=True):
        home.run_alone(LocalControl(problem, member))
    return _trace(homes)


def simulate(
    problem: Problem,
    plans: Sequence[QuarterPlan],
    orders_kw: Sequence[float],
    errors: SimulatorErrors = NO_ERRORS,
    in_flight: Sequence[Commands] = (),
    left_alone_kw: Mapping[Owner, Floats] | None = None,
) -> Trace:
    """Closed loop, over a horizon in quarter-hours. The problem holds what really happened.

    Where commands are late, `in_flight` are the last ones of the time before, and `plans` and `orders_kw`
    should go on for one quarter-hour more. Where `left_alone_kw` is not NaN, an asset holds that set-point
    whatever the tracker wants.
    """
    homes = [_Home(problem, member, errors, left_alone_kw or {}) for member in problem.members]
    delay, minutes = errors.command_delay_minutes, len(problem.horizon) * QUARTER_MINUTES
    at_first = Commands(plans[0].setpoints_kw, 0.0)
    sent = list(in_flight[-delay:]) if delay else []
    members_kwh: dict[str, float] = {}
    overdrawn_kwh: dict[str, float] = {}
    # With no commands in flight, the tracker starts early, on the first minute's readings.
    for minute in range(len(sent) - delay, minutes):
        now = max(minute, 0)
        if now and now % QUARTER_MINUTES == 0:
            ended = now // QUARTER_MINUTES - 1
            overdrawn_kwh = overdrawn_after(plans[ended], orders_kw[ended], members_kwh, overdrawn_kwh)
            members_kwh = {}
        quarter = min((minute + delay) // QUARTER_MINUTES, len(plans) - 1)
        over = min(minute - quarter * QUARTER_MINUTES, QUARTER_MINUTES - 1 - delay)
        active_kw = (sent[now - 1 + (delay > 0)] if minute > 0 else at_first).setpoints_kw
        devices: dict[Owner, DeviceReading] = {}
        meters_kw = {home.id: home.read(now, over, plans[quarter], active_kw, devices) for home in homes}
        so_far_kwh = members_kwh if over > 0 else {}
        before_kwh = overdrawn_kwh if over >= 0 else {}
        readings = Readings(over, sum(so_far_kwh.values()), meters_kw, devices, delay, so_far_kwh, before_kwh)
        order_kw = orders_kw[quarter] if -over <= NOTICE_MINUTES else 0.0
        sent.append(track(plans[quarter], order_kw, readings, sent))
        for home in homes if minute >= 0 else ():
            kw = home.run(minute, sent[minute].setpoints_kw)
            members_kwh[home.id] = members_kwh.get(home.id, 0.0) + kw / 60
    return _trace(homes, sent)


class _Home:
    """One member's real devices, and the record of what they did."""

    def __init__(
        self,
        problem: Problem,
        member: Member,
        errors: SimulatorErrors,
        left_alone_kw: Mapping[Owner, Floats] = MappingProxyType({}),
    ) -> None:
        disturbances = Disturbances(errors, member.id, problem.horizon)
        self.id, self._length = member.id, problem.horizon.step_minutes
        self._nominal = self._real = MemberPhysics(problem, member, disturbances.nominal_physics)
        if errors.efficiency_error or errors.capacity_error:
            self._real = MemberPhysics(problem, member, disturbances.real_physics)
        self._load_kw: list[float] = disturbances.by_minute(problem.inputs.load_kw(member), "load").tolist()
        self._offline = disturbances.offline()

        assets = self._real.assets
        self._states: dict[Owner, State] = {
            owner: {name: problem.start_of(owner, asset)[name] for name in asset.start_state()}
            for owner, asset in assets.items()
        }
        self._steered = [owner for owner, asset in assets.items() if asset.can_pause and asset.power_at(1)]
        self._appliances = [owner for owner, asset in assets.items() if not asset.can_pause]
        # A cap on PV is no demand, and what gives only heat follows the heat control.
        self._told = {o for o, a in assets.items() if not a.can_be_capped and a.power_at(1)}
        self._left_alone_kw = {
            owner: left_alone_kw[owner].tolist() for owner in assets if owner in left_alone_kw
        }
        self._asked_kwh: defaultdict[Owner, float] = defaultdict(float)
        self._refused_kwh: defaultdict[Owner, float] = defaultdict(float)
        self._record: list[Motions] = []

    def read(
        self,
        minute: int,
        over: int,
        plan: QuarterPlan,
        active_kw: Setpoints,
        devices: dict[Owner, DeviceReading],
    ) -> float:
        """Give the meter's power, and add its devices' readings, `over` minutes into the plan's quarter."""
        offline = self._offline[minute]
        alone = self._alone(minute)
        if offline or self._appliances or not self._record or self._left_alone_kw:
            setpoints = {} if offline else self._with(alone, active_kw)
            now = self._real.advance(self._interval(minute), self._states, setpoints)
        else:
            # The tracker takes these powers off the meter again, so the last minute's serve as well.
            now = self._record[-1]
        if not offline and (self._steered or self._appliances):
            hours = (QUARTER_MINUTES - max(over, 0)) / 60
            rest = Interval(minute // self._length, hours, hours)
            for owner in [owner for owner in self._steered if owner not in alone] if alone else self._steered:
                lowest, highest = self._nominal.reach(rest, self._states, plan.setpoints_kw, owner)
                devices[owner] = DeviceReading(now[owner].power_kw, lowest, highest)
                is_away = lowest == highest and self._real.assets[owner].conditions
                if (planned := plan.setpoints_kw[owner]) and owner in self._told and not is_away:
                    # The tracker asks for no more than can be had, but the plan did.
                    beyond_kwh = abs(planned - clamp(planned, lowest, highest)) / 60
                    self._asked_kwh[owner] += beyond_kwh
                    self._refused_kwh[owner] += beyond_kwh
            for owner in self._appliances and [owner for owner in self._appliances if owner not in alone]:
                so_far = (
                    sum(motions[owner].power_kw for motions in self._record[minute - max(over, 0) :]) / 60
                )
                devices[owner] = DeviceReading(kw := now[owner].power_kw, kw, kw, so_far)
        return self._load_kw[minute] + sum([motion.power_kw for motion in now.values()])

    def run(self, minute: int, setpoints: Setpoints) -> float:
        """Give the meter's mean power in this minute."""
        setpoints = {} if self._offline[minute] else self._with(self._alone(minute), setpoints)
        motions = self._real.advance(self._interval(minute), self._states, setpoints)
        self._record.append(motions)
        net_kw = self._load_kw[minute]
        for owner, motion in motions.items():
            self._states[owner] = motion.state
            net_kw += motion.power_kw
            if owner in self._told and (asked := setpoints.get(owner)) is not None:
                self._asked_kwh[owner] += abs(asked) / 60
                self._refused_kwh[owner] += self._missed_kw(owner, asked, motion.controlled_kw, minute) / 60
        return net_kw

    def run_alone(self, control: LocalControl) -> None:
        for minute, load_kw in enumerate(self._load_kw):
            self.run(minute, control.setpoints(self._interval(minute), self._states, load_kw))

    def traces(self) -> tuple[MeterTrace, dict[Owner, AssetTrace]]:
        def sums(values: list[float]) -> Floats:
            return np.asarray(np.array(values, float).reshape(-1, self._length).sum(axis=1))

        net_kw = sums(self._load_kw) / self._length
        cost_eur, uncovered_kwh, assets = np.zeros(len(net_kw)), np.zeros(len(net_kw)), {}
        for owner, state in self._states.items():
            motions = [minute[owner] for minute in self._record]
            ends = motions[self._length - 1 :: self._length]
            power_kw = sums([motion.power_kw for motion in motions]) / self._length
            states = {name: np.array([motion.state[name] for motion in ends], float) for name in state}
            heat_kw = sums([motion.heat_kw for motion in motions]) / self._length
            assets[owner] = AssetTrace(
                power_kw, states, self._asked_kwh[owner], self._refused_kwh[owner], heat_kw, Usage.of(motions)
            )
            net_kw += power_kw
            cost_eur += sums([motion.cost_eur for motion in motions])
            uncovered_kwh += sums([motion.uncovered_kwh for motion in motions])
        return MeterTrace(net_kw, cost_eur, uncovered_kwh), assets

    def _alone(self, minute: int) -> Setpoints:
        if not self._left_alone_kw:
            return {}
        period = minute // self._length
        return {owner: kw[period] for owner, kw in self._left_alone_kw.items() if not isnan(kw[period])}

    def _with(self, alone: Setpoints, setpoints: Setpoints) -> Setpoints:
        return (
            {owner: alone.get(owner, setpoints.get(owner)) for owner in self._states} if alone else setpoints
        )

    def _missed_kw(self, owner: Owner, asked_kw: float, followed_kw: float, minute: int) -> float:
        if owner not in self._appliances:
            return abs(asked_kw - followed_kw)
        # Its set-point is the period's mean, which is known only at the end.
        if (minute + 1) % self._length:
            return 0.0
        return abs(asked_kw * self._length - sum(m[owner].power_kw for m in self._record[-self._length :]))

    def _interval(self, minute: int) -> Interval:
        period, over = divmod(minute, self._length)
        return Interval(period, _MINUTE_HOURS, (self._length - over) / 60)


def _trace(homes: Sequence[_Home], sent: Sequence[Commands] = ()) -> Trace:
    meters = {}
    assets: dict[Owner, AssetTrace] = {}
    for home in homes:
        meters[home.id], own = home.traces()
        assets |= own
    return Trace(meters, assets, sent)
