"""The kinds of value that a site file holds."""

import difflib
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from datetime import date, time
from decimal import Decimal
from enum import StrEnum
from functools import cache
from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    PlainValidator,
    Tag,
    ValidationInfo,
    field_validator,
    model_validator,
)
from pydantic.fields import FieldInfo

from flexops.core.calendar import EVERY_MONTH, Holidays, Months, is_holiday

LARGEST, MOST_KW = 1e9, 1e7
"""No real site or market comes near these."""
LOOPBACK_HOSTS = ("127.0.0.1", "::1", "localhost")
WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
EVERY_DAY = frozenset(range(7))
HOLIDAY = 7
"""As a tariff's type of day, after the seven weekdays."""
_DAY_SETS = {"daily": EVERY_DAY, "weekdays": frozenset(range(5)), "weekends": frozenset({5, 6})}


class FieldError(ValueError):
    """A check over a whole section that blames one place in it, so that the error gets that line."""

    def __init__(self, message: str, *place: str | int) -> None:
        super().__init__(message)
        self.place = place


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The choice that was probably meant or, failing that, the first few."""
    names = list(choices)
    lowered = {name.lower(): name for name in names}
    close = difflib.get_close_matches(word.lower(), lowered, n=1)
    close = close or [name for name in lowered if name.startswith(word.lower())]
    if close:
        return f"Did you mean {lowered[close[0]]}?"
    return f"Choose from {', '.join(names[:20])}{', …' if len(names) > 20 else '.'}"


class Section(BaseModel):
    """A part of the site file: frozen, and closed to fields that it does not know."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True, defer_build=True
    )

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_fields(cls, fields: Any) -> Any:
        for name in fields if isinstance(fields, dict) else ():
            if name.isdigit():
                raise FieldError("is not a field. If it ends a number, write a point, not a comma.", name)
            if name not in cls.written_fields():
                raise FieldError(f"is not a field here. {suggestion(name, cls.written_fields())}", name)
        return {k: v for k, v in fields.items() if v is not None} if isinstance(fields, dict) else fields

    @field_validator("*")
    @classmethod
    def _refuse_absurd_numbers(cls, given: Any, info: ValidationInfo) -> Any:
        most = MOST_KW if (info.field_name or "").endswith("_kw") else LARGEST
        numbers = (
            given.values() if isinstance(given, dict) else given if isinstance(given, tuple) else [given]
        )
        for number in numbers if info.field_name != "seed" else ():
            if isinstance(number, int | float) and number and not 1 / LARGEST <= abs(number) <= most:
                raise ValueError(f"is {Decimal(number):.3g}, which no real site has. Check it, and its unit.")
        return given

    @classmethod
    @cache
    def written_fields(cls) -> dict[str, FieldInfo]:
        """By their names in the site file."""
        return {field.alias or name: field for name, field in cls.model_fields.items()}

    @classmethod
    @cache
    def roles(cls) -> dict[str, "Role"]:
        """The fields that may vary, each with what it measures."""
        fields = cls.model_fields.items()
        return {name: mark for name, field in fields for mark in field.metadata if isinstance(mark, Role)}


def _clock(value: Any) -> time:
    if isinstance(value, time):
        return value
    if match := re.fullmatch(r"(\d{1,2}):([0-5]\d)(?::00)?", str(value)):
        hour, minute = int(match[1]), int(match[2])
        if hour * 60 + minute <= 24 * 60:
            return time(hour % 24, minute)
    raise ValueError(f"is {value}, but it is a time of day. Write it like 07:30 or 19:00.")


def _weekdays(value: Any) -> frozenset[int]:
    days: set[int] = set()
    for word in [value] if isinstance(value, str) else value:
        name = str(word).lower()
        matches = {i for i, day in enumerate(WEEKDAYS) if len(name) >= 3 and day.startswith(name)}
        if not matches and name not in _DAY_SETS:
            raise ValueError(f"names {word}, which is no day. {suggestion(name, [*WEEKDAYS, *_DAY_SETS])}")
        days |= matches or _DAY_SETS[name]
    return frozenset(days)


def _day_types(value: Any) -> frozenset[int]:
    words = [value] if isinstance(value, str) else list(value)
    others = [word for word in words if str(word).lower() not in ("holiday", "holidays")]
    return _weekdays(others) | ({HOLIDAY} if len(others) < len(words) else set())


