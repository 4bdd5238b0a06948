"""A table's rows as the bytes of a Parquet file, which says what format it has."""

import io
from collections.abc import Iterator
from contextlib import contextmanager

import polars as pl

from flexops.core.errors import FlexopsError
from flexops.store.tables import FORMAT_VERSION

_VERSION_KEY = "flexops.format_version"
REPUBLISH = "Remove it. `flexops report` for its day then publishes it again, and so does a backtest."


class DamagedFile(FlexopsError):
    """It cannot be read as a table."""


def as_bytes(rows: pl.DataFrame) -> bytes:
    # Snappy is the one codec that every BI tool reads.
    rows.write_parquet(
        data := io.BytesIO(), compression="snappy", metadata={_VERSION_KEY: str(FORMAT_VERSION)}
    )
    return data.getvalue()


def parsed(file: str, data: bytes) -> pl.DataFrame:
    format_of(file, data)
    with _damage_named(file):
        return pl.read_parquet(io.BytesIO(data))


def format_of(file: str, data: bytes) -> int:
    with _damage_named(file):
        return known_format(file, int(pl.read_parquet_metadata(io.BytesIO(data))[_VERSION_KEY]))


def known_format(file: str, version: int) -> int:
    if version > FORMAT_VERSION:
        raise FlexopsError(
            f"{file} has format {version}, but this flexops reads up to {FORMAT_VERSION}. Upgrade it."
        )
    return version


@contextmanager
def _damage_named(file: str) -> Iterator[None]:
    try:
        yield
    except (pl.exceptions.PolarsError, OSError, KeyError, ValueError):
        raise DamagedFile(f"{file} is damaged, or was not written by flexops. {REPUBLISH}") from None
