"""Series in a file."""

from collections.abc import Hashable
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

    def read(self, folder: Path, zone: ZoneInfo, span: Span | None = None) -> "pl.DataFrame":
        readings = self.readings(folder, zone, span)
        return readings if self.currency else readings.drop("unit")

    def readings(self, folder: Path, zone: ZoneInfo | None, span: Span | None = None) -> "pl.DataFrame":
        """With the `unit` of each."""
        # Imported here so that loading a site file does not load polars.
        from flexops.sources.files.naming import without_repeats
        from flexops.sources.formats import read_files

        files = ((_bytes(folder / name), name) for name in self._names(folder))
        readings = read_files(files, zone, self, span)
        return without_repeats(readings, self.duplicates) if self.duplicates else readings

    def version(self, folder: Path) -> Hashable:
        try:
            found = {name: (folder / name).stat() for name in self._names(folder)}
        except (OSError, InputError):
            return None
        return tuple((name, s.st_ino, s.st_size, s.st_mtime_ns, s.st_ctime_ns) for name, s in found.items())

    def _names(self, folder: Path) -> list[str]:
        if "*" not in self.path:
            return [self.path]
        pattern = Path(self.path)
        root = Path(pattern.anchor)
        try:
            matches = (folder / root).glob(str(pattern.relative_to(root)).replace("[", "[[]"))
            # Office programs leave lock files beside the one that is open.
            files = (file for file in matches if file.is_file() and not file.name.startswith((".", "~$")))
            names = sorted(str(root / f.relative_to(folder / root)) for f in islice(files, MAX_FILES + 1))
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
