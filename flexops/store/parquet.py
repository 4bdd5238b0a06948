"""Tables as ROOT/<table>/site=<name>/day=<YYYY-MM-DD>/<part>.parquet, each file whole or absent."""

import re
from collections.abc import Mapping
from contextlib import AbstractContextManager
from datetime import date
from functools import lru_cache
from pathlib import Path

import polars as pl
from filelock import FileLock, Timeout

from flexops.core.errors import FlexopsError, InputError
from flexops.store.address import beneath, state_folder
from flexops.store.conform import conformed, no_rows, with_every_column
from flexops.store.files import LOCKS, file_name, lock_of_day
from flexops.store.format import Content, DamagedFile, Parts, as_bytes, parsed
from flexops.store.packs import packed, unpacked
from flexops.store.tables import TABLES
from flexops.store.volume import volume

WORK = "_work"
FORECAST = "forecast-"
"""Starts the name of an hour's forecast among the work files."""
_LIVE = "_live"
_REPORTS = "reports"
SCRIPTS = "scripts"
_STATEMENTS = "statements"
_SITES = "sites"
_LOCK_SECONDS = 180

_MANY_PARTS = ("curves", "step_profiles", "step_schedules", "solves", "flags", "receipts")
"""The tables with a part for each window, hour or product. A day's parts share one file."""
_ONLY_NOTES = ("solves", "flags")
"""No hourly run needs their other parts, so damage to their shared file stops none. Readers name it."""
_SHARED = "parts"
_MOST_SHARED_ROWS = 20_000
"""A larger part gets a file of its own, since a shared file is rewritten for each."""
_NOTES, _FORECASTS = "notes.zip", "forecasts.zip"
"""The packs of a day's work files. Forecasts are large and are kept for less long, so they have their own."""


def schema(table: str) -> pl.Schema:
    """A table's columns and types, for building its frame."""
    return no_rows(table).schema


