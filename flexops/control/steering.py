"""The tracker at real devices: readings in, and a command for each asset out."""

from collections.abc import Container, Mapping, Sequence
from datetime import datetime, timedelta
from itertools import groupby
from math import inf, isnan

from flexops.assets.asset import STORED
from flexops.assets.ev import PLUGGED
from flexops.assets.physics import Interval
from flexops.control.plan import QuarterPlan
from flexops.control.steered_member import ActiveQuarter, ConnectionHeadroom, SteeredMember
from flexops.control.tracker import Commands, DeviceReading, Readings, overdrawn_after, track, within_peaks_kw
from flexops.control.watch import LET_GO, Told
from flexops.core.signals import Condition, DeviceStatus, Reading
from flexops.core.time import HOUR, MINUTE, QUARTER, quarter_of
from flexops.model.problem import Owner
from flexops.site.schema import Site

_WORTH_COVERING_KW = 0.1
_ROUNDING_KW = 0.006

_CHANGED_SHARE = 0.05
"""Of the assets that take commands. In a large fleet, one car or one fault can wait for the hour."""
_STORED_SHARE = 0.1


class Steering:
    def __init__(
        self,
        site: Site,
        saved: Sequence[DeviceStatus] = (),
        at: datetime | None = None,
        energy_kwh: float = 0,
    ) -> None:
        """It carries on from an earlier controller's last cycle, if it is given that."""
        before = {status.owner: status for status in saved}
        groups = groupby(site.connected, lambda one: one.member.id)
        self.members = {name: SteeredMember(list(own), site.control, before) for name, own in groups}
        self.energy_kwh = energy_kwh
        """The community's, in this quarter-hour."""
        self._at, self._stale = at, timedelta(seconds=site.control.stale_seconds)
        self._sent: list[Commands] = []
        self._members_kwh: dict[str, float] = {}
        self._overdrawn_kwh: dict[str, float] = {}
        self._followed: tuple[QuarterPlan, float] | None = None
        """The last cycle's plan and order, if the devices were steered."""
        self._connection, self._zone = site.connection, site.zone

    @property
    def net_kw(self) -> float:
        return sum(member.net_kw for member in self.members.values())

    def cycle(
        self,
        now: datetime,
        readings: Mapping[Owner, Reading],
        active: ActiveQuarter | None,
        order_kw: float,
        *,
        is_written: bool,
    ) -> list[DeviceStatus]:
        """Unless `is_written`, the commands are only shown, and nothing is expected to follow them."""
        start = quarter_of(now)
        is_first = self._at is None or not start <= self._at <= now
        last = start if is_first or self._at is None else self._at
        since = Interval(0, min(now - last, self._stale) / HOUR, (start + QUARTER - last) / HOUR)
        if is_first:
            self._overdrawn_kwh = self._overdrawn_before(start)
        for member in self.members.values():
            member.read(now, since, readings, active, is_written, self._zone)
        if ConnectionHeadroom.of(self._connection, self.net_kw).is_exceeded:
            for member in self.members.values():
                member.is_urgent = True
        # Time that nobody saw counts at the present power.
        self.energy_kwh = (0 if is_first else self.energy_kwh) + self.net_kw * ((now - last) / HOUR)
        for name, member in self.members.items():
            # After a restart, the present power has to stand for all the quarter-hour so far.
            since_when = last if name in self._members_kwh else start
            before_kwh = 0.0 if is_first else self._members_kwh.get(name, 0.0)
            self._members_kwh[name] = before_kwh + member.net_kw * ((now - since_when) / HOUR)
        is_blind = active is None and any(member.meter.trouble for member in self.members.values())
        self._at = None if is_blind else now
        if active and not order_kw and not self._followed and not isnan(active.plan.net_kw):
            # Only an order is worth making up what happened before the devices were steered.
            self.energy_kwh = active.plan.net_kw * ((now - start) / HOUR)
        self._followed = (active.plan, order_kw) if is_written and active else None

        if active is None:
            self._sent, told = [], {}
        else:
            # Commands that are only shown make up nothing, so they are those of a fresh quarter-hour.
            is_fresh = not is_written or (is_first and now - start < self._stale)
            told = self._tracked(now, active, order_kw, 0 if is_fresh else (now - start) / MINUTE, is_written)
        for member in self.members.values():
            for owner, steered in member.assets.items():
                steered.tell(now, told.get(owner, LET_GO), is_written)
        return [status for member in self.members.values() for status in member.statuses()]

    def _overdrawn_before(self, start: datetime) -> dict[str, float]:
        """The time from the last cycle to this quarter-hour counts at that cycle's power."""
        if not (self._followed and self._at and self._followed[0].start + QUARTER == start):
            return {}
        hours = (start - self._at) / HOUR
        kwh = {name: self._members_kwh[name] + one.net_kw * hours for name, one in self.members.items()}
        return overdrawn_after(*self._followed, kwh, self._overdrawn_kwh)

    def _tracked(
        self, now: datetime, active: ActiveQuarter, order_kw: float, minute: float, is_written: bool
    ) -> dict[Owner, Told]:
        plan, hours_left = active.plan, (active.plan.start + QUARTER - now) / HOUR
        rest = Interval(0, hours_left, hours_left)
        devices: dict[Owner, DeviceReading] = {}
        # What is merely planned makes way for an owner who wants to charge now.
        planned_kw = sum(m.planned_kw for m in self.members.values())
        shared = ConnectionHeadroom.of(self._connection, self.net_kw - planned_kw)
        meters_kw = {
            meter.member: self.members[meter.member].offer(now, rest, meter, devices, shared, is_written)
            for meter in plan.meters
        }
        energy_kwh, members_kwh = (self.energy_kwh, self._members_kwh) if minute else (0.0, {})
        readings = Readings(minute, energy_kwh, meters_kw, devices, 0, members_kwh, self._overdrawn_kwh)
        peaks_kw = {} if order_kw > 0 else within_peaks_kw(plan, readings)
        ideal = track(plan, order_kw, readings, self._sent)
        told = self._translated(now, ideal, devices, peaks_kw)

        # Whole amperes, least currents and dead bands leave a difference, which the others then cover.
        rounded, excess_kw = {}, 0.0
        for owner, reading in devices.items():
            asked_kw, told_kw = ideal.setpoints_kw[owner], told.get(owner, LET_GO).setpoint_kw
            if asked_kw is not None and told_kw is not None and abs(told_kw - asked_kw) > _ROUNDING_KW:
                rounded[owner] = reading._replace(lowest_kw=told_kw, highest_kw=told_kw)
                excess_kw += told_kw - asked_kw
        if abs(excess_kw) > _WORTH_COVERING_KW:
            ideal = track(plan, order_kw, readings._replace(devices=devices | rounded), self._sent)
            told = self._translated(now, ideal, devices, peaks_kw) | {owner: told[owner] for owner in rounded}
        self._sent = [ideal]
        return told

    def _translated(
        self, now: datetime, ideal: Commands, offered: Container[Owner], peaks_kw: Mapping[str, float]
    ) -> dict[Owner, Told]:
        shared, told = ConnectionHeadroom.of(self._connection, ideal.net_kw), dict[Owner, Told]()
        for name, member in self.members.items():
            told |= member.translate(now, ideal.setpoints_kw, offered, shared, peaks_kw.get(name, inf))
        return told


