"""A table's rows as the bytes of a Parquet file, which holds one part or several."""

import io
import json
from itertools import accumulate

import polars as pl

from flexops.core.errors import FlexopsError
from flexops.store.noise import with_noise, without_noise
from flexops.store.tables import FORMAT_VERSION

_VERSION_KEY, _PARTS_KEY, _NOISE_KEY = "flexops.format_version", "flexops.parts", "flexops.noise"

Parts = dict[str, pl.DataFrame]
"""Those that share a file, by name. Its metadata counts the rows of each, so other readers see one table."""
Content = pl.DataFrame | Parts | bytes


class DamagedFile(FlexopsError):
    """It cannot be read as a table."""


def as_bytes(content: Content) -> bytes:
    if isinstance(content, bytes):
        return content
    data, metadata = io.BytesIO(), {_VERSION_KEY: str(FORMAT_VERSION)}
    if isinstance(content, dict):
        names = sorted(content)
        metadata[_PARTS_KEY] = json.dumps({name: content[name].height for name in names})
        content = pl.concat([content[name] for name in names], how="diagonal", rechunk=True)
    clean, metadata[_NOISE_KEY] = without_noise(content)
    # Snappy is the one codec that every BI tool reads.
    clean.write_parquet(data, compression="snappy", metadata=metadata)
    return data.getvalue()


def parsed(file: str, data: bytes) -> pl.DataFrame | Parts:
    try:
        metadata = pl.read_parquet_metadata(io.BytesIO(data))
        if (version := int(metadata[_VERSION_KEY])) > FORMAT_VERSION:
            raise FlexopsError(
                f"{file} has format {version}, but this flexops reads up to {FORMAT_VERSION}. Upgrade it."
            )
        rows = with_noise(pl.read_parquet(io.BytesIO(data)), metadata.get(_NOISE_KEY, "{}"))
        return _split(rows, json.loads(metadata[_PARTS_KEY])) if _PARTS_KEY in metadata else rows
    except (pl.exceptions.PolarsError, OSError, KeyError, ValueError):
        raise DamagedFile(
            f"{file} is damaged, or was not written by flexops. Remove it and run that day again."
        ) from None


def _split(rows: pl.DataFrame, heights: dict[str, int]) -> Parts:
    *starts, end = accumulate(heights.values(), initial=0)
    if end != rows.height:
        raise ValueError
    return {name: rows.slice(start, heights[name]) for name, start in zip(heights, starts, strict=True)}
