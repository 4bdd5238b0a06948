"""The ledger's files. Each day has a journal that lists its entries, and ZIP files that hold their rows.

Rows are written first. An entry exists from the one write that puts it in the journal. Once a day is
over, one ZIP file holds both. A journal that is written later counts over the packed one.
"""

import gzip
import hashlib
import io
import zlib
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import date
from pathlib import Path, PurePath

import numpy as np
import polars as pl
from pydantic import BaseModel, ConfigDict

from flexops.core.errors import FlexopsError
from flexops.ledger.entry import Entry, new_id
from flexops.site.file import site_from
from flexops.site.schema import Site, Written
from flexops.store.conform import no_rows, with_every_column
from flexops.store.files import file_name
from flexops.store.format import DamagedFile, known_format
from flexops.store.packs import packed, unpacked
from flexops.store.parquet import Store, folder_key
from flexops.store.tables import FORMAT_VERSION

LEDGER = "ledger"
_JOURNAL, _PACK = "journal.json.gz", "packed.zip"
_SMALLEST = 19
"""Zstandard's level for a pack."""
Tables = Mapping[str, pl.DataFrame]


class _Format(BaseModel):
    format_version: int


class _Journal(_Format):
    entries: tuple[Entry, ...]


class _Version(BaseModel):
    model_config = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64")

    file: Path
    text: str
    members: bytes


