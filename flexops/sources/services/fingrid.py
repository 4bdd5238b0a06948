"""Fingrid's open data: mFRR capacity and energy prices, and activations."""

from collections.abc import Iterator, Sequence
from datetime import date
from typing import ClassVar, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import model_validator

from flexops.core.fields import Url
from flexops.core.time import DAY
from flexops.sources.services.documents import UnreadableReply, json_tree
from flexops.sources.services.values import CAPACITY_PRICE, ENERGY_PRICE, Value, midnight, number, utc
from flexops.sources.services.web_source import Get, Pairs, WebSource, without_quarters_of_given_hours
from flexops.sources.source import KnownField

_DATASETS: dict[int, tuple[str, str | None]] = {
    329: ("capacity_price_up", CAPACITY_PRICE),
    330: ("capacity_price_down", CAPACITY_PRICE),
    327: ("capacity_up", "kW"),
    328: ("capacity_down", "kW"),
    244: ("up_price", ENERGY_PRICE),
    106: ("down_price", ENERGY_PRICE),
    319: ("imbalance_price", ENERGY_PRICE),
    369: ("direction", None),
    375: ("activated_up", "kW"),
    376: ("activated_down", "kW"),
}
_IDS = {name: dataset for dataset, (name, _) in _DATASETS.items()}
_SCALES = {CAPACITY_PRICE: 1e-3, ENERGY_PRICE: 1e-3, "kW": 1e3, None: 1}


class Fingrid(WebSource):
    """Finnish balancing data from Fingrid, in EUR/kWh, EUR per kW and hour, and kW."""

    type: Literal["fingrid"] = "fingrid"
    known: KnownField = "after"
    """When a value is known."""
    base_url: Url = "https://data.fingrid.fi/api"
    """The root of its API."""
    series: Pairs
    """Your name for each data set, given by a name such as `up_price` or by its number."""
    token_env: str = "FLEXOPS_FINGRID_TOKEN"
    """The environment variable that holds the key."""

    PACE: ClassVar[Sequence[tuple[int, float]]] = ((1, 2), (10, 60))

    @model_validator(mode="after")
    def _names_its_series(self) -> Self:
        self._require_series_among([*_IDS, *(given for _, given in self.series if given.isdecimal())])
        return self

    def own_name(self, given: str) -> str:
        return _described(int(given))[0] if given.isdecimal() else given.lower()

    def credentials(self, token: str) -> tuple[dict[str, str], dict[str, str]]:
        return {"x-api-key": token}, {}

    def subject(self) -> tuple[object, ...]:
        return tuple(sorted({_IDS.get(given.lower()) or int(given) for _, given in self.series}))

    def replies(self, first: date, last: date, get: Get) -> Iterator[bytes]:
        query = {
            "startTime": f"{midnight(first):%Y-%m-%dT%H:%M:%SZ}",
            "endTime": f"{midnight(last + DAY):%Y-%m-%dT%H:%M:%SZ}",
            "pageSize": "20000",
            "sortBy": "startTime",
            "sortOrder": "asc",
        }
        for dataset in self.subject():
            page = 1
            while page:
                [document] = get(f"/datasets/{dataset}/data", query | {"page": str(page)})
                yield document
                page = page + 1 if json_tree(document)["pagination"]["nextPage"] else 0

    def parse(self, document: bytes, zone: ZoneInfo) -> list[Value]:
        return parse(document)

    def named(self, values: Sequence[Value]) -> list[Value]:
        return super().named(without_quarters_of_given_hours(values))


def recognises(head: bytes) -> bool:
    return head.lstrip().startswith(b"{") and (b'"datasetId"' in head or b'"perPage"' in head)


def parse(document: bytes) -> list[Value]:
    reply = json_tree(document)
    if not isinstance(reply, dict) or "data" not in reply:
        raise UnreadableReply("holds no data. Check the key and the base_url.")
    values = []
    for record in reply["data"]:
        if record["value"] is not None:
            name, unit = _described(record["datasetId"])
            start, end = utc(record["startTime"]), utc(record["endTime"])
            values.append(Value(name, start, end, number(record["value"]) * _SCALES[unit], unit))
    # For some days in March 2025 there are both, and settlement used the hours.
    return without_quarters_of_given_hours(values)


def _described(dataset: int) -> tuple[str, str | None]:
    return _DATASETS.get(dataset, (str(dataset), None))
