"""Naming a file after any text, and replacing one so that no crash leaves half of it."""

import hashlib
import os
import uuid
from contextlib import suppress
from pathlib import Path
from urllib.parse import quote

# Leaves space for a prefix and a suffix within the usual 255 bytes.
LONGEST_NAME = 200


def file_name(text: str) -> str:
    """Any text as one safe file name, which DuckDB and pyarrow decode again."""
    name = quote(text, safe="").replace(".", "%2E")
    # Readers skip files that start with an underscore, and take a partition called NULL for no value.
    if name.startswith("_") or name.upper() == "NULL":
        name = f"%{ord(name[0]):X}{name[1:]}"
    if len(name) > LONGEST_NAME:
        return f"{file_name(text[:12])}~{hashlib.sha256(text.encode()).hexdigest()[:16]}"
    return name


def replace_file(file: Path, content: bytes, draft: Path | None = None) -> None:
    """All or nothing, and on the disk before this returns. Raises OSError as writing does."""
    draft = draft or file.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(file)
    finally:
        draft.unlink(missing_ok=True)
    # Makes the rename survive a power cut. Some shared folders cannot sync a folder.
    with suppress(OSError):
        folder = os.open(file.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
