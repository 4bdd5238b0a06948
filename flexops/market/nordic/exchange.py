"""The folder that flexops shares with the gateway to the operator, such as an ECP/EDX endpoint."""

import glob
import logging
import time
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Literal
from uuid import uuid4

from flexops.core.errors import InputError
from flexops.market.answers import Answers
from flexops.market.nordic import documents
from flexops.market.nordic.group import GroupHour, PutAside, Unmet, derived_id
from flexops.market.shared_files import Content, SharedFile, explained, locked
from flexops.market.transport import quoted
from flexops.net.xml import MAX_BYTES, Element, InvalidDocument, parse
from flexops.store.files import file_name, replace_file

# A gateway that does not rename its files into place may still be writing.
_WRITING_SECONDS = 30
_WATCHED_SECONDS = 60
_NEAREST_HOURS = 48

Outgoing = Literal["bids", "acknowledgement", "response", "availability-ack", "allocation-ack"]
"""Each has an EDX message type of its own."""

log = logging.getLogger("flexops.inbox")


@dataclass(frozen=True)
class Exchange:
    """The gateway takes from `out` and puts into `in`, and a person does so with `offers` and `awards`."""

    folder: Path

    def __post_init__(self) -> None:
        # A mistyped or unmounted folder must not be made, and then swallow the bids.
        if not self.folder.is_dir():
            raise InputError(
                f"{self.folder}: market.folder names this, but it is no folder. Create or mount it."
            )
        with explained(self.folder):
            for name in ("in", "out", "done", "unread", "state", "offers", "awards"):
                (self.folder / name).mkdir(exist_ok=True)

    @property
    def answers(self) -> Answers:
        return Answers(self.folder / "state" / "answers")

    @property
    def is_watched(self) -> bool:
        mark = self.folder / "state" / "watched"
        return mark.exists() and time.time() - mark.stat().st_mtime < _WATCHED_SECONDS

    @property
    def waiting(self) -> list[Path]:
        return sorted((self.folder / "in").glob("[!.]*.[xX][mM][lL]"))

    def group(self, resource: str, hour: datetime) -> SharedFile[GroupHour]:
        return SharedFile(self._hour(hour) / f"resource={file_name(resource)}.json", GroupHour)

    def groups(self, at: datetime, resource: str | None = None) -> list[SharedFile[GroupHour]]:
        """Of the hour that holds this time: all, unless a resource is named."""
        if resource:
            return [self.group(resource, at)]
        return [SharedFile(file, GroupHour) for file in sorted(self._hour(at).glob("resource=*.json"))]

    def nearest_hours(self, record: SharedFile[GroupHour], at: datetime) -> list[GroupHour]:
        """Of that record's group, the nearest first."""

        def distance(file: Path) -> timedelta:
            hour = datetime.strptime(" ".join(file.parts[-3:-1]), "day=%Y-%m-%d hour=%H%z")
            return abs(hour - at.replace(minute=0))

        files = sorted((self.folder / "state").glob(f"day=*/hour=*/{glob.escape(record.file.name)}"))
        nearest = sorted(files, key=distance)[:_NEAREST_HOURS]
        return [group for file in nearest if (group := SharedFile(file, GroupHour).read())]

    def unmet_of(self, bid: str, start: datetime) -> SharedFile[Unmet]:
        return SharedFile(self._hour(start) / f"unmet={derived_id(bid)}.json", Unmet)

    def note_unmet(self, bid: str, unmet: Unmet) -> None:
        record = self.unmet_of(bid, unmet.start)
        with record.locked():
            record.write(unmet)

    def unmet(self, hour: datetime) -> dict[Path, Unmet]:
        return self._notes(hour, "unmet", Unmet)

    def put_aside(self, hour: datetime) -> list[PutAside]:
        """Those that are still in `unread`."""
        notes = self._notes(hour, "aside", PutAside).values()
        return [one for one in notes if (self.folder / "unread" / Path(one.file).name).exists()]

    def publish(self, kind: Outgoing, name: str, content: bytes) -> None:
        """Into the kind's own folder, if it has been given one. No draft is ever in the gateway's sight."""
        own = self.folder / "out" / kind
        file = (own if own.is_dir() else own.parent) / f"{name}.xml"
        with explained(self.folder):
            replace_file(file, content, self.folder / "state" / f"{uuid4()}.draft")

    def collect(self, answer: Callable[[Element], None] | None = None) -> list[PutAside]:
        """Store the acknowledgements that have come. Orders and reports are left for one who can `answer`.

        Gives the files that it could not read, of those that may be orders.
        """
        aside = []
        with locked(self.folder / "state"), explained(self.folder):
            if answer:
                (self.folder / "state" / "watched").touch()
            for file in self.waiting:
                root = None
                try:
                    with file.open("rb") as stream:
                        root = parse(stream.read(MAX_BYTES + 1))
                    if root.tag == documents.ACKNOWLEDGEMENT:
                        self.answers.put(*documents.read_acknowledgement(root))
                    elif root.tag not in documents.TO_ANSWER:
                        raise InvalidDocument(f"{quoted(root.tag)} is not read.")
                    elif answer:
                        answer(root)
                    else:
                        continue
                    self._move(file, "done")
                except (InvalidDocument, PermissionError, IsADirectoryError) as error:
                    if time.time() - file.stat().st_mtime > _WRITING_SECONDS:
                        log.error("%s: %s", moved := self._move(file, "unread"), error)
                        if root is None or root.tag in (documents.ACTIVATION, documents.ALLOCATION):
                            aside.append(self._note_aside(moved, error))
        return aside

    def _note_aside(self, file: Path, error: Exception) -> PutAside:
        folder = self._hour(datetime.now(UTC))
        folder.mkdir(parents=True, exist_ok=True)
        note = PutAside(file=quoted(str(file)), cause=quoted(f"{str(error).rstrip('.')}."))
        SharedFile(folder / f"aside={time.time_ns()}.json", PutAside).write(note)
        return note

    def _notes(self, hour: datetime, name: str, kind: type[Content]) -> dict[Path, Content]:
        files = sorted(self._hour(hour).glob(f"{name}=*.json"))
        return {file: note for file in files if (note := SharedFile(file, kind).read())}

    def _move(self, file: Path, to: str) -> Path:
        """Under a name of its own, since a gateway may use one name again."""
        return file.rename(self.folder / to / f"{time.time_ns()}-{quoted(file.name[-50:])}")

    def _hour(self, hour: datetime) -> Path:
        return self.folder / "state" / f"day={hour:%Y-%m-%d}" / f"hour={hour:%H}Z"
