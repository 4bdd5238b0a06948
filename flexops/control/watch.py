"""Watching a real meter or asset: whether its reading can be believed, and whether it does as it is told."""

from collections import deque
from datetime import datetime, timedelta
from math import inf, nan
from typing import NamedTuple

from flexops.assets.asset import STORED, Asset, State
from flexops.assets.ev import PLUGGED
from flexops.core.signals import OWN_CONTROL, POWER, Command, Condition, DeviceStatus, Reading
from flexops.site.wiring import Connected

_PARTED = 0.05
"""As a share of the gauge's range."""

_ABSURD_TIMES_CONTRACTED = 5
_MOVED_KW = 0.3
_BALANCED_KW = 0.02
_STILL_FOR = _AGAIN_WITHIN = timedelta(minutes=15)
_DUSK_KW, _LONGEST_NIGHT = 0.1, timedelta(hours=20)

_NEAR_KW, _NEAR_SHARE = 0.2, 0.15
_FIRST_PAUSE = 5
"""In response times. It doubles with each failure, since some inverters wear with each write."""
_LONGEST_PAUSE = timedelta(hours=1)


class Gauge(NamedTuple):
    """Tells a gauge of stored energy that is stuck from one whose asset rests."""

    reading_kwh: float
    """The latest."""
    predicted_kwh: float
    """That reading, and all that the set-points should have added since it first showed."""
    frozen: bool = False


def watched(asset: Asset, last: Gauge | None, reading_kwh: float | None, change_kwh: float) -> Gauge | None:
    """One run later, after a predicted change. A frozen gauge is believed again once it moves."""
    if last is None or reading_kwh not in (None, last.reading_kwh):
        return None if reading_kwh is None else Gauge(reading_kwh, reading_kwh)
    sensor = next((sensor for sensor in asset.sensors() if sensor.variable == STORED), None)
    if sensor is None:
        return None
    least, most = sensor.scale * sensor.least, sensor.scale * sensor.most
    predicted = min(max(last.predicted_kwh + change_kwh, least), most)
    has_parted = reading_kwh is not None and abs(predicted - reading_kwh) > _PARTED * (most - least)
    return Gauge(last.reading_kwh, predicted, last.frozen or has_parted)


class Trouble(NamedTuple):
    condition: Condition
    problem: str


class Watch:
    """`power_kw` and `measured` count only while there is no `trouble`."""

    def __init__(self, one: Connected, stale: timedelta, saved: DeviceStatus | None) -> None:
        self.one, self.read_at = one, saved.read_at if saved else None
        self.reading = Reading()
        self.trouble: Trouble | None = None
        self.power_kw = 0.0 if saved and saved.condition is Condition.ASLEEP else nan
        self.measured: State = {}
        self.is_asleep = False
        self.is_shaky = False
        """Whether it has failed again of late. To take it back at once would make its devices flap."""
        self._stale, self._has_failed_again = stale, False
        self._failed_at: datetime | None = None

    def read(self, now: datetime, reading: Reading) -> None:
        was_sound, self.reading = self.trouble is None, reading
        self.trouble = self._take(now, reading)
        self.is_asleep = self.trouble is not None and self._may_sleep(now)
        if self.is_asleep:
            self.trouble, self.power_kw, self.reading = None, 0.0, Reading()
        if self.trouble:
            if was_sound:
                self._has_failed_again = self._failed_at is not None and now - self._failed_at < _AGAIN_WITHIN
            self._failed_at = now
        self.is_shaky = self._has_failed_again and now - (self._failed_at or now) < self._stale

    @property
    def fault(self) -> Trouble | None:
        """Why nothing may be steered by it."""
        return self.trouble or (
            Trouble(Condition.UNAVAILABLE, "Its readings come and go.") if self.is_shaky else None
        )

    def _take(self, now: datetime, reading: Reading) -> Trouble | None:
        if reading.fault or reading.at is None:
            return Trouble(Condition.UNAVAILABLE, reading.fault or "It has not reported.")
        if now - reading.at > self._stale:
            return Trouble(
                Condition.STALE, f"Its last reading is over {self._stale.total_seconds():g} s old."
            )
        try:
            self.power_kw, self.measured = self._power_kw(), self._state()
        except ValueError as error:
            return Trouble(Condition.UNAVAILABLE, str(error))
        self.read_at = reading.at
        return None

    def _may_sleep(self, now: datetime) -> bool:
        """Many solar inverters go off the air for the night."""
        asset = self.one.asset
        is_solar = asset is not None and asset.only_generates and asset.heat_role is None
        return is_solar and abs(self.power_kw) < _DUSK_KW and now - (self.read_at or now) < _LONGEST_NIGHT

    def _power_kw(self) -> float:
        one = self.one
        if not one.is_electric:
            return 0.0
        if (kw := self.reading.values.get(POWER)) is None:
            raise ValueError(f"It reports no {POWER}.")
        if abs(kw) > _ABSURD_TIMES_CONTRACTED * one.member.contracted_kw:
            raise ValueError(f"It reads {kw:g} kW, far beyond contracted_kw. Check the unit.")
        return -abs(kw) if one.asset and one.asset.only_generates else one.device.power_sign * kw

    def _state(self) -> State:
        if (asset := self.one.asset) is None:
            return {}
        state = asset.state_from(self.reading.values)
        if asset.follows_meter and self.one.takes_commands and STORED not in state:
            raise ValueError("It reports no soc.")
        # What a charger says of a car that has left is that car's last word.
        return {PLUGGED: 0.0} if state.get(PLUGGED) == 0 else state


