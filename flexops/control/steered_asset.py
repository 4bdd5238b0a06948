"""One real asset: who has the say over it, how far it can go, and what it is told.

A set-point becomes a command that the device understands: a mode, kW, amperes, or on and off.
"""

from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from math import floor, inf

from flexops.assets.ev import PLUGGED
from flexops.assets.physics import Advance, Interval, State, clamp
from flexops.control.tracker import DeviceReading
from flexops.control.watch import LET_GO, AssetWatch, Following, Told
from flexops.core import signals
from flexops.core.signals import Command, CommandMode, Condition, DeviceStatus, Range
from flexops.site.control import Control
from flexops.site.wiring import Connected

_DRIVEN = (Condition.STEERED, Condition.CHARGE_NOW, Condition.BY_MODE)
_BIDDABLE = (Condition.STEERED, Condition.NO_PLAN, Condition.UNPLUGGED)
_CAP_BINDS_SHARE = 0.85

_NO_POWER_KW = 0.005
_NAMEPLATE_AMPERES = 0.2
"""A charger of 16 A is sold as 11 kW, and one of 20 A as 4.6, though neither is exact."""


@dataclass(frozen=True)
class Scope:
    """What an asset may do for the rest of the quarter-hour."""

    physics: Advance
    interval: Interval
    state: State
    reach: Range
    planned_kw: float | None
    planned_meter_kw: float
    spare_kw: Range
    """The powers at which its member stays within the connection, all else being as it is."""


