"""Whole files by key, in a folder or in an S3 bucket."""

import os
import shutil
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext, suppress
from functools import lru_cache
from pathlib import Path
from typing import IO, Any, Protocol

from flexops.core.errors import FlexopsError
from flexops.store.address import s3_path
from flexops.store.files import replace_file

_CONNECT_SECONDS, _REQUEST_SECONDS = 5, 20


class Volume(Protocol):
    """A key is a relative path with forward slashes."""

    def read(self, key: str) -> bytes | None: ...

    def opened(self, key: str) -> AbstractContextManager[IO[bytes] | None]:
        """To read a part of a file."""

    def write(self, key: str, data: bytes) -> None:
        """A reader gets the old file or the new one, whatever becomes of the writer."""

    def remove(self, key: str) -> None: ...

    def remove_all(self, folder: str) -> None: ...

    def keys(self, folder: str) -> list[str]:
        """Every file at any depth below it, sorted."""


def volume(out: str | Path) -> Volume:
    return Bucket(path) if (path := s3_path(out)) else Folder(Path(out))


class Folder:
    def __init__(self, root: Path) -> None:
        self._root = root

    def read(self, key: str) -> bytes | None:
        with self._explained("read", key), suppress(FileNotFoundError):
            return (self._root / key).read_bytes()
        return None

    def opened(self, key: str) -> AbstractContextManager[IO[bytes] | None]:
        with self._explained("read", key), suppress(FileNotFoundError):
            return (self._root / key).open("rb")
        return nullcontext()

    def write(self, key: str, data: bytes) -> None:
        with self._explained("write", key):
            (file := self._root / key).parent.mkdir(parents=True, exist_ok=True)
            replace_file(file, data)

    def remove(self, key: str) -> None:
        with self._explained("remove", key):
            (self._root / key).unlink(missing_ok=True)

    def remove_all(self, folder: str) -> None:
        with self._explained("remove", folder), suppress(FileNotFoundError):
            shutil.rmtree(self._root / folder)

    def keys(self, folder: str) -> list[str]:
        found: list[str] = []
        absent = suppress(FileNotFoundError, NotADirectoryError)
        with self._explained("list", folder), absent, os.scandir(self._root / folder) as entries:
            for entry in entries:
                key = f"{folder}/{entry.name}"
                # Those with a dot are drafts.
                if not entry.name.startswith("."):
                    found += self.keys(key) if entry.is_dir() else [key]
        return sorted(found)

    @contextmanager
    def _explained(self, verb: str, key: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise FlexopsError(
                f"Could not {verb} {self._root / key}: {error.strerror}. "
                "Check the folder, its permissions and the free space, then run again."
            ) from None


class Bucket:
    """S3 shows an object only once its upload is complete, so it needs no drafts."""

    def __init__(self, path: str) -> None:
        self._path = path
        self._s3 = _client(frozenset(item for item in os.environ.items() if item[0].startswith("AWS_")))

    def read(self, key: str) -> bytes | None:
        path = f"{self._path}/{key}"
        with self._explained("read", key), suppress(FileNotFoundError):
            while True:
                with self._s3.open_input_file(path) as stream:
                    data: bytes = stream.read()
                # pyarrow asks for the size first, and would cut short an object that grew just then.
                if self._s3.get_file_info(path).size == len(data):
                    return data
        return None

    def opened(self, key: str) -> AbstractContextManager[IO[bytes] | None]:
        with self._explained("read", key), suppress(FileNotFoundError):
            return closing(self._s3.open_input_file(f"{self._path}/{key}"))
        return nullcontext()

    def write(self, key: str, data: bytes) -> None:
        path = f"{self._path}/{key}"
        with self._explained("write", key), self._s3.open_output_stream(path, compression=None) as stream:
            stream.write(data)

    def remove(self, key: str) -> None:
        with self._explained("remove", key), suppress(FileNotFoundError):
            self._s3.delete_file(f"{self._path}/{key}")

    def remove_all(self, folder: str) -> None:
        with self._explained("remove", folder), suppress(FileNotFoundError):
            self._s3.delete_dir(f"{self._path}/{folder}")

    def keys(self, folder: str) -> list[str]:
        from pyarrow.fs import FileSelector

        below = FileSelector(f"{self._path}/{folder}", allow_not_found=True, recursive=True)
        with self._explained("list", folder):
            found = self._s3.get_file_info(below)
        return sorted(entry.path.removeprefix(f"{self._path}/") for entry in found if entry.is_file)

    def arrow(self) -> tuple[Any, str]:
        """The pyarrow file system, and the path in it that keys are relative to."""
        return self._s3, self._path

    @contextmanager
    def _explained(self, verb: str, key: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            # The rest is the server's own text, which may repeat a key.
            cause = str(error).rpartition("AWS Error ")[2].partition(":")[0]
            raise FlexopsError(
                f"Could not {verb} s3://{self._path}/{key}: {cause}. Check that the bucket exists, and "
                "AWS_ENDPOINT_URL, AWS_REGION and the access keys, then run again."
            ) from None


@lru_cache(maxsize=1)
def _client(variables: frozenset[tuple[str, str]]) -> Any:
    """The AWS SDK finds the credentials itself."""
    from pyarrow.fs import S3FileSystem

    aws = dict(variables)
    return S3FileSystem(
        endpoint_override=aws.get("AWS_ENDPOINT_URL_S3") or aws.get("AWS_ENDPOINT_URL") or None,
        region=aws.get("AWS_REGION") or aws.get("AWS_DEFAULT_REGION") or None,
        tls_ca_file_path=aws.get("AWS_CA_BUNDLE") or None,
        connect_timeout=_CONNECT_SECONDS,
        request_timeout=_REQUEST_SECONDS,
        # A small file then goes in one request, and a killed writer leaves no open upload.
        allow_delayed_open=True,
    )