def _share(value: float) -> float:
    if not 0 <= value <= 1:
        mend = f" Did you mean {value / 100:g}?" if 1 < value <= 100 else ""
        raise ValueError(f"is {value:g}, but it is a share from 0 to 1.{mend}")
    return value


def _price(value: float) -> float:
    if value > 10:
        raise ValueError(f"is {value:g}, but prices are in EUR/kWh. Did you mean {value / 1000:g}?")
    return value


def _name(value: str) -> str:
    if not value.strip() or len(value) > 80 or not value.isprintable():
        raise ValueError("must be 1 to 80 printable characters.")
    return value.strip()


def one_of(*choices: str) -> BeforeValidator:
    """Accept a keyword in any letter case, and suggest one for a slip."""

    def check(value: Any) -> str:
        word = str(value).strip().lower()
        if word not in choices:
            raise ValueError(f"is {value}, which is not known. {suggestion(word, choices)}")
        return word

    return BeforeValidator(check)


TimeOfDay = Annotated[time, BeforeValidator(_clock)]
Weekdays = Annotated[frozenset[int], BeforeValidator(_weekdays)]
Name = Annotated[str, AfterValidator(_name)]
Share = Annotated[float, AfterValidator(_share)]
Efficiency = Annotated[float, Field(gt=0), AfterValidator(_share)]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Price = Annotated[NonNegative, AfterValidator(_price)]


def _url(value: str) -> str:
    if not value.startswith(("https://", "http://")):
        raise ValueError("must start with https:// or http://.")
    if "@" in value.split("/")[2] or "?" in value:
        raise ValueError("may hold no password and no query. Put the token in the environment.")
    return value.rstrip("/")


Url = Annotated[str, AfterValidator(_url)]


class Series(Section):
    """A named series, as `scale` * value + `add`. A bare name is short for this."""

    series: str
    """Its name in a source."""
    scale: float = 1
    """Multiplies each value."""
    add: float = 0
    """Is added after scaling, as a retailer's margin is."""

    @property
    def terms(self) -> dict[str, float]:
        """The sources' series that make it up, each with its factor before `scale`."""
        return {self.series: 1}


class SeriesSum(Series):
    """Several series added up. It is checked and forecast as one, under a name such as `t1 + t2`."""

    series: str = ""
    """Left out: it is made from the parts."""
    sum: "tuple[Quantity, ...]"
    """The parts: series, each with any `scale` and `add`, and numbers."""

    @model_validator(mode="after")
    def _is_named(self) -> Self:
        if "series" in self.model_fields_set:
            raise FieldError("cannot stand beside sum. Make it one of the parts.", "series")
        if self.series:
            return self
        if not self.terms or any(isinstance(part, Bands) for part in self.sum):
            raise FieldError("must hold at least one series, and no bands.", "sum")
        if idle := [name for name, factor in self.terms.items() if not factor]:
            raise FieldError(f"takes {idle[0]} away again, so that it counts for nothing. Check the names.")
        named = (name if factor == 1 else f"{factor:g} * {name}" for name, factor in self.terms.items())
        object.__setattr__(
            self, "series", " + ".join(named).replace("+ -1 * ", "- ") + " + 0" * (len(self.terms) < 2)
        )
        constant = sum(
            part.add if isinstance(part, Series) else part for part in self.sum if not isinstance(part, Bands)
        )
        object.__setattr__(self, "add", self.add + self.scale * constant)
        return self

    @property
    def terms(self) -> dict[str, float]:
        factors: dict[str, float] = defaultdict(float)
        for part in (part for part in self.sum if isinstance(part, Series)):
            for name, factor in part.terms.items():
                factors[name] += part.scale * factor
        return dict(factors)


def period_length(minutes: int) -> int:
    if minutes not in (15, 30, 60):
        raise ValueError(f"is {minutes}, but it must be 15, 30 or 60.")
    return minutes


class Hours(Section):
    """Times that recur, by clock, day and month."""

    start: TimeOfDay = time(0)
    """Included."""
    end: TimeOfDay = time(0)
    """Excluded. An end before the start runs overnight, and one at the start makes a whole day."""
    days: Annotated[frozenset[int], BeforeValidator(_day_types)] = EVERY_DAY
    """The days on which it starts. A public holiday is no weekday, but one of the `holidays`."""
    months: Months = EVERY_MONTH
    """The months in which it starts."""

    def starts_on(self, day: date, calendar: tuple[str, ...]) -> bool:
        kind = HOLIDAY if calendar and is_holiday(day, calendar) else day.weekday()
        return day.month in self.months and (kind in self.days or self.days >= EVERY_DAY)


