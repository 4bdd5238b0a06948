"""Reading a run's web sources: ask for the days that the archive lacks, then read only the archive."""

import hashlib
import os
import threading
import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from functools import lru_cache, partial
from pathlib import Path
from zoneinfo import ZoneInfo

import polars as pl

from flexops.core.errors import FlexopsError, InputError
from flexops.core.time import DAY, HOUR, days_from, instant
from flexops.sources.services.client import SourceDown, WebSourceClient
from flexops.sources.services.documents import reading, unpacked
from flexops.sources.services.values import Value, frame, market_day, midnight
from flexops.sources.services.web_source import WebSource
from flexops.sources.source import Source, Span
from flexops.store.files import replace_file
from flexops.store.locks import locked
from flexops.store.packs import packed

_FORECAST_DAYS = 7
_LATE_DATA = timedelta(weeks=1)
_LIVE_FOR = timedelta(hours=3)
_OUTAGE_PAUSE = timedelta(minutes=10)
_OUTAGE_PAUSE_AFTER_REFUSAL = timedelta(seconds=30)
_GRACE_SECONDS = 2

STAMP = "%Y%m%dT%H%M%S.%fZ"


@dataclass(frozen=True, order=True)
class Reply:
    seen: datetime
    """The time of the live run that fetched it, or else the time of fetching."""
    fetched: datetime
    first: date
    last: date
    file: Path


class Archive:
    """Every reply of one web source as it came, in a ZIP that says what it covers and when it was fetched."""

    def __init__(self, root: Path, source: WebSource, zone: ZoneInfo) -> None:
        subject = hashlib.sha256(repr((source.base_url, source.subject())).encode()).hexdigest()[:12]
        self.folder = root.absolute() / f"{source.type}-{subject}"
        self._source, self._zone = source, zone

    def by_day(self) -> Mapping[date, Sequence[Reply]]:
        """The replies that were asked about each day, the latest first."""
        names = frozenset(os.listdir(self.folder)) if self.folder.is_dir() else frozenset()  # noqa: PTH208
        return _index(self.folder, names)

    def values(self, reply: Reply, day: date) -> Sequence[Value]:
        return (_read(reply, self._source, self._zone) or {}).get(day, ())

    def is_damaged(self, reply: Reply) -> bool:
        return _read(reply, self._source, self._zone) is None

    def add(self, first: date, last: date, documents: Sequence[bytes], seen: datetime | None) -> None:
        data, now = packed({f"reply-{i:04}": one for i, one in enumerate(documents, 1)}), datetime.now(UTC)
        seen = (seen or now).astimezone(UTC)
        self.write(f"{first}_{last}_{seen:{STAMP}}_{now:{STAMP}}.zip", data)

    def write(self, name: str, data: bytes) -> None:
        file = self.folder / name
        try:
            file.parent.mkdir(parents=True, exist_ok=True)
            replace_file(file, data)
        except OSError as error:
            raise FlexopsError(
                f"Could not write {file}: {error.strerror}. Check the folder's permissions and free space."
            ) from None

    def turn(self) -> AbstractContextManager[object]:
        """Wait until no other run is asking, where they are to take turns."""
        if not self._source.REPLY_SHARED_FOR:
            return nullcontext()
        busy = FlexopsError("another run is still waiting for it.")
        return locked(self.folder / ".lock", busy, self._source.timeout_seconds)


