"""A member: its meter, its tariff and its assets."""

from collections.abc import Sequence
from typing import Annotated, Protocol, Self

from pydantic import model_validator

from flexops.assets import ASSET_TYPES
from flexops.assets.asset import Asset
from flexops.core.device import Device
from flexops.core.fields import FieldError, Name, Positive, Quantity, Role, Section
from flexops.core.kinds import by_type


class Tariff(Section):
    """A retailer's prices, in EUR/kWh."""

    buy: Annotated[Quantity | None, Role.BUY] = None
    """Paid for energy from the retailer."""
    sell: Annotated[Quantity | None, Role.SELL] = None
    """Received for energy fed in; nothing if left out."""
    gas: Annotated[Quantity | None, Role.GAS] = None
    """Paid for fuel."""


class Member(Section):
    """One meter, and all that is behind it."""

    id: Name
    """Unique within the site."""
    contracted_kw: Positive
    """The most that the meter may import or export."""
    load_kw: Annotated[Quantity, Role.LOAD] = 0
    """The consumption that cannot be moved. If left out on a site with a `control.link`, it is measured."""
    heat_demand_kw: Annotated[Quantity, Role.HEAT] = 0
    """The heat that its boilers, CHP units, heat pumps and heat stores must supply, exactly."""
    meter: str | None = None
    """The series of the meter's net power in kW, for settlement; else the link's or the simulator's."""
    tariff: Tariff = Tariff()
    """Overrides the site's tariff, field by field."""
    device: Device | None = None
    """How its meter is read, where the site has a `control.link`."""
    assets: tuple[Annotated[Asset, by_type(ASSET_TYPES)], ...] = ()
    """Each with an `id` and a `type`."""

    @model_validator(mode="after")
    def _assets_are_distinct(self) -> Self:
        refuse_repeats(self.assets, "assets")
        return self


class _Named(Protocol):
    @property
    def id(self) -> str: ...


def refuse_repeats(items: Sequence[_Named], *place: str) -> None:
    seen: set[str] = set()
    for i, item in enumerate(items):
        if item.id in seen:
            raise FieldError(f"is {item.id}, which is already taken. Give each its own.", *place, i, "id")
        seen.add(item.id)