class AssetWatch(Watch):
    _gauge: Gauge | None = None
    implausible: str | None = None
    """Why a car's charge is predicted and not read. To let its charger go would be the greater risk."""

    def check_gauge(self, change_kwh: float) -> None:
        """After a change that its physics expects from its measured power."""
        assert self.one.asset
        self.implausible = None
        if self.trouble or STORED not in self.measured:
            self._gauge = None
            return
        self._gauge = gauge = watched(self.one.asset, self._gauge, self.measured[STORED], change_kwh)
        if gauge and gauge.frozen:
            expected = f"should have brought it to {gauge.predicted_kwh:.2f} kWh"
            problem = f"It still reads {gauge.reading_kwh:.2f} kWh, though its power {expected}."
            if self.one.is_charger:
                self.implausible, self.measured = (
                    problem,
                    {n: v for n, v in self.measured.items() if n != STORED},
                )
            else:
                self.trouble = Trouble(Condition.FROZEN, problem)


class MeterWatch(Watch):
    _first: tuple[datetime, float, float] | None = None
    """When its present value first showed, that value, and its assets' power then."""
    _overdue_since: datetime | None = None

    def check_movement(self, now: datetime, assets_kw: float, is_evened_out: bool) -> None:
        """A meter that keeps exactly one value is frozen, if its assets move or it does so for long."""
        if self.trouble:
            return
        at_rest = is_evened_out and abs(self.power_kw) < _BALANCED_KW and not self._overdue_since
        if self._first is None or self._first[1] != self.power_kw or at_rest:
            self._first, self._overdue_since = (now, self.power_kw, assets_kw), None
        since, _, then_kw = self._first
        if abs(assets_kw - then_kw) > _MOVED_KW:
            self._overdue_since = self._overdue_since or now
        is_overdue = self._overdue_since and now - self._overdue_since > self._stale
        if is_overdue or (now - since > _STILL_FOR and abs(self.power_kw) > _BALANCED_KW):
            cause = "though its assets' power has changed" if is_overdue else "after a quarter of an hour"
            self.trouble = Trouble(Condition.FROZEN, f"It still reads exactly {self.power_kw:g} kW, {cause}.")