@dataclass(frozen=True)
class WebSourceReader:
    root: Path
    """The folder of all archives."""
    zone: ZoneInfo
    at: datetime
    """The time that the run is for."""
    live: bool

    def fetch(self, sources: Sequence[Source], span: Span) -> dict[WebSource, str]:
        """What went wrong, by web source. All are asked at once, so that dead ones cost one wait in all."""
        problems: dict[WebSource, str] = {}
        threads = {}
        for source in dict.fromkeys(source for source in sources if isinstance(source, WebSource)):
            if problem := self._recorded_outage(source) if self._is_live() else None:
                problems[source] = problem
            elif self._requests(source, span):
                if problem := self._recorded_outage(source):
                    problems[source] = problem
                else:
                    threads[source] = threading.Thread(
                        target=self._ask, args=(source, span, problems), daemon=True
                    )
        began = time.monotonic()
        for thread in threads.values():
            thread.start()
        for source, thread in threads.items():
            # The client's deadline does not cover parsing and archiving a large reply.
            thread.join(began + source.timeout_seconds + _GRACE_SECONDS - time.monotonic())
            if thread.is_alive():
                problems[source] = self._record_outage(source, SourceDown("it did not answer in time."))
        return dict(problems)

    def chosen(self, source: WebSource, span: Span, as_of: datetime | None) -> tuple[tuple[date, Reply], ...]:
        """Each day's latest reply with values. Of a forecast, the latest by `as_of`, or else the first."""
        archive = self._archive(source)
        replies, chosen = archive.by_day(), []
        for day in _days(span):
            own = () if as_of and self._would_be_seen_early(source, day, as_of) else replies.get(day, ())
            if as_of and source.known == "ahead":
                own = [*(r for r in own if r.seen <= as_of), *(r for r in reversed(own) if r.seen > as_of)]
            if reply := next((reply for reply in own if archive.values(reply, day)), None):
                chosen.append((day, reply))
        return tuple(chosen)

    def read(
        self, source: WebSource, span: Span, as_of: datetime | None, problem: str | None
    ) -> pl.DataFrame:
        """A series without any value has one empty reading, so that it is missing and not unknown."""
        archive = self._archive(source)
        held = [
            value for day, reply in self.chosen(source, span, as_of) for value in archive.values(reply, day)
        ]
        values = source.named(held)
        given = {value.series for value in values}
        blanks = [Value(name, *span, float("nan")) for name in source.names() if name not in given]
        fault = pl.when(pl.col("value").is_nan()).then(pl.lit(problem or "the web source has no data"))
        readings = frame(values + blanks, source.type)
        return readings.with_columns(pl.col("value").fill_nan(None), fault=fault)

    def _would_be_seen_early(self, source: WebSource, day: date, as_of: datetime) -> bool:
        """West of CET, a market day begins in the site's day before, which is known a day sooner."""
        if isinstance(source.known, str) or not source.HAS_MARKET_DAYS:
            return False
        return midnight(day).astimezone(self.zone).date() < day and as_of < instant(
            day - DAY, source.known, self.zone
        )

    def _ask(self, source: WebSource, span: Span, problems: dict[WebSource, str]) -> None:
        try:
            client = WebSourceClient(source, self.zone)
        except InputError as no_token:
            problems[source] = str(no_token)
            return
        archive = self._archive(source)
        try:
            with archive.turn():
                # The latest days matter most, should time run out.
                for first, last in reversed(self._requests(source, span)):
                    with reading(source.label):
                        documents = list(source.replies(first, last, partial(client.get, source.root(first))))
                    archive.add(first, last, documents, self.at if self._is_live() else None)
        except FlexopsError as error:
            cause = str(error).removeprefix(f"{source.label}: ")
            down = error if isinstance(error, SourceDown) else SourceDown(cause)
            problems[source] = self._record_outage(source, down)

    def _requests(self, source: WebSource, span: Span) -> list[tuple[date, date]]:
        """The first and last day of each. They run on past the span, so that a backtest needs few."""
        archive, now = self._archive(source), datetime.now(UTC)
        replies = archive.by_day()
        reach = {"after": 0, "ahead": _FORECAST_DAYS}.get(str(source.known), 1)
        latest = market_day(now) + reach * DAY

        def lacks(day: date) -> bool:
            own = replies.get(day, ())
            usable = (r for r in own if self._is_fresh(source, r, now) or _is_final(archive, source, r, day))
            return day <= latest and all(map(archive.is_damaged, usable))

        if (days := _days(span)) and lacks(days[0]):
            days = days_from(days[0] - source.DAYS_BEFORE * DAY, days[-1])
        requests: list[tuple[date, date]] = []
        for day in filter(lacks, days):
            if not requests or day > requests[-1][1]:
                longest = days_from(day, day + (source.days_a_request(day) - 1) * DAY)
                requests.append((day, next(filter(lacks, reversed(longest)))))
        return requests

    def _is_fresh(self, source: WebSource, reply: Reply, now: datetime) -> bool:
        if not self._is_live():
            return reply.fetched >= min(self.at, now - HOUR)
        shared_for = source.REPLY_SHARED_FOR
        return reply.seen == self.at or (bool(shared_for) and reply.fetched >= min(self.at, now) - shared_for)

    def _is_live(self) -> bool:
        """A run that is resumed much later must not pass today's forecast off as that of its time."""
        return self.live and datetime.now(UTC) - self.at < _LIVE_FOR

    def _record_outage(self, source: WebSource, down: SourceDown) -> str:
        """Tell later tasks not to wait again: those of this live run, or any replay for a while."""
        problem = f"{source.label} is down: {down}"
        pause = (
            _LIVE_FOR if self._is_live() else _OUTAGE_PAUSE_AFTER_REFUSAL if down.lasting else _OUTAGE_PAUSE
        )
        with suppress(FlexopsError):
            until = datetime.now(UTC) + pause
            self._archive(source).write(self._outage_file(), f"{until.isoformat()} {down}".encode())
        return problem

    def _recorded_outage(self, source: WebSource) -> str | None:
        with suppress(OSError, ValueError):
            note = (self._archive(source).folder / self._outage_file()).read_bytes().decode()
            until, cause = note.split(" ", 1)
            if datetime.now(UTC) < datetime.fromisoformat(until):
                return f"{source.label} is down: {cause}"
        return None

    def _outage_file(self) -> str:
        return f"down/{self.at.astimezone(UTC):{STAMP}}.txt" if self._is_live() else "down/replay.txt"

    def _archive(self, source: WebSource) -> Archive:
        return Archive(self.root, source, self.zone)


