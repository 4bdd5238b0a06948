"""Tables as ROOT/<table>/site=<name>/day=<YYYY-MM-DD>/<part>.parquet, each file whole or absent."""

import hashlib
import io
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import date
from pathlib import Path
from urllib.parse import quote

import polars as pl

from flexops.errors import FlexopsError
from flexops.store.tables import FORMAT_VERSION, TABLES
from flexops.store.tables.columns import Kind

_VERSION_KEY = "flexops.format_version"
_WORK = "_work"
_REPORTS = "reports"
_LONGEST_NAME = 240
_TYPES: dict[Kind, pl.DataType] = {
    Kind.TEXT: pl.String(),
    Kind.NUMBER: pl.Float64(),
    Kind.INTEGER: pl.Int64(),
    Kind.BOOLEAN: pl.Boolean(),
    Kind.TIMESTAMP: pl.Datetime("us", "UTC"),
}


def schema(table: str) -> pl.Schema:
    """A table's columns and types, for building its frame."""
    return pl.Schema({column.name: _TYPES[column.kind] for column in TABLES[table].columns})


class Store:
    """The tables under one folder. Tasks that run side by side each write their own `part`."""

    def __init__(self, root: str | Path) -> None:
        self.root = Path(root)

    def write(self, table: str, site: str, day: date, frame: pl.DataFrame, part: str = "data") -> None:
        """Replace one part with the table's declared columns. A nullable column may be left out."""
        data = io.BytesIO()
        # Snappy is the one codec that every BI tool reads.
        _conform(table, frame).write_parquet(
            data, compression="snappy", metadata={_VERSION_KEY: str(FORMAT_VERSION)}
        )
        _replace(self._part(table, site, day, part), data.getvalue())

    def read(self, table: str, site: str, day: date, part: str | None = None) -> pl.DataFrame:
        """One part, or all of them in the order of their names."""
        files = self._files(table, site, day, part)
        if not files:
            what = f"{table} table" if part is None else f"part {part} of the {table} table"
            raise FlexopsError(f"{self.root} holds no {what} for {site} on {day}. Run that day first.")
        return pl.concat([_read(file) for file in files], how="diagonal")

    def has(self, table: str, site: str, day: date, part: str | None = None) -> bool:
        return bool(self._files(table, site, day, part))

    def drop(self, table: str, site: str, day: date, part: str | None = None) -> None:
        """Remove one part, or all of them. What is already absent is no error."""
        for file in self._files(table, site, day, part):
            with _explained("remove", file):
                file.unlink(missing_ok=True)

    def write_page(self, page: str, site: str, day: date, html: str) -> Path:
        """Replace ROOT/reports/site=<name>/day=<YYYY-MM-DD>/<page>.html, and say where that is."""
        file = self._folder(_REPORTS, site, day) / f"{_encode(page)}.html"
        _replace(file, html.encode())
        return file

    def put_work(self, site: str, day: date, name: str, data: bytes) -> None:
        """Keep scratch bytes, outside the tables, for a later task of the same day."""
        _replace(self._folder(_WORK, site, day) / _encode(name), data)

    def get_work(self, site: str, day: date, name: str) -> bytes | None:
        file = self._folder(_WORK, site, day) / _encode(name)
        with _explained("read", file), suppress(FileNotFoundError):
            return file.read_bytes()
        return None

    def drop_work(self, site: str, day: date) -> None:
        folder = self._folder(_WORK, site, day)
        with _explained("remove", folder), suppress(FileNotFoundError):
            shutil.rmtree(folder)

    def _folder(self, table: str, site: str, day: date) -> Path:
        if table not in TABLES and table not in (_WORK, _REPORTS):
            raise KeyError(table)
        return self.root / table / f"site={_encode(site)}" / f"day={day:%Y-%m-%d}"

    def _part(self, table: str, site: str, day: date, part: str) -> Path:
        return self._folder(table, site, day) / f"{_encode(part)}.parquet"

    def _files(self, table: str, site: str, day: date, part: str | None) -> list[Path]:
        if part is None:
            return sorted(self._folder(table, site, day).glob("*.parquet"))
        return [file for file in [self._part(table, site, day, part)] if file.is_file()]


def _conform(table: str, frame: pl.DataFrame) -> pl.DataFrame:
    types = schema(table)
    if frame.is_empty():
        return pl.DataFrame(schema=types)
    for column in TABLES[table].columns:
        if column.name not in frame.columns:
            frame = frame.with_columns(pl.lit(None).alias(column.name))
        if isinstance(given := frame.schema[column.name], pl.Datetime) and given.time_zone is None:
            raise ValueError(f"{table}.{column.name} has no time zone")
    frame = frame.select(pl.col(name).cast(kind) for name, kind in types.items()).fill_nan(None)
    for column in TABLES[table].columns:
        if not column.nullable and frame[column.name].has_nulls():
            raise ValueError(f"{table}.{column.name} needs a value in every row")
    return frame


def _read(file: Path) -> pl.DataFrame:
    with _explained("read", file):
        data = file.read_bytes()
    try:
        version = int(pl.read_parquet_metadata(io.BytesIO(data))[_VERSION_KEY])
        if version > FORMAT_VERSION:
            raise FlexopsError(
                f"{file} has format {version}, but this flexops reads up to {FORMAT_VERSION}. Upgrade it."
            )
        return pl.read_parquet(io.BytesIO(data))
    except (pl.exceptions.PolarsError, OSError, KeyError, ValueError):
        raise FlexopsError(
            f"{file} is damaged, or was not written by flexops. Remove it and run that day again."
        ) from None


def _encode(name: str) -> str:
    """Any name as one safe file name, which DuckDB and pyarrow decode again."""
    encoded = quote(name, safe="").replace(".", "%2E")
    # Readers skip files that start with an underscore, and take a partition called NULL for no value.
    if encoded.startswith("_") or encoded.upper() == "NULL":
        encoded = f"%{ord(encoded[0]):X}{encoded[1:]}"
    if len(encoded) > _LONGEST_NAME:
        return f"{_encode(name[:16])}~{hashlib.sha256(name.encode()).hexdigest()[:16]}"
    return encoded


def _replace(file: Path, data: bytes) -> None:
    draft = file.with_name(f".{uuid.uuid4().hex}.tmp")
    with _explained("write", file):
        file.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("xb") as stream:
                stream.write(data)
                stream.flush()
                os.fsync(stream.fileno())
            draft.replace(file)
        finally:
            draft.unlink(missing_ok=True)
    # Makes the rename survive a power cut. Some shared folders cannot sync a folder.
    with suppress(OSError):
        folder = os.open(file.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


@contextmanager
def _explained(verb: str, path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise FlexopsError(
            f"Could not {verb} {path}: {error.strerror}. "
            "Check the folder, its permissions and the free space, then run again."
        ) from None
