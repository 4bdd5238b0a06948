"""The tracker: a pure function from the plan, the order and the readings to each device's set-point."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import inf, isnan
from types import MappingProxyType
from typing import NamedTuple

from flexops.assets.physics import clamp
from flexops.control.merit_order import NOTHING_KW, Meter, Move, TrackedDevice, merit_order
from flexops.control.plan import QUARTER_MINUTES, MeterLimits, MeterPlan, QuarterPlan
from flexops.core.direction import SIGNS, Direction
from flexops.model.problem import Owner

_SHORTEST_SPREAD_MINUTES = 3
"""A debt is never made up faster than this, or a late device would make the meter swing."""
_ON_TARGET_KW = 1e-6
_NO_ERROR_KW = 1e-3
_NO_DEARER_EUR_PER_KWH = 1e-6


class DeviceReading(NamedTuple):
    power_kw: float
    lowest_kw: float
    highest_kw: float
    """The set-points that it can hold to the quarter-hour's end, by its state and nominal physics."""
    energy_kwh: float = 0
    """Taken in this quarter-hour. It matters only for a device that cannot pause."""


class Readings(NamedTuple):
    minute: float
    """How much of the quarter-hour is over; negative before it begins."""
    energy_kwh: float
    """The community's, in this quarter-hour."""
    meters_kw: Mapping[str, float]
    devices: Mapping[Owner, DeviceReading]
    """Of those that answer."""
    delay_minutes: int = 0
    """The age of the commands that the devices say they are following."""
    members_kwh: Mapping[str, float] = MappingProxyType({})
    """Each meter's, in this quarter-hour. It matters only under a peak charge."""
    overdrawn_kwh: Mapping[str, float] = MappingProxyType({})
    """As `overdrawn_after` gave it for the quarter-hour before."""


class Commands(NamedTuple):
    setpoints_kw: Mapping[Owner, float | None]
    net_kw: float
    """What they should bring the community to."""
    switched: frozenset[Owner] = frozenset()
    """The all-or-nothing devices that have used their one switch in this quarter-hour."""


def track(plan: QuarterPlan, order_kw: float, readings: Readings, sent: Sequence[Commands] = ()) -> Commands:
    """The commands for the minute in which they will act, which must lie in the plan's quarter-hour.

    `order_kw` is the change in consumption that reserve orders ask for. `sent` are the commands of the
    minutes before, the latest last.
    """
    minute = readings.minute + readings.delay_minutes
    spread = max(QUARTER_MINUTES - minute, _SHORTEST_SPREAD_MINUTES)
    taken = _taken_kw_minutes(plan, readings, sent)

    def from_now(mean_kw: float, otherwise: float) -> float:
        """The power that brings the quarter-hour's mean to this."""
        return otherwise if isnan(mean_kw) else mean_kw + (mean_kw * minute - taken) / spread

    floor, ceiling = plan.floor_kw, plan.ceiling_kw
    if order_kw and not isnan(plan.activation_base_kw):
        floor = ceiling = plan.activation_base_kw + order_kw
    cap = from_now(plan.cap_kw, inf)
    # A fuse takes no account of the quarter-hour's mean.
    fed_in = -plan.connection.most_export_kw if plan.connection else -inf
    cap = max(min(cap, plan.connection.most_import_kw), fed_in) if plan.connection else cap
    most = max(min(from_now(ceiling, inf), cap), fed_in)
    least = min(max(from_now(floor, -inf), fed_in), most)
    peaks_kw = within_peaks_kw(plan, readings)

    last = sent[-1].setpoints_kw if sent else {}
    switched = sent[-1].switched if sent and minute > 0 else frozenset()
    cycle = _Cycle(plan, readings, last, switched, spread, peaks_kw, order_kw)
    cycle.steer(least, most, cap)
    if switched and cycle.breaks_a_limit(cap):
        cycle = _Cycle(plan, readings, last, frozenset(), spread, peaks_kw, order_kw)
        cycle.steer(least, most, cap)
    return Commands(
        cycle.setpoints_kw(), cycle.net_kw, switched | cycle.switching() if minute > 0 else switched
    )


