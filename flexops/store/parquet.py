"""Tables as ROOT/<table>/site=<name>/day=<YYYY-MM-DD>/<part>.parquet, and pages. Each is whole or absent."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, suppress
from datetime import date
from functools import lru_cache
from pathlib import Path

import polars as pl

from flexops.core.errors import FlexopsError, InputError
from flexops.store.address import beneath, state_folder
from flexops.store.conform import conformed, no_rows, with_every_column
from flexops.store.files import file_name
from flexops.store.format import DamagedFile, as_bytes, format_of, parsed
from flexops.store.locks import lock_file, locked
from flexops.store.tables import FORMAT_VERSION, TABLES
from flexops.store.volume import volume

SCRIPTS, SITES, BOOKINGS = "scripts", "sites", "bookings"
_REPORTS, _STATEMENTS = "reports", "statements"


def schema(table: str) -> pl.Schema:
    """A table's columns and types, for building its frame."""
    return no_rows(table).schema


class Store:
    """The files in a folder or on S3.

    A store that is given the `timezone` notes it for each site that it writes, for the views' local times.
    """

    def __init__(self, root: str | Path, timezone: str | None = None) -> None:
        self.root = beneath(root)
        self.volume = volume(root)
        self._timezone = timezone
        self._noted: set[str] = set()

    def write(self, table: str, site: str, day: date, frame: pl.DataFrame, part: str = "data") -> None:
        """Replace one part with the table's declared columns. A nullable column may be left out."""
        if self._timezone and site not in self._noted:
            self.note(site, self._timezone)
        self.volume.write(_part(table, site, day, part), as_bytes(conformed(table, frame)))

    def read(self, table: str, site: str, day: date, part: str | None = None) -> pl.DataFrame:
        """One part, or all of them in the order of their names."""
        keys = [_part(table, site, day, part)] if part else self.files(table, site, day)
        if not (frames := self._frames(keys)):
            what = f"{table} table" if part is None else f"part {part} of the {table} table"
            raise FlexopsError(f"{self.root} holds no {what} for {site} on {day}. Run that day first.")
        return with_every_column(table, frames)

    def rows(self, table: str, site: str, day: date) -> pl.DataFrame:
        """All parts. A table that was never written has no rows."""
        return with_every_column(table, self._frames(self.files(table, site, day)))

    def has(self, table: str, site: str, day: date) -> bool:
        return bool(self.files(table, site, day))

    def files(self, table: str, site: str, day: date) -> list[str]:
        if table not in TABLES:
            raise KeyError(table)
        return [key for key in self.volume.keys(folder_key(table, site, day)) if key.endswith(".parquet")]

    def drop(self, table: str, site: str, day: date) -> None:
        for key in self.files(table, site, day):
            self.volume.remove(key)

    def note(self, site: str, timezone: str) -> None:
        key, data = site_key(site), _site_file(site, timezone)
        if self.volume.read(key) != data:
            self.volume.write(key, data)
        self._noted.add(site)

    def timezones(self) -> dict[str, str]:
        """By the site's name. A site whose file is damaged is left out, until its next run writes it anew."""
        frames = []
        for key in (key for key in self.volume.keys(SITES) if key.endswith(".parquet")):
            with suppress(DamagedFile):
                frames += self._frames([key])
        return dict(row for frame in frames for row in frame.select("site", "timezone").rows())

    def is_old(self, site: str) -> bool:
        """Whether its tables may be of an earlier format."""
        with suppress(DamagedFile):
            data = self.volume.read(key := site_key(site)) or b""
            return format_of(f"{self.root}/{key}", data) < FORMAT_VERSION
        return True

    def require_tables(self) -> None:
        if not self.timezones() and not any(self.volume.keys(table) for table in TABLES):
            raise InputError(
                f"{self.root} holds no tables. Name the folder that a plan or a backtest wrote to."
            )

    def write_page(self, page: str, site: str, day: date, html: str) -> Path | str:
        """Replace ROOT/reports/site=<name>/day=<YYYY-MM-DD>/<page>.html, and give its path or S3 address."""
        self.volume.write(key := _page(page, site, day), html.encode())
        address = beneath(self.root, key)
        return address if address.startswith("s3://") else Path(address)

    def has_script(self, name: str) -> bool:
        return f"{_REPORTS}/{SCRIPTS}/{name}" in self.volume.keys(f"{_REPORTS}/{SCRIPTS}")

    def write_script(self, name: str, text: str) -> None:
        """One that the pages share, as ROOT/reports/scripts/<name>."""
        self.volume.write(f"{_REPORTS}/{SCRIPTS}/{name}", text.encode())

    def read_page(self, page: str, site: str, day: date) -> str | None:
        data = self.volume.read(_page(page, site, day))
        return None if data is None else data.decode()

    def pages(self, site: str, day: date) -> list[str]:
        names = (key.rpartition("/")[2] for key in self.volume.keys(folder_key(_REPORTS, site, day)))
        return [name.removesuffix(".html") for name in names if name.endswith(".html")]

    def replace_statements(self, site: str, month: date, files: Mapping[str, bytes]) -> str:
        """Replace a month's statements and bookings, and give their folder."""
        folder = f"{_STATEMENTS}/site={file_name(site)}/month={month:%Y-%m}"
        for name, data in files.items():
            self.volume.write(f"{folder}/{name}", data)
        for key in self.volume.keys(folder):
            is_ours = key.endswith((".html", f"/{BOOKINGS}.csv", f"/{BOOKINGS}.xlsx"))
            if is_ours and key.removeprefix(f"{folder}/") not in files:
                self.volume.remove(key)
        return beneath(self.root, folder)

    @property
    def state(self) -> Path:
        """The folder of the locks, the outbox and the archive: that of the tables, unless they are on S3."""
        return state_folder(self.root)

    def locked(self, site: str, what: str, seconds: float = 180) -> AbstractContextManager[object]:
        """Keep other processes from this part of a site."""
        busy = FlexopsError(f"Another run is busy with the {what} of {site} in {self.root}. Let it finish.")
        return locked(lock_file(self.state, site, what), busy, seconds)

    def _frames(self, keys: list[str]) -> list[pl.DataFrame]:
        found = ((key, self.volume.read(key)) for key in keys)
        return [parsed(f"{self.root}/{key}", data) for key, data in found if data is not None]


@lru_cache(maxsize=1024)
def folder_key(kind: str, site: str, day: date) -> str:
    return f"{kind}/site={file_name(site)}/day={day:%Y-%m-%d}"


def statement_files(owners: Iterable[tuple[str, str]]) -> Iterator[str]:
    """A name in the month's folder for each statement, by its basis and its member."""
    seen = Counter[str]()
    for basis, member in owners:
        # Some disks take two names for one if only their case differs.
        seen[folded := (stem := f"{basis}/{file_name(member)}").lower()] += 1
        yield f"{stem}{f' ({seen[folded]})' * (seen[folded] > 1)}.html"


def site_key(site: str) -> str:
    return f"{SITES}/{file_name(site)}.parquet"


def _part(table: str, site: str, day: date, part: str) -> str:
    return f"{folder_key(table, site, day)}/{file_name(part)}.parquet"


def _page(page: str, site: str, day: date) -> str:
    return f"{folder_key(_REPORTS, site, day)}/{file_name(page)}.html"


@lru_cache
def _site_file(site: str, timezone: str) -> bytes:
    return as_bytes(pl.DataFrame({"site": [site], "timezone": [timezone]}))
