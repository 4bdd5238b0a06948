"""OMIE: the day-ahead prices of Spain and Portugal, in a file for each day."""

import re
from collections.abc import Iterator, Sequence
from datetime import date, time
from typing import Any, ClassVar, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import model_validator

from flexops.core.fields import Url
from flexops.core.time import DAY, HOUR, QUARTER, days_from
from flexops.sources.services.documents import UnreadableReply
from flexops.sources.services.values import ENERGY_PRICE, Value, midnight, number
from flexops.sources.services.web_source import Get, Pairs, WebSource
from flexops.sources.source import KnownField

_PRICES, _REPORT = b"MARGINALPDBC;", b"OMIE - Mercado de electricidad;"
_REPORT_ROWS = {"Precio marginal en el sistema espa": "es", "Precio marginal en el sistema portugu": "pt"}


class Omie(WebSource):
    """Iberian day-ahead prices from OMIE, in EUR/kWh."""

    type: Literal["omie"] = "omie"
    known: KnownField = time(13)
    """13:00 CET: `13:00`, or `12:00` if it gives only `pt`."""
    base_url: Url = "https://www.omie.es"
    """The root of its site."""
    series: Pairs
    """Your name for `es` or `pt`."""

    HAS_MARKET_DAYS: ClassVar[bool] = True

    @model_validator(mode="before")
    @classmethod
    def _known_by_default(cls, fields: Any) -> Any:
        if not isinstance(fields, dict) or fields.get("known") is not None:
            return fields
        series = fields.get("series")
        in_portugal = isinstance(series, dict) and {str(area).lower() for area in series.values()} == {"pt"}
        return fields | {"known": time(12)} if in_portugal else fields

    @model_validator(mode="after")
    def _names_its_series(self) -> Self:
        self._require_series_among(("es", "pt"))
        return self

    def days_a_request(self, first: date) -> int:
        return 1

    def subject(self) -> tuple[object, ...]:
        return ()

    def replies(self, first: date, last: date, get: Get) -> Iterator[bytes]:
        for day in days_from(first, last):
            # A day that was cleared again has only a later version.
            for version in (1, 2, 3):
                query = {"parents": "marginalpdbc", "filename": f"marginalpdbc_{day:%Y%m%d}.{version}"}
                if documents := get("/es/file-download", query, optional=True):
                    yield from documents
                    break

    def parse(self, document: bytes, zone: ZoneInfo) -> list[Value]:
        return parse(document)


def recognises(head: bytes) -> bool:
    return head.startswith((_PRICES, _REPORT))


def parse(document: bytes) -> list[Value]:
    document = document.removeprefix(b"\xef\xbb\xbf")
    if not recognises(document):
        raise UnreadableReply("is no price file of OMIE. Check the base_url.")
    # All that is read is ASCII, whichever encoding the rest has.
    rows = [line.split(";") for line in document.decode("ascii", "replace").splitlines() if line.strip()]
    return _report(rows) if document.startswith(_REPORT) else _prices(rows)


def _prices(rows: list[list[str]]) -> list[Value]:
    if rows[-1][0].strip() != "*":
        raise UnreadableReply("is cut short: its last line is not *. Fetch it again.")
    if not (periods := rows[1:-1]):
        return []
    if [int(row[3]) for row in periods] != list(range(1, len(periods) + 1)):
        raise UnreadableReply("skips or repeats a period. Fetch it again.")
    day = date(*map(int, periods[0][:3]))
    return _day("pt", day, [row[4] for row in periods]) + _day("es", day, [row[5] for row in periods])


def _report(rows: list[list[str]]) -> list[Value]:
    day = date(*map(int, reversed(rows[0][3].split("/"))))
    values = [
        value
        for title, *cells in rows
        for start, name in _REPORT_ROWS.items()
        if re.match(rf"{start}.*\(EUR/MWh\)", title)
        for value in _day(name, day, [c.replace(".", "").replace(",", ".") for c in cells if c.strip()])
    ]
    if not values:
        raise UnreadableReply("has no marginal prices in EUR/MWh. Download the day-ahead price report.")
    return values


def _day(name: str, day: date, prices: Sequence[str]) -> list[Value]:
    """Only the number of periods says whether they are hours or quarter-hours."""
    start = midnight(day)
    resolution = (midnight(day + DAY) - start) / len(prices)
    if resolution not in (HOUR, QUARTER):
        raise UnreadableReply(f"has {len(prices)} periods, which do not fill {day}. Fetch it again.")
    return [
        Value(name, start + i * resolution, start + (i + 1) * resolution, number(price) / 1000, ENERGY_PRICE)
        for i, price in enumerate(prices)
    ]
