"""Parts of the site file that hold only for a time."""

from datetime import UTC, datetime
from typing import Annotated, Any, Self
from zoneinfo import ZoneInfo

from pydantic import BeforeValidator, Field, model_validator

from flexops.core.fields import FieldError, Section
from flexops.core.time import Spell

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

    @model_validator(mode="after")
    def _ends_after_it_begins(self) -> Self:
        start, end = self.spell(ZoneInfo("UTC"))
        if end <= start:
            cause = f"is {self.until:%Y-%m-%d %H:%M}, which is not after from."
            raise FieldError(f"{cause} For one whole day, write the next day.", "until")
        return self

    def spell(self, zone: ZoneInfo) -> Spell:
        """In UTC."""
        start, end = (
            at and at.replace(tzinfo=at.tzinfo or zone).astimezone(UTC) for at in (self.since, self.until)
        )
        return start or EARLIEST, end or LATEST
