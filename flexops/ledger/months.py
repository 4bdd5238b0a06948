"""The closed months. Each is one ZIP file, which is written once and holds its statements as issued."""

import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import date, datetime

from pydantic import BaseModel, ConfigDict

from flexops.core.basis import Basis
from flexops.core.errors import FlexopsError
from flexops.ledger.journals import Journals
from flexops.store.format import DamagedFile, known_format
from flexops.store.packs import packed, unpacked
from flexops.store.tables import FORMAT_VERSION

_RECORD, _DAYS, _FILES = "month.json", "days.json", "statements/"
_NAME = re.compile(r"\d{4}-\d\d\.zip")


class Issued(BaseModel):
    """A statement in brief. Amounts are in hundredths of its currency."""

    model_config = ConfigDict(frozen=True)

    number: str
    basis: Basis
    currency: str
    member: str
    name: str | None
    address: str | None
    days: int
    to_pay: int
    gain: int
    pool_gain: int


class ClosedMonth(BaseModel):
    """The fields' names are a stored format."""

    model_config = ConfigDict(frozen=True)

    format_version: int = FORMAT_VERSION
    month: date
    sequence: int
    """Its place in the order of closing."""
    closed_at: datetime
    vat: float
    settlements: dict[date, str]
    """The entry that it booked for each day: its own days, and those that it corrected."""
    statements: tuple[Issued, ...]


class ClosedMonths:
    def __init__(self, journals: Journals) -> None:
        self._store, self._folder = journals.store, f"{journals.folder}/months"

    def months(self) -> list[date]:
        names = (key.rpartition("/")[2] for key in self._store.volume.keys(self._folder))
        return [date.fromisoformat(f"{name[:7]}-01") for name in names if _NAME.fullmatch(name)]

    def record(self, month: date) -> ClosedMonth:
        try:
            record = ClosedMonth.model_validate_json(self._read(month, _RECORD)[_RECORD])
        except ValueError:
            raise self._damaged(month) from None
        known_format(f"{self._store.root}/{self._key(month)}", record.format_version)
        return record

    def days(self, month: date) -> bytes:
        """The members' amounts for the days of its `settlements`."""
        return self._read(month, _DAYS)[_DAYS]

    def files(self, month: date) -> dict[str, bytes]:
        found = self._read(month).items()
        return {name.removeprefix(_FILES): data for name, data in found if name.startswith(_FILES)}

    def close(self, record: ClosedMonth, days: bytes, files: Mapping[str, bytes]) -> None:
        """The month is closed from this one write. Hold the lock of the statements."""
        content = {f"{_FILES}{name}": data for name, data in files.items()}
        content |= {_RECORD: record.model_dump_json().encode(), _DAYS: days}
        self._store.volume.write(self._key(record.month), packed(content))

    def _read(self, month: date, only: str | None = None) -> dict[str, bytes]:
        with self._store.volume.opened(key := self._key(month)) as file, suppress(FlexopsError):
            if found := unpacked(key, file, only):
                return found
        raise self._damaged(month)

    def _key(self, month: date) -> str:
        return f"{self._folder}/{month:%Y-%m}.zip"

    def _damaged(self, month: date) -> DamagedFile:
        return DamagedFile(
            f"{self._store.root}/{self._key(month)} is damaged. Restore it from a backup: nothing else says "
            "what that month has billed."
        )
