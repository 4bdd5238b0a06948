"""Many small files as one ZIP, for the days that are over.

A pack is written before its files are removed, and a reader tries the file before the pack. So none is
ever missing, even after a kill, and a file that is written again later counts over its packed copy.
"""

import io
import zlib
from collections.abc import Mapping
from typing import IO
from zipfile import ZIP_DEFLATED, BadZipFile, ZipFile, ZipInfo

from flexops.core.errors import FlexopsError


def packed(files: Mapping[str, bytes]) -> bytes:
    with ZipFile(data := io.BytesIO(), "w") as pack:
        for name in sorted(files):
            pack.writestr(ZipInfo(name), files[name], ZIP_DEFLATED)
    return data.getvalue()


def unpacked(file: object, data: bytes | IO[bytes] | None, only: str | None = None) -> dict[str, bytes]:
    """By name: all the files, or the one. A pack that was never written has none."""
    if data is None:
        return {}
    try:
        with ZipFile(io.BytesIO(data) if isinstance(data, bytes) else data) as pack:
            return {name: pack.read(name) for name in pack.namelist() if only in (None, name)}
    except (BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError):
        raise FlexopsError(f"{file} is damaged. Restore it from a backup, or else move it away.") from None
