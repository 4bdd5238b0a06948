"""What a member is billed: prices that add up from parts, a monthly fee, and a peak charge."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Annotated, Any, NamedTuple, Self
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, BeforeValidator, Discriminator, Field, PrivateAttr, Tag, model_validator

from flexops.core import fields
from flexops.core.calendar import Holidays
from flexops.core.dated import Dated, OnQuarters
from flexops.core.fields import Band, Bands, Hours, NonNegative, Quantity, Role, Section, Series, Share
from flexops.core.time import MINUTE
from flexops.site.currency import Currency


def _is_one_part(parts: Any) -> bool:
    return isinstance(parts, dict) and bool({"series", "scale", "bands", "otherwise"} & set(parts))


class Sum(Section):
    """A price that adds up from parts, as a bill lists them."""

    sum: Annotated[
        Annotated[tuple[Quantity, ...], Tag("<list>")] | Annotated[dict[str, Quantity], Tag("<named>")],
        Discriminator(lambda parts: "<named>" if isinstance(parts, dict) else "<list>"),
        BeforeValidator(lambda parts: [parts] if _is_one_part(parts) else parts),
    ]
    """Numbers, series and bands: a list or, to name them on statements, a set of fields."""
    vat: Share = 0
    """Added to all the parts."""
    vat_on_negative: bool = True
    """If false, a part bears no VAT while it is below zero."""

    @model_validator(mode="after")
    def _has_a_part(self) -> Self:
        if not self.sum:
            raise fields.FieldError("is empty. Add a part, or write a plain number.", "sum")
        return self

    @property
    def parts(self) -> tuple[tuple[str, Quantity], ...]:
        """Each with its name."""
        if isinstance(self.sum, dict):
            return tuple(self.sum.items())
        return tuple((_name_of(part), part) for part in self.sum)

    def __hash__(self) -> int:
        return hash((self.parts, self.vat, self.vat_on_negative))


def _name_of(part: Quantity) -> str:
    if isinstance(part, Series):
        return part.series
    return "time-of-use charge" if isinstance(part, Bands) else "flat charge"


def _form(value: Any) -> str:
    is_sum = isinstance(value, Sum) or (isinstance(value, dict) and {"sum", "vat"} & set(value))
    return "<sum>" if is_sum else "<quantity>"


def _no_list(value: Any) -> Any:
    if isinstance(value, list):
        raise ValueError("is a list. To add its parts up, write {sum: [...]}.")
    return value


Billed = Annotated[
    Annotated[Quantity, Tag("<quantity>")] | Annotated[Sum, Tag("<sum>")],
    Discriminator(_form),
    BeforeValidator(_no_list),
]
"""A price for each kWh, in the site's currency."""


@dataclass(frozen=True)
class Piecewise:
    """A price that changes: the first, but where a later one holds."""

    pieces: tuple[tuple[Dated, Quantity | Sum], ...]


@dataclass(frozen=True)
class InCurrency:
    """A price whose numbers are in the site's currency. Its series have been read into EUR."""

    price: Quantity | Sum | Piecewise
    per_eur: Quantity


AnyPrice = Quantity | Sum | Piecewise | InCurrency


def in_eur(price: Quantity | Sum | Piecewise, currency: Currency | None) -> AnyPrice:
    """A tariff's or the pool's price, such that `Inputs.values` gives it in EUR."""
    return InCurrency(price, currency.per_eur) if currency else price


def parts_of(price: AnyPrice | str | None) -> list[Quantity]:
    if isinstance(price, InCurrency):
        return parts_of(price.price)
    if isinstance(price, Piecewise):
        return [part for _, piece in price.pieces for part in parts_of(piece)]
    if isinstance(price, Sum):
        return [part for _, part in price.parts]
    return [] if price is None or isinstance(price, str) else [price]