def within_peaks_kw(plan: QuarterPlan, readings: Readings) -> dict[str, float]:
    """For each meter under a peak charge, the power from now that uses all that the plan allowed for."""
    powers = {}
    for meter in (meter for meter in plan.meters if meter.peak_kw < inf):
        taken_kwh = readings.members_kwh.get(meter.member, 0.0) + _carried_kwh(meter, readings.overdrawn_kwh)
        unused_kw_minutes = meter.peak_kw * max(readings.minute, 0) - 60 * taken_kwh
        powers[meter.member] = max(meter.peak_kw + unused_kw_minutes / _peak_minutes(readings), 0)
    return powers


def overdrawn_after(
    plan: QuarterPlan, order_kw: float, members_kwh: Mapping[str, float], before_kwh: Mapping[str, float]
) -> dict[str, float]:
    """How far each meter is beyond its allowance in a peak's averaging time, as this quarter-hour ends."""
    overdrawn = {}
    for meter in (meter for meter in plan.meters if meter.peak_kw < inf):
        kwh = max(members_kwh.get(meter.member, 0.0), 0) - meter.peak_kw * QUARTER_MINUTES / 60
        # An order has paid for the peak that it sets.
        overdrawn[meter.member] = _carried_kwh(meter, before_kwh) + (min(kwh, 0) if order_kw > 0 else kwh)
    return overdrawn


def _carried_kwh(meter: MeterPlan, overdrawn_kwh: Mapping[str, float]) -> float:
    return overdrawn_kwh.get(meter.member, 0.0) if meter.shares_peak else 0.0


def _peak_minutes(readings: Readings) -> float:
    """A peak is billed on the exact mean, so its debt is spread over no more time than there is."""
    return max(QUARTER_MINUTES - readings.minute - readings.delay_minutes, 1 + readings.delay_minutes)


def _taken_kw_minutes(plan: QuarterPlan, readings: Readings, sent: Sequence[Commands]) -> float:
    """The quarter-hour's energy by the time that the commands act, with those still in flight."""
    metered = max(readings.minute, 0)
    taken = 60 * readings.energy_kwh
    if in_flight := round(readings.minute + readings.delay_minutes - metered):
        taken += sum(commands.net_kw for commands in sent[-in_flight:])
    # An appliance runs for a part of the quarter-hour, so it counts as its planned mean throughout.
    for owner, planned_kw in plan.running_appliances_kw.items():
        if reading := readings.devices.get(owner):
            taken += planned_kw * metered - 60 * reading.energy_kwh
    return taken


