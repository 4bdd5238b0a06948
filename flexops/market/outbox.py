"""The record on disk of what was meant to be sent, and of what became of it."""

import json
from collections.abc import Iterable
from contextlib import AbstractContextManager, ExitStack, suppress
from dataclasses import dataclass
from datetime import date, datetime
from enum import StrEnum
from pathlib import Path
from urllib.parse import unquote

from flexops.core.errors import FlexopsError, InputError
from flexops.core.wire import Instant
from flexops.market.shared_files import explained
from flexops.market.transport import Receipt, Revision, Unreachable
from flexops.store.files import file_name, replace_file
from flexops.store.locks import lock_file, locked
from flexops.store.packs import packed, unpacked

FORMAT_VERSION = 1
_PACK = "books.zip"


class SendStatus(StrEnum):
    ACCEPTED = "accepted"
    UNCHANGED = "unchanged"
    """The same book already stands."""
    REJECTED = "rejected"
    UNKNOWN = "unknown"
    """It may have left, and no receipt is stored."""
    NOT_RECEIVED = "not received"
    """It may have left, but the BSP does not hold it, and it is now too late or out of date."""
    GATE_CLOSED = "not sent: gate closed"
    NOTHING_TO_OFFER = "not sent: nothing to offer"
    BELOW_MINIMUM = "not sent: below the minimum"
    """It waits in a pool, and leaves if other sites make up the rest."""
    KEPT = "not sent: kept on record"
    """The market has no document for it, so it stands in the outbox alone."""
    HELD_BACK = "not sent: the earlier book stands"
    REPLAY = "not sent: replay"


class OutboxEntry(Revision):
    """One revision and its send status."""

    idempotency_key: str
    gate: Instant
    status: SendStatus
    receipt: Receipt | None = None
    reason: str | None = None

    @property
    def seconds_before_gate(self) -> float | None:
        return (self.gate - self.receipt.received_at).total_seconds() if self.receipt else None


@dataclass(frozen=True)
class Outbox:
    """The revisions of one book at one destination, as one JSON file, which is packed after its day."""

    out: Path
    destination: str
    site: str
    day: date
    product: str
    hour: datetime | None = None
    """In UTC, for a product that has a book for each hour."""

    @property
    def file(self) -> Path:
        hour = f"hour={self.hour:%Y%m%dT%H%MZ}," if self.hour else ""
        return self._folder / f"{hour}to={file_name(self.destination)}.json"

    @property
    def _folder(self) -> Path:
        return _site_folder(self.out, self.site) / f"day={self.day}" / f"product={file_name(self.product)}"

    def locked(self) -> AbstractContextManager[object]:
        """Keep other runs from the day's books of this product."""
        busy = Unreachable(f"{self._folder}: another run is still sending this book. Try again.")
        # Days a month apart share one, since a lock cannot be removed safely.
        return locked(lock_file(self.out, self.site, f"{self.product}-{self.day:%d}"), busy)

    def exists(self) -> bool:
        return self._stored() is not None

    def entries(self) -> list[OutboxEntry]:
        """Oldest first."""
        if (stored := self._stored()) is None:
            return []
        try:
            content = json.loads(stored)
            if content["format_version"] > FORMAT_VERSION:
                raise InputError(f"{self.file}: a newer flexops wrote this. Upgrade flexops.")
            return [OutboxEntry.model_validate(entry) for entry in content["entries"]]
        except (ValueError, KeyError, TypeError):
            raise InputError(
                f"{self.file}: this is damaged. Move it away and run again; it is rebuilt from the BSP."
            ) from None

    def standing(self) -> OutboxEntry | None:
        """The last revision that is known to have been accepted."""
        return next((entry for entry in reversed(self.entries()) if entry.receipt), None)

    def in_doubt(self) -> list[OutboxEntry]:
        """The revisions that may have replaced the standing one without our hearing of it."""
        after = standing.revision if (standing := self.standing()) else 0
        open_ended = (SendStatus.UNKNOWN, SendStatus.BELOW_MINIMUM)
        return [e for e in self.entries() if e.status in open_ended and e.revision > after]

    def put(self, changed: Iterable[OutboxEntry]) -> None:
        """Add or replace entries, all or none, and on the disk before this returns. Hold the lock."""
        entries = {entry.revision: entry for entry in (*self.entries(), *changed)}
        content = {
            "format_version": FORMAT_VERSION,
            "destination": self.destination,
            "entries": [entries[revision].model_dump(mode="json") for revision in sorted(entries)],
        }
        with explained(self.file):
            self._folder.mkdir(parents=True, exist_ok=True)
            replace_file(self.file, json.dumps(content).encode())

    def _stored(self) -> bytes | None:
        if (loose := _read(self.file)) is not None:
            return loose
        pack, name = self._folder.with_name(_PACK), _name_in_pack(self.file)
        return unpacked(pack, _read(pack), name).get(name)


def days_with_loose_books(out: Path, site: str) -> list[date]:
    files = _site_folder(out, site).glob("day=????-??-??/product=*/*.json")
    return sorted({date.fromisoformat(file.parts[-3].removeprefix("day=")) for file in files})


def pack_books(out: Path, site: str, day: date) -> int:
    """Move a day's files into one ZIP, byte for byte, and say how many there were."""
    pack = _site_folder(out, site) / f"day={day}" / _PACK
    folders = sorted(pack.parent.glob("product=*"))
    with ExitStack() as locks, explained(pack):
        for folder in folders:
            product = unquote(folder.name.removeprefix("product="))
            locks.enter_context(Outbox(out, "", site, day, product).locked())
        found = {file: file.read_bytes() for folder in folders for file in folder.glob("*.json")}
        # A damaged one stays where its error says it is.
        whole = {file: data for file, data in found.items() if _is_json(data)}
        if whole:
            names = {_name_in_pack(file): data for file, data in whole.items()}
            replace_file(pack, packed(unpacked(pack, _read(pack)) | names))
        for file in whole:
            file.unlink()
        for folder in folders:
            with suppress(OSError):
                folder.rmdir()
    return len(whole)


def _site_folder(out: Path, site: str) -> Path:
    return out / "outbox" / f"site={file_name(site)}"


def _name_in_pack(file: Path) -> str:
    return f"{file.parent.name}/{file.name}"


def _is_json(data: bytes) -> bool:
    try:
        json.loads(data)
    except ValueError:
        return False
    return True


def _read(file: Path) -> bytes | None:
    try:
        return file.read_bytes()
    except FileNotFoundError:
        return None
    except OSError as error:
        raise FlexopsError(f"{file}: {error.strerror}.") from None
