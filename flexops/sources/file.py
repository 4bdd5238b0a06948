"""Series in a file."""

from collections.abc import Hashable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal
from zoneinfo import ZoneInfo

from flexops.errors import InputError
from flexops.site.fields import one_of
from flexops.sources.source import Source, Span

if TYPE_CHECKING:
    import polars as pl

MAX_BYTES = 500_000_000


class FileSource(Source):
    """A CSV or Parquet table with a time column, and a column for each series."""

    type: Literal["file"] = "file"
    path: str
    """Relative to the site file."""
    decimal: Annotated[Literal["point", "comma"], one_of("point", "comma")] | None = None
    """The decimal mark of a CSV file: `point` or `comma`. Needed only if the numbers do not show it."""

    def read(self, folder: Path, zone: ZoneInfo, span: Span | None = None) -> "pl.DataFrame":
        # Imported here so that loading a site file does not load polars.
        from flexops.sources.sheet import csv_sheet, parquet_sheet
        from flexops.sources.wide import wide_readings

        raw = self._bytes(folder / self.path)
        if raw.startswith(b"PAR1"):
            return wide_readings(parquet_sheet(raw, self.path), zone, "point", span)
        if raw.startswith(b"PK\x03\x04"):
            raise InputError(f"{self.path}: this is a workbook or an archive. Save the table as CSV.")
        return wide_readings(csv_sheet(raw, self.path), zone, self.decimal, span)

    def version(self, folder: Path) -> Hashable:
        try:
            status = (folder / self.path).stat()
        except OSError:
            return None
        return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns

    @staticmethod
    def _bytes(file: Path) -> bytes:
        try:
            if file.stat().st_size > MAX_BYTES:
                raise InputError(f"{file}: a series file may hold at most {MAX_BYTES // 10**6} MB. Split it.")
            return file.read_bytes()
        except OSError as error:
            raise InputError(
                f"{file}: {error.strerror}. Check the source's path, which is relative to the site file."
            ) from None
