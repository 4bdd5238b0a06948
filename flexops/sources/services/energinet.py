"""Energinet's Energi Data Service: Danish day-ahead, mFRR and imbalance prices, and activated mFRR."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from typing import Annotated, Any, ClassVar, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import Field, model_validator

from flexops.core.fields import FieldError, Url, one_of
from flexops.core.time import DAY, HOUR, QUARTER
from flexops.sources.services.documents import UnreadableReply, json_tree
from flexops.sources.services.values import CAPACITY_PRICE, ENERGY_PRICE, Value, midnight, number
from flexops.sources.services.web_source import Get, Pairs, WebSource, as_pairs
from flexops.sources.source import Known, KnownField


@dataclass(frozen=True)
class _Dataset:
    name: str
    time_column: str
    resolution: timedelta
    columns: Mapping[str, tuple[str, str | None]]
    """The column and the product's unit of each series. Energinet's prices are per MW or MWh."""
    known: Known
    null_is_zero: bool = False


_HOURLY_SPOT = _Dataset("Elspotprices", "HourUTC", HOUR, {"price": ("SpotPriceEUR", ENERGY_PRICE)}, time(13))
_SPOT = _Dataset(
    "DayAheadPrices", "TimeUTC", QUARTER, {"price": ("DayAheadPriceEUR", ENERGY_PRICE)}, time(13)
)
_CAPACITY = _Dataset(
    "mFRRCapacityMarket",
    "TimeUTC",
    HOUR,
    {
        "capacity_price_up": ("UpPriceEUR", CAPACITY_PRICE),
        "capacity_price_down": ("DownPriceEUR", CAPACITY_PRICE),
    },
    time(9, 10),
)
_BALANCING = _Dataset(
    "ImbalancePrice",
    "TimeUTC",
    QUARTER,
    {
        "up_price": ("mFRRMarginalPriceUpEUR", ENERGY_PRICE),
        "down_price": ("mFRRMarginalPriceDownEUR", ENERGY_PRICE),
        "imbalance_price": ("ImbalancePriceEUR", ENERGY_PRICE),
        "direction": ("DominatingDirection", None),
    },
    "after",
)
_ACTIVATED = _Dataset(
    "MfrrEnergyActivationMarket",
    "TimeUTC",
    QUARTER,
    {"activated_up": ("mFRRLocalUpMW", "kW"), "activated_down": ("mFRRLocalDownMW", "kW")},
    "after",
    null_is_zero=True,
)
_DATASET_OF = {series: one for one in (_SPOT, _CAPACITY, _BALANCING, _ACTIVATED) for series in one.columns}
_QUARTERS_SINCE = date(2025, 10, 1)
_BALANCING_DELAY_HOURS = 0.5
_PERIODS_A_REQUEST = 183 * 96


class Energinet(WebSource):
    """Danish data from Energi Data Service, in EUR/kWh, EUR per kW and hour, and kW. It needs no token."""

    type: Literal["energinet"] = "energinet"
    known: KnownField = time(13)
    """`13:00` for `price`, `09:10` for capacity prices, and for the rest `after`, with `delay_hours: 0.5`."""
    base_url: Url = "https://api.energidataservice.dk"
    """The root of its API."""
    series: Pairs
    """Your name for each of [its series](web-sources.md#energinet), of those that are published together."""
    timeout_seconds: Annotated[float, Field(gt=0, le=120)] = 90
    """How long a run waits for it in all. It may ask for a minute's pause."""
    area: Annotated[Literal["dk1", "dk2"], one_of("dk1", "dk2")]
    """The bidding zone: `DK1` (west) or `DK2` (east)."""

    REPLY_SHARED_FOR: ClassVar[timedelta] = timedelta(minutes=1)
    DAYS_BEFORE: ClassVar[int] = 14
    USUAL_SERIES: ClassVar[str] = "price"

    @model_validator(mode="before")
    @classmethod
    def _known_by_default(cls, fields: Any) -> Any:
        match as_pairs(fields.get("series")) if isinstance(fields, dict) else None:
            case [(_, str(first)), *_] if dataset := _DATASET_OF.get(first.lower()):
                given = {"known": dataset.known} | {k: v for k, v in fields.items() if v is not None}
                is_late = dataset.known == str(given["known"]).strip().lower() == "after"
                return {"delay_hours": _BALANCING_DELAY_HOURS} | given if is_late else given
        return fields

    @model_validator(mode="after")
    def _names_series_of_one_dataset(self) -> Self:
        self._require_series_among(list(_DATASET_OF))
        first, *others = (self.own_name(given) for _, given in self.series)
        if stray := next((name for name in others if name not in self._dataset.columns), None):
            raise FieldError(
                f"names {first} and {stray}, which are known at different times. Give each its own source.",
                "series",
            )
        return self

    @property
    def _dataset(self) -> _Dataset:
        return _DATASET_OF[self.own_name(self.series[0][1])]

    def _dataset_on(self, day: date) -> _Dataset:
        return _HOURLY_SPOT if self._dataset is _SPOT and day < _QUARTERS_SINCE else self._dataset

    def subject(self) -> tuple[object, ...]:
        return (self._dataset.name,)

    def days_a_request(self, first: date) -> int:
        """Half a year of quarter-hours, since a backtest would outrun the rate limit with less."""
        dataset = self._dataset_on(first)
        days = _PERIODS_A_REQUEST * dataset.resolution // DAY
        return min(days, (_QUARTERS_SINCE - first).days) if dataset is _HOURLY_SPOT else days

    def replies(self, first: date, last: date, get: Get) -> Iterator[bytes]:
        """Both areas, in one page: an address may ask for a data set only about once a minute."""
        dataset = self._dataset_on(first)
        columns = dataset.time_column, "PriceArea", *(column for column, _ in dataset.columns.values())
        query = {
            "start": f"{midnight(first):%Y-%m-%dT%H:%M}",
            "end": f"{midnight(last + DAY):%Y-%m-%dT%H:%M}",
            "timezone": "UTC",
            "filter": json.dumps({"PriceArea": ["DK1", "DK2"]}),
            "columns": ",".join(columns),
            "sort": f"{dataset.time_column} asc",
            "limit": "0",
        }
        yield from get(f"/dataset/{dataset.name}", query)

    def parse(self, document: bytes, zone: ZoneInfo) -> list[Value]:
        records = [record for record in _records(document) if record["PriceArea"] == self.area.upper()]
        is_hourly_spot = self._dataset is _SPOT and records and _HOURLY_SPOT.time_column in records[0]
        return _values(_HOURLY_SPOT if is_hourly_spot else self._dataset, records)


def _records(document: bytes) -> list[dict[str, Any]]:
    reply = json_tree(document)
    if not isinstance(reply, dict) or not isinstance(records := reply.get("records"), list):
        raise UnreadableReply("holds no records. Check the base_url.")
    if reply.get("total", 0) > len(records):
        raise UnreadableReply(f"holds {len(records)} of its {reply['total']} records. Fetch it again.")
    return records


def _values(dataset: _Dataset, records: Sequence[Mapping[str, Any]]) -> list[Value]:
    starts = [_utc(record[dataset.time_column]) for record in records]
    # Records give no length, and an hourly market may move to quarter-hours as the others did.
    quartered = {start.replace(minute=0) for start in starts if start.minute}
    ends = [at + (QUARTER if at.replace(minute=0) in quartered else dataset.resolution) for at in starts]
    return [
        Value(series, start, end, _converted(record[column], unit), unit)
        for series, (column, unit) in dataset.columns.items()
        for record, start, end in zip(records, starts, ends, strict=True)
        if record[column] is not None or dataset.null_is_zero
    ]


def _converted(given: str | float | None, unit: str | None) -> float:
    value = 0.0 if given is None else number(given)
    return value * 1000 if unit == "kW" else value / 1000 if unit else value


def _utc(text: str) -> datetime:
    """Its UTC columns state no offset."""
    stamp = datetime.fromisoformat(text)
    return stamp.astimezone(UTC) if stamp.tzinfo else stamp.replace(tzinfo=UTC)
