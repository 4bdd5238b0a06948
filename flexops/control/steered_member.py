"""One real meter and the assets behind it, as the tracker needs them."""

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from math import copysign, inf
from typing import NamedTuple
from zoneinfo import ZoneInfo

from flexops.assets.asset import STORED
from flexops.assets.physics import Interval, State
from flexops.control.member import LocalControl, MemberPhysics, Setpoints
from flexops.control.plan import MeterPlan, QuarterPlan
from flexops.control.steered_asset import Scope, SteeredAsset
from flexops.control.tracker import DeviceReading
from flexops.control.watch import LET_GO, MeterWatch, Told
from flexops.core.signals import POWER, Condition, DeviceStatus, Range, Reading
from flexops.model.problem import Owner, Problem, States
from flexops.site.control import Control
from flexops.site.members import Connection
from flexops.site.wiring import Connected

_MOVED_KW = 0.1


@dataclass(frozen=True, eq=False)
class ActiveQuarter:
    """A reschedule's word for one quarter-hour."""

    plan: QuarterPlan
    planned_at: datetime
    problem: Problem
    """This quarter-hour's forecast, and the state that the reschedule began with."""
    stored_kwh: Mapping[Owner, tuple[float, float]]
    """As expected at the quarter-hour's start and end."""
    unreliable: frozenset[Owner] = frozenset()


@dataclass
class ConnectionHeadroom:
    """What is left of a connection, as changes of the power through it. Devices take from it in turn."""

    least_kw: float
    most_kw: float

    @classmethod
    def of(cls, connection: Connection | None, net_kw: float) -> "ConnectionHeadroom":
        if connection is None:
            return cls(-inf, inf)
        return cls(-connection.most_export_kw - net_kw, connection.most_import_kw - net_kw)

    @property
    def is_exceeded(self) -> bool:
        return self.most_kw < 0 or self.least_kw > _MOVED_KW

    def within(self, powers: Range, at_kw: float) -> Range:
        """The part of these that fits, for a device that counts as taking `at_kw`."""
        return Range(max(powers.least, at_kw + self.least_kw), min(powers.most, at_kw + self.most_kw))

    def take(self, kw: float) -> None:
        self.least_kw, self.most_kw = self.least_kw - kw, self.most_kw - kw


class _Settled(NamedTuple):
    """Readings that all showed the same commands."""

    at: datetime
    meter_kw: float
    powers_kw: Mapping[Owner, float]


