"""Keeping other threads and processes from what one is writing. A killed holder's lock frees itself."""

from contextlib import AbstractContextManager
from pathlib import Path

from filelock import FileLock, Timeout

from flexops.core.errors import FlexopsError


def locked(file: Path, busy: Exception, seconds: float = 180) -> AbstractContextManager[object]:
    """Make its folder and take the lock, or raise `busy` after `seconds`. Its thread may take it again."""
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        return FileLock(file.absolute(), is_singleton=True).acquire(seconds)
    except Timeout:
        raise busy from None
    except OSError as error:
        raise FlexopsError(f"Could not lock {file}: {error.strerror}. Mend that and run again.") from None
