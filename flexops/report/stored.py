"""A site's day as far as the store holds it."""

from datetime import date
from functools import cached_property

import polars as pl

from flexops.core.basis import Basis
from flexops.core.errors import FlexopsError
from flexops.site.schema import Site
from flexops.store.basis import stored_basis
from flexops.store.parquet import Store, schema


class StoredDay:
    """Each table is read once. One that is absent is empty; so is a damaged one, which is noted."""

    def __init__(self, store: Store, site: Site, day: date) -> None:
        self.store, self.site, self.day = store, site, day
        self.unreadable: list[str] = []
        self._tables: dict[tuple[str, str | None], pl.DataFrame] = {}

    def __getitem__(self, table: str) -> pl.DataFrame:
        return self.part(table, None)

    def part(self, table: str, part: str | None) -> pl.DataFrame:
        if (table, part) not in self._tables:
            self._tables[table, part] = self._read(table, part)
        return self._tables[table, part]

    def has(self, table: str) -> bool:
        """Whether it was written, be it with no rows."""
        return self.store.has(table, self.site.name, self.day)

    @cached_property
    def basis(self) -> Basis:
        if settled := self["results"]["basis"].drop_nulls().to_list():
            return Basis(settled[0])
        try:
            return stored_basis(self.store, self.site.name, self.day, in_sandbox=self.site.sells_to_sandbox)
        except FlexopsError:
            # The damaged table is named where it is read.
            return Basis.REPLAY

    def reschedules(self) -> pl.DataFrame:
        """The `outlook` table as planned on the day itself. The day before also plans into it."""
        return self["outlook"].filter(pl.col("planned_at") >= self.site.quarters(self.day).start)

    def _read(self, table: str, part: str | None) -> pl.DataFrame:
        place, empty = (table, self.site.name, self.day, part), pl.DataFrame(schema=schema(table))
        try:
            if self.store.has(*place):
                # An older file may lack a column.
                return pl.concat([empty, self.store.read(*place)], how="diagonal")
        except FlexopsError as error:
            self.unreadable.append(str(error))
        return empty
