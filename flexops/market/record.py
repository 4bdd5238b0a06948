"""Files that several processes share, and that must survive any of them dying."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, TypeVar
from urllib.parse import quote

from filelock import FileLock, Timeout
from pydantic import BaseModel, ValidationError

from flexops.errors import FlexopsError, InputError
from flexops.market.transport import Unreachable

Content = TypeVar("Content", bound=BaseModel)

_LOCK_SECONDS = 60
_LONGEST_NAME = 200


@dataclass(frozen=True)
class Record(Generic[Content]):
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
        raise FlexopsError(f"{error.filename or path}: {error.strerror}. Mend that and run again.") from None


def replace_file(file: Path, content: bytes, draft: Path | None = None) -> None:
    """All or nothing, and on the disk before this returns."""
    draft = draft or file.with_suffix(".draft")
    with draft.open("wb") as stream:
        stream.write(content)
        stream.flush()
        os.fsync(stream.fileno())
    draft.replace(file)
    # Some shared folders cannot sync a folder.
    with suppress(OSError):
        folder = os.open(file.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def file_name(text: str) -> str:
    name = quote(text, safe="")
    if len(name) <= _LONGEST_NAME:
        return name
    return f"{name[: _LONGEST_NAME - 17]}+{hashlib.sha256(text.encode()).hexdigest()[:16]}"