def drift(active: ActiveQuarter, statuses: Sequence[DeviceStatus]) -> str | None:
    """In a few words, if the site has left its plan so far that it should be planned again at once."""
    steerable, start = [one for one in statuses if one.command], active.problem.start
    if not steerable:
        return None
    lost = [one for one in steerable if not one.is_biddable and one.owner not in active.unreliable]
    moved = [
        one
        for one in steerable
        if PLUGGED in one.measured and one.measured[PLUGGED] != start.get(one.owner, {}).get(PLUGGED)
    ]
    if len(lost) + len(moved) >= _CHANGED_SHARE * len(steerable):
        return f"{lost[0].name} cannot be steered" if lost else f"{moved[0].name} has come or gone"

    assets, off_kwh, usable_kwh = active.problem.site.assets, 0.0, 0.0
    for one in steerable:
        expected, asset = active.stored_kwh.get(one.owner), assets[one.owner]
        if one.condition is Condition.STEERED and expected and STORED in one.measured and asset.usable_kwh:
            off_kwh += max(min(expected) - one.measured[STORED], one.measured[STORED] - max(expected), 0)
            usable_kwh += asset.usable_kwh
    return f"storage is {off_kwh:.1f} kWh off its plan" if off_kwh > _STORED_SHARE * usable_kwh else None
