"""Keeping other threads and processes from what one is writing. A killed holder's lock frees itself."""

import shutil
from contextlib import AbstractContextManager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from flexops.core.errors import FlexopsError
from flexops.store.files import file_name, replace_file

_KEEP_OUT = b"This store has format 2. This file keeps older releases from writing to it. Upgrade them.\n"


def lock_file(state: Path, site: str, what: str) -> Path:
    """Releases of format 1 take a lock before they write, in a folder whose place a file now takes."""
    if not (theirs := state / "_locks" / f"site={file_name(site)}").is_file():
        shutil.rmtree(theirs, ignore_errors=True)
        # If this fails, so does the lock, which says why.
        with suppress(OSError):
            theirs.parent.mkdir(parents=True, exist_ok=True)
            replace_file(theirs, _KEEP_OUT)
    return theirs.with_name(f"of={file_name(site)}") / file_name(what)


def locked(file: Path, busy: Exception, seconds: float = 180) -> AbstractContextManager[object]:
    """Make its folder and take the lock, or raise `busy` after `seconds`. Its thread may take it again."""
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        return FileLock(file.absolute(), is_singleton=True).acquire(seconds)
    except Timeout:
        raise busy from None
    except OSError as error:
        raise FlexopsError(f"Could not lock {file}: {error.strerror}. Mend that and run again.") from None