@dataclass
class _Cycle:
    """The meters as they would be under the plan's set-points, and then as the moves leave them."""

    plan: QuarterPlan
    readings: Readings
    last: Mapping[Owner, float | None]
    locked: frozenset[Owner]
    spread_minutes: float
    """The time over which a debt is spread."""
    peaks_kw: Mapping[str, float]
    order_kw: float
    """Only an order pays for a peak, or for a start."""
    meters: list[Meter] = field(init=False)

    def __post_init__(self) -> None:
        self.meters = [self._under_plan(meter) for meter in self.plan.meters]

    @property
    def net_kw(self) -> float:
        return sum([meter.net_kw for meter in self.meters])

    def steer(self, least_kw: float, most_kw: float, cap_kw: float) -> None:
        for meter in self.meters:
            self._keep_limits(meter)
            self._keep_peak(meter)
        if least_kw < most_kw:
            self._undo_errors(least_kw, most_kw)
            # What lies between the two is only a tolerance, which is not worth a peak that has yet to come.
            for meter in self.meters if self.plan.floor_kw < self.plan.ceiling_kw else ():
                meter.peak_kw = min(meter.peak_kw, max(meter.plan.paid_peak_kw, meter.net_kw))
        net_kw = self.net_kw
        self._move(
            self.meters, clamp(net_kw, least_kw, most_kw) - net_kw, is_limit=most_kw == cap_kw < net_kw
        )
        if shared := self.plan.connection:
            net_kw = self.net_kw
            self._keep_fuse(
                self.meters, clamp(net_kw, -shared.most_export_kw, shared.most_import_kw) - net_kw
            )

    def breaks_a_limit(self, cap_kw: float) -> bool:
        excess = (-meter.headroom_kw(sign) for meter in self.meters for sign in (1, -1))
        return max(self.net_kw - cap_kw, *excess) > _NO_ERROR_KW

    def setpoints_kw(self) -> dict[Owner, float | None]:
        setpoints = dict(self.plan.setpoints_kw)
        for meter in self.meters:
            for device in meter.devices:
                # PV that gives all it has is left free, so that it follows the sun.
                if device.plan.setpoint_kw is not None or device.setpoint_kw != _resting_kw(device):
                    setpoints[device.plan.owner] = device.setpoint_kw
        return setpoints

    def switching(self) -> frozenset[Owner]:
        return frozenset(
            owner
            for meter in self.meters
            for device in meter.devices
            if (owner := device.plan.owner) in self.plan.all_or_nothing
            and owner in self.last
            and (abs(device.setpoint_kw) > _NO_ERROR_KW) != (abs(self.last[owner] or 0) > _NO_ERROR_KW)
        )

    def _under_plan(self, plan: MeterPlan) -> Meter:
        """A device without a reading counts as load."""
        net_kw, devices = self.readings.meters_kw[plan.member], []
        for own in plan.assets:
            if (reading := self.readings.devices.get(own.owner)) is None:
                continue
            if not own.asset.can_pause:
                net_kw += self.plan.running_appliances_kw.get(own.owner, reading.power_kw) - reading.power_kw
                continue
            device = TrackedDevice(own, 0.0, reading.lowest_kw, reading.highest_kw)
            asked = self.last[own.owner] if own.owner in self.locked else own.setpoint_kw
            device.setpoint_kw = (
                _resting_kw(device) if asked is None else clamp(asked, device.lowest_kw, device.highest_kw)
            )
            if own.owner in self.locked:
                device.lowest_kw = device.highest_kw = device.setpoint_kw
            net_kw += own.asset.power_at(device.setpoint_kw) - reading.power_kw
            devices.append(device)
        return Meter(plan, net_kw, devices, self.peaks_kw.get(plan.member, inf), self.order_kw > 0)

    def _keep_limits(self, meter: Meter) -> None:
        limits = meter.plan.limits
        for group in limits.groups:
            kw = meter.group_kw(group)
            if change_kw := clamp(kw, group.least_kw, group.most_kw) - kw:
                # Only the storage need yield to its own rule, and nothing be turned up for it.
                own = [d for d in meter.devices if d.plan.owner[1] in (group.storage or group.assets)]
                part = Meter(replace(meter.plan, limits=MeterLimits(inf, inf)), meter.net_kw, own)
                self._keep_fuse([part], change_kw)
                # An inverter clips whatever is left.
                meter.net_kw = part.net_kw if group.storage else meter.net_kw + change_kw
        self._keep_fuse([meter], clamp(meter.net_kw, -limits.export_kw, limits.import_kw) - meter.net_kw)

    def _keep_fuse(self, meters: Sequence[Meter], change_kw: float) -> None:
        """Nothing else comes before a member's needs."""
        self._move(meters, change_kw, is_limit=True, for_fuse=True)

    def _keep_peak(self, meter: Meter) -> None:
        """It is a mean, so a device that is all or nothing waits until one more minute would pass it."""
        if meter.net_kw > meter.peak_kw:
            self._move([meter], meter.peak_kw - meter.net_kw, for_peak=True)

    def _undo_errors(self, least_kw: float, most_kw: float) -> None:
        """Back toward the plan, within the firm headroom, for as long as that is no dearer than the grid."""
        if self.plan.pool:
            errors = [(self.meters, clamp(self.plan.net_kw, least_kw, most_kw) - self.net_kw)]
        else:
            errors = [([meter], meter.plan.net_kw - meter.net_kw) for meter in self.meters if meter.devices]
        for meters, change_kw in errors:
            if not abs(change_kw) > _NO_ERROR_KW:
                continue
            direction, need_kw = _direction(change_kw), abs(change_kw)
            for move in self._gradual(merit_order(self.plan, meters, direction, firm_only=True)):
                if need_kw < NOTHING_KW or move.price_eur_per_kwh > _NO_DEARER_EUR_PER_KWH:
                    break
                # A peak that the plan expected and that did not come is not worth setting.
                most_kw = max(-move.meter.net_kw, 0) if change_kw > 0 and move.meter.peak_kw < inf else inf
                need_kw -= _make(move, min(move.power_kw, need_kw, most_kw), direction)

    def _move(
        self,
        meters: Sequence[Meter],
        change_kw: float,
        *,
        is_limit: bool = False,
        for_fuse: bool = False,
        for_peak: bool = False,
    ) -> None:
        if abs(change_kw) < _ON_TARGET_KW:
            return
        direction, need_kw = _direction(change_kw), abs(change_kw)
        moves, stuck = list(merit_order(self.plan, meters, direction, for_fuse=for_fuse)), set()
        if for_peak:
            moves = [move for move in moves if not move.misses_target]
        may_switch = is_limit or for_peak or self.order_kw * change_kw > 0
        for i, move in enumerate(moves):
            if need_kw < NOTHING_KW:
                break
            if move.device in stuck:
                continue
            if not move.all_or_nothing:
                need_kw -= _make(move, min(move.power_kw, need_kw), direction)
            elif not may_switch and move.device.plan.asset.start_cost_eur:
                stuck.add(move.device)
            elif self._takes(move, need_kw, moves[i + 1 :], is_limit, for_peak):
                need_kw -= _make(move, move.power_kw, direction)
            else:
                stuck.add(move.device)
        if need_kw < -_ON_TARGET_KW:
            self._take_back(meters, -need_kw, _direction(-change_kw))

    def _takes(
        self, move: Move, need_kw: float, dearer: Sequence[Move], is_limit: bool, for_peak: bool
    ) -> bool:
        """Hysteresis: a step is taken once all of it is needed, and kept until half of it is not.

        Where nothing else can stand in, the growing debt thus switches it once, at the minute that makes the
        quarter-hour's energy right. That is the nearest minute, or for a peak the last one that keeps it.
        """
        minute_kw = move.power_kw / (_peak_minutes(self.readings) if for_peak else self.spread_minutes)
        play_kw = minute_kw / 2
        if need_kw >= move.power_kw - play_kw:
            return True
        others = (other for other in dearer if other.device.plan.owner not in self.plan.all_or_nothing)
        uncovered_kw = need_kw - sum(other.power_kw for other in others)
        if is_limit and uncovered_kw > _ON_TARGET_KW:
            return True
        if for_peak and uncovered_kw > move.power_kw - minute_kw + _NO_ERROR_KW:
            return True
        last_kw = self.last.get(move.device.plan.owner)
        was_taken = (
            last_kw is not None
            and (last_kw - move.device.setpoint_kw) / move.setpoint_per_kw > move.power_kw / 2
        )
        tolerated_kw = _NO_ERROR_KW if for_peak else play_kw
        return was_taken and (need_kw >= move.power_kw / 2 or uncovered_kw > tolerated_kw)

    def _take_back(self, meters: Sequence[Meter], excess_kw: float, direction: Direction) -> None:
        """What an all-or-nothing step gave too much."""
        for move in merit_order(self.plan, meters, direction):
            if move.device.plan.owner not in self.plan.all_or_nothing:
                excess_kw -= _make(move, min(move.power_kw, excess_kw), direction)

    @staticmethod
    def _gradual(moves: Iterable[Move]) -> Iterable[Move]:
        """Without the steps that are all or nothing, or that lie beyond one."""
        stuck = set()
        for move in moves:
            if move.all_or_nothing:
                stuck.add(move.device)
            elif move.device not in stuck:
                yield move


def _resting_kw(device: TrackedDevice) -> float:
    if device.plan.asset.can_be_capped:
        return device.lowest_kw
    return clamp(0.0, device.lowest_kw, device.highest_kw)


def _direction(change_kw: float) -> Direction:
    return "down" if change_kw > 0 else "up"


def _make(move: Move, kw: float, direction: Direction) -> float:
    move.device.setpoint_kw += kw * move.setpoint_per_kw
    move.meter.net_kw += SIGNS[direction] * kw
    return kw
