"""What a site file may say about a table: its series, units, time zone and spellings."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, BeforeValidator, PrivateAttr

from flexops.core.fields import FieldError, Section, one_of
from flexops.core.text import folded
from flexops.sources.files.units import CHOICES, choices, is_in_some_currency, unit_named

Pairs = tuple[tuple[str, str], ...]


def _pairs(value: Any, example: str) -> Pairs:
    pairs = tuple(value.items()) if isinstance(value, dict) else value
    if not isinstance(pairs, tuple) or not all(isinstance(text, str) for pair in pairs for text in pair):
        raise ValueError(f"must be one word, or pairs like {example}.")
    return pairs


def _series(value: Any) -> Pairs:
    return ((value, ""),) if isinstance(value, str) else _pairs(value, "{spot: Deutschland/Luxemburg}")


def _units(value: Any) -> Pairs:
    pairs = (("", value),) if isinstance(value, str) else _pairs(value, "{load: kWh, spot: EUR/MWh}")
    for _, unit in pairs:
        if not (unit_named(unit) or is_in_some_currency(unit)):
            raise ValueError(f"is {unit}, which is not known. Choose from {CHOICES}.")
    return pairs


def zone_name(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(f"is {name}, which is no time zone. Write it like Europe/Lisbon or UTC.") from None
    return name


class TableSettings(Section):
    """What a table does not say about itself."""

    series: Annotated[Pairs, BeforeValidator(_series)] = ()
    """The site's name for the file's one series, or `{site's name: file's name}` for those to keep."""
    unit: Annotated[Pairs, BeforeValidator(_units)] = ()
    """The unit of every series that states none, such as `kWh`, or `{name: unit}`, where `*` is any text."""
    timezone: Annotated[str, AfterValidator(zone_name)] | None = None
    """The clock of stamps that state none; the site's if left out."""
    stamps: Annotated[Literal["start", "end"], one_of("start", "end")] | None = None
    """Whether a stamp is the `start` or the `end` of its row. The start, unless the file shows otherwise."""
    dates: Annotated[Literal["day_first", "month_first"], one_of("day_first", "month_first")] | None = None
    """`day_first` or `month_first`. Needed only if the dates do not show it."""
    decimal: Annotated[Literal["point", "comma"], one_of("point", "comma")] | None = None
    """The decimal mark: `point` or `comma`. Needed only if the numbers do not show it."""
    duplicates: Annotated[Literal["first", "last"], one_of("first", "last")] | None = None
    """Which of two values for one time holds: the `first` or the `last`. If left out, they must agree."""
    sheet: str | None = None
    """The workbook's sheet. Needed only if several hold a table."""

    _scales: Mapping[str, frozenset[float]] = PrivateAttr(default_factory=dict)
    _currency: str = PrivateAttr("")

    @property
    def currency(self) -> str:
        """The code of the site's, or empty."""
        return self._currency

    @property
    def is_counter(self) -> bool:
        """Only a file can be one: a web source's replies are read one by one."""
        return getattr(self, "counter", False)

    @property
    def is_on_change(self) -> bool:
        return getattr(self, "on_change", False)

    def expect(self, scales: Mapping[str, frozenset[float]], currency: str = "") -> None:
        """Learn how the site scales each series, by its folded name, so that none is converted twice."""
        self._scales, self._currency = scales, currency

    def require_units_in(self, currency: str, *place: str | int) -> None:
        for _, unit in self.unit:
            if not unit_named(unit, currency):
                mend = f"Set the site's currency to it, or choose from {choices(currency)}."
                raise FieldError(f"is {unit}, which is not in the site's currency. {mend}", *place, "unit")

    def scales_of(self, name: str) -> frozenset[float]:
        return self._scales.get(folded(name), frozenset())

    def asks_for(self, heading: str) -> bool:
        return bool(self.scales_of(heading)) or any(folded(heading) == folded(h) for _, h in self.series if h)

    def unit_of(self, stated: str, *names: str) -> str:
        """A unit given by name outranks the file's own, which outranks one given for all."""
        for pattern, unit in self.unit:
            form = ".*".join(map(re.escape, folded(pattern).split("*")))
            if pattern and any(re.fullmatch(form, folded(name)) for name in names):
                return unit
        return stated or dict(self.unit).get("", "")
