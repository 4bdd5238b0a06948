"""A reply's bytes as documents, within limits that no real reply comes near."""

import gzip
import io
import json
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

from flexops.core.errors import InputError
from flexops.net import xml

MAX_BYTES = 50_000_000
MAX_UNPACKED_BYTES = 100_000_000
MAX_DOCUMENTS = 5_000
MAX_DEPTH = 32
MAX_VALUES = 2_000_000

ZIP, GZIP = b"PK\x03\x04", b"\x1f\x8b"


class UnreadableReply(ValueError):
    """Its message completes "the reply …"."""


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Whatever is wrong inside a document, as an error that names it."""
    try:
        yield
    except UnreadableReply as error:
        raise InputError(f"{name}: the reply {error}") from None
    except (ValueError, LookupError, TypeError, AttributeError, ArithmeticError, OSError) as error:
        raise InputError(
            f"{name}: the reply is not laid out as expected ({str(error)[:80]}). Fetch it again."
        ) from None


def unpacked(raw: bytes) -> list[bytes]:
    """The members of a ZIP or gzip file, or else the bytes themselves."""
    documents: list[bytes] = []
    bytes_left = MAX_UNPACKED_BYTES
    try:
        for member in _members(raw):
            with member:
                documents.append(member.read(bytes_left + 1))
            if (bytes_left := bytes_left - len(documents[-1])) < 0:
                raise UnreadableReply(
                    f"unpacks to over {MAX_UNPACKED_BYTES // 10**6} MB. Ask for fewer days."
                )
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError):
        raise UnreadableReply("is a damaged archive. Fetch it again.") from None
    return documents


def _members(raw: bytes) -> Iterator[IO[bytes] | gzip.GzipFile]:
    if not raw.startswith(ZIP):
        yield gzip.GzipFile(fileobj=io.BytesIO(raw)) if raw.startswith(GZIP) else io.BytesIO(raw)
        return
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        members = [member for member in archive.infolist() if not member.is_dir()]
        if len(members) > MAX_DOCUMENTS:
            raise UnreadableReply(f"holds over {MAX_DOCUMENTS} documents. Ask for fewer days.")
        yield from map(archive.open, members)


def xml_tree(document: bytes) -> xml.Element:
    try:
        return xml.parse(document, MAX_UNPACKED_BYTES)
    except xml.InvalidXml as error:
        raise UnreadableReply(f"{error.fault}. Check where it comes from, and fetch it again.") from None


def json_tree(document: bytes) -> Any:
    try:
        tree = json.loads(document)
    except RecursionError:
        raise _too_deep() from None
    except ValueError:
        raise UnreadableReply("is cut short or is no JSON. Fetch it again.") from None
    level = [tree]
    for _ in range(MAX_DEPTH + 1):
        nests = (node for node in level if isinstance(node, dict | list))
        level = [child for node in nests for child in (node.values() if isinstance(node, dict) else node)]
    if level:
        raise _too_deep()
    return tree


def _too_deep() -> UnreadableReply:
    return UnreadableReply(f"is nested over {MAX_DEPTH} deep. Check that it comes from the web source.")
