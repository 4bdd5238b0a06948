"""Files that several processes share, and that must survive any of them dying."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, TypeVar

from filelock import FileLock, Timeout
from pydantic import BaseModel, ValidationError

from flexops.core.errors import FlexopsError, InputError
from flexops.market.transport import Unreachable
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

    @contextmanager
    def locked(self) -> Iterator[None]:
        with locked(self.file.parent):
            yield


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Make the folder, and keep other writers from it. A killed holder's lock frees itself."""
    lock = FileLock(folder / ".lock", timeout=_LOCK_SECONDS)
    with explained(folder):
        folder.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire()
        except Timeout:
            raise Unreachable(f"{folder}: another process is still writing here. Try again.") from None
    try:
        yield
    finally:
        lock.release()


@contextmanager
def explained(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        # A failed rename names the draft first, and its target second.
        culprit = error.filename2 or error.filename or path
        raise FlexopsError(f"{culprit}: {error.strerror}. Mend that and run again.") from None
