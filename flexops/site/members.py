"""A member: its meter, its assets, and how they are wired."""

from collections.abc import Iterable, Sequence
from math import inf
from typing import Annotated, Any, NamedTuple, Protocol, Self

from pydantic import Field, PlainValidator, TypeAdapter, model_validator

from flexops.assets import ASSET_TYPES
from flexops.assets.asset import Asset
from flexops.core import fields
from flexops.core.dated import OneOrList, OnQuarters
from flexops.core.device import Device
from flexops.core.fields import (
    FieldError,
    Name,
    NonNegative,
    Positive,
    Quantity,
    Role,
    Section,
    Series,
    SeriesSum,
    Share,
)
from flexops.site.pool import ByMember, DatedShare
from flexops.site.tariff import Tariff


class Inverter(Section):
    """One that several assets share, such as a hybrid inverter."""

    power_kw: Positive
    """The most that passes it, either way. What flows between its assets does not."""
    assets: tuple[Name, ...]
    """Their ids: PV, batteries and cars."""


class PowerGroup(NamedTuple):
    """Assets whose powers must add up to something within a range."""

    assets: frozenset[str]
    least_kw: float
    most_kw: float
    storage: frozenset[str] = frozenset()
    """Those whose own rule it is, if any. The load that the member's PV leaves then adds to a sum that has a
    floor, and the PV that its load leaves to one that has a ceiling."""


class Connection(Section):
    """One that all members share."""

    import_kw: Positive | None = None
    """The most that they may take together; no limit if left out."""
    export_kw: NonNegative | None = None
    """The most that they may feed in; `import_kw` if left out."""

    @model_validator(mode="after")
    def _limits_something(self) -> Self:
        if self.import_kw is None and self.export_kw is None:
            raise ValueError("limits nothing. Give import_kw, export_kw or both.")
        return self

    @property
    def most_import_kw(self) -> float:
        return self.import_kw or inf

    @property
    def most_export_kw(self) -> float:
        return self.most_import_kw if self.export_kw is None else self.export_kw


class Registers(SeriesSum):
    """A meter's import less its export. Neither is ever negative."""

    @property
    def signs(self) -> dict[str, float]:
        return {
            name: sign for part, sign in zip(self.sum, (1, -1), strict=True) for name in _named(part).terms
        }


def _named(quantity: Quantity) -> Series:
    if not isinstance(quantity, Series):
        raise ValueError("must name a series.")
    return quantity


def _meter(given: Any) -> Any:
    if isinstance(given, str | Series):
        return given
    read = TypeAdapter[Quantity](Quantity).validate_python
    if not (isinstance(given, dict) and given.keys() & {"import", "export"}):
        if not (series := _named(read(given))).scale:
            raise ValueError("has scale: 0, so it would bill nothing. Remove that.")
        return series
    if given.keys() != {"import", "export"}:
        raise ValueError("must have the two fields import and export, and no other.")
    sides = given["import"], given["export"]
    taken, fed = (Series(series=one) if isinstance(one, str) else _named(read(one)) for one in sides)
    return Registers(sum=(taken, fed.model_copy(update={"scale": -fed.scale, "add": -fed.add})))


class Member(OnQuarters):
    """One meter, and all that is behind it."""

    id: Name
    """Unique within the site."""
    name: str | None = Field(None, repr=False)
    """Whom its statements are addressed to."""
    address: str | None = Field(None, repr=False)
    """For its statements, on one line or several."""
    contracted_kw: Positive
    """The most that the meter may import or export."""
    export_kw: NonNegative | None = None
    """A lower limit on what it may feed in."""
    inverters: tuple[Inverter, ...] = ()
    """Those that its assets share."""
    load_kw: Annotated[Quantity, Role.LOAD] = 0
    """The consumption that cannot be moved. If left out on a site with a `control.link`, it is measured."""
    heat_demand_kw: Annotated[Quantity, Role.HEAT] = 0
    """The heat that its boilers, CHP units, heat pumps and heat stores must supply, exactly."""
    meter: Annotated[str | Series, PlainValidator(_meter)] | None = None
    """What is billed: a series of net power in kW, a sum, or the two registers `{import, export}`. If left
    out, the link's readings or the simulator's."""
    tariff: OneOrList[Tariff, Tariff] = Tariff()
    """Overrides the site's tariff, field by field. It may be a list, each with its dates."""
    share: OneOrList[Share, DatedShare] | None = None
    """Under the pool's `fixed` key, in place of its entry in `shares`. It may be a list with dates."""
    owners: ByMember | None = None
    """The members who share its bill and its gain, each with its part."""
    device: Device | None = None
    """How its meter is read, where the site has a `control.link`."""
    assets: tuple[Annotated[Asset, fields.by_type(ASSET_TYPES)], ...] = ()
    """Each with an `id` and a `type`."""

    @model_validator(mode="after")
    def _assets_are_distinct(self) -> Self:
        refuse_repeats(self.assets, "assets")
        if self.owners is not None and abs((whole := sum(self.owners.values())) - 1) > 1e-3:
            raise FieldError(f"add up to {whole:g}. Make that 1.", "owners")
        if (self.export_kw or 0) > self.contracted_kw:
            cause = f"is {self.export_kw:g}, above contracted_kw of {self.contracted_kw:g}."
            raise FieldError(f"{cause} Lower it, or check its unit.", "export_kw")
        free = [a.id for a in self.assets if a.holds_electricity or a.is_solar]
        for i, inverter in enumerate(self.inverters):
            for name in inverter.assets:
                if name not in free:
                    mend = fields.suggestion(name, free) if free else "Remove it."
                    cause = f"names {name}, which is no PV, battery or car that has no inverter yet."
                    raise FieldError(f"{cause} {mend}", "inverters", i, "assets")
                free.remove(name)
        return self

    @property
    def meter_series(self) -> Series | None:
        return Series(series=self.meter) if self.meter and isinstance(self.meter, str) else self.meter or None

    def with_assets(self, assets: Iterable[Asset]) -> Self:
        return self.model_copy(update={"assets": tuple(assets)})

    @property
    def most_export_kw(self) -> float:
        return self.contracted_kw if self.export_kw is None else self.export_kw

    @property
    def power_groups(self) -> list[PowerGroup]:
        """Its inverters, and the storage that may not feed in, or not charge from the grid."""
        groups = [PowerGroup(frozenset(one.assets), -one.power_kw, one.power_kw) for one in self.inverters]
        if storage := frozenset(a.id for a in self.assets if a.only_serves_own_use):
            users = {a.id for a in self.assets if not a.can_generate}
            groups.append(PowerGroup(storage | users, 0, inf, storage))
        if storage := frozenset(a.id for a in self.assets if a.only_stores_own_generation):
            engines = {a.id for a in self.assets if a.only_generates and not a.is_solar}
            standby_kw = sum(a.standby_intake_kw for a in self.assets if a.id in storage)
            groups.append(PowerGroup(storage | engines, -inf, standby_kw, storage))
        return groups


class _Named(Protocol):
    @property
    def id(self) -> str: ...


def refuse_repeats(items: Sequence[_Named], *place: str) -> None:
    seen: set[str] = set()
    for i, item in enumerate(items):
        if item.id in seen:
            raise FieldError(f"is {item.id}, which is already taken. Give each its own.", *place, i, "id")
        seen.add(item.id)
