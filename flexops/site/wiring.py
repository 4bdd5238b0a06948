"""A linked site's meters and assets as the controller reaches them, and the checks that it can."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from flexops.assets.asset import Asset
from flexops.assets.ev import PLUGGED
from flexops.core.device import WRITTEN, Device
from flexops.core.fields import FieldError, Series
from flexops.core.signals import name_of
from flexops.site.control import HomeAssistant, LinkSettings, Mqtt
from flexops.site.members import Member

_SINGLE_PHASE_KW = 7.4
_REST_SECONDS = 60
_SENSOR_OF = {"soc": "soc", "temperature": "temperature_c", "plugged": "plugged"}
"""By the field that names its entity."""


@dataclass(frozen=True)
class Connected:
    """A member's meter, or one of its assets."""

    member: Member
    asset: Asset | None
    device: Device
    by_entities: bool

    @property
    def owner(self) -> tuple[str, str | None]:
        return self.member.id, self.asset.id if self.asset else None

    @property
    def name(self) -> str:
        return name_of(self.owner)

    @property
    def is_electric(self) -> bool:
        return self.asset is None or bool(self.asset.power_at(1))

    @property
    def takes_commands(self) -> bool:
        asset, device = self.asset, self.device
        if asset is None or not self.is_electric or not asset.takes_setpoints:
            return False
        return device.steer and (device.writes_entities or not self.by_entities)

    @property
    def takes_only_modes(self) -> bool:
        device = self.device
        return bool(device.mode) and not (device.setpoint or device.current or device.switch)

    @property
    def is_charger(self) -> bool:
        return self.asset is not None and PLUGGED in self.asset.conditions

    @property
    def is_relay(self) -> bool:
        return self.asset is not None and (self.asset.least_running_share == 1 or not self.asset.can_pause)

    @property
    def kw_per_ampere(self) -> float | None:
        """None unless it is a charger that is told a current."""
        if not (self.asset and self.is_charger) or (self.by_entities and not self.device.current):
            return None
        usual = 1 if max(self.asset.ratings_kw().values()) <= _SINGLE_PHASE_KW else 3
        return (self.device.phases or usual) * self.device.volts / 1000

    @property
    def rest_seconds(self) -> float:
        if self.device.rest_seconds is not None:
            return self.device.rest_seconds
        return _REST_SECONDS if self.is_relay or self.kw_per_ampere else 0


def connected(link: LinkSettings | None, members: Sequence[Member]) -> Iterator[Connected]:
    """Each meter, and then its assets."""
    by_entities = isinstance(link, HomeAssistant)
    for member in members if link else ():
        yield Connected(member, None, member.device or Device(), by_entities)
        for asset in member.assets:
            if asset.device or asset.power_at(1):
                yield Connected(member, asset, asset.device or Device(), by_entities)


def as_linked(link: LinkSettings, member: Member) -> Member:
    """Its load is measured unless it names one, and PV that takes no commands is not planned to be capped."""
    deaf = {one.asset.id for one in connected(link, [member]) if one.asset and not one.takes_commands}
    assets = tuple(
        asset.model_copy(update={"curtailable": False}) if asset.can_be_capped and asset.id in deaf else asset
        for asset in member.assets
    )
    load_kw = member.load_kw if "load_kw" in member.model_fields_set else Series(series=f"{member.id}/load")
    return member.model_copy(update={"assets": assets, "load_kw": load_kw})


def require_wired(link: LinkSettings | None, members: Sequence[Member]) -> None:
    """Without a link the devices are ignored, so that one line turns a site into a simulated one."""
    index = {member.id: i for i, member in enumerate(members)}
    taken: dict[str, str] = {}
    for one in connected(link, members):
        within = ("assets", one.member.assets.index(one.asset)) if one.asset else ()
        try:
            _check(one, link)
            for field in ("topic", "lease", *WRITTEN):
                if (name := getattr(one.device, field)) and taken.setdefault(name, one.name) != one.name:
                    raise FieldError(f"is {name}, as it is for {taken[name]}. Give each its own.", field)
        except FieldError as error:
            place = ("members", index[one.member.id], *within, "device", *error.place)
            raise FieldError(str(error), *place) from None


def _check(one: Connected, link: LinkSettings | None) -> None:
    device = one.device
    if device.topic and not isinstance(link, Mqtt):
        raise FieldError("is for a link of type mqtt. Remove it.", "topic")
    if isinstance(link, HomeAssistant):
        _check_entities(one)
        return
    for field, _ in device.entities():
        raise FieldError("names an entity, which is for a link of type home_assistant. Remove it.", field)
    if isinstance(link, Mqtt):
        if not device.topic:
            raise FieldError("is missing. Over MQTT, each meter and each electric asset needs one.", "topic")
        if "/" in one.member.id and one.member.id in device.topic:
            cause = "holds the member's id, whose / would put it under another home's topic."
            raise FieldError(f"{cause} Change the id or the topic.", "topic")


def _check_entities(one: Connected) -> None:
    device, asset = one.device, one.asset
    if one.is_electric and not device.power:
        raise FieldError("is missing. Name the entity that measures it, like sensor.grid_power.", "power")
    sensors = {sensor.name for sensor in asset.sensors()} if asset else set()
    fits = {field: name in sensors for field, name in _SENSOR_OF.items()}
    fits |= dict.fromkeys((*WRITTEN, "lease", "override", "charge_now"), bool(asset) and one.is_electric)
    fits["current"] = one.is_charger
    for field, _ in device.entities():
        if not fits.get(field, True):
            kind = f"the type {asset.type}" if asset else "a meter"
            raise FieldError(f"does not fit {kind}. Remove it.", field)
    if asset is None or not device.writes_entities:
        return
    if asset.follows_meter and not device.soc:
        raise FieldError("is missing. A battery is not steered without its state of charge.", "soc")
    if device.setpoint and device.current:
        raise FieldError("is given beside setpoint. Keep one.", "current")
    if device.switch and not (one.is_relay or device.current or device.setpoint):
        mend = "on_off: true" if "on_off" in type(asset).model_fields else "a setpoint"
        raise FieldError(f"can only turn it on or off, but it is planned at any power. Add {mend}.", "switch")
    if not device.lease:
        raise FieldError("is missing. Without a timer, a command would never expire.", "lease")
