"""For protocols whose answer to a message is a message of its own, which another process may receive."""

from dataclasses import dataclass
from pathlib import Path

from flexops.core.wire import Instant, Wire
from flexops.market.shared_files import SharedFile
from flexops.store.files import file_name


class Answer(Wire):
    id: str
    """That of the answering message."""
    at: Instant
    accepted: bool
    reason: str = ""


@dataclass(frozen=True)
class Answers:
    """The other side's answer to each of our messages, by our message's id."""

    folder: Path

    def to(self, message_id: str) -> Answer | None:
        return self._record(message_id).read()

    def refused(self, message_id: str) -> bool:
        return (answer := self.to(message_id)) is not None and not answer.accepted

    def put(self, message_id: str, answer: Answer) -> None:
        """An acceptance is final: the refusal of a repeat does not undo it."""
        record = self._record(message_id)
        with record.locked():
            if not ((known := record.read()) and known.accepted):
                record.write(answer)

    def _record(self, message_id: str) -> SharedFile[Answer]:
        return SharedFile(self.folder / f"{file_name(message_id.lower())}.json", Answer)