class SteeredAsset:
    def __init__(self, one: Connected, control: Control, saved: DeviceStatus | None) -> None:
        assert one.asset
        self.one, self.asset = one, one.asset
        saved = saved or DeviceStatus(*one.owner, Condition.NO_PLAN)
        self.watch = AssetWatch(one, timedelta(seconds=control.stale_seconds), saved)
        self.following = Following(timedelta(seconds=control.response_seconds), saved.failed_kw)
        self.following.problem = saved.problem if saved.failed_kw is not None else None
        self.condition = Condition.NO_PLAN
        self.told = LET_GO
        self._told_at: datetime | None = None
        self._scope: Scope | None = None
        self._free_kw = 0.0
        self._takes_commands, self._rest = one.takes_commands, timedelta(seconds=one.rest_seconds)

    @property
    def is_driven(self) -> bool:
        return self.condition in _DRIVEN

    def judge(
        self, now: datetime, *, has_meter: bool, has_plan: bool, is_written: bool, is_out: bool
    ) -> None:
        """After its watch has read."""
        watch, following, self._scope, before = self.watch, self.following, None, self.condition
        is_away, is_owners = watch.measured.get(PLUGGED) == 0, watch.reading.values.get(signals.OVERRIDE)
        if watch.fault or watch.is_asleep or is_away or is_owners or is_out or not is_written:
            following.forget()
        else:
            following.check(now, watch.reading, watch.power_kw)
        if is_out or (is_away and not watch.trouble):
            # The next car may follow, or this one once it is no longer full.
            following.pardon()
        causes = {
            Condition.ASLEEP: watch.is_asleep,
            Condition.READ: not self._takes_commands,
            Condition.OVERRIDDEN: is_owners,
            Condition.UNPLUGGED: is_away,
            Condition.NOT_FOLLOWING: following.is_paused(now),
            Condition.NO_METER: not has_meter,
            Condition.NO_PLAN: not has_plan,
            Condition.CHARGE_NOW: watch.reading.values.get(signals.CHARGE_NOW),
            Condition.BY_MODE: self.one.takes_only_modes,
        }
        first = next((condition for condition, holds in causes.items() if holds), Condition.STEERED)
        self.condition = Condition.OUT if is_out else watch.fault.condition if watch.fault else first
        if self.condition is Condition.CHARGE_NOW and before is not Condition.CHARGE_NOW:
            self._told_at = None

    def offer(
        self, now: datetime, scope: Scope, *, is_written: bool, is_urgent: bool
    ) -> DeviceReading | None:
        """What the tracker may do with it. One that is not offered counts as load."""
        least, most = scope.reach
        if self.asset.can_be_capped:
            least, most = self._sun_kw(scope.reach.least, is_written), 0.0
        accepted = accepted_kw(self.one, self.watch.reading.accepts)
        reach = Range(clamp(least, *accepted), clamp(most, *accepted))
        self._scope = replace(scope, reach=reach)
        if not self.asset.can_pause or self.one.takes_only_modes:
            return None
        if not is_urgent and (kept_kw := self._resting_at(now, reach)) is not None:
            reach = Range(kept_kw, kept_kw)
        elif self.condition is Condition.CHARGE_NOW:
            kw = clamp(scope.spare_kw.most, *reach)
            is_too_little = kw < self.asset.least_running_share * reach.most
            reach = Range(*[reach.least if is_too_little else kw] * 2)
        # What it leaves of its allowance is then no headroom for the tracker to count on.
        power_kw = (self.told.setpoint_kw or 0.0) if self.following.takes_less else self.watch.power_kw
        return DeviceReading(power_kw, *reach)

    def translate(
        self, now: datetime, setpoint_kw: float | None, spare_kw: Range, *, is_urgent: bool
    ) -> Told:
        """The command nearest to this. It is the last one, unless the change is worth a write."""
        if not self.is_driven or (scope := self._scope) is None:
            return LET_GO
        if not self.asset.can_pause:
            return self._appliance(scope)
        if self.one.takes_only_modes:
            return self._by_mode(now, replace(scope, spare_kw=spare_kw), is_urgent)
        if not is_urgent and self._resting_at(now, scope.reach) is not None:
            return self.told
        if setpoint_kw is None:
            return LET_GO
        if self.asset.least_running_share:
            setpoint_kw = scope.physics(scope.interval, scope.state, setpoint_kw).controlled_kw
        last_kw, deadband_kw = self.told.setpoint_kw, self.one.device.deadband_kw
        if last_kw is None and self.asset.can_be_capped:
            last_kw = min(self.watch.power_kw, -deadband_kw)
        if setpoint_kw and last_kw is not None and abs(setpoint_kw - last_kw) < deadband_kw:
            return self.told
        if self.one.kw_per_ampere and setpoint_kw >= 0:
            must_run = setpoint_kw >= max(scope.planned_kw or 0, 2 * deadband_kw) - deadband_kw
            accepts = self.watch.reading.accepts
            return at_current(self.one, accepts, setpoint_kw, must_run, spare_kw.most)
        if step_kw := self.watch.reading.step_kw:
            # Toward zero, as the link writes it. The other devices cover the rest.
            setpoint_kw = step_kw * int(round(setpoint_kw / step_kw, 6))
        return at_power(self.one, setpoint_kw)

    def tell(self, now: datetime, told: Told, is_written: bool) -> None:
        if told != self.told:
            self.told, self._told_at = told, now
        if is_written and not self.watch.fault:
            self.following.tell(now, told, self.watch.power_kw)

    def status(self) -> DeviceStatus:
        watch, failed_kw = self.watch, self.following.failed_kw
        is_sound = watch.trouble is None
        sun_kw = self._scope.reach.least if self._scope else watch.power_kw
        problem = watch.fault.problem if watch.fault else self.following.problem or watch.implausible
        return DeviceStatus(
            *self.one.owner,
            self.condition,
            None if self.condition is Condition.OUT else problem,
            watch.read_at,
            {**watch.reading.values, signals.POWER: watch.power_kw} if is_sound else {},
            watch.measured if is_sound else {},
            -sun_kw if is_sound and self.asset.can_be_capped else None,
            self.told.command if self._takes_commands else None,
            self.condition in _BIDDABLE
            and failed_kw is None
            and not (self.one.takes_only_modes or watch.implausible),
            failed_kw,
        )

    def _resting_at(self, now: datetime, reach: Range) -> float | None:
        """Its last set-point, if it is too soon for another and that one is still safe."""
        kw, play_kw = self.told.setpoint_kw, self.one.device.deadband_kw
        if kw is None or not self._is_resting(now):
            return None
        # A charger may run at its least current, though less would do.
        most_kw = inf if self.one.kw_per_ampere and reach.most > play_kw else reach.most
        return kw if reach.least - play_kw <= kw <= most_kw + play_kw else None

    def _is_resting(self, now: datetime) -> bool:
        return self._told_at is not None and now - self._told_at < self._rest

    def _sun_kw(self, forecast_kw: float, is_written: bool) -> float:
        """A cap hides what PV could give. That is then the forecast, or else what it gave before."""
        power_kw, cap_kw = self.watch.power_kw, self.told.setpoint_kw
        if cap_kw is None or not is_written or abs(power_kw) < _CAP_BINDS_SHARE * abs(cap_kw):
            self._free_kw = power_kw
            return power_kw
        return min(power_kw, forecast_kw if forecast_kw < cap_kw else self._free_kw)

    def _appliance(self, scope: Scope) -> Told:
        """Held off only while it waits for its start, so that no programme is cut short."""
        rating_kw = max(self.asset.ratings_kw().values(), default=0)
        if self.condition is Condition.CHARGE_NOW:
            return LET_GO
        moment = scope.interval._replace(hours=min(scope.interval.hours, 1 / 3600))
        if scope.physics(moment, scope.state, scope.planned_kw).power_kw > 0:
            return switched(True, rating_kw)
        may_start = scope.physics(scope.interval, scope.state, rating_kw).power_kw > 0
        return switched(False, rating_kw) if may_start else LET_GO

    def _by_mode(self, now: datetime, scope: Scope, is_urgent: bool) -> Told:
        planned_kw, meter_kw = scope.planned_kw or 0.0, scope.planned_meter_kw
        if self.condition is Condition.CHARGE_NOW:
            planned_kw = meter_kw = inf
        elif self._is_resting(now) and not is_urgent:
            return self.told
        return by_mode(planned_kw, meter_kw, scope.reach, scope.spare_kw, self.one.device.deadband_kw)


