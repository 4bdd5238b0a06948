"""The ledger's files. Each day has a journal that lists its entries, and ZIP files that hold their rows.

Rows are written first. An entry exists from the one write that puts it in the journal.
"""

import gzip
import hashlib
import io
import zlib
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import date
from pathlib import Path

import polars as pl
from pydantic import BaseModel, ConfigDict

from flexops.core.errors import FlexopsError
from flexops.ledger.entry import Entry, new_id
from flexops.site.file import site_from
from flexops.site.schema import Site, Written
from flexops.store.conform import no_rows, with_every_column
from flexops.store.files import file_name
from flexops.store.format import known_format
from flexops.store.packs import packed, unpacked
from flexops.store.parquet import Store, folder_key
from flexops.store.tables import FORMAT_VERSION

LEDGER = "ledger"
_JOURNAL = "journal.json.gz"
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

    def entries(self, day: date) -> tuple[Entry, ...]:
        """In the order in which they were written."""
        if self.pending is None or day not in self._journals:
            return self._stored(day) + (self.pending or {}).get(day, ())
        return self._journals[day][1] + self.pending.get(day, ())

    def hold(self, day: date, entry: Entry, tables: Tables) -> None:
        assert self.pending is not None
        self.pending[day] = (*self.pending.pop(day, ()), entry)
        self._rows |= {(entry.id, table): rows for table, rows in tables.items()}

    def begin(self) -> None:
        self.pending, self._journals = {}, {}

    def end(self) -> dict[date, tuple[Entry, ...]]:
        pending, self.pending = self.pending or {}, None
        return pending

    def write(self, day: date, entries: Sequence[Entry]) -> None:
        """Add held entries to the journal. Hold the ledger's lock."""
        self._replace(day, [*self._stored(day), *self._filed(day, entries)])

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
        """Move a day's rows into one file, and say from how many. Hold the ledger's lock."""
        folder = folder_key(LEDGER, self.site, day)
        loose = [key for key in self.store.volume.keys(folder) if key.endswith(".zip")]
        # Without their journal they are all that is left of the day.
        if not (entries := self._stored(day)):
            return 0
        self._replace(day, self._filed(day, entries))
        for key in loose:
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
        key = self._version_key(version)
        try:
            kept = _Version.model_validate_json(gzip.decompress(self.store.volume.read(key) or b""))
        except (OSError, EOFError, zlib.error, ValueError):
            raise self._damaged(key, " Or settle its days with current_site.") from None
        return site_from(Written(kept.text, kept.members), kept.file)

    def _stored(self, day: date) -> tuple[Entry, ...]:
        data = self.store.volume.read(key := self._key(day, _JOURNAL))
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

    def _replace(self, day: date, entries: Sequence[Entry]) -> None:
        journal = _Journal(format_version=FORMAT_VERSION, entries=tuple(entries))
        data = gzip.compress(journal.model_dump_json(exclude_defaults=True).encode(), compresslevel=6)
        self.store.volume.write(self._key(day, _JOURNAL), data)
        self._journals[day] = data, journal.entries

    def _filed(self, day: date, entries: Sequence[Entry]) -> list[Entry]:
        """Write their rows as a Parquet file for each table, in which the hours' plans compress well."""
        name, files = f"{day}/{new_id()}", {}
        for table in {table for entry in entries for table in entry.tables}:
            own = {entry.id: self.rows(entry, table) for entry in entries if table in entry.tables}
            ids = pl.Series("entry", [id for id, rows in own.items() for _ in range(rows.height)], pl.String)
            stacked = pl.concat(own.values(), rechunk=True).hstack([ids])
            stacked.write_parquet(data := io.BytesIO(), statistics=False)
            files[f"{table}.parquet"] = data.getvalue()
        if files:
            self.store.volume.write(self._file_key(name), packed(files))
        return [entry.model_copy(update={"file": name}) if entry.tables else entry for entry in entries]

    def _load(self, entry: Entry, table: str) -> None:
        day, name = date.fromisoformat(entry.file.partition("/")[0]), f"{table}.parquet"
        if (data := self.store.volume.read(key := self._file_key(entry.file))) is None:
            # The day may have been packed since its journal was read.
            entry = next((one for one in self._stored(day) if one.id == entry.id), entry)
            data = self.store.volume.read(key := self._file_key(entry.file))
        try:
            rows = pl.read_parquet(unpacked(f"{self.store.root}/{key}", data, name)[name])
        except (KeyError, FlexopsError, pl.exceptions.PolarsError):
            raise self._damaged(key) from None
        for (id,), own in rows.partition_by("entry", as_dict=True, include_key=False).items():
            self._rows[str(id), table] = with_every_column(table, [own])
        self._rows.setdefault((entry.id, table), no_rows(table))

    def _key(self, day: date, name: str) -> str:
        return f"{folder_key(LEDGER, self.site, day)}/{name}"

    def _file_key(self, file: str) -> str:
        day, _, name = file.partition("/")
        return self._key(date.fromisoformat(day), f"{file_name(name)}.zip")

    def _version_key(self, version: str) -> str:
        return f"{self.folder}/versions/{file_name(version)}.json.gz"

    def _damaged(self, key: str, other_mend: str = "") -> FlexopsError:
        return FlexopsError(
            f"{self.store.root}/{key} is damaged or lost. Restore it from a backup.{other_mend}"
        )
