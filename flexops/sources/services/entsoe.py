"""The ENTSO-E Transparency Platform: day-ahead, balancing, imbalance and reserve prices."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import date, datetime, time, timedelta
from itertools import count, pairwise
from statistics import fmean
from typing import Annotated, Any, ClassVar, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, model_validator

from flexops.core.fields import Url, one_of, suggestion
from flexops.core.time import DAY, HOUR, QUARTER
from flexops.net.xml import Element
from flexops.sources.services.documents import MAX_VALUES, UnreadableReply, xml_tree
from flexops.sources.services.values import CAPACITY_PRICE, ENERGY_PRICE, Value, midnight, number, utc
from flexops.sources.services.web_source import Get, Pairs, WebSource, without_quarters_of_given_hours
from flexops.sources.source import KnownField

_AREAS = {
    "AT": "10YAT-APG------L",
    "BE": "10YBE----------2",
    "CZ": "10YCZ-CEPS-----N",
    "DE-LU": "10Y1001A1001A82H",
    "ES": "10YES-REE------0",
    "FI": "10YFI-1--------U",
    "FR": "10YFR-RTE------C",
    "NL": "10YNL----------L",
    "NO1": "10YNO-1--------2",
    "PT": "10YPT-REN------W",
    "SE4": "10Y1001A1001A47J",
}
# 13:00 CET on the area's own clock, by the country in its code. Estonia's and Ireland's name none.
_PUBLISHED: dict[time, tuple[str, ...]] = {
    time(14): ("10YFI", "10YLV", "10YLT", "10YRO", "10YGR", "10YCA-BULG", "10Y1001A1001A39I"),
    time(12): ("10YPT", "10Y1001A1001A59C"),
}
_SERIES = {
    "day_ahead": ("price",),
    "balancing": ("up", "down"),
    "imbalance": ("surplus", "deficit"),
    "reserve": ("up", "down"),
}
_BUSINESS = {"mfrr": "A97", "afrr": "A96", "fcr": "A95"}
_PROCESS = {"mfrr": "A47", "afrr": "A51", "fcr": "A52"}
_PRICES = {
    "A44": ("price.amount", ENERGY_PRICE),
    "A84": ("activation_Price.amount", ENERGY_PRICE),
    "A85": ("imbalance_Price.amount", ENERGY_PRICE),
    "A81": ("procurement_Price.amount", CAPACITY_PRICE),
    "A15": ("procurement_Price.amount", CAPACITY_PRICE),
}
_DIRECTIONS = {"A01": ("up",), "A02": ("down",), "A03": ("up", "down")}
_CATEGORIES = {"A04": ("surplus",), "A05": ("deficit",)}
_QUARTERS_SINCE = midnight(date(2025, 10, 1))
_PAGE = 100
_NO_DATA = "No matching data"


def _area(given: str) -> str:
    code = _AREAS.get(given.upper(), given.upper())
    if not re.fullmatch(r"\d\d[0-9A-Z-]{14}", code):
        raise ValueError(f"is {given}. Give an EIC code of 16 characters. {suggestion(given, _AREAS)}")
    return code


class Entsoe(WebSource):
    """Prices from the ENTSO-E Transparency Platform, in EUR/kWh, or EUR per kW and hour for `reserve`."""

    type: Literal["entsoe"] = "entsoe"
    known: KnownField = time(13)
    """13:00 CET on the area's clock for `day_ahead`, and `after` for the rest."""
    base_url: Url = "https://web-api.tp.entsoe.eu/api"
    """The root of its API."""
    series: Pairs
    """Your name for `price`; for `up` or `down`; or for the imbalance price of a `surplus` or `deficit`."""
    area: Annotated[str, AfterValidator(_area)]
    """The bidding zone for `day_ahead`, and else the control area: an EIC code, or a name such as `FI`."""
    data: Annotated[Literal["day_ahead", "balancing", "imbalance", "reserve"], one_of(*_SERIES)] = "day_ahead"
    """`day_ahead`, `balancing` (energy), `imbalance` or `reserve` (capacity)."""
    product: Annotated[Literal["mfrr", "afrr", "fcr"], one_of(*_PROCESS)] = "mfrr"
    """For `balancing` and `reserve`: `mfrr`, `afrr` or `fcr`."""
    token_env: str = "FLEXOPS_ENTSOE_TOKEN"
    """The environment variable that holds the token."""

    HAS_MARKET_DAYS: ClassVar[bool] = True
    USUAL_SERIES: ClassVar[str] = "price"

    @model_validator(mode="before")
    @classmethod
    def _known_by_default(cls, fields: Any) -> Any:
        if not isinstance(fields, dict) or fields.get("known") is not None:
            return fields
        if str(fields.get("data") or "day_ahead").strip().lower() != "day_ahead":
            return fields | {"known": "after"}
        area = str(fields.get("area")).upper()
        clocks = (clock for clock, codes in _PUBLISHED.items() if _AREAS.get(area, area).startswith(codes))
        return fields | {"known": next(clocks, time(13))}

    @model_validator(mode="after")
    def _names_its_series(self) -> Self:
        self._require_series_among(_SERIES[self.data])
        return self

    def credentials(self, token: str) -> tuple[dict[str, str], dict[str, str]]:
        return {}, {"securityToken": token}

    def subject(self) -> tuple[object, ...]:
        return self.area, self.data, self.product

    def replies(self, first: date, last: date, get: Get) -> Iterator[bytes]:
        query = self._query() | {
            "periodStart": f"{midnight(first):%Y%m%d%H%M}",
            "periodEnd": f"{midnight(last + DAY):%Y%m%d%H%M}",
        }
        previous = None
        # Without an offset, over 100 series are refused.
        for offset in count(0, _PAGE):
            page = get("", query | {"offset": str(offset)})
            series = [one for part in page for one in part.split(b"<TimeSeries>")[1:]]
            # Where the offset is ignored, the first page was all, and comes again under a new header.
            if series == previous:
                return
            yield from page
            if len(series) < _PAGE:
                return
            previous = series

    def _query(self) -> dict[str, str]:
        if self.data == "day_ahead":
            zone = {"in_Domain": self.area, "out_Domain": self.area}
            return {"documentType": "A44", "contract_MarketAgreement.type": "A01"} | zone
        business, process = _BUSINESS[self.product], _PROCESS[self.product]
        daily = {"Type_MarketAgreement.Type": "A01"}
        kinds = {
            "balancing": {"documentType": "A84", "processType": "A16", "businessType": business},
            "imbalance": {"documentType": "A85"},
            "reserve": {"documentType": "A81", "businessType": "B95", "processType": process} | daily,
        }
        return kinds[self.data] | {"controlArea_Domain": self.area}

    def parse(self, document: bytes, zone: ZoneInfo) -> list[Value]:
        return parse(document)

    def says_no_data(self, body: bytes) -> bool:
        return re.search(rf"<text>\s*{_NO_DATA}".encode(), body) is not None

    def named(self, values: Sequence[Value]) -> list[Value]:
        # A time's two resolutions may have come on different pages.
        return super().named(marginal(_one_resolution(values) if self.data == "day_ahead" else values))