class Told(NamedTuple):
    """A command, and the powers that would be following it."""

    command: Command
    setpoint_kw: float | None = None
    least_kw: float = -inf
    most_kw: float = inf
    is_ceiling: bool = False
    """Then to take less is no reason to let it go, which could only raise its power."""

    def off_by_kw(self, power_kw: float) -> float:
        return max(self.least_kw - power_kw, power_kw - self.most_kw, 0.0)

    def allows(self, power_kw: float) -> bool:
        return self.off_by_kw(power_kw) <= max(_NEAR_KW, _NEAR_SHARE * abs(self.setpoint_kw or 0))


LET_GO = Told(OWN_CONTROL)


class Following:
    """A device may lag by the response time. One that lags more is let go, and tried again after a pause."""

    def __init__(self, response: timedelta, failed_kw: float | None = None) -> None:
        self.failed_kw = failed_kw
        self.problem: str | None = None
        self.takes_less = False
        """Than the ceiling that it was given."""
        self._response, self._failures = response, 0
        self._paused_until: datetime | None = None
        self._told: deque[tuple[datetime, Told]] = deque()
        """Since when each held. The device has yet to show any but the first."""
        self._behind_since: datetime | None = None
        self._before_kw = 0.0

    def is_paused(self, now: datetime) -> bool:
        return self._paused_until is not None and now < self._paused_until

    def has_moved(self, now: datetime, power_kw: float) -> bool:
        """Whether this is at least half way to where its last command leads, or has had time enough."""
        if not self._told:
            return True
        since, told = self._told[-1]
        return (
            told.off_by_kw(power_kw) <= told.off_by_kw(self._before_kw) / 2
            or now - since > self._response / 2
        )

    def tell(self, now: datetime, told: Told, power_kw: float) -> None:
        if told != (self._told[-1][1] if self._told else LET_GO):
            self._told.append((now, told))
            self._before_kw = power_kw
            self._behind_since = self._behind_since or now

    def forget(self) -> None:
        """For while it gets no commands, or cannot be seen."""
        self._told.clear()
        self._behind_since, self.takes_less = None, False

    def pardon(self) -> None:
        self.failed_kw, self.problem, self._paused_until, self._failures = None, None, None, 0

    def check(self, now: datetime, reading: Reading, power_kw: float) -> None:
        if not self._told or reading.at is None:
            return
        for i in reversed(range(len(self._told))):
            told = self._told[i][1]
            if told.allows(power_kw) and (reading.held is None or reading.held.shows(told.command)):
                self.takes_less = False
                for _ in range(i):
                    self._told.popleft()
                self._behind_since = self._told[1][0] if len(self._told) > 1 else None
                if self.failed_kw is not None and not told.allows(self.failed_kw):
                    self.pardon()
                break
        else:
            self._behind_since = self._behind_since or now
        if self._behind_since and reading.at - self._behind_since > self._response:
            self._fail(now, reading, power_kw)
        elif self._behind_since is None and self._told[0][1] == LET_GO:
            self.forget()

    def _fail(self, now: datetime, reading: Reading, power_kw: float) -> None:
        told, seconds = self._told[-1][1], f"{self._response.total_seconds():g} s"
        if told == LET_GO:
            # Why it was let go says more, if that was a failure too.
            self.problem = self.problem or (
                f"It was let go, but is not under its own control after {seconds}. Check its lease."
            )
        elif told.allows(power_kw):
            self.problem = f"It was told ({told.command}), but does not read that back after {seconds}."
        else:
            self.problem = f"It was told ({told.command}), but reads {power_kw:z.2f} kW after {seconds}."
            if told.allows(-power_kw):
                self.problem += " Check power_sign and setpoint_sign."
        self.failed_kw = power_kw
        shows_it = not reading.held or reading.held.shows(told.command)
        if told.is_ceiling and power_kw < told.least_kw and shows_it:
            self.problem, self.takes_less = "It takes less than it is allowed.", True
            self._told = deque([self._told[-1]])
            return
        self._paused_until = now + min(
            _FIRST_PAUSE * 2 ** min(self._failures, 10) * self._response, _LONGEST_PAUSE
        )
        self._failures += 1
        self.forget()