class Peak(Section):
    """A month's charge = price * max(the mean of its highest daily peaks of import, the floor)"""

    price_per_kw: NonNegative
    """In the site's currency, for a month, with any VAT."""
    minutes: Annotated[int, AfterValidator(fields.period_length)] = 15
    """The clock period over which power is averaged: 15, 30 or 60."""
    count: Annotated[int, Field(ge=1, le=28)] = 1
    """How many of the highest days count."""
    floor_kw: NonNegative = 0
    """The least that is billed."""
    hours: Annotated[
        tuple[Hours, ...], BeforeValidator(lambda one: [one] if isinstance(one, dict) else one)
    ] = ()
    """The times that count; all if left out."""
    holidays: Holidays = ()
    """Public holidays, for those `hours`."""
    expected_kw: NonNegative | None = None
    """Up to this, plans take a peak as coming anyway. If left out, four fifths of last month's."""
    _share: float = PrivateAttr(1)

    @model_validator(mode="after")
    def _has_sound_hours(self) -> Self:
        fields.require_calendar(self.hours, self.holidays)
        if any(edge.minute % self.minutes for hours in self.hours for edge in (hours.start, hours.end)):
            cause = f"cuts a period of {self.minutes} minutes in two. Move that time, or lower minutes."
            raise fields.FieldError(cause, "hours")
        return self

    def prorated(self, share: float) -> Self:
        """For this share of a month."""
        peak = self.model_copy(update={"price_per_kw": share * self.price_per_kw})
        peak._share = share
        return peak

    @property
    def floor_price(self) -> float:
        """For a whole month, since each day bears its share of it."""
        return self.floor_kw * self.price_per_kw / self._share

    def opening(self, at: datetime, zone: ZoneInfo) -> datetime:
        """The start of the averaging time that this period lies in."""
        return at - at.astimezone(zone).minute % self.minutes * MINUTE

    def goes_on(self, at: datetime, planned_at: datetime, zone: ZoneInfo) -> bool:
        """Whether a plan has an earlier period in the same averaging time."""
        return max(self.opening(at, zone), planned_at) < at

    @property
    def counted(self) -> Quantity:
        """1 in the times that count, and otherwise 0."""
        if not self.hours:
            return 1.0
        bands = tuple(Band.model_construct(**dict(hours), value=1.0) for hours in self.hours)
        return Bands.model_construct(bands=bands, otherwise=0.0, holidays=self.holidays)

    def billed_kw(self, daily_kw: Iterable[float]) -> float:
        """For a month with these daily peaks."""
        return max(sum(sorted(daily_kw)[-self.count :]) / self.count, self.floor_kw)


class Tariff(OnQuarters):
    """What a member is billed. In a list, a later entry overrides field by field."""

    buy: Annotated[Billed | None, Role.BUY] = None
    """Paid for each kWh from the retailer. Like all these prices, it is in the site's `currency`, or EUR."""
    sell: Annotated[Billed | None, Role.SELL] = None
    """Received for energy fed in; nothing if left out."""
    gas: Annotated[Billed | None, Role.GAS] = None
    """Paid for fuel."""
    monthly_fee: float | None = None
    """In the site's currency, with any VAT. Each day bears its share."""
    peak: Peak | None = None
    """A charge on the month's highest import."""
    netting_minutes: Annotated[int, AfterValidator(fields.period_length)] | None = None
    """Import and export cancel within each such clock period: 15, 30 or 60. If left out, 15."""

    def refuse_absurd_amounts(self, per_eur: float, *place: str | int) -> None:
        for field, amount, most_eur in (
            (("monthly_fee",), self.monthly_fee, 1e6),
            (("peak", "price_per_kw"), self.peak.price_per_kw if self.peak else None, 1000),
        ):
            if amount and abs(amount) > (most := most_eur * per_eur):
                cause = f"is {amount:g}, but it must be at most {most:,.0f} in size. Give it for one month."
                raise fields.FieldError(cause, *place, *field)


class Rates(NamedTuple):
    """What the site's tariffs and a member's own come to. The fee and the peak's price are as written."""

    buy: AnyPrice | None
    sell: AnyPrice | None
    gas: AnyPrice | None
    monthly_fee: float | None
    peak: Peak | None
    netting_minutes: int | None

    @classmethod
    def of(cls, tariffs: Sequence[Tariff], currency: Currency | None = None) -> "Rates":
        def last(name: str) -> Any:
            given = [(one, value) for one in tariffs if (value := getattr(one, name)) is not None]
            if len(given) > 1 and given[-1][0].is_dated and name in Tariff.roles():
                return Piecewise(
                    tuple((Dated.model_construct(since=t.since, until=t.until), v) for t, v in given)
                )
            return given[-1][1] if given else None

        buy, sell, gas, *monthly = map(last, cls._fields)
        if currency:
            buy, sell, gas = (one if one is None else in_eur(one, currency) for one in (buy, sell, gas))
        return cls(buy, sell, gas, *monthly)
