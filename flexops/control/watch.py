"""Whether the reading of a meter or an asset can be believed."""

from datetime import datetime, timedelta
from math import nan
from typing import NamedTuple

from flexops.assets.asset import STORED, State
from flexops.assets.ev import PLUGGED
from flexops.control.gauge import Gauge, watched
from flexops.core.signals import POWER, Condition, DeviceStatus, Reading
from flexops.site.wiring import Connected

_ABSURD_TIMES_CONTRACTED = 5
_MOVED_KW = 0.3
_BALANCED_KW = 0.02
_STILL_FOR = _AGAIN_WITHIN = timedelta(minutes=15)
_DUSK_KW, _LONGEST_NIGHT = 0.1, timedelta(hours=20)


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
    doubt: str | None = None
    """Why a car's charge is predicted and not read. To let its charger go would be the greater risk."""

    def check_gauge(self, change_kwh: float) -> None:
        """After a change that its physics expects from its measured power."""
        assert self.one.asset
        self.doubt = None
        if self.trouble or STORED not in self.measured:
            self._gauge = None
            return
        self._gauge = gauge = watched(self.one.asset, self._gauge, self.measured[STORED], change_kwh)
        if gauge and gauge.frozen:
            expected = f"should have brought it to {gauge.predicted_kwh:.2f} kWh"
            problem = f"It still reads {gauge.reading_kwh:.2f} kWh, though its power {expected}."
            if self.one.is_charger:
                self.doubt, self.measured = problem, {n: v for n, v in self.measured.items() if n != STORED}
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
