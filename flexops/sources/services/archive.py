"""Every reply of one web source as it came, in a ZIP that says what it covers and when it was fetched."""

import hashlib
import io
import os
import zipfile
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime
from functools import lru_cache
from pathlib import Path
from zoneinfo import ZoneInfo

from flexops.core.errors import FlexopsError, InputError
from flexops.core.time import DAY
from flexops.sources.services.documents import reading, unpacked
from flexops.sources.services.values import Value, days_from, market_day, midnight
from flexops.sources.services.web_source import WebSource
from flexops.store.files import replace_file
from flexops.store.locks import locked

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
        data, now = io.BytesIO(), datetime.now(UTC)
        with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as packed:
            for i, document in enumerate(documents, 1):
                packed.writestr(f"reply-{i:04}", document)
        seen = (seen or now).astimezone(UTC)
        self.write(f"{first}_{last}_{seen:{STAMP}}_{now:{STAMP}}.zip", data.getvalue())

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
