"""What a web source must say of itself. Retries, the archive and the time limit are the same for all."""

from abc import abstractmethod
from collections.abc import Hashable, Iterator, Mapping, Sequence
from datetime import date, timedelta
from pathlib import Path
from typing import Annotated, Any, ClassVar, Protocol
from zoneinfo import ZoneInfo

from pydantic import BeforeValidator, Field

from flexops.core.fields import FieldError, Name, suggestion
from flexops.core.time import HOUR
from flexops.sources.services.values import Value
from flexops.sources.source import Source


class Get(Protocol):
    def __call__(self, path: str, query: Mapping[str, str], optional: bool = False) -> list[bytes]:
        """The documents of one reply under `root`. If `optional`, HTTP 404 means that there are none."""


def as_pairs(given: Any) -> Any:
    if isinstance(given, str):
        return [(given, "")]
    return [(name, str(value)) for name, value in given.items()] if isinstance(given, dict) else given


Pairs = Annotated[tuple[tuple[Name, str], ...], BeforeValidator(as_pairs)]
"""A mapping that can be hashed. A bare name maps to nothing."""


class WebSource(Source):
    """A source that is asked over HTTP, for whole market days."""

    base_url: str
    series: Pairs
    timeout_seconds: Annotated[float, Field(gt=0, le=120)] = 60
    """How long a run waits for this web source in all, retries included."""

    PACE: ClassVar[Sequence[tuple[int, float]]] = ()
    """At most so many requests in so many seconds."""
    REPLY_SHARED_FOR: ClassVar[timedelta] = timedelta(0)
    """If set, runs take turns to ask, and a live run makes do with another's reply that is no older."""
    DAYS_BEFORE: ClassVar[int] = 0
    """Days to fetch before the first that is needed, so that a run for an earlier time need not ask again."""
    HAS_MARKET_DAYS: ClassVar[bool] = False
    """Whether a `known` time is that of the auction for a CET day, whatever the site's own day is."""
    USUAL_SERIES: ClassVar[str] = ""
    """What a bare name in `series` stands for."""

    @abstractmethod
    def subject(self) -> tuple[object, ...]:
        """The settings that shape its requests. Sources that agree in them share their archive."""

    @abstractmethod
    def replies(self, first: date, last: date, get: Get) -> Iterator[bytes]:
        """Every document about these days, page by page."""

    @abstractmethod
    def parse(self, document: bytes, zone: ZoneInfo) -> list[Value]:
        """Under the web source's own names. "No data" is an empty list."""

    def says_no_data(self, body: bytes) -> bool:
        """Whether a reply with HTTP 400 is no refusal, but a document that `parse` reads as empty."""
        return False

    def named(self, values: Sequence[Value]) -> list[Value]:
        """The site's series, under the site's names."""
        return [
            value._replace(series=name)
            for name, theirs in self.series
            for value in values
            if value.series == self.own_name(theirs)
        ]

    def own_name(self, given: str) -> str:
        """What `parse` calls an entry of `series`."""
        return given.lower() or self.USUAL_SERIES

    def names(self) -> list[str]:
        return [name for name, _ in self.series]

    def days_a_request(self, first: date) -> int:
        """The most that one call of `replies` may cover, from this day on."""
        return 62

    def root(self, first: date) -> str:
        """Where the days from `first` are asked for. The archive goes by `base_url` alone."""
        return self.base_url

    def token_variable(self) -> str | None:
        """A web source that takes a token has the field `token_env`."""
        return getattr(self, "token_env", None)

    def credentials(self, token: str) -> tuple[dict[str, str], dict[str, str]]:
        """The headers and the query that carry the token."""
        return {}, {}

    @property
    def label(self) -> str:
        names = self.names()
        return f"{self.type} ({', '.join(names[:3])}{', …' if len(names) > 3 else ''})"

    def version(self, folder: Path) -> Hashable:
        """Constant: a finished day is never fetched twice, and a growing archive must not void a backtest."""
        return None

    def _require_series_among(self, choices: Sequence[str]) -> None:
        if not self.series:
            raise FieldError(f"is empty. Write it like {{my_name: {choices[0]}}}.", "series")
        for name, given in self.series:
            if not given and self.own_name(given) not in choices:
                raise FieldError(f"does not say which. Write it like {{{name}: {choices[0]}}}.", "series")
            if self.own_name(given) not in choices:
                raise FieldError(f"names {given}, which is not known. {suggestion(given, choices)}", "series")


def without_quarters_of_given_hours(values: Sequence[Value]) -> list[Value]:
    hours = {(value.series, value.start) for value in values if value.end - value.start == HOUR}
    return [
        v for v in values if v.end - v.start >= HOUR or (v.series, v.start.replace(minute=0)) not in hours
    ]
