"""Appending to a site's ledger, and publishing its tables."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from datetime import UTC, date, datetime
from typing import Any
from zoneinfo import ZoneInfo

from flexops.core.errors import FlexopsError
from flexops.core.time import DAY, days_between
from flexops.ledger.day import PUBLISHED, DayRecord
from flexops.ledger.entry import Author, Entry, Kind, new_id
from flexops.ledger.journals import Journals, Tables
from flexops.store.conform import conformed
from flexops.store.format import DamagedFile
from flexops.store.parquet import Store


class Ledger:
    """For one thread. `upgrade.open_ledger` gives one."""

    def __init__(self, store: Store, site: str, timezone: str) -> None:
        self.store, self.site, self.timezone = store, site, timezone
        self.journals = Journals(store, site)
        self._records: dict[tuple[date, bool], DayRecord] = {}

    def day(self, day: date, live_only: bool = False) -> DayRecord:
        """As it is now. A later entry does not change what this gives."""
        if self.journals.pending is None or (day, live_only) not in self._records:
            self._records[day, live_only] = DayRecord(self.journals, day, self.timezone, live_only)
        return self._records[day, live_only]

    def append(self, day: date, run: Author, kind: Kind, tables: Tables, **facts: Any) -> Entry:
        stamp = {
            "id": new_id(),
            "written_at": datetime.now(UTC),
            "timezone": self.timezone,
            "tables": list(tables),
        }
        entry = Entry(day=day, run=run, kind=kind, **stamp, **facts)
        with self.batch():
            self.journals.hold(entry, {table: conformed(table, rows) for table, rows in tables.items()})
            self._records = {}
        return entry

    @contextmanager
    def batch(self, *, publishes: bool = True) -> Iterator[None]:
        """Keep entries in memory, and write them when the block ends. Each day's become real together."""
        if self.journals.pending is not None:
            yield
            return
        self.journals.begin()
        self._records = {}
        try:
            yield
        except FlexopsError:
            # Its entries may say what went wrong.
            with suppress(FlexopsError):
                self._write(self.journals.end() if publishes else {})
            raise
        finally:
            pending = self.journals.end()
        self._write(pending, publishes)

    def publish(self, day: date, tables: Collection[str] = PUBLISHED) -> None:
        with self.locked():
            self._publish(self.day(day), tables)

    def publish_lost(self, day: date) -> None:
        """The tables that have no file."""
        with suppress(DamagedFile):
            record = self.day(day)
            if lost := [t for t in PUBLISHED if not self.store.has(t, self.site, day) and record.has(t)]:
                self.publish(day, lost)

    def locked(self) -> AbstractContextManager[object]:
        return self.store.locked(self.site, "ledger")

    def _write(self, pending: dict[date, tuple[Entry, ...]], publishes: bool = True) -> None:
        if not (pending and publishes):
            for day, entries in pending.items():
                self.journals.write(day, entries)
            return
        days = sorted({reached for day, own in pending.items() for reached in self._days(day, own)})
        volume, unpublished = self.store.volume, f"{self.journals.folder}/unpublished"
        with self.locked():
            # Whoever was killed between its journal and its tables left their days here.
            stale = [date.fromisoformat(day) for day in (volume.read(unpublished) or b"").decode().split()]
            volume.write(unpublished, " ".join(map(str, sorted({*stale, *days}))).encode())
            before = {day: self._contents(self.day(day)) for day in days if day not in stale}
            for day, entries in pending.items():
                self.journals.write(day, entries)
            for day in sorted({*stale, *days}):
                with suppress(DamagedFile):
                    now, then = self._contents(record := self.day(day)), before.get(day, {})
                    self._publish(record, [table for table in PUBLISHED if then.get(table) != now[table]])
            volume.remove(unpublished)

    def _days(self, day: date, entries: Sequence[Entry]) -> list[date]:
        """Those whose tables they may change. A day's reschedules, or their end, show in the next."""
        if not (starts := [entry.start for entry in entries if entry.start and entry.end]):
            return [day]
        # The plans that they replace may have reached further.
        record = self.day(day)
        end = max(one.end for one in (*entries, *record.earlier_reschedules, *record.reschedules) if one.end)
        return [day, day + DAY, *days_between(ZoneInfo(entries[0].timezone), min(starts), end)]

    def _contents(self, record: DayRecord) -> dict[str, object]:
        return {table: [(one.id, *time) for one, *time in record.pieces(table)] for table in PUBLISHED}

    def _publish(self, record: DayRecord, tables: Collection[str]) -> None:
        """One that rests on a damaged file stays as it is. The day's report names that file."""
        place = self.site, record.day
        if "results" in tables and "bills" in tables:
            self.store.drop("results", *place)
        for table in (table for table in PUBLISHED if table in tables):
            with suppress(DamagedFile):
                if record.has(table):
                    self.store.write(table, *place, record.rows(table))
                else:
                    self.store.drop(table, *place)