def require_calendar(times: Iterable[Hours], calendar: tuple[str, ...]) -> None:
    if not calendar and any(HOLIDAY in one.days for one in times):
        raise FieldError("is missing, though some days are holidays. Name a country, like BE.", "holidays")


class Band(Hours):
    """A value that holds at certain times."""

    value: float
    """In the unit of the field."""


class Bands(Section):
    """A time-of-use value. Where bands overlap, the later one holds."""

    bands: tuple[Band, ...]
    """The times that differ from `otherwise`."""
    otherwise: float
    """The value outside every band."""
    holidays: Holidays = ()
    """Public holidays: a country or region such as `BE` or `DE-BY`, dates, or a list of both."""

    @model_validator(mode="after")
    def _has_a_band(self) -> Self:
        if not self.bands:
            raise FieldError("is empty. Add a band, or write a plain number.", "bands")
        require_calendar(self.bands, self.holidays)
        return self


def _number_or_series(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    if re.fullmatch(r"-?\d+,\d+", value):
        raise ValueError(
            f"is {value}, but numbers take a decimal point. Did you mean {value.replace(',', '.')}?"
        )
    if value.lower() in ("true", "false"):
        return float(value.lower() == "true")
    try:
        return float(value)
    except ValueError:
        return {"series": value}


def _form(value: Any) -> str:
    if isinstance(value, Bands) or (isinstance(value, dict) and {"bands", "otherwise"} & set(value)):
        return "<bands>"
    if isinstance(value, SeriesSum) or (isinstance(value, dict) and "sum" in value):
        return "<added>"
    return "<series>" if isinstance(value, Series | dict) else "<number>"


Quantity = Annotated[
    Annotated[float, Tag("<number>")]
    | Annotated[Series, Tag("<series>")]
    | Annotated[SeriesSum, Tag("<added>")]
    | Annotated[Bands, Tag("<bands>")],
    Discriminator(_form),
    BeforeValidator(_number_or_series),
]
"""Anything that may vary: a number, a series, a sum of series, or bands."""


def stated_values(quantity: Quantity) -> list[float]:
    """The numbers that the site file itself gives for it; none for a series."""
    if isinstance(quantity, Bands):
        return [quantity.otherwise, *(band.value for band in quantity.bands)]
    return [] if isinstance(quantity, Series) else [quantity]


class Role(StrEnum):
    """What a quantity measures. It decides how the values are checked and forecast."""

    LOAD = "load"
    PV = "pv"
    RATING = "rating"
    HEAT = "heat"
    PLUGGED = "plugged"
    DRIVING = "driving"
    TEMPERATURE = "temperature"
    BUY = "buy"
    SELL = "sell"
    GAS = "gas"
    POOL_PRICE = "pool_price"
    POOL_FEE = "pool_fee"
    CAPACITY_PRICE = "capacity_price"
    REFERENCE_PRICE = "reference_price"
    BALANCING_PRICE = "balancing_price"
    DIRECTION = "direction"
    ACTIVATED_VOLUME = "activated_volume"
    EXCHANGE_RATE = "exchange_rate"
    CO2 = "co2"
    OTHER = "other"


def type_names(kinds: Sequence[type[Section]]) -> dict[str, type[Section]]:
    return {kind.model_fields["type"].default: kind for kind in kinds}


def by_type(kinds: Sequence[type[Section]], default: str | None = None) -> PlainValidator:
    """Read a section as the kind that its `type` names."""
    known = type_names(kinds)

    def read(fields: Any) -> Section:
        if isinstance(fields, Section):
            return fields
        if not isinstance(fields, dict):
            raise ValueError(f"must be a set of fields, like {{type: {next(iter(known))}, …}}.")
        name = str(fields.get("type") or default or "").strip().lower()
        if not name:
            raise FieldError(f"is missing. Choose from {', '.join(known)}.", "type")
        if name not in known:
            raise FieldError(f"is {name}, which is not known. {suggestion(name, known)}", "type")
        return known[name].model_validate(fields | {"type": name})

    return PlainValidator(read)
