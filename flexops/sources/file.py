"""Series in a file."""

# pathlib would take most of an hourly run to go through a few hundred files.
# ruff: noqa: PTH113, PTH116, PTH118, PTH207

import glob
import os
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Literal
from zoneinfo import ZoneInfo

from flexops.core.errors import InputError
from flexops.core.text import read_bytes
from flexops.sources.files.settings import TableSettings
from flexops.sources.source import LocalSource, Span

if TYPE_CHECKING:
    import polars as pl

MAX_BYTES = 500_000_000
MAX_FILES = 20_000


class FileSource(TableSettings, LocalSource):
    """A table, an export or a web source's saved reply. [Series files](files.md) says what is read."""

    type: Literal["file"] = "file"
    path: str
    """Relative to the site file. A `*` in it stands for any text, and reads several files."""
    counter: bool = False
    """Its values are running totals, in kWh unless a unit is stated. They may reset or roll over."""
    on_change: bool = False
    """A row is written only when a value changes, so each holds until the next."""

    def read(
        self, folder: Path, zone: ZoneInfo, span: Span | None = None, cache: Path | None = None
    ) -> "pl.DataFrame":
        readings = self.readings(folder, zone, span, cache)
        return readings if self.currency else readings.drop("unit")

    def readings(
        self, folder: Path, zone: ZoneInfo | None, span: Span | None = None, cache: Path | None = None
    ) -> "pl.DataFrame":
        """With the `unit` of each. What several files gave is kept in the folder `cache`."""
        # Imported here so that loading a site file does not load polars.
        import polars as pl

        from flexops.sources.files.kept import rows_of_files
        from flexops.sources.files.naming import without_repeats
        from flexops.sources.formats import joined, read_file

        def read(name: str) -> pl.DataFrame:
            return read_file(_bytes(folder / name), name, zone, self, span)

        if cache and "*" in self.path and (versions := dict(self.version(folder) or ())):
            scales = sorted((name, sorted(own)) for name, own in self._scales.items())
            rows = rows_of_files(
                versions, read, cache, (folder.absolute(), self, zone, scales, self.currency), span
            )
        else:
            rows = pl.concat(map(read, self._names(folder)))
        readings = joined(rows, zone, self)
        return without_repeats(readings, self.duplicates) if self.duplicates else readings

    def version(self, folder: Path) -> tuple[tuple[str, str], ...] | None:
        try:
            found = {name: os.stat(os.path.join(folder, name)) for name in self._names(folder)}
        except (OSError, InputError):
            return None
        return tuple(
            (name, f"{s.st_ino} {s.st_size} {s.st_mtime_ns} {s.st_ctime_ns}") for name, s in found.items()
        )

    def _names(self, folder: Path) -> list[str]:
        if "*" not in self.path:
            return [self.path]
        try:
            matches = glob.iglob(self.path.replace("[", "[[]"), root_dir=folder, recursive=True)
            # Office programs leave lock files beside the one that is open.
            own = (name for name in matches if not name.rpartition("/")[2].startswith("~$"))
            names = sorted(
                name for name in islice(own, MAX_FILES + 1) if os.path.isfile(os.path.join(folder, name))
            )
        except (OSError, ValueError):
            names = []
        if not names:
            raise InputError(f"{self.path}: no file matches. The path is relative to the site file.")
        if len(names) > MAX_FILES:
            raise InputError(f"{self.path}: over {MAX_FILES:,} files match. Move the old ones away.")
        return names


def _bytes(file: Path) -> bytes:
    try:
        return read_bytes(file, MAX_BYTES)
    except OSError as error:
        raise InputError(
            f"{file}: {error.strerror}. Check the source's path, which is relative to the site file."
        ) from None