class Store:
    """The tables in a folder or on S3. Tasks that run side by side each write their own `part`.

    A store that is given the `timezone` notes it for each site that it writes, for the views' local times.
    """

    def __init__(self, root: str | Path, timezone: str | None = None) -> None:
        self.root = beneath(root)
        self.volume = volume(root)
        self._timezone = timezone
        self._noted: set[str] = set()

    def write(self, table: str, site: str, day: date, frame: pl.DataFrame, part: str = "data") -> None:
        """Replace one part with the table's declared columns. A nullable column may be left out."""
        self.write_conformed(table, site, day, conformed(table, frame), part)

    def write_conformed(
        self, table: str, site: str, day: date, frame: pl.DataFrame, part: str = "data"
    ) -> None:
        """For rows that were read from the table, or have been `conformed` to it."""
        self._note(site)
        self._put(table, site, day, part, frame)

    def read(self, table: str, site: str, day: date, part: str | None = None) -> pl.DataFrame:
        """One part, or all of them in the order of their names."""
        if not (frames := self._frames(table, site, day, part)):
            what = f"{table} table" if part is None else f"part {part} of the {table} table"
            raise FlexopsError(f"{self.root} holds no {what} for {site} on {day}. Run that day first.")
        return with_every_column(table, frames)

    def rows(self, table: str, site: str, day: date) -> pl.DataFrame:
        """All parts. A table that was never written has no rows."""
        return with_every_column(table, self._frames(table, site, day))

    def has(self, table: str, site: str, day: date, part: str | None = None) -> bool:
        files = self._files(table, site, day)
        if part is None or not files:
            return bool(files)
        own = _part(table, site, day, part)
        return own in files or file_name(part) in (self._shared_if_whole(table, site, day) or {})

    def drop(self, table: str, site: str, day: date, part: str | None = None) -> None:
        """Remove one part, or all of them. What is already absent is no error."""
        if part is not None:
            if self.has(table, site, day, part):
                self._put(table, site, day, part, None)
        elif files := self._files(table, site, day):
            with self._rewriting(site):
                for key in files:
                    self._replace(key, None)

    def timezones(self) -> dict[str, str]:
        """By the site's name."""
        keys = [key for key in self.volume.keys(_SITES) if key.endswith(".parquet")]
        frames = (frame for key in keys for frame in self._parts_in(key).values())
        return dict(row for frame in frames for row in frame.select("site", "timezone").rows())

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

    def replace_statements(self, site: str, month: date, pages: Mapping[tuple[str, str], str]) -> str:
        """Replace a month's statements, which are by basis and member, and give their folder."""
        folder = f"{_STATEMENTS}/site={file_name(site)}/month={month:%Y-%m}"
        files = {
            f"{folder}/{basis}/{file_name(member)}.html": html for (basis, member), html in pages.items()
        }
        for key, html in files.items():
            self.volume.write(key, html.encode())
        for key in self.volume.keys(folder):
            if key.endswith(".html") and key not in files:
                self.volume.remove(key)
        return beneath(self.root, folder)

    def mark_live(self, site: str, day: date, kept: bytes | None) -> None:
        """Note that a day is run live, and keep these bytes with it in place of any earlier ones."""
        before = self.live_mark(site, day)
        if before is None or kept not in (None, before):
            self._replace(_live_mark(site, day), kept or b"")

    def live_mark(self, site: str, day: date) -> bytes | None:
        return self._bytes(_live_mark(site, day))

    def put_work(self, site: str, day: date, name: str, data: bytes) -> None:
        """Keep scratch bytes, outside the tables, for a later task of the same day."""
        with self._rewriting(site):
            self._replace(_work(site, day, name), data)

    def get_work(self, site: str, day: date, name: str) -> bytes | None:
        if (data := self._bytes(key := _work(site, day, name))) is not None:
            return data
        pack, own = _pack_of(key)
        return self._unpacked(pack, own).get(own)

    def drop_work(self, site: str, day: date, name: str | None = None, *, starting: str = "") -> None:
        """One piece, or else all whose names start so."""

        def is_dropped(own: str) -> bool:
            return own.startswith(starting) if name is None else own == file_name(name)

        if not self._keys(folder_key(WORK, site, day)):
            return
        with self._rewriting(site):
            packs, loose = self._work_files(site, day)
            # Packs first, so that no older copy comes to light.
            for pack in packs:
                files = self._unpacked(pack)
                if (kept := {own: data for own, data in files.items() if not is_dropped(own)}) != files:
                    self._replace(pack, packed(kept) if kept else None)
            for key in loose:
                if is_dropped(key.rpartition("/")[2]):
                    self._replace(key, None)

    def pack_work(self, site: str, day: date) -> int:
        """Move the day's work files into their packs, and say how many there were."""
        with self._rewriting(site):
            loose = self._work_files(site, day)[1]
            for pack in {_pack_of(key)[0] for key in loose}:
                files = {
                    _pack_of(key)[1]: self._bytes(key) or b"" for key in loose if _pack_of(key)[0] == pack
                }
                self._replace(pack, packed(self._unpacked(pack) | files))
            for key in loose:
                self._replace(key, None)
        return len(loose)

    def days_with_loose_work(self, site: str) -> list[date]:
        keys = self.volume.keys(f"{WORK}/site={file_name(site)}")
        found = (re.search(r"/day=(\d{4}-\d\d-\d\d)/[^/.]+$", key) for key in keys)
        return sorted({date.fromisoformat(match[1]) for match in found if match})

    @property
    def state(self) -> Path:
        """The folder of the locks, the outbox and the archive: that of the tables, unless they are on S3."""
        return state_folder(self.root)

    def locked(self, site: str, day: date) -> AbstractContextManager[object]:
        """Keep other processes from the site's day. It may be nested, and a killed holder frees it."""
        return self._lock(lock_of_day(site, day), f"{day} of {site}")

    def _rewriting(self, site: str) -> AbstractContextManager[object]:
        """For a file that several writers share. No other lock is taken inside, so none can deadlock."""
        return self._lock(f"{LOCKS}/site={file_name(site)}/rewrite", f"the tables of {site}")

    def _lock(self, key: str, what: str) -> AbstractContextManager[object]:
        file = self.state.absolute() / key
        try:
            file.parent.mkdir(parents=True, exist_ok=True)
            return FileLock(file, is_singleton=True).acquire(_LOCK_SECONDS)
        except Timeout:
            raise FlexopsError(f"Another run is still writing {what}. Try again.") from None
        except OSError as error:
            raise FlexopsError(f"Could not lock {file}: {error.strerror}. Mend that and run again.") from None

    def _put(self, table: str, site: str, day: date, part: str, frame: pl.DataFrame | None) -> None:
        """None removes it. A part stays in the file that has it, so that one write is all of its change."""
        own, name = _part(table, site, day, part), file_name(part)
        if table not in _MANY_PARTS:
            self._replace(own, frame)
            return
        with self._rewriting(site):
            shared = self._shared_if_whole(table, site, day)
            is_large = frame is not None and frame.height > _MOST_SHARED_ROWS
            if shared is None or (name not in shared and (is_large or own in self._files(table, site, day))):
                self._replace(own, frame)
                return
            parts = {other: rows for other, rows in (shared | {name: frame}).items() if rows is not None}
            self._replace(_part(table, site, day, _SHARED), parts or None)

    def _frames(self, table: str, site: str, day: date, part: str | None = None) -> list[pl.DataFrame]:
        if part is not None:
            parts = self._parts_in(_part(table, site, day, part)) or self._shared(table, site, day)
            return [parts[name]] if (name := file_name(part)) in parts else []
        parts = {
            name: rows for key in self._files(table, site, day) for name, rows in self._parts_in(key).items()
        }
        return [parts[name] for name in sorted(parts)]

    def _files(self, table: str, site: str, day: date) -> list[str]:
        return [key for key in self._keys(folder_key(table, site, day)) if key.endswith(".parquet")]

    def _shared(self, table: str, site: str, day: date) -> Parts:
        return self._parts_in(_part(table, site, day, _SHARED)) if table in _MANY_PARTS else {}

    def _shared_if_whole(self, table: str, site: str, day: date) -> Parts | None:
        try:
            return self._shared(table, site, day)
        except DamagedFile:
            if table in _ONLY_NOTES:
                return None
            raise

    def _parts_in(self, key: str) -> Parts:
        if isinstance(held := self._parsed(key), pl.DataFrame):
            return {key.rpartition("/")[2].removesuffix(".parquet"): held}
        return held or {}

    def _work_files(self, site: str, day: date) -> tuple[list[str], list[str]]:
        """The packs, and the loose files, whose names have no dot."""
        keys = self._keys(folder_key(WORK, site, day))
        packs = [key for key in keys if key.endswith((f"/{_NOTES}", f"/{_FORECASTS}"))]
        return packs, [key for key in keys if "." not in key.rpartition("/")[2]]

    def _unpacked(self, pack: str, only: str | None = None) -> dict[str, bytes]:
        return unpacked(f"{self.root}/{pack}", self._bytes(pack), only)

    def _keys(self, folder: str) -> list[str]:
        return self.volume.keys(folder)

    def _parsed(self, key: str) -> pl.DataFrame | Parts | None:
        data = self.volume.read(key)
        return None if data is None else parsed(f"{self.root}/{key}", data)

    def _bytes(self, key: str) -> bytes | None:
        return self.volume.read(key)

    def _replace(self, key: str, content: Content | None) -> None:
        """None removes the file."""
        if content is None:
            self.volume.remove(key)
        else:
            self.volume.write(key, as_bytes(content))

    def _note(self, site: str) -> None:
        if self._timezone and site not in self._noted:
            key, data = f"{_SITES}/{file_name(site)}.parquet", _site_file(site, self._timezone)
            if self.volume.read(key) != data:
                self.volume.write(key, data)
            self._noted.add(site)


@lru_cache(maxsize=1024)
def folder_key(table: str, site: str, day: date) -> str:
    if table not in TABLES and table not in (WORK, _REPORTS):
        raise KeyError(table)
    return f"{table}/site={file_name(site)}/day={day:%Y-%m-%d}"


def _work(site: str, day: date, name: str) -> str:
    return f"{folder_key(WORK, site, day)}/{file_name(name)}"


def _pack_of(work: str) -> tuple[str, str]:
    """The key of a work file's pack, and its name in it."""
    folder, _, name = work.rpartition("/")
    return f"{folder}/{_FORECASTS if name.startswith(FORECAST) else _NOTES}", name


def _live_mark(site: str, day: date) -> str:
    return f"{_LIVE}/site={file_name(site)}/{day:%Y-%m-%d}"


def _part(table: str, site: str, day: date, part: str) -> str:
    return f"{folder_key(table, site, day)}/{file_name(part)}.parquet"


def _page(page: str, site: str, day: date) -> str:
    return f"{folder_key(_REPORTS, site, day)}/{file_name(page)}.html"


@lru_cache
def _site_file(site: str, timezone: str) -> bytes:
    return as_bytes(pl.DataFrame({"site": [site], "timezone": [timezone]}))
