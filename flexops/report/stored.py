"""A site's day for its pages: the tables of the runs that stand, and the site as it then was."""

from contextlib import suppress
from datetime import date, datetime
from functools import cached_property
from pathlib import Path

import polars as pl

from flexops.core.basis import Basis
from flexops.core.errors import FlexopsError
from flexops.ledger.day import PUBLISHED
from flexops.ledger.entry import Kind
from flexops.ledger.upgrade import open_ledger
from flexops.market.uftp.records import with_requests
from flexops.site.schema import Site
from flexops.site.timeline import during
from flexops.store.conform import no_rows
from flexops.store.parquet import Store
from flexops.store.tables.runs import UNPUBLISHED


class StoredDay:
    """Each table is read once. One that is absent is empty; so is a damaged one, which is noted."""

    def __init__(self, store: Store, today: Site, day: date, file_error: str | None = None) -> None:
        """With a `file_error`, `today` is the last version of the site file that could be read."""
        self.store, self.today, self.day, self.file_error = store, today, day, file_error
        self.record = open_ledger(store.root, today.name, today.timezone).day(day)
        self.site = self._on_the_day(self.record.site_as_planned(today))
        if self.record.plan:
            self.site = with_requests(self.site, store.state, day, self.record.plan[0].run.at)
        self.unreadable: list[str] = []
        self._tables: dict[str, pl.DataFrame] = {}

    def __getitem__(self, table: str) -> pl.DataFrame:
        if table not in self._tables:
            try:
                is_of_runs = table in PUBLISHED or table in UNPUBLISHED
                rows = (
                    self.record.rows(table)
                    if is_of_runs
                    else self.store.rows(table, self.site.name, self.day)
                )
            except FlexopsError as error:
                self.unreadable.append(str(error))
                rows = no_rows(table)
            self._tables[table] = rows
        return self._tables[table]

    def has(self, table: str) -> bool:
        """Whether it was written, be it with no rows."""
        return self.record.has(table)

    @cached_property
    def sites(self) -> dict[datetime, Site]:
        """Each version of the day's site file, by the time from which it counted."""
        return {at: self._on_the_day(self.record.site_of(id, self.today)) for at, id in self.record.versions}

    def _on_the_day(self, site: Site) -> Site:
        return during(site, self.record.quarters.start, self.record.quarters.end)

    @cached_property
    def basis(self) -> Basis:
        if settled := self["results"]["basis"].to_list():
            return Basis(settled[0])
        with suppress(FlexopsError):
            return self.record.basis(self.site)
        # The damaged table is named where it is read.
        return Basis.REPLAY

    def reschedules(self) -> pl.DataFrame:
        """The `outlook` table as planned on the day itself. The day before also plans into it."""
        return self["outlook"].filter(pl.col("planned_at") >= self.record.quarters.start)


def last_site_in(store: Store, file: Path) -> Site | None:
    """What a site file that can no longer be read said when a run last read it."""
    for name, timezone in store.timezones().items():
        # A damaged ledger is named in its own site's row.
        with suppress(FlexopsError):
            journals = open_ledger(store.root, name, timezone).journals
            entries = (one for day in sorted(journals.days())[-3:] for one in journals.entries(day))
            read = [one for one in entries if one.version and one.kind in (Kind.INGEST, Kind.RESCHEDULE)]
            if read and (version := max(read, key=lambda one: one.written_at).version):
                site, here = journals.site_of(version), file.resolve()
                if site.written and (site.file.resolve() == here or name == here.parent.name):
                    return site.read_from(file, site.written)
    return None
