"""Files that several processes share, and that must survive any of them dying."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, TypeVar

from pydantic import BaseModel, ValidationError

from flexops.core.errors import FlexopsError, InputError
from flexops.market.transport import Unreachable
from flexops.store import locks
from flexops.store.files import replace_file

Content = TypeVar("Content", bound=BaseModel)

_LOCK_SECONDS = 60


@dataclass(frozen=True)
class SharedFile(Generic[Content]):
    """One value, as a JSON file."""

    file: Path
    kind: type[Content]

    def read(self) -> Content | None:
        with explained(self.file):
            try:
                return self.kind.model_validate_json(self.file.read_bytes())
            except FileNotFoundError:
                return None
            except ValidationError:
                raise InputError(f"{self.file}: this is damaged. Restore it from a backup.") from None

    def write(self, content: Content) -> None:
        """Hold the lock."""
        with explained(self.file):
            replace_file(self.file, content.model_dump_json().encode())

    def locked(self) -> AbstractContextManager[object]:
        return locked(self.file.parent)


def locked(folder: Path) -> AbstractContextManager[object]:
    """Make the folder, and keep other writers from it."""
    busy = Unreachable(f"{folder}: another process is still writing here. Try again.")
    return locks.locked(folder / ".lock", busy, _LOCK_SECONDS)


@contextmanager
def explained(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        # A failed rename names the draft first, and its target second.
        culprit = error.filename2 or error.filename or path
        raise FlexopsError(f"{culprit}: {error.strerror}. Mend that and run again.") from None
