"""The values that documents to and from a market are made of."""

import hashlib
import json
from datetime import UTC, datetime
from typing import Annotated, TypeVar

from pydantic import AfterValidator, AwareDatetime, BaseModel, ConfigDict, FailFast, Field


def _utc(at: datetime) -> datetime:
    try:
        return at.astimezone(UTC)
    except OverflowError:
        raise ValueError("is out of range") from None


Instant = Annotated[AwareDatetime, AfterValidator(_utc)]
Label = Annotated[str, Field(min_length=1, max_length=200)]
_Item = TypeVar("_Item")
Many = Annotated[tuple[_Item, ...], FailFast()]
"""Only its first faulty item is reported: a megabyte of them would take gigabytes to describe."""

MOST_PAID_EUR_PER_KWH = 15
"""The price limit of Europe's balancing markets."""


class Wire(BaseModel):
    """A value that travels: frozen, finite, and closed to fields that it does not know."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True)


def json_digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()
