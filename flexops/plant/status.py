"""The controller's last cycle, in a file that the hourly runs, the pages and the next controller read."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from functools import cache
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from flexops.assets.asset import STORED
from flexops.assets.ev import PLUGGED
from flexops.core.errors import FlexopsError
from flexops.core.signals import POWER, Condition, DeviceStatus
from flexops.core.time import QUARTER, quarter_of
from flexops.site.schema import Site
from flexops.store.files import file_name, replace_file

_STEERED = (Condition.STEERED, Condition.BY_MODE)


@dataclass
class Tally:
    """A row of `device_readings`, added up cycle by cycle. Each sum is weighted by its share of the time."""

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


@dataclass(frozen=True)
class Status:
    at: datetime
    is_written: bool
    """Whether the commands were sent, and not only shown."""
    devices: list[DeviceStatus]
    problems: list[str] = field(default_factory=list)
    """With the link, the plan or the market."""
    net_kw: float = 0
    energy_kwh: float = 0
    """The community's, in this quarter-hour."""
    order_kw: float = 0
    tallies: list[Tally] = field(default_factory=list)
    """The quarter-hours that the `device_readings` table does not hold yet."""
    has_stopped: bool = False
    notes: list[str] = field(default_factory=list)
    """What the link's user should know, though nothing has failed."""

    def is_current(self, site: Site, now: datetime) -> bool:
        """Otherwise no command of that controller holds any more."""
        return not self.has_stopped and now - self.at <= timedelta(seconds=site.control.expiry_seconds)


def controller_folder(state: Path, site: str) -> Path:
    return state / "_control" / f"site={file_name(site)}"


def load_status(state: Path, site: str) -> Status | None:
    """None if no controller has run, or if its file is damaged: the next cycle replaces that."""
    try:
        return _adapter().validate_json((controller_folder(state, site) / "status.json").read_bytes())
    except (OSError, ValidationError):
        return None


def save_status(state: Path, site: str, status: Status) -> None:
    file = controller_folder(state, site) / "status.json"
    try:
        file.with_suffix(".draft").unlink(missing_ok=True)
        replace_file(file, _adapter().dump_json(status, exclude_defaults=True), file.with_suffix(".draft"))
    except OSError as error:
        raise FlexopsError(f"{file} cannot be written: {error.strerror}.") from None


@cache
def _adapter() -> TypeAdapter[Status]:
    return TypeAdapter(Status)
