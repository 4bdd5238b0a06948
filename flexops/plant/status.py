"""The controller's last cycle, in a file that the hourly runs, the pages and the next controller read."""

from dataclasses import dataclass, field
from datetime import datetime, timedelta
from functools import cache
from pathlib import Path

from pydantic import TypeAdapter, ValidationError

from flexops.core.errors import FlexopsError
from flexops.core.signals import DeviceStatus
from flexops.plant.tally import Tally
from flexops.site.schema import Site
from flexops.store.files import file_name, replace_file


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
