"""The parts of the site file that bind all members: the bills, CO2 and grid services."""

from typing import Annotated, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import AfterValidator, Field, model_validator

from flexops.core import fields
from flexops.core.fields import (
    FieldError,
    Name,
    NonNegative,
    Quantity,
    Role,
    Section,
    Share,
    TimeOfDay,
    Weekdays,
)
from flexops.core.time import Periods

# Lignite, the worst there is, gives about 1.2.
_MOST_KG_PER_KWH = 2


class Billing(Section):
    """Members' bills."""

    sharing: Annotated[Literal["no_loser", "equal"], fields.one_of("no_loser", "equal")] = "no_loser"
    """`no_loser` first makes good what the pool and selling cost each member, then shares the rest; `equal`
    divides the income equally and leaves each member its own costs."""
    fee_share: Share = 0
    """The aggregator's part of each day's gain from selling."""
    vat: Share = Field(0, repr=False)
    """Added on statements to what is owed to the community. The retailer's VAT belongs in the tariff."""
    issuer: str | None = Field(None, repr=False)
    """Who issues the statements: its name, address and VAT number, on as many lines as they need."""
    payment: str | None = Field(None, repr=False)
    """How and when to pay, as statements say it."""
    number_prefix: str = Field("", repr=False)
    """Stands before each statement's number, to tell apart the sites of one issuer."""


def _in_kg(value: Quantity) -> Quantity:
    if isinstance(value, float) and value > _MOST_KG_PER_KWH:
        raise ValueError(f"is {value:g}, but it is in kg/kWh. Did you mean {value / 1000:g}?")
    return value


class CO2(Section):
    """Emission factors. They are reported, and change no plan."""

    grid_kg_per_kwh: Annotated[Quantity, AfterValidator(_in_kg), Role.CO2]
    """For energy bought from a retailer. Exports earn no credit."""
    gas_kg_per_kwh: Annotated[NonNegative, AfterValidator(_in_kg)] = 0.202
    """For fuel burnt; the default is natural gas, by its lower heating value."""


class GridService(Section):
    """An import cap or an export request that the community has agreed to."""

    id: Name
    """Unique within the site."""
    start: TimeOfDay
    """Included."""
    end: TimeOfDay
    """Excluded. An end before the start runs overnight."""
    days: Weekdays = fields.EVERY_DAY
    """The days on which it starts."""
    max_import_kw: NonNegative | None = None
    """The most that the community may import, net; 0 for nothing."""
    min_export_kw: NonNegative | None = None
    """The least that it must export, net."""

    @model_validator(mode="after")
    def _asks_one_thing(self) -> Self:
        if self.max_import_kw is None and self.min_export_kw is None:
            raise ValueError("asks for nothing. Give max_import_kw or min_export_kw.")
        if self.max_import_kw is not None and self.min_export_kw is not None:
            raise FieldError("is given with max_import_kw. Keep one of them.", "min_export_kw")
        return self

    @property
    def field(self) -> str:
        return "max_import_kw" if self.min_export_kw is None else "min_export_kw"

    @property
    def ceiling_kw(self) -> float:
        """Either kind is a ceiling on net consumption."""
        return (self.max_import_kw or 0.0) - (self.min_export_kw or 0.0)

    def periods(self, periods: Periods) -> NDArray[np.bool_]:
        shares = (periods.share(*spell) for spell in periods.spells(self.start, self.end, self.days))
        return sum(shares, np.zeros(len(periods))) > 0