def accepted_kw(one: Connected, accepts: Range) -> Range:
    per_ampere = one.kw_per_ampere
    if per_ampere is None:
        return accepts
    return Range(0.0 if one.by_entities else -inf, accepts.most * per_ampere)


def at_power(one: Connected, setpoint_kw: float | None) -> Told:
    """With no set-point, it is let go."""
    if setpoint_kw is None:
        return LET_GO
    assert one.asset
    kw = round(setpoint_kw, 2) + 0.0
    command = Command(
        _mode(kw), kw, on=bool(kw) if one.is_relay or one.is_charger or one.device.switch else None
    )
    power_kw = one.asset.power_at(kw)
    return Told(
        command, kw, power_kw, 0.0 if one.asset.can_be_capped else power_kw, one.is_charger and kw > 0
    )


def at_current(one: Connected, accepts: Range, wanted_kw: float, must_run: bool, spare_kw: float) -> Told:
    """In whole amperes. Below its least current it pauses, or runs at that if the car would else go short."""
    per_ampere = one.kw_per_ampere
    assert per_ampere
    least = max(one.device.min_amperes, accepts.least)
    amperes = float(min(floor(wanted_kw / per_ampere + _NAMEPLATE_AMPERES), accepts.most))
    if amperes < least:
        is_wanted = must_run or wanted_kw >= least * per_ampere / 2
        amperes = least if is_wanted and least * per_ampere <= spare_kw else 0.0
    kw = round(amperes * per_ampere, 2)
    return Told(Command(_mode(kw), kw, amperes, amperes > 0), kw, kw, kw, is_ceiling=True)


def switched(on: bool, rating_kw: float) -> Told:
    """For an appliance, whose power changes through its programme."""
    return Told(Command(_mode(on), rating_kw * on, on=on))


def by_mode(planned_kw: float, meter_kw: float, reach: Range, spare_kw: Range, least_kw: float) -> Told:
    """For a device that takes no power. It is forced only where the plan trades with the grid for it."""
    kw = clamp(planned_kw, reach.least, reach.most)
    if abs(kw) < least_kw:
        return Told(Command(CommandMode.HOLD), 0.0, 0.0, 0.0)
    full_kw = reach.most if kw > 0 else reach.least
    if kw * meter_kw <= 0 or abs(meter_kw) < least_kw or not spare_kw.least <= full_kw <= spare_kw.most:
        return LET_GO
    return Told(Command(_mode(kw)), None, *((0.0, inf) if kw > 0 else (-inf, 0.0)))


def _mode(kw: float) -> CommandMode:
    if abs(kw) < _NO_POWER_KW:
        return CommandMode.HOLD
    return CommandMode.CHARGE if kw > 0 else CommandMode.DISCHARGE