def _days(span: Span) -> list[date]:
    return days_from(market_day(span[0]), market_day(span[1] - timedelta.resolution))


def _is_final(archive: Archive, source: WebSource, reply: Reply, day: date) -> bool:
    """Whether asking again would bring nothing: the day is past and whole, or long past."""
    start, end = midnight(day), midnight(day + DAY)
    if reply.fetched < (end + DAY if source.known == "after" else end):
        return False
    if reply.fetched >= end + _LATE_DATA:
        return True
    values = archive.values(reply, day)
    covered = sum((value.end - value.start for value in values), timedelta())
    return bool(values) and covered >= (end - start) * len({value.series for value in values})


def prune(folder: Path, before: datetime) -> int:
    """Remove the replies that were fetched before then and cover no later day, and old notes of outages."""
    try:
        replies = {
            r for own in _index(folder, frozenset(f.name for f in folder.glob("*.zip"))).values() for r in own
        }
        old = [r.file for r in replies if r.fetched < before and midnight(r.last + DAY) <= before]
        old += [note for note in folder.glob("down/*.txt") if note.stat().st_mtime < before.timestamp()]
        for file in old:
            file.unlink(missing_ok=True)
    except OSError as error:
        raise FlexopsError(f"Could not prune {folder}: {error.strerror}. Check its permissions.") from None
    return len(old)


@lru_cache(maxsize=32)
def _index(folder: Path, names: frozenset[str]) -> dict[date, list[Reply]]:
    replies = []
    for name in names:
        with suppress(ValueError):
            first, last, seen, fetched = name.removesuffix(".zip").split("_")
            times = datetime.fromisoformat(seen), datetime.fromisoformat(fetched)
            replies.append(Reply(*times, date.fromisoformat(first), date.fromisoformat(last), folder / name))
    index: dict[date, list[Reply]] = {}
    for reply in sorted(replies, reverse=True):
        for day in days_from(reply.first, reply.last):
            index.setdefault(day, []).append(reply)
    return index


@lru_cache(maxsize=512)
def _read(reply: Reply, source: WebSource, zone: ZoneInfo) -> dict[date, list[Value]] | None:
    """Its values, cut at the edges of the days that were asked for. None if the file is damaged."""
    try:
        with reading(reply.file.name):
            raw = reply.file.read_bytes()
            documents = [] if raw.startswith(b"PK\x05\x06") else unpacked(raw)
            values = [value for document in documents for value in source.parse(document, zone)]
    except InputError:
        return None
    edges = {day: midnight(day) for day in days_from(reply.first, reply.last + DAY)}
    days = defaultdict(list)
    for value in values:
        day = max(market_day(value.start), reply.first)
        while day <= reply.last and edges[day] < value.end:
            start, end = max(value.start, edges[day]), min(value.end, edges[day + DAY])
            days[day].append(value._replace(start=start, end=end))
            day += DAY
    return days
