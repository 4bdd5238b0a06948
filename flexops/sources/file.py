"""Series in a file."""

from typing import Literal

from flexops.sources.source import Source


class FileSource(Source):
    type: Literal["file"] = "file"
    path: str