class SteeredMember:
    def __init__(
        self, own: Sequence[Connected], control: Control, saved: Mapping[Owner, DeviceStatus]
    ) -> None:
        """The meter comes first in `own`."""
        meter, *assets = own
        self.member, before = meter.member, saved.get(meter.owner)
        self.meter = MeterWatch(meter, timedelta(seconds=control.stale_seconds), before)
        self.assets = {one.owner: SteeredAsset(one, control, saved.get(one.owner)) for one in assets}
        self.states: dict[Owner, State] = {}
        """Measured where they are, and otherwise carried on by the measured power."""
        self.net_kw = 0.0
        """The meter's, or a guess at it."""
        self.is_urgent = False
        self._response = timedelta(seconds=control.response_seconds)
        self._active: ActiveQuarter | None = None
        self._conditions: States = {}
        self._physics: MemberPhysics | None = None
        self._at_quarters_start: States = {}
        self._settled: _Settled | None = None
        self._net_kw = 0.0

    @property
    def planned_kw(self) -> float:
        """What it consumes only because the tracker says so."""
        steered = (one for one in self.assets.values() if one.condition is Condition.STEERED)
        return sum(max(one.watch.power_kw, 0) for one in steered if one.asset.can_pause)

    def read(
        self,
        now: datetime,
        since: Interval,
        readings: Mapping[Owner, Reading],
        active: ActiveQuarter | None,
        is_written: bool,
        zone: ZoneInfo,
    ) -> None:
        """`since` is the time from the last cycle to this one."""
        self.meter.read(now, readings.get(self.meter.one.owner, Reading()))
        for owner, steered in self.assets.items():
            steered.watch.read(now, readings.get(owner, Reading()))
        self._take_up(active)
        self._carry_states(since)
        is_evened_out = any(
            one.asset.follows_meter and (one.told == LET_GO or not is_written) for one in self.assets.values()
        )
        self.meter.check_movement(now, sum(self._powers_kw().values()), is_evened_out)
        for steered in self.assets.values():
            steered.judge(
                now,
                has_meter=self.meter.fault is None,
                has_plan=active is not None,
                is_written=is_written,
                is_out=steered.asset.is_out(now, zone),
            )
        self.net_kw = self._left_alone_kw() if self.meter.trouble else self.meter.power_kw
        self.is_urgent = (
            not -self.member.most_export_kw - _MOVED_KW <= self.net_kw <= self.member.contracted_kw
        )

    def offer(
        self,
        now: datetime,
        rest: Interval,
        plan: MeterPlan,
        devices: dict[Owner, DeviceReading],
        shared: ConnectionHeadroom,
        is_written: bool,
    ) -> float:
        """Give the meter's power for the tracker, and add the devices that it may move."""
        assert self._physics
        if self.meter.trouble:
            return self.net_kw
        net_kw, limits = self._steady_net_kw(now, is_written), plan.limits
        setpoints = {asset.owner: asset.setpoint_kw for asset in plan.assets}
        # Those that are to charge now share what is left, in their order.
        hurried = [one for one in self.assets.values() if one.condition is Condition.CHARGE_NOW]
        self._net_kw, taken_kw = net_kw, net_kw - sum(one.watch.power_kw for one in hurried)
        for owner, steered in self.assets.items():
            if steered.is_driven:
                others_kw = taken_kw if steered in hurried else net_kw - steered.watch.power_kw
                spare_kw = Range(-limits.export_kw - others_kw, limits.import_kw - others_kw)
                scope = Scope(
                    self._physics.alone[owner],
                    rest,
                    self.states[owner],
                    Range(*self._physics.reach(rest, self.states, setpoints, owner)),
                    setpoints[owner],
                    plan.net_kw,
                    shared.within(spare_kw, steered.watch.power_kw),
                )
                if reading := steered.offer(now, scope, is_written=is_written, is_urgent=self.is_urgent):
                    devices[owner] = reading
                if steered in hurried:
                    kw = steered.asset.power_at(reading.highest_kw) if reading else steered.watch.power_kw
                    taken_kw += kw
                    shared.take(kw - steered.watch.power_kw)
            elif limits.groups and steered.asset.can_generate and not steered.watch.trouble:
                # It cannot be moved, but it takes its part of an inverter.
                devices[owner] = DeviceReading(*[steered.watch.power_kw] * 3)
        return net_kw

    def translate(
        self,
        now: datetime,
        setpoints_kw: Setpoints,
        offered: Container[Owner],
        shared: ConnectionHeadroom,
        peak_kw: float,
    ) -> dict[Owner, Told]:
        """Each may round up as far as the connections and the peak allow, with those before it rounded."""
        expected_kw = {owner: one.watch.power_kw for owner, one in self.assets.items() if one.is_driven}
        net_kw, told = self._net_kw - sum(expected_kw.values()), {}
        for owner in expected_kw:
            if owner in offered and (kw := setpoints_kw[owner]) is not None:
                expected_kw[owner] = self.assets[owner].asset.power_at(kw)
        for owner, kw in expected_kw.items():
            steered, others_kw = self.assets[owner], net_kw + sum(expected_kw.values()) - kw
            # The peak only puts off a start. The tracker knows when to stop, and an owner's wish comes first.
            may_wait = steered.condition is not Condition.CHARGE_NOW and not steered.told.setpoint_kw
            most_kw = min(self.member.contracted_kw, peak_kw if may_wait else inf)
            spare_kw = shared.within(Range(-self.member.most_export_kw - others_kw, most_kw - others_kw), kw)
            told[owner] = steered.translate(now, setpoints_kw[owner], spare_kw, is_urgent=self.is_urgent)
            if (told_kw := told[owner].setpoint_kw) is not None:
                expected_kw[owner] = steered.asset.power_at(told_kw)
                shared.take(expected_kw[owner] - kw)
        return told

    def statuses(self) -> list[DeviceStatus]:
        meter = self.meter
        condition, problem = meter.fault or (Condition.READ, None)
        values = {} if meter.trouble else {POWER: meter.power_kw}
        own = DeviceStatus(*meter.one.owner, condition, problem, meter.read_at, values)
        return [own, *(steered.status() for steered in self.assets.values())]

    def _powers_kw(self) -> dict[Owner, float]:
        return {owner: one.watch.power_kw for owner, one in self.assets.items() if not one.watch.trouble}

    def _steady_net_kw(self, now: datetime, is_written: bool) -> float:
        """The meter, with the load as it was before any command that the sensors have yet to show.

        If one sensor lags another, each command would pass for a change of load, and the loop would swing.
        """
        powers_kw, last = self._powers_kw(), self._settled
        if not (is_written and last and not self.is_urgent and self._is_settling(now, last, powers_kw)):
            self._settled = last = _Settled(now, self.meter.power_kw, powers_kw)
        return last.meter_kw + sum(powers_kw.values()) - sum(last.powers_kw.values())

    def _is_settling(self, now: datetime, last: _Settled, powers_kw: Mapping[Owner, float]) -> bool:
        if now - last.at > self._response or last.powers_kw.keys() != powers_kw.keys():
            return False
        told = [owner for owner in powers_kw if self.assets[owner].told != LET_GO]
        if not all(self.assets[owner].following.has_moved(now, powers_kw[owner]) for owner in told):
            return True
        moved_kw = sum(powers_kw[owner] - last.powers_kw[owner] for owner in told)
        shown = (self.meter.power_kw - last.meter_kw) / moved_kw if abs(moved_kw) > _MOVED_KW else 1
        return shown < 1 / 2 and now - last.at <= self._response / 2

    def _take_up(self, active: ActiveQuarter | None) -> None:
        """A new quarter-hour, a new plan, or a car that has come or gone."""
        before, self._active = self._active, active
        if active is None:
            self._physics = None
            return
        problem, member = active.problem, self.member
        if before is None or before.plan.start != active.plan.start:
            self._at_quarters_start = dict(self.states)
        if before is None or before.planned_at != active.planned_at:
            for asset in member.assets:
                self._start_from(problem.start_of(owner := (member.id, asset.id), asset), owner)
        conditions = {
            owner: {name: value for name, value in one.watch.measured.items() if name in one.asset.conditions}
            for owner, one in self.assets.items()
            if one.asset.conditions and not one.watch.trouble
        }
        if before is not active or conditions != self._conditions:
            self._conditions = conditions
            self._physics = MemberPhysics(Problem(problem.site, problem.inputs, conditions), member)

    def _start_from(self, planned: State, owner: Owner) -> None:
        """The plan's state is that of the quarter-hour's start, so what has happened since is added."""
        now, then = self.states.get(owner, {}), self._at_quarters_start.get(owner, {})
        self.states[owner] = {
            name: value + (now[name] - then[name] if name in then else 0) for name, value in planned.items()
        }

    def _carry_states(self, since: Interval) -> None:
        if self._physics is None or self._active is None:
            return
        for owner, steered in self.assets.items():
            watch, before = steered.watch, self.states[owner]
            if not before:
                continue
            is_idle = watch.trouble or abs(watch.power_kw) < steered.one.device.deadband_kw
            kw = 0.0 if is_idle else watch.power_kw
            if steered.asset.power_at(-1) > 0:
                # Heating and cooling both read as consumption.
                kw = copysign(kw, self._active.plan.setpoints_kw[owner] or 1)
            after = self._physics.alone[owner](since, before, kw).state if since.hours else before
            steered.watch.check_gauge(after.get(STORED, 0) - before.get(STORED, 0))
            self.states[owner] = {**after, **({} if watch.trouble else watch.measured)}

    def _left_alone_kw(self) -> float:
        """For want of a meter: the forecast, with each asset under its own control."""
        if self._physics is None or self._active is None:
            return 0.0
        problem = Problem(self._active.problem.site, self._active.problem.inputs, self._conditions)
        load_kw, minute = float(problem.inputs.load_kw(self.member)[0]), Interval(0, 1 / 60, 1 / 4)
        setpoints = LocalControl(problem, self.member).setpoints(minute, self.states, load_kw)
        return load_kw + sum(
            m.power_kw for m in self._physics.advance(minute, self.states, setpoints).values()
        )
