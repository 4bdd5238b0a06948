"""What every source provides."""

from abc import abstractmethod
from collections.abc import Hashable
from datetime import datetime, time, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import BeforeValidator, Field, TypeAdapter, ValidationError, model_validator

from flexops.core.fields import FieldError, Section, TimeOfDay

if TYPE_CHECKING:
    import polars as pl

Known = Literal["ahead", "after"] | time
Timing = Literal["ahead"] | time | timedelta
"""When a value is known: always, at a time on the day before, or this long after its period."""
Span = tuple[datetime, datetime]


def _known(value: Any) -> str | time:
    if (word := str(value).strip().lower()) in ("ahead", "after"):
        return word
    try:
        return TypeAdapter[time](TimeOfDay).validate_python(value)
    except ValidationError:
        raise ValueError(f"is {value}, but it must be ahead, after, or a time such as 14:00.") from None


KnownField = Annotated[Known, BeforeValidator(_known)]


class Source(Section):
    """A place that series come from: a `LocalSource` or a `WebSource`."""

    type: str
    known: KnownField = "ahead"
    """When a value is known: `ahead` (a forecast), `after` (a measurement), or a time on the day before."""
    delay_hours: Annotated[float, Field(ge=0, le=240)] = 0
    """With `known: after`: how long after its period a value arrives, such as 36 for a daily meter export."""
    fallback: bool = False
    """Used only where the sources before it have no value."""

    @model_validator(mode="after")
    def _only_measurements_are_late(self) -> Self:
        if self.delay_hours and self.known != "after":
            raise FieldError("is for measurements. Add known: after, or remove it.", "delay_hours")
        return self

    @property
    def timing(self) -> Timing:
        return timedelta(hours=self.delay_hours) if self.known == "after" else self.known

    @abstractmethod
    def version(self, folder: Path) -> Hashable:
        """Cheap to find, and different whenever its readings may be."""


class LocalSource(Source):
    """A source that is read where it lies, with no request and no archive."""

    @abstractmethod
    def read(self, folder: Path, zone: ZoneInfo, span: Span | None = None) -> "pl.DataFrame":
        """Readings in `columns.COLUMNS`: at least the first, the last and those in `span`.

        On a site with a currency they may also have a `unit`.
        """