class Journals:
    """Those of one site. It reads a journal anew each time, unless entries are `pending`."""

    def __init__(self, store: Store, site: str) -> None:
        self.store, self.site = store, site
        self.folder = f"{LEDGER}/site={file_name(site)}"
        self.pending: dict[date, tuple[Entry, ...]] | None = None
        """The entries that are yet to be written, the day with the latest last."""
        self._journals: dict[date, tuple[bytes | None, tuple[Entry, ...]]] = {}
        self._rows: dict[tuple[str, str], pl.DataFrame] = {}
        self._versions: dict[tuple[Path, Written], str] = {}
        self._sites: dict[str, Site] = {}

    def entries(self, day: date) -> tuple[Entry, ...]:
        """In the order in which they were written."""
        if self.pending is None or day not in self._journals:
            return self._stored(day) + (self.pending or {}).get(day, ())
        return self._journals[day][1] + self.pending.get(day, ())

    def hold(self, entry: Entry, tables: Tables) -> None:
        assert self.pending is not None
        self.pending[entry.day] = (*self.pending.pop(entry.day, ()), entry)
        self._rows |= {(entry.id, table): rows for table, rows in tables.items()}

    def begin(self) -> None:
        self.pending, self._journals = {}, {}

    def end(self) -> dict[date, tuple[Entry, ...]]:
        pending, self.pending = self.pending or {}, None
        return pending

    def write(self, day: date, entries: Sequence[Entry]) -> None:
        """Add held entries to the journal. Hold the ledger's lock."""
        name = f"{new_id()}.zip"
        if files := self._parquet(entries):
            self.store.volume.write(self._key(day, name), packed(files))
        whole = (*self._stored(day), *(entry.model_copy(update={"file": name}) for entry in entries))
        self.store.volume.write(self._key(day, _JOURNAL), data := _journal(whole))
        self._journals[day] = data, whole

    def rows(self, entry: Entry, table: str) -> pl.DataFrame:
        if table in entry.tables and (entry.id, table) not in self._rows:
            self._load(entry, table)
        return self._rows.get((entry.id, table), no_rows(table)).clone()

    def days(self) -> dict[date, int]:
        """Each that has entries, with its number of files."""
        files: dict[date, int] = defaultdict(int)
        for key in self.store.volume.keys(self.folder):
            with suppress(ValueError):
                files[date.fromisoformat(key.split("/")[2].removeprefix("day="))] += 1
        return dict(files)

    def pack(self, day: date) -> int:
        """Move a day's files into one, and say how many there were. Hold the ledger's lock."""
        pack = self._key(day, _PACK)
        loose = [key for key in self.store.volume.keys(folder_key(LEDGER, self.site, day)) if key != pack]
        # Without their journal, the rows are all that is left of the day.
        if not (entries := self._stored(day)):
            return 0
        journal = _journal([entry.model_copy(update={"file": _PACK}) for entry in entries])
        self.store.volume.write(pack, packed(self._parquet(entries, _SMALLEST) | {_JOURNAL: journal}))
        for key in sorted(loose, key=lambda key: not key.endswith(_JOURNAL)):
            self.store.volume.remove(key)
        return len(loose)

    def keep(self, file: Path, written: Written) -> str:
        """Store a version of the site file, and give its id."""
        if (file, written) not in self._versions:
            data = _Version(file=file.absolute(), **written._asdict()).model_dump_json().encode()
            version = hashlib.sha256(data).hexdigest()[:16]
            if self.store.volume.read(key := self._version_key(version)) is None:
                self.store.volume.write(key, gzip.compress(data))
            self._versions[file, written] = version
        return self._versions[file, written]

    def site_of(self, version: str) -> Site:
        if version not in self._sites:
            self._sites[version] = self._read_site(version)
        return self._sites[version]

    def _read_site(self, version: str) -> Site:
        key = self._version_key(version)
        try:
            kept = _Version.model_validate_json(gzip.decompress(self.store.volume.read(key) or b""))
        except (OSError, EOFError, zlib.error, ValueError):
            raise self._damaged(key, "settle its days with current_site") from None
        return site_from(Written(kept.text, kept.members), kept.file)

    def _stored(self, day: date) -> tuple[Entry, ...]:
        if (data := self.store.volume.read(key := self._key(day, _JOURNAL))) is None:
            data = self._member(key := self._key(day, _PACK), _JOURNAL)
        if day not in self._journals or self._journals[day][0] != data:
            self._journals[day] = data, () if data is None else self._parsed(key, data)
        return self._journals[day][1]

    def _parsed(self, key: str, data: bytes) -> tuple[Entry, ...]:
        try:
            text = gzip.decompress(data)
            known_format(f"{self.store.root}/{key}", _Format.model_validate_json(text).format_version)
            return _Journal.model_validate_json(text).entries
        except (OSError, EOFError, zlib.error, ValueError):
            raise self._damaged(key) from None

    def _parquet(self, entries: Sequence[Entry], level: int | None = None) -> dict[str, bytes]:
        """A file for each table, in which the hours' like plans compress well."""
        files = {}
        for table in {table for entry in entries for table in entry.tables}:
            own = {entry.id: self.rows(entry, table) for entry in entries if table in entry.tables}
            ids = pl.Series("entry", list(own)).gather(
                np.repeat(range(len(own)), list(map(len, own.values())))
            )
            stacked = pl.concat(own.values(), rechunk=True).hstack([ids])
            stacked.write_parquet(data := io.BytesIO(), compression_level=level, statistics=False)
            files[f"{table}.parquet"] = data.getvalue()
        return files

    def _load(self, entry: Entry, table: str) -> None:
        key, name = self._key(entry.day, entry.file), f"{table}.parquet"
        if (data := self._member(key, name)) is None:
            # The day may have been packed since its journal was read.
            files = {one.id: one.file for one in self._stored(entry.day)}
            data = self._member(key := self._key(entry.day, files.get(entry.id, entry.file)), name)
        try:
            rows = pl.read_parquet(data or b"")
        except pl.exceptions.PolarsError:
            raise self._damaged(key) from None
        for (id,), own in rows.partition_by("entry", as_dict=True, include_key=False).items():
            self._rows[str(id), table] = with_every_column(table, [own])
        self._rows.setdefault((entry.id, table), no_rows(table))

    def _member(self, key: str, name: str) -> bytes | None:
        with self.store.volume.opened(key) as file:
            try:
                return unpacked(key, file, name).get(name)
            except FlexopsError:
                raise self._damaged(key) from None

    def _key(self, day: date, name: str) -> str:
        return f"{folder_key(LEDGER, self.site, day)}/{PurePath(name).name}"

    def _version_key(self, version: str) -> str:
        return f"{self.folder}/versions/{file_name(version)}.json.gz"

    def _damaged(self, key: str, mend: str = "give up the day's record: move its folder away") -> DamagedFile:
        return DamagedFile(
            f"{self.store.root}/{key} is damaged or lost. Restore it from a backup, or {mend}."
        )


def _journal(entries: Sequence[Entry]) -> bytes:
    text = _Journal(format_version=FORMAT_VERSION, entries=tuple(entries)).model_dump_json(
        exclude_defaults=True
    )
    return gzip.compress(text.encode(), compresslevel=6)
