"""What the runs learn from the controller's last cycle: the assets' state, and which of them may be sold."""

from datetime import datetime

from flexops.core.signals import Condition, DeviceStatus
from flexops.core.time import HOUR
from flexops.plant.state import Measured
from flexops.plant.status import Status
from flexops.site.schema import Site
from flexops.site.wiring import Connected

_SHOWN = 20


def measured_by_controller(site: Site, status: Status | None, now: datetime) -> Measured:
    assets = site.assets
    if status is None or not status.is_current(site, now):
        problem = (
            f"{_absence(site, status)}, so states are predicted and nothing is bid. Start `flexops control`."
        )
        return Measured({}, [problem], frozenset(assets))
    known = [one for one in status.devices if one.owner in assets]
    reliable = {d.owner for d in known if d.is_biddable and status.is_written and site.control.may_write}
    faults = [f"{one.name}: {one.problem}" for one in status.devices if one.problem]
    if len(faults) > _SHOWN:
        faults[_SHOWN:] = [f"… and {len(faults) - _SHOWN} more devices. `flexops devices` lists them."]
    return Measured(
        {one.owner: assets[one.owner].nearest_possible(one.measured) for one in known if one.measured},
        faults,
        frozenset(one.owner for one in site.connected if _has_headroom(one) and one.owner not in reliable),
    )


def unreliable_members(site: Site, status: Status | None, now: datetime) -> dict[str, str]:
    """For tomorrow's offers, to which a moment's silence or an owner's override means nothing."""
    everyone = [member.id for member in site.members]
    if not site.control.may_write:
        return dict.fromkeys(everyone, "the site only watches its devices, until control.write is true")
    if status is None or now - status.at > HOUR:
        absence = _absence(site, status)
        return dict.fromkeys(everyone, absence[0].lower() + absence[1:])
    statuses = {one.owner: one for one in status.devices}
    causes = ((one, _cause(one, statuses.get(one.owner), now)) for one in reversed(site.connected))
    return {one.member.id: f"{one.name} {cause}" for one, cause in causes if cause}


def _cause(one: Connected, status: DeviceStatus | None, now: datetime) -> str | None:
    if one.asset and not _has_headroom(one):
        return None
    if one.asset and (not one.takes_commands or one.takes_only_modes):
        return "takes no set-points"
    if status and status.condition in (Condition.ASLEEP, Condition.OUT):
        return None
    if status is None or status.read_at is None or now - status.read_at > HOUR:
        return "has had no sound reading in the last hour"
    return "does not follow its commands" if status.failed_kw is not None else None


def _has_headroom(one: Connected) -> bool:
    return one.asset is not None and one.is_electric and one.asset.takes_setpoints


def _absence(site: Site, status: Status | None) -> str:
    if status is None:
        return "The controller has never run"
    return f"The controller last ran at {status.at.astimezone(site.zone):%Y-%m-%d %H:%M}"
