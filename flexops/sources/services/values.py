"""What a reply says, in the product's units."""

from collections.abc import Iterable
from datetime import UTC, date, datetime
from typing import TYPE_CHECKING, NamedTuple
from zoneinfo import ZoneInfo

from flexops.core.fields import LARGEST
from flexops.core.time import MIDNIGHT, instant
from flexops.sources.services.documents import UnreadableReply

if TYPE_CHECKING:
    import polars as pl

CET = ZoneInfo("Europe/Brussels")
ENERGY_PRICE, CAPACITY_PRICE = "EUR/kWh", "EUR/kW/h"


class Value(NamedTuple):
    series: str
    start: datetime
    end: datetime
    value: float
    unit: str | None = None


def midnight(day: date) -> datetime:
    """When a market day starts. Web sources are asked and archived by these days, wherever the site is."""
    return instant(day, MIDNIGHT, CET)


def market_day(at: datetime) -> date:
    return at.astimezone(CET).date()


def utc(text: str) -> datetime:
    stamp = datetime.fromisoformat(text.strip())
    if stamp.tzinfo is None:
        raise UnreadableReply(f"has the time {stamp}, without an offset. Fetch it again.")
    return stamp.astimezone(UTC)


def number(given: str | float) -> float:
    if not abs(value := float(given)) <= LARGEST:
        raise UnreadableReply(f"has {value:g} as a value. Fetch it again.")
    return value


def frame(values: Iterable[Value], file: str) -> "pl.DataFrame":
    """As readings, with a `unit` column."""
    # Imported here so that loading a site file does not load polars.
    import polars as pl

    from flexops.sources.columns import COLUMNS

    types = {**COLUMNS, "unit": pl.String()}
    columns = dict(zip(Value._fields, map(list, zip(*values, strict=True)), strict=False))
    given = pl.DataFrame(columns or None, schema={name: types[name] for name in Value._fields})
    whole = given.with_columns(fault=None, file=pl.lit(file), line=None)
    return whole.select(pl.col(name).cast(kind) for name, kind in types.items()).sort("series", "start")
