"""Any table or JSON records behind a URL."""

import csv
import io
from collections.abc import Iterator, Sequence
from datetime import UTC, date, datetime
from typing import Any, Literal
from zoneinfo import ZoneInfo

from flexops.core.errors import InputError
from flexops.core.fields import Url, suggestion
from flexops.core.time import DAY
from flexops.sources.files.settings import TableSettings
from flexops.sources.services.documents import UnreadableReply, json_tree
from flexops.sources.services.values import Value, midnight
from flexops.sources.services.web_source import Get, Pairs, WebSource

_MILLISECONDS_FROM = 10**11


class UrlSource(WebSource, TableSettings):
    """A table or JSON records at a URL, read as a file is."""

    type: Literal["url"] = "url"
    base_url: Url
    """The address, without its query."""
    query: Pairs = ()
    """Its parameters. `{start}` and `{end}` become UTC times, and `{day}` a date."""
    series: Pairs
    """Your name for each column, or for each JSON field, such as `price.eur`."""
    records: str | None = None
    """The path to a JSON reply's list of records, such as `result.rows`; `.` if the reply is the list."""
    time: str = "time"
    """The field that holds a JSON record's time."""
    token_env: str | None = None
    """The environment variable that holds its token, if it needs one."""
    token_header: str | None = None
    """The header that takes the bare token; `Authorization: Bearer` if left out."""

    def credentials(self, token: str) -> tuple[dict[str, str], dict[str, str]]:
        return {self.token_header: token} if self.token_header else {"Authorization": f"Bearer {token}"}, {}

    def subject(self) -> tuple[object, ...]:
        return self.query

    def days_a_request(self, first: date) -> int:
        return 1 if any("{day}" in text for _, text in self.query) else super().days_a_request(first)

    def replies(self, first: date, last: date, get: Get) -> Iterator[bytes]:
        start, end = (f"{midnight(day):%Y-%m-%dT%H:%M:%SZ}" for day in (first, last + DAY))
        query = {
            name: text.replace("{start}", start).replace("{end}", end).replace("{day}", str(first))
            for name, text in self.query
        }
        yield from get("", query)

    def parse(self, document: bytes, zone: ZoneInfo) -> list[Value]:
        # Imported here so that loading a site file does not load polars.
        from flexops.sources.files.naming import GUESSES
        from flexops.sources.files.numbers import UNSETTLED
        from flexops.sources.formats import read_any

        settings = self
        if self.records is not None:
            if not (records := _at(json_tree(document), self.records)):
                return []
            document, settings = self._table(records), self.model_copy(update={"decimal": "point"})
        readings = read_any(document, self.label, zone, settings)
        # A value has no room for a remark, and what a setting mends would come again in every reply.
        for series, fault in readings.select("series", "fault").drop_nulls().iter_rows():
            if any(mend in fault for mend in (*GUESSES, UNSETTLED)):
                raise InputError(f"{self.label}: {series}: {fault}.")
        return [Value(*row) for row in readings.drop_nulls("value").select(Value._fields).iter_rows()]

    def named(self, values: Sequence[Value]) -> list[Value]:
        return list(values)

    def _table(self, records: list[Any]) -> bytes:
        """As CSV, so that times and units follow the same rules as a file's."""
        fields = list(dict.fromkeys(theirs or name for name, theirs in self.series))
        rows = ([_stamp(_at(record, self.time)), *(_at(record, f) for f in fields)] for record in records)
        table = io.StringIO()
        csv.writer(table).writerows([["time", *fields], *rows])
        return table.getvalue().encode()


def _at(node: Any, path: str) -> Any:
    for key in filter(None, path.split(".")):
        if isinstance(node, dict) and key not in node:
            raise UnreadableReply(f"has no {path}. {suggestion(key, node)}")
        node = node and node[int(key) if isinstance(node, list) else key]
    return node


def _stamp(given: Any) -> Any:
    if not isinstance(given, int | float):
        return given
    return datetime.fromtimestamp(given / 1000 if given >= _MILLISECONDS_FROM else given, UTC).isoformat()