def recognises(head: bytes) -> bool:
    roots = rb"<(Publication|Balancing|Acknowledgement)_MarketDocument|<html>.*security token"
    return re.search(roots, head, re.DOTALL) is not None


def parse(document: bytes) -> list[Value]:
    if b"<html>" in document[:100] and b"security token" in document:
        raise UnreadableReply("says that the token is missing or invalid. Check the token.")
    root = xml_tree(document)
    if root.tag == "Acknowledgement_MarketDocument":
        reason = " ".join(root.findtext("Reason/text", "no reason").split())
        if reason.startswith(_NO_DATA):
            return []
        raise UnreadableReply(f"is a refusal ({reason[:200]}). Check the area and the data.")
    if (kind := root.findtext("type", "")) not in _PRICES:
        raise UnreadableReply(f"is no price document. Ask for one of {', '.join(_PRICES)}.")

    values: list[Value] = []
    for series in root.iterfind("TimeSeries"):
        if kind == "A44" and not _is_the_coupled_auction(series):
            continue
        if (currency := series.findtext("currency_Unit.name", "EUR")) != "EUR":
            raise UnreadableReply(
                f"has prices in {currency[:9]}. Convert them to EUR, and give them as a file."
            )
        for period in series.iterfind("Period"):
            values += _period(kind, series, period, MAX_VALUES - len(values))
    return _one_resolution(values) if kind == "A44" else values


