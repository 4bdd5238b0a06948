"""Parts of the site file that hold only for a time."""

from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Annotated, Any, Self, TypeAlias, TypeVar
from zoneinfo import ZoneInfo

import numpy as np
from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from flexops.core.fields import FieldError, Section
from flexops.core.time import Floats, Periods, Spell

EARLIEST, LATEST = datetime(1970, 1, 1, tzinfo=UTC), datetime(2202, 1, 1, tzinfo=UTC)


def _moment(value: Any) -> datetime:
    try:
        at = datetime.fromisoformat(str(value))
    except ValueError:
        raise ValueError(f"is {value}, but it is a day or a time. Write it like 2026-06-03 08:00.") from None
    if not 1971 <= at.year <= 2200:
        raise ValueError(f"is {value}, which is not between 1971 and 2200.")
    return at


Moment = Annotated[datetime, BeforeValidator(_moment)]
"""On the site's clock, unless it states an offset. A day stands for its midnight."""


class Dated(Section):
    """A stretch of time, on the site's clock."""

    since: Moment | None = Field(None, alias="from")
    """The day or time at which it begins, such as `2026-06-03` or `2026-06-03 08:00`."""
    until: Moment | None = None
    """The first day or time that is no longer in it."""

    @property
    def is_dated(self) -> bool:
        return bool(self.since or self.until)

    def spell(self, zone: ZoneInfo, *within: "Dated") -> Spell:
        """In UTC, as far as it lies within these others."""
        starts = (_in_utc(one.since, zone) for one in (self, *within) if one.since)
        ends = (_in_utc(one.until, zone) for one in (self, *within) if one.until)
        return max(starts, default=EARLIEST), min(ends, default=LATEST)

    def holds(self, at: datetime, zone: ZoneInfo) -> bool:
        start, end = self.spell(zone)
        return start <= at < end

    def overlaps(self, other: Spell, zone: ZoneInfo) -> bool:
        start, end = self.spell(zone)
        return max(start, other[0]) < min(end, other[1])

    def share_of(self, periods: Periods) -> Floats:
        """How much of each period it holds in."""
        return periods.share(*self.spell(periods.zone)) if self.is_dated else np.ones(len(periods))


class OnQuarters(Dated):
    """A part that is billed, and so begins and ends with a quarter-hour."""

    since: Moment | None = Field(None, alias="from")
    """The day or time from which it holds, such as `2026-06-03` or `2026-06-03 08:00`."""
    until: Moment | None = None
    """The first day or time at which it no longer does."""

    @model_validator(mode="after")
    def _is_on_quarters(self) -> Self:
        for name, at in (("from", self.since), ("until", self.until)):
            if at and (at.minute % 15 or at.second or at.microsecond):
                raise FieldError(f"is {at:%Y-%m-%d %H:%M:%S}, inside a quarter-hour. Move it.", name)
        return self


def _in_utc(at: datetime, zone: ZoneInfo) -> datetime:
    return at.replace(tzinfo=at.tzinfo or zone).astimezone(UTC)


_Part = TypeVar("_Part", bound=Dated)
_One = TypeVar("_One")
_Several = TypeVar("_Several")
OneOrList: TypeAlias = Annotated[
    Annotated[_One, Tag("<one>")] | Annotated[tuple[_Several, ...], Tag("<several>")],
    Discriminator(lambda given: "<several>" if isinstance(given, list | tuple) else "<one>"),
]


def entries(given: _Part | tuple[_Part, ...] | None) -> tuple[_Part, ...]:
    return given if isinstance(given, tuple) else () if given is None else (given,)


def overridden(parts: Sequence[_Part]) -> _Part:
    """Each field as the last of them gives it."""
    return parts[0].model_copy(
        update={name: getattr(one, name) for one in parts for name in one.model_fields_set}
    )
