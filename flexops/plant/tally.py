"""A quarter-hour's readings, added up cycle by cycle into a row of `device_readings`."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

from flexops.assets.asset import STORED
from flexops.assets.ev import PLUGGED
from flexops.core.signals import POWER, Condition, DeviceStatus
from flexops.core.time import QUARTER, quarter_of

_STEERED = (Condition.STEERED, Condition.BY_MODE)


@dataclass
class Tally:
    """Each sum is weighted by its share of the quarter-hour."""

    start: datetime
    member: str
    asset: str | None
    read: float = 0
    power_kw: float = 0
    steered: float = 0
    commanded: float = 0
    command_kw: float = 0
    available_kw: float | None = None
    plugged: float | None = None
    stored_kwh: float | None = None
    fault: str | None = None

    def add(self, status: DeviceStatus, share: float, is_written: bool) -> None:
        if status.condition.is_fault:
            self.fault = status.condition.value
        if status.command and status.command.power_kw is not None:
            self.commanded += share
            self.command_kw += share * status.command.power_kw
        if POWER not in status.values:
            return
        self.read += share
        self.power_kw += share * status.values[POWER]
        self.steered += share * (is_written and status.condition in _STEERED)
        self.stored_kwh = status.measured.get(STORED, self.stored_kwh)
        if status.available_kw is not None:
            self.available_kw = (self.available_kw or 0) + share * status.available_kw
        if PLUGGED in status.measured:
            self.plugged = (self.plugged or 0) + share * status.measured[PLUGGED]

    def row(self) -> dict[str, Any]:
        def mean(total: float | None, share: float) -> float | None:
            return round(total / share, 6) if total is not None and share else None

        return {
            **{name: getattr(self, name) for name in ("start", "member", "asset", "stored_kwh", "fault")},
            "power_kw": mean(self.power_kw, self.read),
            "read_share": round(self.read, 6),
            "steered_share": round(self.steered, 6),
            "command_kw": mean(self.command_kw, self.commanded),
            "available_kw": mean(self.available_kw, self.read),
            "plugged_share": mean(self.plugged, self.read),
        }


class Tallies:
    def __init__(self, saved: Iterable[Tally], at: datetime | None, longest_gap: timedelta) -> None:
        self._open = {(one.start, one.member, one.asset): one for one in saved}
        self._at, self._longest_gap = at, longest_gap

    def __iter__(self) -> Iterator[Tally]:
        return iter(self._open.values())

    def add(self, now: datetime, statuses: Sequence[DeviceStatus], is_written: bool) -> None:
        """A reading stands for the time since the one before, in which the last command has acted."""
        at, self._at = self._at or now, max(now, self._at or now)
        if now - at > self._longest_gap:
            return
        while at < now:
            start = quarter_of(at)
            end = min(start + QUARTER, now)
            for status in statuses:
                if (key := (start, status.member, status.asset)) not in self._open:
                    self._open[key] = Tally(*key)
                self._open[key].add(status, (end - at) / QUARTER, is_written)
            at = end

    def ended(self, now: datetime) -> list[Tally]:
        return [one for one in self if one.start + QUARTER <= now]

    def drop(self, stored: Iterable[Tally]) -> None:
        for one in stored:
            del self._open[one.start, one.member, one.asset]