def marginal(values: Sequence[Value]) -> list[Value]:
    """Of several bids or activations at one time, the highest price, or the lowest for down energy."""
    alike: dict[object, list[Value]] = defaultdict(list)
    for value in values:
        alike[value[:3], value.value if value.series not in ("up", "down") else None].append(value)
    return [
        min(each) if (each[0].series, each[0].unit) == ("down", ENERGY_PRICE) else max(each)
        for each in alike.values()
    ]


def _is_the_coupled_auction(series: Element) -> bool:
    sequence = series.findtext("classificationSequence_AttributeInstanceComponent.position", "1")
    return int(sequence) == 1 and series.findtext("contract_MarketAgreement.type", "A01") == "A01"


def _one_resolution(values: Sequence[Value]) -> list[Value]:
    """Where a time has both, the coupled auction's: hours until it moved to quarter-hours."""
    quartered = {v.start.replace(minute=0) for v in values if v.end - v.start < HOUR}
    superseded = {start for start in quartered if start >= _QUARTERS_SINCE}
    return without_quarters_of_given_hours(
        [v for v in values if v.end - v.start < HOUR or v.start not in superseded]
    )


def _period(kind: str, series: Element, period: Element, most: int) -> list[Value]:
    start, end = (utc(period.findtext(f"timeInterval/{edge}", "")) for edge in ("start", "end"))
    resolution = _resolution(period.findtext("resolution", ""), end - start)
    count = (end - start) // resolution
    if count > most:
        raise UnreadableReply(f"holds over {MAX_VALUES} values. Ask for fewer days.")
    points = sorted(
        ((int(point.findtext("position", "")) - 1, point) for point in period.iterfind("Point")),
        key=lambda numbered: numbered[0],
    )
    positions = [position for position, _ in points]
    if positions and not 0 <= positions[0] <= positions[-1] < count:
        raise UnreadableReply(f"has a point outside its period from {start:%Y-%m-%d %H:%M}Z. Fetch it again.")

    tag, unit = _PRICES[kind]
    # On curve A03 a point holds until the next, and the last one to the end of the period.
    holds = series.findtext("curveType") == "A03"
    following = dict(pairwise([*positions, count]))
    values = [
        Value(name, start + i * resolution, start + (i + 1) * resolution, number(price) / 1000, unit)
        for position, point in points
        if (price := point.findtext(tag))
        for name in _names(kind, series, point)
        for i in range(position, following[position] if holds else position + 1)
    ]
    return _by_quarter(values) if resolution < QUARTER else values


def _resolution(code: str, length: timedelta) -> timedelta:
    if code == "P1D" and length <= DAY + HOUR:
        return length
    if not (match := re.fullmatch(r"PT([1-9]\d*)([HMS])", code)):
        raise UnreadableReply(f"has the resolution {code[:9]}. Ask for daily or finer prices.")
    return timedelta(seconds=int(match[1]) * {"H": 3600, "M": 60, "S": 1}[match[2]])


def _names(kind: str, series: Element, point: Element) -> tuple[str, ...]:
    if kind == "A44":
        return ("price",)
    if kind == "A85":
        return _CATEGORIES.get(point.findtext("imbalance_Price.category", ""), _SERIES["imbalance"])
    return _DIRECTIONS[series.findtext("flowDirection.direction", "A03")]


def _by_quarter(values: list[Value]) -> list[Value]:
    """aFRR has a price only in the seconds when it is activated. This is their mean."""
    prices: dict[tuple[str, datetime], list[float]] = defaultdict(list)
    for name, start, _, price, _ in values:
        prices[name, start.replace(minute=start.minute // 15 * 15, second=0)].append(price)
    return [Value(name, at, at + QUARTER, fmean(own), values[0].unit) for (name, at), own in prices.items()]
