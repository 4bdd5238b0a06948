"""The rows that a source's files gave, kept on disk so that a run parses only the files that changed."""

import hashlib
import io
import json
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path

import polars as pl

from flexops.store.files import replace_file

_SPANS_KEPT = 3


def rows_of_files(
    versions: Mapping[str, str],
    read: Callable[[str], pl.DataFrame],
    folder: Path,
    settings: object,
    span: object,
) -> pl.DataFrame:
    """In the order of `versions`, which has one for each file's name. `settings` are all else that counts."""
    file = folder / f"{_digest(settings)}-{_digest(span, _code())}.parquet"
    known, frames = dict[str, str](), list[pl.DataFrame]()
    with suppress(OSError, ValueError, KeyError, pl.exceptions.PolarsError):
        data = file.read_bytes()
        frames, known = (
            [pl.read_parquet(data)],
            json.loads(pl.read_parquet_metadata(io.BytesIO(data))["versions"]),
        )
    if frames and known == versions:
        return frames[0].drop("of")
    same = [name for name, version in versions.items() if known.get(name) == version]
    frames = [one.filter(pl.col("of").is_in(same)) for one in frames]
    frames += [
        read(name).with_columns(of=pl.lit(name)) for name in versions if known.get(name) != versions[name]
    ]
    rows = pl.concat(frames).sort("of", maintain_order=True)
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        rows.write_parquet(
            written := io.BytesIO(), compression="lz4", metadata={"versions": json.dumps(versions)}
        )
        replace_file(file, written.getvalue())
        newest_first = sorted(folder.glob(f"{_digest(settings)}-*"), key=lambda one: -one.stat().st_mtime)
        for old in newest_first[_SPANS_KEPT:]:
            old.unlink()
    return rows.drop("of")


@cache
def _code() -> list[int]:
    """Another release may read a file otherwise."""
    return [file.stat().st_mtime_ns for file in sorted(Path(__file__).parents[1].rglob("*.py"))]


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]
