"""Bytes as people's programs save them, read as text."""

import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from charset_normalizer import from_bytes

from flexops.core.errors import InputError

_NAMES_SHOWN = 5
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]
# Read as Windows-1252, Cyrillic and Greek are words of nothing but accents, and Polish has signs for letters.
_GARBLED = re.compile(r"(?<![^\W\d_])[À-ÿ\xa8\xb8²³¯¿ªº]{2,}(?![^\W\d_])|[À-ÿ]{5}|[£¥¯¼¾³¹¿][^\W\d_]")
_PARTLY_UTF_8 = re.compile(r"[ÂÃ][\xa0-\xbf]")


def decode(raw: bytes, name: str) -> str:
    """UTF-8, UTF-16, UTF-32 or Windows-1252, with every line ending as a line feed."""
    # With so small a sample and no threshold, the first encoding that fits is taken, not the likeliest.
    match = from_bytes(raw, 1, 1, 1e9, _ENCODINGS, preemptive_behaviour=False, language_threshold=2).best()
    if match is None or "\0" in (text := str(match)):
        raise InputError(f"{name}: this is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8.")
    # Files that were joined keep their byte-order marks, and DOS programs end with Ctrl-Z.
    return text.replace("\ufeff", "").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def refuse_other_code_page(raw: bytes, text: str, name: str) -> None:
    """`text` is the part of what `decode` gave whose spelling matters, line for line."""
    if raw.isascii() or b"\0" in raw:
        return
    for number, (written, line) in enumerate(zip(raw.splitlines(), text.split("\n"), strict=False), 1):
        is_utf_8 = "\ufffd" not in written.decode("utf-8", "replace")
        if (_PARTLY_UTF_8 if is_utf_8 else _GARBLED).search(line):
            raise InputError(
                f"{name} line {number}: '{line.strip()[:40]}' is garbled, because the file's encoding is "
                "mixed, or Windows-1251 or another code page that is not read. Save it as UTF-8."
            )


def read_bytes(file: Path, limit: int) -> bytes:
    """Raises OSError as opening does. A pipe or a device is refused, since it may never end."""
    size = file.stat().st_size
    if not file.is_file():
        raise InputError(f"{file}: this is not a file. Name the file itself.")
    if size > limit:
        raise InputError(f"{file}: it is over the limit of {limit // 10**6} MB. Split it, or shorten it.")
    return file.read_bytes()


def tidy(cell: str) -> str:
    """Without padding, and without the ="…" or ' that keeps a cell as text in a spreadsheet."""
    cell = unicodedata.normalize("NFC", cell.replace("\N{ZERO WIDTH SPACE}", "")).strip()
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1]
    return cell[1:] if cell.startswith(("'=", "'+", "'-", "'@")) else cell


def folded(name: str) -> str:
    """For comparing names whatever their letter case, spacing and way of writing accents."""
    return " ".join(unicodedata.normalize("NFC", name).casefold().split())


def printable(text: str) -> str:
    """For a message that quotes what a device sent: one line, and not too long."""
    return "".join(letter if letter.isprintable() else " " for letter in text[:500])


def listed(names: Sequence[str]) -> str:
    """The first few, for a message."""
    more = f" and {len(names) - _NAMES_SHOWN} more" if len(names) > _NAMES_SHOWN else ""
    return ", ".join(names[:_NAMES_SHOWN]) + more
